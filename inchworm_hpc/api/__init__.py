"""The public functions: they check what a script or notebook gives them, and call the workflow."""
