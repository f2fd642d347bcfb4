"""Design and verify feedback for linear plants with uncertain parameters, thousands to billions at a time.

Only the names listed here are public. They are imported on first use, so importing `sweep` costs nothing.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from sweep_kernels import Design, InputError, Status

    from .api import closed_loop, load, radius, refine, run, simulate, solvability, tune, verify
    from .arrays import (
        abscissa,
        assign_blocks,
        block_ranks,
        controllability,
        is_stable,
        output_invariants,
        place,
        place_derivative,
        place_output,
        place_pd,
        stabilize,
        tune_beta,
    )
    from .model.block_targets import block_coefficients, block_plant
    from .model.controller import Controller
    from .model.plant import Plant
    from .model.samples import Samples
    from .report.results import Result, Results

__all__ = [
    "Controller",
    "Design",
    "InputError",
    "Plant",
    "Result",
    "Results",
    "Samples",
    "Status",
    "abscissa",
    "assign_blocks",
    "block_coefficients",
    "block_plant",
    "block_ranks",
    "closed_loop",
    "controllability",
    "is_stable",
    "load",
    "output_invariants",
    "place",
    "place_derivative",
    "place_output",
    "place_pd",
    "radius",
    "refine",
    "run",
    "simulate",
    "solvability",
    "stabilize",
    "tune",
    "tune_beta",
    "verify",
]

_HOMES = {
    "sweep_kernels": "Design InputError Status",
    "sweep.api": "closed_loop load radius refine run simulate solvability tune verify",
    "sweep.model.block_targets": "block_coefficients block_plant",
    "sweep.model.controller": "Controller",
    "sweep.model.plant": "Plant",
    "sweep.model.samples": "Samples",
    "sweep.report.results": "Result Results",
}


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return importlib.import_module("importlib.metadata").version("gainsweep")
    if name not in __all__:
        raise AttributeError(f"module 'sweep' has no attribute {name!r}")
    home = next((module for module, names in _HOMES.items() if name in names.split()), "sweep.arrays")
    return globals().setdefault(name, getattr(importlib.import_module(home), name))


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
