"""Ranks and the sharing of work. Only this package imports mpi4py."""
