"""Cross interpolation: one sweep that learns any expression from its values."""
