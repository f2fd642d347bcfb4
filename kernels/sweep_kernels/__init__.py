"""JAX kernels that design and verify feedback for one linear system, for use under your own jit, vmap and grad.

Arrays in, arrays out. A kernel reports failure as a status and never raises on a value. All need float64.
Only the names listed here are public.
"""

from .boundary import InputError
from .design.blocks import assign_blocks, block_ranks
from .design.controllability import controllability
from .design.derivative import place_derivative
from .design.lunze import tune_beta
from .design.output.invariants import output_invariants
from .design.output.place import place_output
from .design.pd import place_pd
from .design.result import Design
from .design.stabilize import stabilize
from .design.state import place
from .design.status import Status
from .stability.verdict import abscissa, is_stable

__all__ = [
    "Design",
    "InputError",
    "Status",
    "abscissa",
    "assign_blocks",
    "block_ranks",
    "controllability",
    "is_stable",
    "output_invariants",
    "place",
    "place_derivative",
    "place_output",
    "place_pd",
    "stabilize",
    "tune_beta",
]
