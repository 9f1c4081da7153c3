"""What the differential methods share: walkers on a team of ranks, and what their pilot aims at."""
