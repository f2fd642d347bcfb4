"""Give each method's doubts to the function that settles them."""

from dataclasses import replace
from typing import Any

import numpy as np

from sweep_kernels import Design, Status
from sweep_kernels.design.status import Reason
from sweep_kernels.linalg.entries import library

from ....runtime.kernel import take
from .fixed_modes import explicit_pair, floats
from .placements import settle_blocks, settle_output, settle_state
from .problem import Problem, each, has_reason, put
from .stabilizers import settle_lunze, settle_stabilize

_SETTLERS = {
    "state": settle_state,
    "derivative": settle_state,
    "pd": settle_state,
    "output": settle_output,
    "blocks": settle_blocks,
    "stabilize": settle_stabilize,
    "integral": settle_lunze,
    "decomposed": settle_lunze,
}


def _invert_exactly(design: Design, problem: Problem) -> None:
    """Design for the plants whose E is regular, but too nearly singular for the kernel to invert."""
    for row, given in each(problem, has_reason(design, Reason.not_finite)):
        if not all(np.isfinite(X).all() for X in given.values()):
            continue
        try:
            A, B = map(floats, explicit_pair(given["A"], given["B"], given.pop("E")))
        except ZeroDivisionError:
            continue
        again = problem.design(take(given | {"A": A, "B": B}, None))
        # What was checked is the rounded plant, so the check is still to be made.
        if problem.method in ("integral", "decomposed"):
            if again.ok.all():
                again._reason[:], again.gain[:], again.beta[:], again.beta_max[:] = Reason.unconfirmed, *[np.nan] * 3
        elif problem.method != "stabilize" and has_reason(again, Reason.checked, Reason.inaccurate).all():
            again._reason[:], again.error[:] = Reason.inaccurate, np.inf
        if problem.method == "output":
            again._notes["passed"][:], again._notes["error"][:] = False, np.inf
        put(design, [row], again)


def may_change(design: Design) -> Any:
    """In JAX or NumPy: the designs that a second pass or `settled` might change. The others are final."""
    doubtful = (design.status != Status.solved.value) | ~design._conclusive
    if "gains" in (notes := design._notes or {}):
        first_entries = notes["gains"][:, :, 0, 0]
        return doubtful | (~notes["passed"] & ~library(first_entries).isnan(first_entries)).any(1)
    return doubtful


def settled(design: Design, problem: Problem) -> Design:
    """The designs along the leading axis, whose arrays are changed in place. Each is settled on its own."""
    if problem.implicit:
        _invert_exactly(design, problem)
    _SETTLERS[problem.method](design, problem)
    return replace(design, _notes=None)
