"""Diagrams, and programs that sum them: combinatorics only."""
