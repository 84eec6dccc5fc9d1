import sys

from qttnet.cli import main

sys.exit(main())
