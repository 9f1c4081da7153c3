"""What scripts and the commands call. It checks their arguments, starts the tasks, and shows the progress."""
