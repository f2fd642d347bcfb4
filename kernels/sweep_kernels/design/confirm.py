"""Check a design again, on a loop that its kernel did not see: that of the plant with E as it was given."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp

from ..linalg.basic import Matrix, Scalar
from ..loops.pencil import Pencil
from ..loops.system import System
from ..stability.verdict import Verdict, verdict
from .check import Check
from .output.place import Trials, listing
from .result import Design, withhold
from .status import Reason


def fast_verdict(pencil: Pencil, plant: System) -> Scalar:
    """Of a loop round this plant, with the rounding in forming it allowed for."""
    return verdict(*pencil.enclosed(plant.B.shape[1] + len(plant.C) + 4))


def _demoted(design: Design, failed: Scalar, reason: Reason) -> Design:
    return replace(design, _reason=jnp.where(design.ok & failed, jnp.int8(reason), design._reason))


def confirm_poles(design: Design, check: Callable[[Matrix], Check]) -> Design:
    """check(gain) judges the loop of one of the design's gains."""
    if design.gains is None:
        error, conditioning, passed = check(design.gain)
        design = replace(
            design, error=jnp.maximum(design.error, error), conditioning=jnp.fmax(design.conditioning, conditioning)
        )
        return withhold(_demoted(design, ~passed, Reason.inaccurate))
    trials = Trials(**design._notes)
    error, conditioning, passed = jax.vmap(check)(trials.gains)
    trials = trials._replace(error=error, conditioning=conditioning, passed=passed & trials.passed)
    design = replace(design, _notes=trials._asdict(), **listing(trials))
    return withhold(_demoted(design, ~trials.passed.any(), Reason.inaccurate))


def confirm_certified(design: Design, code: Scalar, *, keep_gain: bool) -> Design:
    """For Lunze's method, given the fast verdict on the loop."""
    failed = design.ok & (code != Verdict.stable)
    lost = ("beta_max",) if keep_gain else ("beta_max", "beta", "gain", "error", "conditioning")
    blanks: dict[str, Any] = {name: jnp.where(failed, jnp.nan, getattr(design, name)) for name in lost}
    return replace(_demoted(design, failed, Reason.unconfirmed), **blanks)
