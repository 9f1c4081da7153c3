"""How far a result may be off, what a smaller error would cost, and the search for a tolerance."""
