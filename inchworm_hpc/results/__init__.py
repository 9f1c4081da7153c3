"""What a solve gives: curves, Green's functions, sweeps and fits, with their error bars and warnings."""
