"""The Keldysh contour on a time grid: its propagators, its lines, and the inching step. It knows no ranks."""
