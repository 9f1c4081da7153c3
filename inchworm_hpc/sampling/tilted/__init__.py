"""The walkers whose gaps are tilted into complex time, and the tables that they read."""
