"""One module per library, with one function per task that it offers.

Each function maps names of settings to calls, likely winners first; ``cores`` unwraps a result.
"""
