"""The trains that users hold, and what can be done with them."""

from qttnet.functions.algebra import register_network
from qttnet.trains import algebra

# Whatever is no other kind of function comes here, to be used as a number or refused.
register_network(algebra, object)
