"""The differential inchworm method, which is the default."""
