"""Arithmetic that does not round, on python-flint."""
