"""Files: ITensor's HDF5 layout, text tables, TRIQS and Wannier90."""
