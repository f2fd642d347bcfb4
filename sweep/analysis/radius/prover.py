"""The lower bound: share the work among the routes to a proof, and among their tests, until the goal is reached.

A route is a list of tests, and proves the ball that all of them do. The work goes in rounds, each twice as long as the
last, so that no test can hold up the others for long.
"""

import contextlib
from collections.abc import Callable

import numpy as np

from sweep_kernels.tracing.deadline import OutOfTime, check_time, time_left

from ...model.study import BallKeys
from ...runtime.pacing import for_at_most
from ..exact.functions import TooHard
from ..symbolic import SymbolicLoop
from .boxes import Covering, Test
from .guardians import guardians
from .smooth import LyapunovTest
from .witness import Witnesses

_FIRST_ROUND, _SECOND_ROUTE_ROUND = 0.5, 4.0
"""In the seconds of `Test.cost`: the length of the first round, and of that in which the next route joins in."""
_BALLS_IN_A_ROUND = 50
"""More balls than this get longer rounds, in proportion."""
_TRAILING_SHARE = 1 / 4
"""Of a round, for a route that has proved less than another."""
_RUNGS, _RUNG_SHARE = 4, 1 / 6
"""How many smaller balls are tried after the full one, each for this share of the round."""
_FIRST_RUNG, _WORTHWHILE_RUNG = 1 / 4, 1.01
"""Relative to the ball that was too hard, while next to nothing is proved; and to what is proved."""
_AIM = 0.95
"""The proof aims this far into the tolerance, which leaves room for the witness to be sharpened."""
_EXPANSION_SHARE = 0.4
"""Of the time that is left, for expanding the polynomials."""

Radii = Callable[[], np.ndarray]
"""One for each ball. It is asked again and again, since it falls as witnesses turn up."""


def _next_rung(proved: np.ndarray, too_hard: np.ndarray) -> np.ndarray:
    """The radius to try between the two; 0 if they are as good as equal."""
    rung = np.where(proved > _FIRST_RUNG**2 * too_hard, (proved + too_hard) / 2, _FIRST_RUNG * too_hard)
    return rung * (too_hard > _WORTHWHILE_RUNG * proved)


class _Proof:
    """One test, worked on at the full radius and, in case that proves too hard, on a ladder of smaller balls."""

    def __init__(self, test: Test, witnesses: Witnesses, goal: Radii) -> None:
        self.test, self.witnesses, self.goal = test, witnesses, goal
        self.full = Covering(test, witnesses, goal())
        self._rung: Covering | None = None
        self._banked = np.zeros(witnesses.balls.count)
        """What was proved by coverings that have since been dropped or shrunk."""

    @property
    def reached(self) -> np.ndarray:
        return np.max([self._banked, self.full.reached, *([self._rung.reached] if self._rung else [])], axis=0)

    def work(self, seconds: float, wanted: Radii, spend: Callable[[int], None]) -> None:
        """wanted() is the goal of each ball that is still open, and 0 for the others."""

        def banking() -> np.ndarray:
            if ((radii := wanted()) < self.full.radius).any():
                self._banked = self.reached
            return radii

        boxes, self._banked = seconds / self.test.cost, self.reached
        self.full.advance(boxes, banking, spend)
        self._climb(np.minimum(wanted(), self.full.radius), _RUNG_SHARE * boxes, spend)

    def _climb(self, too_hard: np.ndarray, boxes: float, spend: Callable[[int], None]) -> None:
        for _ in range(_RUNGS):
            self._banked = self.reached
            if not (radii := _next_rung(self._banked, too_hard)).any():
                return
            self._rung = Covering(self.test, self.witnesses, radii)
            self._rung.advance(boxes, self.goal, spend)
            too_hard = np.where(self._rung.reached < radii, radii, too_hard)


class Prover:
    def __init__(self, witnesses: Witnesses, keys: BallKeys, report: Callable[[], None]) -> None:
        self.witnesses, self.keys, self._report = witnesses, keys, report
        self._routes: list[list[_Proof]] = []
        self.boxes = 0

    def goal(self) -> np.ndarray:
        return np.minimum(self.witnesses.found.distance * (1 - _AIM * self.keys.tolerance), self.keys.limit)

    @property
    def lower(self) -> np.ndarray:
        limit = np.where(self.witnesses.stable_centre, self.keys.limit, 0.0)
        by_route = (np.min([limit, *(proof.reached for proof in route)], axis=0) for route in self._routes)
        return np.max([np.zeros_like(limit), *by_route], axis=0)

    @property
    def _blocked(self) -> np.ndarray:
        """Where every route has come up against a point that it can neither clear nor show to fail."""
        nowhere = np.full(self.witnesses.balls.count, np.inf)
        ends = [np.min([nowhere, *(proof.full.blocked for proof in route)], axis=0) for route in self._routes]
        return self.lower >= np.max(ends, axis=0) * (1 - self.keys.tolerance / 2)

    def _spend(self, boxes: int) -> None:
        self.boxes += boxes
        self._report()
        check_time()
        if self.boxes >= (self.keys.boxes or np.inf):
            raise OutOfTime

    def _candidate_routes(self, formulas: SymbolicLoop) -> list[list[Test]]:
        """The most promising first."""
        balls = self.witnesses.balls
        routes: list[list[Test]] = [[LyapunovTest(formulas, pencil, balls) for pencil in formulas.half_planes]]
        with contextlib.suppress(TooHard), for_at_most(_EXPANSION_SHARE * time_left()):
            routes.insert(0, [*guardians(formulas, balls)])
        return routes

    def _round(self, seconds: float) -> None:
        scores = [min((proof.reached.sum() for proof in route), default=0) for route in self._routes]
        for route, score in zip(self._routes, scores):
            for proof in route:
                proof.work(seconds * (1 if score == max(scores) else _TRAILING_SHARE), self._wanted(), self._spend)

    def _wanted(self) -> Radii:
        still_open = self.lower < self.goal()
        return lambda: self.goal() * still_open

    def run(self, formulas: SymbolicLoop) -> None:
        """Until every ball is proved or blocked. It raises OutOfTime if the budget ends first."""
        waiting, length = self._candidate_routes(formulas), _FIRST_ROUND
        while True:
            if waiting and (not self._routes or length >= _SECOND_ROUTE_ROUND or self._blocked.any()):
                self._routes.append([_Proof(test, self.witnesses, self.goal) for test in waiting.pop(0)])
            before = self.boxes
            self._round(length * max(1, self.witnesses.balls.count / _BALLS_IN_A_ROUND))
            finished = (self.lower >= self.goal()) | (self._blocked & (not waiting))
            if finished.all() or (self.boxes == before and not waiting):
                return
            length *= 2
