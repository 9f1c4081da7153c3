"""Steady states and their Green's functions, with the gaps between vertices tilted into complex time."""
