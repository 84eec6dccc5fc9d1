"""The trains that users hold, and what can be done with them."""
