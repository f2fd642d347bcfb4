"""Kernels behind the robust radius and gain refinement."""
