"""What a user asks for: the sections of a job file, their checks, and the physics that they stand for."""
