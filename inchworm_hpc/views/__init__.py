"""Results as figures, tables and text. This is the only user of matplotlib."""
