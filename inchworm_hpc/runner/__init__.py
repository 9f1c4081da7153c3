"""One solve: a job becomes a problem, and a wavefront takes it from its checkpoint to its result."""
