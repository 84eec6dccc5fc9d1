"""Speed, memory and long accuracy checks. Run each module with ``python -m benchmarks.NAME``."""
