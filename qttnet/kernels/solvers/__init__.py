"""Linear systems and self-consistent loops."""
