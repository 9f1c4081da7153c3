"""The grid, the propagators and the inching step of each method."""
