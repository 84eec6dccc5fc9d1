"""Green's functions and self-energies on a lattice."""
