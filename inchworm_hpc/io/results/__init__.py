"""The files of results and sweeps, of this release and of all earlier ones."""
