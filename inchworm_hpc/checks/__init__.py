"""What can be told from a job alone, before anything is solved."""
