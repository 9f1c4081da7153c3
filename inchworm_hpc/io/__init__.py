"""Files. This is the only user of h5py."""
