"""The inching step as compiled kernels: the memory integrals of a row, and the row that follows from them."""
