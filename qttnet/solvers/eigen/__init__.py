"""Eigenstates: dense on small grids, through the resolvent if stiff, and else by sweeps."""
