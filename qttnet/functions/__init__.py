"""What trains, patched functions and trees share, and the protocol that each fulfils."""
