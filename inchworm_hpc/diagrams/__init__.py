"""Pairings, the terms they give and programs that sum them: combinatorics only."""
