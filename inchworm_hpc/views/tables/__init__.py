"""Tables, for CSV, pandas and xarray."""
