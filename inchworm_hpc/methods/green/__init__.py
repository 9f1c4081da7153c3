"""Green's functions, from finished propagators."""
