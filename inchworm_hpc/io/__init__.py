"""Job files, tables and results. Only this package imports h5py."""
