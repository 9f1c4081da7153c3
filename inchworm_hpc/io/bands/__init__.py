"""Tables of Γ(ω), from text, numpy, HDF5 or TRIQS."""
