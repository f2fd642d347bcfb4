"""Close the gap between a witness and a proof, within a budget."""

import contextlib
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sweep_kernels.stability.verdict import Verdict
from sweep_kernels.tracing.deadline import OutOfTime, check_time, regardless, time_left, within

from ...model.study import BallKeys
from ...runtime.pacing import for_at_most
from ..exact.functions import TooHard
from ..symbolic import SymbolicLoop, TooLate, Unprovable
from .balls import Balls
from .boxes import Covering, Test
from .guardians import guardians
from .smooth import LyapunovTest
from .witness import Witnesses

_FIRST_WORK = 0.5
_SECOND_ROUTE_WORK = 4.0
"""In the seconds of `Test.cost`, as is _FIRST_WORK."""
_AIM = 0.95
"""The proof aims this far into the tolerance, which leaves room for the witness to be sharpened."""
_SCOUTING_SECONDS = 0.3
"""The first search for a witness may take this long, however short the budget."""
_SEARCH_SHARE, _EXPANSION_SHARE = 0.5, 0.4
"""Of the time that is left: for the full search if a proof is to follow, and for expanding the polynomials."""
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


class _Proof:
    """One test, worked on at the full radius and, in case that proves too hard, on a ladder of smaller balls."""

    def __init__(self, test: Test, witnesses: Witnesses, goal: Callable[[], np.ndarray]) -> None:
        self.test, self.witnesses, self.goal = test, witnesses, goal
        self.full = Covering(test, witnesses, goal())
        self.rung: Covering | None = None
        self.climbed = np.zeros(witnesses.balls.count)

    @property
    def reached(self) -> np.ndarray:
        return np.max([self.climbed, self.full.reached, *([self.rung.reached] if self.rung else [])], axis=0)

    def work(self, seconds: float, wanted: Callable[[], np.ndarray], spend: Callable[[int], None]) -> None:
        """wanted() is the goal of each loop that is still open, and 0 for the others."""
        allowance = seconds / self.test.cost
        self.climbed = self.reached
        self.full.advance(allowance, lambda: self._still(wanted()), spend)
        too_hard = np.minimum(wanted(), self.full.radius)
        for _ in range(4):
            self.climbed = low = self.reached
            rung = np.where(low > too_hard / 16, (low + too_hard) / 2, too_hard / 4) * (too_hard > 1.01 * low)
            if not rung.any():
                return
            self.rung = Covering(self.test, self.witnesses, rung)
            self.rung.advance(allowance / 6, self.goal, spend)
            too_hard = np.where(self.rung.reached < rung, rung, too_hard)

    def _still(self, wanted: np.ndarray) -> np.ndarray:
        # A loop that drops out of the covering keeps what was proved for it.
        if (wanted < self.full.radius).any():
            self.climbed = self.reached
        return wanted


class _Prover:
    def __init__(self, witnesses: Witnesses, keys: BallKeys, report: Callable[[], None]) -> None:
        self.witnesses, self.keys, self.report = witnesses, keys, report
        self.routes: list[list[_Proof]] = []
        self.boxes = 0

    def goal(self) -> np.ndarray:
        return np.minimum(self.witnesses.found.distance * (1 - _AIM * self.keys.tolerance), self.keys.limit)

    @property
    def lower(self) -> np.ndarray:
        """A route proves what all its tests do."""
        limit = np.where(self.witnesses.stable_centre, self.keys.limit, 0.0)
        return np.max(
            [0 * limit, *(np.min([limit, *(proof.reached for proof in route)], axis=0) for route in self.routes)],
            axis=0,
        )

    @property
    def blocked(self) -> np.ndarray:
        """Where every route has come up against a point that it can neither clear nor show to fail."""
        ends = [
            np.min([np.inf + 0 * self.goal(), *(proof.full.blocked for proof in route)], axis=0)
            for route in self.routes
        ]
        return self.lower >= np.max(ends, axis=0) * (1 - self.keys.tolerance / 2)

    def _wanted(self, still_open: np.ndarray) -> Callable[[], np.ndarray]:
        return lambda: self.goal() * still_open

    def _spend(self, boxes: int) -> None:
        self.boxes += boxes
        self.report()
        check_time()
        if self.boxes >= (self.keys.boxes or np.inf):
            raise OutOfTime

    def run(self, formulas: SymbolicLoop) -> None:
        balls = self.witnesses.balls
        waiting: list[list[Test]] = [[LyapunovTest(formulas, pencil, balls) for pencil in formulas.half_planes]]
        with contextlib.suppress(TooHard), for_at_most(_EXPANSION_SHARE * time_left()):
            waiting.insert(0, [*guardians(formulas, balls)])
        bulk = max(1, balls.count / 50)
        work = _FIRST_WORK * bulk
        while True:
            if waiting and (not self.routes or work >= _SECOND_ROUTE_WORK * bulk or self.blocked.any()):
                self.routes.append([_Proof(test, self.witnesses, self.goal) for test in waiting.pop(0)])
            before = self.boxes
            shares = [min((proof.reached.sum() for proof in route), default=0) for route in self.routes]
            for route, share in zip(self.routes, shares):
                for proof in route:
                    proof.work(
                        work if share == max(shares) else work / 4,
                        self._wanted(self.lower < self.goal()),
                        self._spend,
                    )
            finished = (self.lower >= self.goal()) | (self.blocked & (not waiting))
            if finished.all() or (self.boxes == before and not waiting):
                return
            work *= 2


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


def _conclusion(witnesses: Witnesses, prover: _Prover, *, stopped: bool) -> Bracket:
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
        prover = _Prover(witnesses, keys, lambda: report(1 - time_left() / seconds))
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
