"""The algorithms, and the wavefront that drives them."""
