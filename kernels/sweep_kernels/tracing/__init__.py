"""Interpreters for traced JAX functions."""
