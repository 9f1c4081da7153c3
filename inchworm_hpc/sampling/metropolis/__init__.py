"""The Markov chains of the paper's finite step, and of the bare expansion."""
