"""The sizes past which input is refused at once. docs/limits.md lists them."""

STATES = 1000
PARAMETERS = 256
TEXT_LENGTH = 5_000_000
NESTING = 60
OPERATIONS = 20_000
"""Distinct operations in the expressions of a plant, not counting sums and constant factors."""
STUDY_BYTES = 20_000_000
FILE_BYTES = 1_000_000_000
SAMPLES = 10**15
GRID_POINTS = 10**12
SOBOL_POINTS = 2**34
