"""The upper bound: a search for the nearest point at which a loop is unstable or undefined, for many at once."""

import copy
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sweep_kernels.stability.verdict import Verdict
from sweep_kernels.tracing.deadline import regardless

from .balls import Balls

_FIRST_SHELL = 2.0**-10
_SHELL_RATIO = 1.25
_PRECISION = 1e-7
_FINAL_PRECISION = 1e-12
_GENERATIONS = 150
_HALVINGS = 52
_SCOUTED_LOOPS, _SCOUTS, _SCOUTS_SHELL_RATIO, _SCOUTS_PRECISION = 64, 4, 2.0, 2e-4
"""A few loops are first searched with little effort, so that a short budget still finds a good witness."""
_PUSHES = np.append(0, np.geomspace(1e-14, 1e-2, 7))
"""How much further out a witness is tried, if exact arithmetic does not bear it out where it is."""


class Found(NamedTuple):
    """The two are replaced together, so that an interrupt cannot part them."""

    distance: np.ndarray
    delta: np.ndarray


def shells(limit: float, ratio: float = _SHELL_RATIO) -> np.ndarray:
    first = min(_FIRST_SHELL, limit / 1024)
    return np.geomspace(first, limit, 1 + min(math.ceil(math.log(limit / first, ratio)), 200))


class Witnesses:
    def __init__(self, balls: Balls, limit: float, tolerance: float) -> None:
        self.balls, self.limit = balls, limit
        k, count = self.balls.dimensions, balls.count
        self._random = np.random.default_rng(0)
        cost = max(1.0, (self.balls.loop.order / 10) ** 2.5)
        self._population = int(np.clip(2048 / count / cost, 6 * min(k, 4), 512))
        self._precision = _PRECISION if count <= 16 else min(tolerance / 30, 1e-3)
        self._lookahead = min(1e-4, tolerance / 50)
        with regardless():
            self.stable_centre = balls.verdicts(np.arange(count), np.zeros((count, k))) == Verdict.stable
        self.found = Found(np.where(self.stable_centre, np.inf, 0), np.zeros((count, k)))

    def scout(self) -> None:
        """A quick search, with few rays and to a low precision."""
        if self.balls.count <= _SCOUTED_LOOPS:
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
        k = self.balls.dimensions
        scattered = self.balls.norm.on_sphere(2 * self._random.standard_normal((4 * self._population * (k > 1), k)))
        directions = np.concatenate([np.eye(k), -np.eye(k), scattered])
        active = np.flatnonzero(self.stable_centre)
        for distance in shells(self.limit, ratio):
            if not len(active):
                break
            owner, delta = np.repeat(active, len(directions)), np.tile(distance * directions, (len(active), 1))
            failed = self.balls.fail(owner, delta)
            self._narrow(owner[failed], delta[failed], self._precision, distance / ratio)
            active = np.setdiff1d(active, owner[failed])
        self._improve(np.flatnonzero(self.stable_centre & np.isfinite(self.found.distance)), 1.0, self.balls.fail)

    def offer(self, owner: np.ndarray, delta: np.ndarray) -> None:
        """Try points that the proof could not clear. This is what finds islands."""
        distance = self.balls.norm.length(delta)
        nearer = (distance < self.found.distance[owner]) & (distance <= self.limit)
        owner, delta = owner[nearer], delta[nearer]
        if (failed := self.balls.some_fail(owner, delta)).any():
            self._narrow(owner[failed], delta[failed], self._precision)
            self._improve(np.unique(owner[failed]), 0.1, self.balls.some_fail)

    def rounded(self, owner: np.ndarray, delta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The points with their parameters rounded to ever fewer digits, since singular points tend to be round."""
        theta, scale = self.balls.at(owner, delta)[0], self.balls.family.scale
        units = 10.0 ** (np.floor(np.log10(scale)) - np.arange(10)[:, None, None])
        delta = (np.round(theta / units) / (1 / units) - self.balls.centres[owner]) / scale
        return np.tile(owner, len(units)), delta.reshape(-1, len(scale))

    def _narrow(self, owner: np.ndarray, delta: np.ndarray, precision: float, clear: float = 0.0) -> None:
        """Bisect towards the centre from failing points, keeping for each loop only the rays that fail first."""
        if not len(owner):
            return
        self._keep_nearest(owner, delta)
        distance = self.balls.norm.length(delta)
        high, low = np.full(self.balls.count, np.inf), np.full(self.balls.count, clear * (clear > _FIRST_SHELL))
        np.minimum.at(high, owner, distance)
        for _ in range(200):
            going = (high - low)[owner] > precision * high[owner]
            if not going.any():
                break
            middle = (low + high) / 2
            trial = delta * (middle[owner] / distance)[:, None]
            failed = np.zeros(len(owner), bool)
            failed[going] = self.balls.fail(owner[going], trial[going], exact=precision > _FINAL_PRECISION)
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
        distance = self.balls.norm.length(delta)
        order = np.argsort(-distance)
        order = order[distance[order] < self.found.distance[owner[order]]]
        self._record(owner[order], delta[order])

    def _record(self, owner: np.ndarray, delta: np.ndarray) -> None:
        found = Found(self.found.distance.copy(), self.found.delta.copy())
        found.distance[owner], found.delta[owner] = self.balls.norm.length(delta), delta
        self.found = found

    def _improve(self, active: np.ndarray, first_step: float, fail: Callable[..., np.ndarray]) -> None:
        """Random steps along the sphere through the witness. They shrink when none of them fails."""
        k, step = self.balls.dimensions, np.full(self.balls.count, first_step)
        for _ in range(_GENERATIONS if k > 1 else 0):
            active = active[step[active] > self._precision ** (0.5 if self.balls.norm.euclidean else 0.7) / 3]
            if not len(active):
                return
            before = self.found.distance
            owner = np.repeat(active, self._population)
            moved = self._random.random((len(owner), k)) < self._random.uniform(1 / k, 1.5, (len(owner), 1))
            change = (
                moved * self._random.standard_normal(moved.shape) * self._random.choice([0.3, 1, 2], (len(owner), 1))
            )
            directions = self.balls.norm.on_sphere(
                self.found.delta[owner] / before[owner, None] + step[owner, None] * change
            )
            delta = directions * (before[owner, None] * (1 - 2 * self._precision))
            failed = fail(owner, delta)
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
        singular = self.balls.crossed(owner, far).any(1)
        owner, near, far = owner[singular], 0 * far[singular], far[singular]
        for _ in range(_HALVINGS if len(owner) else 0):
            middle = (near + far) / 2
            crossed = self.balls.crossed(owner, middle).any(1, keepdims=True)
            near, far = np.where(crossed, near, middle), np.where(crossed, middle, far)
        self._record(owner, far)

    def confirm(self) -> None:
        """Keep only witnesses that are borne out, where they are or a little further on."""
        owner = np.flatnonzero(self.stable_centre & np.isfinite(self.found.distance))
        delta = self.found.delta
        for push in _PUSHES:
            sure = self.balls.surely_fail(owner, delta[owner] * (1 + push))
            self._record(owner[sure], delta[owner[sure]] * (1 + push))
            if not len(owner := owner[~sure]):
                return
        self.found.distance[owner] = np.inf
