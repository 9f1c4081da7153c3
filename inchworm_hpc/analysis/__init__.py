"""Error bars, fits, spectra and plots."""
