"""Whole tasks: solve, sweep, converge, Green's functions, merge and save."""
