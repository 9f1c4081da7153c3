"""Arithmetic that users type as text. It is parsed and walked, and never executed."""
