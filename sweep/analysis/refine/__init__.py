"""Gradient ascent on a gain. See docs/refinement.md."""
