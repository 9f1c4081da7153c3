"""Quasi-Monte Carlo: the Sobol walkers that integrate diagrams over their times, and the pilot that aims them."""
