"""The balls in the space of parameters that a radius is about, and where a loop fails within them."""

from contextlib import suppress
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from sweep_kernels.stability.verdict import Verdict
from sweep_kernels.tracing.deadline import OutOfTime, time_left, within

from ...model.laws import Gains
from ..exact.readings import OutOfRange
from ..symbolic import SymbolicLoop, TooLate, Unprovable
from ..verdict.enclosure import Points
from ..verdict.routes import Route
from ..verdict.verifier import Verifier

_SEARCHED_POINTS, _POINTS_A_BALL = 200_000, 3000
"""About so many verdicts go into a radius, and so many more for each further one."""
_EXACT_OFFERS = 8
"""Round a pole that only touches the border, rounding hides thousands of verdicts. A few tell as much as all."""
_FORMULAS_SHARE = 0.4
"""Of the time that is left, for writing down the loop."""


class Norm(NamedTuple):
    """The 2-norm, or else the max-norm."""

    euclidean: bool

    def length(self, delta: np.ndarray) -> np.ndarray:
        return np.sqrt((delta * delta).sum(-1)) if self.euclidean else abs(delta).max(-1)

    def on_sphere(self, delta: np.ndarray) -> np.ndarray:
        """Scaled to length 1. In the max-norm, long entries are cut first, so that edges and corners are hit."""
        delta = delta if self.euclidean else np.clip(delta, -1, 1)
        return delta / np.maximum(self.length(delta), 1e-300)[..., None]


def _failing(codes: np.ndarray) -> np.ndarray:
    return (codes == Verdict.unstable.value) | (codes == Verdict.invalid.value)


def _first_distinct(owner: np.ndarray, delta: np.ndarray, most: int) -> np.ndarray:
    """The rows of each ball's first `most` distinct points, ball by ball."""
    distinct = np.sort(np.unique(np.column_stack([owner, delta]), axis=0, return_index=True)[1])
    by_ball = distinct[np.argsort(owner[distinct], kind="stable")]
    place_in_ball = np.arange(len(by_ball)) - np.searchsorted(owner[by_ball], owner[by_ball])
    return by_ball[place_in_ball < most]


class Balls:
    """One ball for each pair of gains and centre. A point in it is delta = (theta - centre) / scale.

    Gains may have a leading axis over the balls or none. By default every centre is the nominal point.
    """

    def __init__(self, verifier: Verifier, norm: Any, gains: Gains, centres: np.ndarray | None = None) -> None:
        self.verifier, self.loop, self.family = verifier, verifier.loop, verifier.loop.family
        self.norm, self.dimensions = norm if isinstance(norm, Norm) else Norm(norm == 2), len(self.family.parameters)
        centres = self.family.nominal[None] if centres is None else centres
        self.count = max([len(centres), *(len(gain) for gain in gains.values() if gain.ndim == 3)])
        self.gains = {name: np.broadcast_to(gain, (self.count, *gain.shape[-2:])) for name, gain in gains.items()}
        self.further_points = 0
        """How many verdicts are expected besides those of one radius for each ball."""
        self.centres = np.broadcast_to(centres, (self.count, self.dimensions))

    @cached_property
    def formulas(self) -> SymbolicLoop | Unprovable:
        try:
            with within(_FORMULAS_SHARE * time_left()):
                return self.verifier.formulas
        except OutOfTime:
            return TooLate()

    @cached_property
    def routes(self) -> list[Route]:
        return self.verifier.routes(
            self.verifier.typical(self.gains), _SEARCHED_POINTS + _POINTS_A_BALL * self.count + self.further_points
        )

    def with_gains(self, gains: Gains) -> "Balls":
        """About the nominal point, with the same routes: so these gains may differ only in entries in which ours do.

        If there was no time for the formulas, they are not tried again.
        """
        balls = Balls(self.verifier, self.norm, gains)
        balls.formulas, balls.routes = self.formulas, self.routes
        return balls

    def at(self, owner: np.ndarray, delta: np.ndarray) -> tuple[np.ndarray, Gains]:
        return self.centres[owner] + self.family.scale * delta, {name: K[owner] for name, K in self.gains.items()}

    def verdicts(self, owner: np.ndarray, delta: np.ndarray, *, exact: bool = True) -> np.ndarray:
        """Undecided where there is no evidence either way."""
        return self.verifier.evidence(Points(*self.at(owner, delta)), self.routes, exact=exact)

    @cached_property
    def _central_signs(self) -> np.ndarray:
        assert isinstance(self.formulas, SymbolicLoop)
        return self.formulas.signs(self.centres, self.gains)

    def crossed(self, owner: np.ndarray, delta: np.ndarray) -> np.ndarray:
        """(point, 2): whether a divisor, and whether the loop's determinant, has changed sign since the centre."""
        if not isinstance(self.formulas, SymbolicLoop) or not self.formulas.can_break or not len(owner):
            return np.zeros((len(owner), 2), bool)
        changed = self.formulas.signs(*self.at(owner, delta)) != self._central_signs[owner]
        return np.column_stack([changed[:, :-1].any(1), changed[:, -1]])

    def fail(self, owner: np.ndarray, delta: np.ndarray, *, exact: bool = True) -> np.ndarray:
        """Whether the loop is shown to fail at each point, or must have on the straight way there."""
        return _failing(self.verdicts(owner, delta, exact=exact)) | self.crossed(owner, delta).any(1)

    def some_fail(self, owner: np.ndarray, delta: np.ndarray) -> np.ndarray:
        """The same, but of the distinct points that need exact arithmetic, only each ball's first few get it."""
        codes = self.verdicts(owner, delta, exact=False)
        rows = np.flatnonzero(codes == Verdict.undecided.value)
        rows = rows[_first_distinct(owner[rows], delta[rows], _EXACT_OFFERS)]
        codes[rows] = self.verifier.exact(*self.at(owner[rows], delta[rows]))
        return _failing(codes) | self.crossed(owner, delta).any(1)

    def surely_fail(self, owner: np.ndarray, delta: np.ndarray) -> np.ndarray:
        """The same, with no trust in float64 to say that a value is not finite or has changed sign."""
        codes, formulas = self.verdicts(owner, delta), self.formulas
        invalid = codes == Verdict.invalid
        codes[invalid] = self.verifier.exact(*self.at(owner[invalid], delta[invalid]))
        failing = _failing(codes)
        if isinstance(formulas, SymbolicLoop):
            for i in np.flatnonzero(~failing):
                with suppress(OutOfRange):
                    before, after = (formulas.exact_signs(*self.at(owner[i], share * delta[i])) for share in (0, 1))
                    failing[i] = before != after
        return failing

    def crossings(self, owner: np.ndarray, directions: np.ndarray, distances: np.ndarray, halvings: int) -> np.ndarray:
        """How far along each ray it first fails, sought at its row of rising distances; inf if at none of them."""
        failed, going = np.zeros(distances.shape, bool), np.arange(len(owner))
        for columns in np.array_split(np.arange(distances.shape[1]), 2):
            points = (distances[going][:, columns, None] * directions[going, None]).reshape(-1, self.dimensions)
            found = self.fail(np.repeat(owner[going], len(columns)), points).reshape(-1, len(columns))
            failed[going[:, None], columns], going = found, going[~found.any(1)]
        hit, first = np.flatnonzero(failed.any(1)), failed.argmax(1)
        low, high = np.where(first[hit] > 0, distances[hit, first[hit] - 1], 0), distances[hit, first[hit]]
        for _ in range(halvings):
            middle = (low + high) / 2
            failed = self.fail(owner[hit], middle[:, None] * directions[hit])
            low, high = np.where(failed, low, middle), np.where(failed, middle, high)
        result = np.full(len(owner), np.inf)
        result[hit] = high
        return result
