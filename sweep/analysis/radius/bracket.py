"""Close the gap between a witness and a proof, within a budget."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sweep_kernels.stability.verdict import Verdict
from sweep_kernels.tracing.deadline import OutOfTime, regardless, time_left, within

from ...model.study import BallKeys
from ...runtime.pacing import for_at_most
from ..symbolic import SymbolicLoop, TooLate, Unprovable
from .balls import Balls
from .prover import Prover
from .witness import Witnesses

_SCOUTING_SECONDS = 0.3
"""The first search for a witness may take this long, however short the budget."""
_SEARCH_SHARE = 0.5
"""Of the time that is left, for the full search if a proof is to follow."""
_SHARPENING_SECONDS, _SHARPENING_SHARE = 0.15, 0.02
_BLOCKED = (
    "just beyond the lower bound is a point that can be neither cleared nor shown to fail. "
    "Poles may touch the axis there, or the plant be undefined."
)


class Bracket(NamedTuple):
    """One entry for each loop. What is unknown or unbounded is NaN."""

    lower: np.ndarray
    upper: np.ndarray
    delta: np.ndarray
    status: np.ndarray
    cause: np.ndarray
    """What happens at the witness: "unstable", "undefined", "ill_posed", or "" if there is none."""
    boxes: int
    obstacle: str | None
    interrupted: bool

    @property
    def assured(self) -> np.ndarray:
        """What to rank loops by: the lower bound, or where nothing can be proved, the upper."""
        return np.where(np.isnan(self.lower), np.nan_to_num(self.upper, nan=np.inf, posinf=np.inf), self.lower)


def _causes(balls: Balls, delta: np.ndarray, known: np.ndarray) -> np.ndarray:
    owner = np.flatnonzero(known)
    undefined, singular = balls.crossed(owner, delta[owner]).T
    invalid = balls.verdicts(owner, delta[owner]) == Verdict.invalid
    for i in np.flatnonzero(invalid & ~undefined):
        plant = balls.family.at(balls.at(owner[i], delta[owner[i]])[0])
        undefined[i] = not all(np.isfinite(X).all() for X in plant if X is not None)
    causes = np.full(len(known), "", "U9")
    causes[owner] = np.select([undefined, singular | invalid], ["undefined", "ill_posed"], "unstable")
    return causes


def _conclusion(witnesses: Witnesses, prover: Prover, *, stopped: bool) -> Bracket:
    balls, keys, formulas = witnesses.balls, prover.keys, witnesses.balls.formulas
    upper, delta = witnesses.found
    known, provable = np.isfinite(upper), isinstance(formulas, SymbolicLoop | TooLate)
    lower = np.minimum(prover.lower, upper) if provable else np.where(witnesses.stable_centre, np.nan, 0)
    status = np.select(
        [~witnesses.stable_centre, known & (upper - lower <= keys.tolerance * upper), ~known & (lower >= keys.limit)],
        ["unstable_nominal", "closed", "beyond_limit"],
        "budget" if isinstance(formulas, TooLate) or (provable and stopped) else "unprovable",
    )
    obstacle = _BLOCKED if provable else str(formulas)
    delta = np.where(known[:, None], delta, np.nan)
    return Bracket(
        lower,
        np.where(known, upper, np.nan),
        delta,
        status,
        _causes(balls, delta, known),
        prover.boxes,
        obstacle if (status == "unprovable").any() else None,
        interrupted=False,
    )


def bracket(
    balls: Balls, keys: BallKeys, report: Callable[[float], None] = lambda _: None, seconds: float | None = None
) -> Bracket:
    """The robust radius of each loop, within `seconds` or else the budget. Ctrl-C ends the work too."""
    seconds = max(keys.budget if seconds is None else seconds, 1e-9)
    interrupted = exhausted = False
    with within(max(seconds, _SCOUTING_SECONDS)):
        witnesses, surplus = Witnesses(balls, keys.limit, keys.tolerance), max(_SCOUTING_SECONDS - seconds, 0)
        prover = Prover(witnesses, keys, lambda: report(1 - time_left() / seconds))
        formulas: SymbolicLoop | Unprovable = TooLate()
        try:
            report(0.0)
            formulas = balls.formulas
            witnesses.scout()
            with within(time_left() - surplus):
                with for_at_most(time_left() * (_SEARCH_SHARE if isinstance(formulas, SymbolicLoop) else 1)):
                    witnesses.search()
                if isinstance(formulas, SymbolicLoop) and witnesses.stable_centre.any():
                    prover.run(formulas)
        except OutOfTime:
            exhausted = True
        except KeyboardInterrupt:
            interrupted = True
    balls.formulas = formulas
    with for_at_most(max(_SHARPENING_SECONDS, _SHARPENING_SHARE * seconds)):
        witnesses.sharpen()
    with regardless():
        witnesses.confirm()
        found = _conclusion(witnesses, prover, stopped=exhausted or interrupted)
    report(1.0)
    return found._replace(interrupted=interrupted)
