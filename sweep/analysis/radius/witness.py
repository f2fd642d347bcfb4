"""The upper bound: a search for the nearest point at which a loop is unstable or undefined, for many at once."""

import copy
import math
from contextlib import suppress
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from sweep_kernels.stability.verdict import Verdict
from sweep_kernels.tracing.deadline import OutOfTime, regardless, time_left, within

from ...model.laws import Gains
from ..exact.readings import OutOfRange
from ..symbolic import Formulas, TooLate, Unprovable
from ..verdict.verifier import Judge

_FIRST_SHELL = 2.0**-10
_SHELL_RATIO = 1.25
_PRECISION = 1e-7
_FINAL_PRECISION = 1e-12
_GENERATIONS = 150
_HALVINGS = 52
_FORMULAS_SHARE = 0.4
"""Of the time that is left, for writing down the loop."""
_SCOUTED_LOOPS, _SCOUTS, _SCOUTS_SHELL_RATIO, _SCOUTS_PRECISION = 64, 4, 2.0, 2e-4
"""A few loops are first searched with little effort, so that a short budget still finds a good witness."""
_PUSHES = np.append(0, np.geomspace(1e-14, 1e-2, 7))
"""How much further out a witness is tried, if exact arithmetic does not bear it out where it is."""


class Space:
    """The parameter space of a loop, in distances: delta = (theta - centre) / scale."""

    def __init__(self, judge: Judge, norm: Any) -> None:
        self.judge, self.family = judge, judge.feedback.family
        self.euclidean = norm == 2
        self.dimensions = len(self.family.parameters)

    @cached_property
    def formulas(self) -> Formulas | Unprovable:
        try:
            with within(_FORMULAS_SHARE * time_left()):
                return Formulas(self.judge.feedback)
        except Unprovable as obstacle:
            return obstacle
        except OutOfTime:
            return TooLate()

    @property
    def ran_out_of_time(self) -> bool:
        return isinstance(vars(self).get("formulas"), TooLate)

    def length(self, delta: np.ndarray) -> np.ndarray:
        return np.sqrt((delta * delta).sum(-1)) if self.euclidean else abs(delta).max(-1)

    def on_sphere(self, delta: np.ndarray) -> np.ndarray:
        """Scaled to length 1. In the max-norm, long entries are cut first, so that edges and corners are hit."""
        delta = delta if self.euclidean else np.clip(delta, -1, 1)
        return delta / np.maximum(self.length(delta), 1e-300)[..., None]


def _failing(codes: np.ndarray) -> np.ndarray:
    return (codes == Verdict.unstable.value) | (codes == Verdict.invalid.value)


class Loops:
    """Closed loops that differ in their gains and centres. Everything has a leading axis over them."""

    def __init__(self, space: Space, gains: Gains, centres: np.ndarray) -> None:
        self.space, self.gains, self.centres = space, gains, centres
        self.count = len(centres)

    def at(self, owner: np.ndarray, delta: np.ndarray) -> tuple[np.ndarray, Gains]:
        return self.centres[owner] + self.space.family.scale * delta, {name: K[owner] for name, K in self.gains.items()}

    def verdicts(self, owner: np.ndarray, delta: np.ndarray, *, exact: bool = True) -> np.ndarray:
        """Undecided where there is no evidence either way."""
        return self.space.judge.evidence(*self.at(owner, delta), exact=exact)

    @cached_property
    def _central_signs(self) -> np.ndarray:
        assert isinstance(self.space.formulas, Formulas)
        return self.space.formulas.signs(self.centres, self.gains)

    def crossed(self, owner: np.ndarray, delta: np.ndarray) -> np.ndarray:
        """(point, 2): whether a divisor, and whether the loop's determinant, has changed sign since the centre."""
        if not isinstance(self.space.formulas, Formulas) or not self.space.formulas.can_break or not len(owner):
            return np.zeros((len(owner), 2), bool)
        changed = self.space.formulas.signs(*self.at(owner, delta)) != self._central_signs[owner]
        return np.column_stack([changed[:, :-1].any(1), changed[:, -1]])

    def fail(self, owner: np.ndarray, delta: np.ndarray, *, exact: bool = True) -> np.ndarray:
        """Whether the loop is shown to fail at each point, or must have on the straight way there."""
        return _failing(self.verdicts(owner, delta, exact=exact)) | self.crossed(owner, delta).any(1)

    def surely_fail(self, owner: np.ndarray, delta: np.ndarray) -> np.ndarray:
        """The same, with no trust in float64 to say that a value is not finite or has changed sign."""
        codes, formulas = self.verdicts(owner, delta), self.space.formulas
        invalid = codes == Verdict.invalid
        codes[invalid] = self.space.judge.exact(*self.at(owner[invalid], delta[invalid]))
        failing = _failing(codes)
        if isinstance(formulas, Formulas):
            for i in np.flatnonzero(~failing):
                with suppress(OutOfRange):
                    before, after = (formulas.exact_signs(*self.at(owner[i], share * delta[i])) for share in (0, 1))
                    failing[i] = before != after
        return failing

    def crossings(self, owner: np.ndarray, directions: np.ndarray, distances: np.ndarray, halvings: int) -> np.ndarray:
        """How far along each ray it first fails, sought at its row of rising distances; inf if at none of them."""
        points = distances[:, :, None] * directions[:, None]
        failed = self.fail(np.repeat(owner, distances.shape[1]), points.reshape(-1, points.shape[2])).reshape(
            distances.shape
        )
        hit, first = np.flatnonzero(failed.any(1)), failed.argmax(1)
        low, high = np.where(first[hit] > 0, distances[hit, first[hit] - 1], 0), distances[hit, first[hit]]
        for _ in range(halvings):
            middle = (low + high) / 2
            failed = self.fail(owner[hit], middle[:, None] * directions[hit])
            low, high = np.where(failed, low, middle), np.where(failed, middle, high)
        result = np.full(len(owner), np.inf)
        result[hit] = high
        return result


class Found(NamedTuple):
    """The two are replaced together, so that an interrupt cannot part them."""

    distance: np.ndarray
    delta: np.ndarray


def shells(limit: float, ratio: float = _SHELL_RATIO) -> np.ndarray:
    first = min(_FIRST_SHELL, limit / 1024)
    return np.geomspace(first, limit, 1 + min(math.ceil(math.log(limit / first, ratio)), 200))


class Witnesses:
    def __init__(self, loops: Loops, limit: float, tolerance: float) -> None:
        self.loops, self.space, self.limit = loops, loops.space, limit
        k, count = self.space.dimensions, loops.count
        self._random = np.random.default_rng(0)
        cost = max(1.0, (self.space.judge.feedback.order / 10) ** 2.5)
        self._population = int(np.clip(2048 / count / cost, 6 * min(k, 4), 512))
        self._precision = _PRECISION if count <= 16 else min(tolerance / 30, 1e-3)
        self._lookahead = min(1e-4, tolerance / 50)
        with regardless():
            self.stable_centre = loops.verdicts(np.arange(count), np.zeros((count, k))) == Verdict.stable
        self.found = Found(np.where(self.stable_centre, np.inf, 0), np.zeros((count, k)))

    def scout(self) -> None:
        """A quick search, with few rays and to a low precision."""
        if self.loops.count <= _SCOUTED_LOOPS:
            self._apart(_SCOUTS, max(_SCOUTS_PRECISION, self._precision), _SCOUTS_SHELL_RATIO)

    def search(self) -> None:
        self._apart(self._population, self._precision, _SHELL_RATIO)

    def _apart(self, population: int, precision: float, ratio: float) -> None:
        """Search afresh, since an earlier witness may lie in a worse basin, and keep the nearer of the two."""
        other = copy.copy(self)
        other._population, other._precision, other._random = population, precision, np.random.default_rng(0)
        other.found = Found(np.where(self.stable_centre, np.inf, 0), 0 * self.found.delta)
        try:
            other._search(ratio)
        finally:
            nearer = np.flatnonzero(other.found.distance < self.found.distance)
            self._record(nearer, other.found.delta[nearer])

    def _search(self, ratio: float) -> None:
        """Rays outwards through shells, then a local search from the best."""
        k = self.space.dimensions
        scattered = self.space.on_sphere(2 * self._random.standard_normal((4 * self._population * (k > 1), k)))
        directions = np.concatenate([np.eye(k), -np.eye(k), scattered])
        active = np.flatnonzero(self.stable_centre)
        for distance in shells(self.limit, ratio):
            if not len(active):
                break
            owner, delta = np.repeat(active, len(directions)), np.tile(distance * directions, (len(active), 1))
            failed = self.loops.fail(owner, delta)
            self._narrow(owner[failed], delta[failed], self._precision, distance / ratio)
            active = np.setdiff1d(active, owner[failed])
        self._improve(np.flatnonzero(self.stable_centre & np.isfinite(self.found.distance)), 1.0)

    def offer(self, owner: np.ndarray, delta: np.ndarray) -> None:
        """Try points that the proof could not clear. This is what finds islands."""
        distance = self.space.length(delta)
        nearer = (distance < self.found.distance[owner]) & (distance <= self.limit)
        owner, delta = owner[nearer], delta[nearer]
        if (failed := self.loops.fail(owner, delta)).any():
            self._narrow(owner[failed], delta[failed], self._precision)
            self._improve(np.unique(owner[failed]), 0.1)

    def rounded(self, owner: np.ndarray, delta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The points with their parameters rounded to ever fewer digits, since singular points tend to be round."""
        theta, scale = self.loops.at(owner, delta)[0], self.space.family.scale
        units = 10.0 ** (np.floor(np.log10(scale)) - np.arange(10)[:, None, None])
        delta = (np.round(theta / units) / (1 / units) - self.loops.centres[owner]) / scale
        return np.tile(owner, len(units)), delta.reshape(-1, len(scale))

    def _narrow(self, owner: np.ndarray, delta: np.ndarray, precision: float, clear: float = 0.0) -> None:
        """Bisect towards the centre from failing points, keeping for each loop only the rays that fail first."""
        if not len(owner):
            return
        self._keep_nearest(owner, delta)
        distance = self.space.length(delta)
        high, low = np.full(self.loops.count, np.inf), np.full(self.loops.count, clear * (clear > _FIRST_SHELL))
        np.minimum.at(high, owner, distance)
        for _ in range(200):
            going = (high - low)[owner] > precision * high[owner]
            if not going.any():
                break
            middle = (low + high) / 2
            trial = delta * (middle[owner] / distance)[:, None]
            failed = np.zeros(len(owner), bool)
            failed[going] = self.loops.fail(owner[going], trial[going], exact=precision > _FINAL_PRECISION)
            closer = np.bincount(owner[failed], minlength=len(high)) > 0
            low, high = (
                np.where(closer, low, np.where(high - low > precision * high, middle, low)),
                np.where(closer, middle, high),
            )
            delta, distance = np.where(failed[:, None], trial, delta), np.where(failed, middle[owner], distance)
            keep = failed | ~closer[owner]
            owner, delta, distance = owner[keep], delta[keep], distance[keep]
            self._keep_nearest(owner, delta)

    def _keep_nearest(self, owner: np.ndarray, delta: np.ndarray) -> None:
        distance = self.space.length(delta)
        order = np.argsort(-distance)
        order = order[distance[order] < self.found.distance[owner[order]]]
        self._record(owner[order], delta[order])

    def _record(self, owner: np.ndarray, delta: np.ndarray) -> None:
        found = Found(self.found.distance.copy(), self.found.delta.copy())
        found.distance[owner], found.delta[owner] = self.space.length(delta), delta
        self.found = found

    def _improve(self, active: np.ndarray, first_step: float) -> None:
        """Random steps along the sphere through the witness. They shrink when none of them fails."""
        k, step = self.space.dimensions, np.full(self.loops.count, first_step)
        for _ in range(_GENERATIONS if k > 1 else 0):
            active = active[step[active] > self._precision ** (0.5 if self.space.euclidean else 0.7) / 3]
            if not len(active):
                return
            before = self.found.distance
            owner = np.repeat(active, self._population)
            moved = self._random.random((len(owner), k)) < self._random.uniform(1 / k, 1.5, (len(owner), 1))
            change = (
                moved * self._random.standard_normal(moved.shape) * self._random.choice([0.3, 1, 2], (len(owner), 1))
            )
            directions = self.space.on_sphere(
                self.found.delta[owner] / before[owner, None] + step[owner, None] * change
            )
            delta = directions * (before[owner, None] * (1 - 2 * self._precision))
            failed = self.loops.fail(owner, delta)
            self._narrow(owner[failed], delta[failed], self._precision)
            gained = self.found.distance[active] < before[active] * (1 - 0.02 * step[active] ** 2)
            step[active] *= np.where(gained, 0.9, 0.3)

    def sharpen(self) -> None:
        """Move the witnesses right up to the border; among many, only those at a singular point."""
        owner = np.flatnonzero(self.stable_centre & np.isfinite(self.found.distance))
        if self._precision == _PRECISION:
            self._narrow(owner, self.found.delta[owner], _FINAL_PRECISION)
        # Just short of a singular point, rounding already hides stability. The point itself is the better witness.
        far = self.found.delta[owner] * (1 + self._lookahead)
        singular = self.loops.crossed(owner, far).any(1)
        owner, near, far = owner[singular], 0 * far[singular], far[singular]
        for _ in range(_HALVINGS if len(owner) else 0):
            middle = (near + far) / 2
            crossed = self.loops.crossed(owner, middle).any(1, keepdims=True)
            near, far = np.where(crossed, near, middle), np.where(crossed, middle, far)
        self._record(owner, far)

    def confirm(self) -> None:
        """Keep only witnesses that are borne out, where they are or a little further on."""
        owner = np.flatnonzero(self.stable_centre & np.isfinite(self.found.distance))
        delta = self.found.delta
        for push in _PUSHES:
            sure = self.loops.surely_fail(owner, delta[owner] * (1 + push))
            self._record(owner[sure], delta[owner[sure]] * (1 + push))
            if not len(owner := owner[~sure]):
                return
        self.found.distance[owner] = np.inf
