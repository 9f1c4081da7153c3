"""Walkers, maps, random streams and their numba kernels: arrays in, sums out."""
