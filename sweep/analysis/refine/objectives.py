"""What the ascent climbs: near each start, a soft minimum of linear pieces that hardens as the ascent goes on."""

from typing import NamedTuple, Protocol

import numpy as np

from ...model.study import RefineKeys
from ..radius.balls import Balls
from .slopes import Slopes

RAYS = 8
"""Kept for each start. Each gives one piece."""
_LOOK_AT = np.array([0.2, 0.4, 0.6, 0.75, 0.9, 1.0, 1.1, 1.25, 1.5, 2.0, 3.5])
"""Where a ray is tested, relative to the radius found one step before."""
_RAY_JITTER, _RAY_TURN = 0.15, 0.25
"""How far a new ray strays from a kept one, and how far a kept one turns towards the border's normal."""
_SAME_RAY = 0.97
"""The cosine above which two rays count as one."""
_LEAST_INCIDENCE = 0.05
"""A grazing ray would make the gradient huge, so the cosine of its angle to the border's normal is raised to this."""
_BEYOND_LIMIT = 10.0
"""A ray that does not fail counts as reaching so many times the limit."""
_SMOOTHING, _UNSTABLE_SMOOTHING = 1e-3, 0.3
"""Of the abscissa, relative to the loop's rate: at the border, and at an unstable nominal point."""
REFRESH = 10
"""Every so many steps all samples are judged, and the working set is chosen anew."""
_WORKING_SAMPLES = 24
_LARGEST_ABSCISSA, _NARROWEST_SIGMOID = 1e6, 1e-9
"""Relative to the loop's rate."""


class Schedule(NamedTuple):
    """A value that moves geometrically as the progress goes from 0 to 1."""

    first: float
    last: float

    def __call__(self, progress: float) -> float:
        return float(self.first * (self.last / self.first) ** progress)


_HALVINGS = 3, 7.5
"""Of the distance along a ray, at the first step and at the last."""
_RADIUS_SOFTNESS = Schedule(0.1, 0.004)
"""In the logarithm of the radius."""
_DECAY_SOFTNESS = Schedule(0.2, 0.004)
"""Relative to the loop's rate."""


class Pieces(NamedTuple):
    score: np.ndarray
    """The objective itself, as far as this step knows it; -inf if the start is no candidate."""
    values: np.ndarray
    """(start, piece), in units of the softness."""
    slopes: np.ndarray


class Objective(Protocol):
    def __call__(self, x: np.ndarray, progress: float) -> Pieces: ...

    def copy_starts(self, source: np.ndarray) -> None:
        """Start i now continues from start source[i]."""


def _unit(x: np.ndarray) -> np.ndarray:
    return x / np.maximum(np.linalg.norm(x, axis=-1, keepdims=True), 1e-300)


def _nearest_distinct(rays: np.ndarray, reach: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each start, the rays that fail soonest, less those that repeat a nearer one."""
    order = np.argsort(reach, axis=1, kind="stable")
    rays, reach = np.take_along_axis(rays, order[..., None], 1), np.take_along_axis(reach, order, 1)
    repeated = (np.tril(_unit(rays) @ _unit(rays).mT, -1) > _SAME_RAY).any(2)
    order = np.argsort(repeated, axis=1, kind="stable")[:, :RAYS]
    return np.take_along_axis(rays, order[..., None], 1), np.take_along_axis(
        np.where(repeated, np.inf, reach), order, 1
    )


def _log_radius_slopes(delta: np.ndarray, normal: np.ndarray, by_x: np.ndarray) -> np.ndarray:
    """Where the abscissa g is zero at the distance r along a ray, d(log r)/dx = -(dg/dx) / (r dg/dr)."""
    least = _LEAST_INCIDENCE * np.linalg.norm(normal, axis=2) * np.linalg.norm(delta, axis=2)
    outward = np.maximum((normal * delta).sum(2), least)
    return -by_x / np.where(outward > 0, outward, np.inf)[..., None]


def searched_points(keys: RefineKeys) -> int:
    """About how many verdicts the ascent asks for."""
    return (
        keys.steps * keys.starts * 3 * RAYS * (len(_LOOK_AT) + int(_HALVINGS[0])) if keys.objective == "radius" else 0
    )


class RadiusObjective:
    """The logarithm of the radius, from the rays along which each start fails soonest."""

    def __init__(
        self, balls: Balls, slopes: Slopes, keys: RefineKeys, rate: float, random: np.random.Generator
    ) -> None:
        starts, limit = keys.starts, keys.limit
        self.balls, self.slopes, self.limit, self.rate, self.random = balls, slopes, limit, rate, random
        self.rays = self._scattered(starts)
        self.radius = np.full(starts, min(limit, 1.0))

    def _scattered(self, starts: int) -> np.ndarray:
        return self.balls.norm.on_sphere(2 * self.random.standard_normal((starts, RAYS, self.balls.dimensions)))

    def copy_starts(self, source: np.ndarray) -> None:
        self.rays, self.radius = self.rays[source], self.radius[source]

    def _search(self, balls: Balls, progress: float) -> tuple[np.ndarray, np.ndarray]:
        """Try the kept rays, some beside them and some anywhere. The best, and how far each reaches."""
        nearby = balls.norm.on_sphere(self.rays + _RAY_JITTER * self.random.standard_normal(self.rays.shape))
        rays = np.concatenate([self.rays, nearby, self._scattered(balls.count)], axis=1)
        owner = np.repeat(np.arange(balls.count), rays.shape[1])
        distances = np.minimum(self.radius[owner, None] * _LOOK_AT, self.limit)
        halvings = round(np.interp(progress, (0, 1), _HALVINGS))
        reach = balls.crossings(owner, rays.reshape(len(owner), -1), distances, halvings)
        return _nearest_distinct(rays, reach.reshape(balls.count, -1))

    def _gradients(self, x: np.ndarray, delta: np.ndarray, stable: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Of the abscissa at each start's points: by the distance from the nominal point, and by x."""
        family = self.balls.family
        theta = family.nominal + family.scale * delta.reshape(-1, delta.shape[2])
        smoothing = np.where(stable, _SMOOTHING, _UNSTABLE_SMOOTHING) * self.rate
        _, by_theta, by_x = self.slopes(theta, np.repeat(x, RAYS, 0), np.repeat(smoothing, RAYS))
        return (by_theta * family.scale).reshape(delta.shape), by_x.reshape(len(x), RAYS, -1)

    def _turned(self, rays: np.ndarray, normal: np.ndarray) -> np.ndarray:
        """The nearest failure lies where the ray is normal to the border."""
        towards = _unit(normal) if self.balls.norm.euclidean else np.sign(normal)
        return self.balls.norm.on_sphere(rays + _RAY_TURN * (towards - rays))

    def __call__(self, x: np.ndarray, progress: float) -> Pieces:
        balls = self.balls.with_gains(self.slopes.space.gains(x))
        stable = ~balls.fail(np.arange(len(x)), np.zeros((len(x), balls.dimensions)))
        rays, reach = self._search(balls, progress)
        hit = np.isfinite(reach) & stable[:, None]
        delta = np.where(hit, reach, 0)[..., None] * rays
        normal, by_x = self._gradients(x, delta, stable)

        softness = _RADIUS_SOFTNESS(progress)
        values = np.log(np.where(hit, reach, _BEYOND_LIMIT * self.limit)) / softness
        slopes = _log_radius_slopes(delta, normal, by_x) / softness
        # An unstable start first lowers its abscissa at the nominal point.
        values[~stable], slopes[~stable] = 0, -by_x[~stable]

        self.rays = np.where(hit[..., None], self._turned(rays, normal), rays)
        farthest_tested = np.minimum(self.radius * _LOOK_AT[-1], self.limit)
        self.radius = np.where(stable, np.minimum(reach[:, 0], farthest_tested), self.radius)
        return Pieces(np.where(stable, self.radius, -np.inf), values, slopes)


class SampleObjective:
    """The worst decay rate over the samples, or the share of them that is stable, from a working set of them."""

    def __init__(self, theta: np.ndarray, slopes: Slopes, rate: float, *, share: bool) -> None:
        self.theta, self.slopes, self.rate, self.share = theta, slopes, rate, share
        self.steps, self.working = 0, np.zeros((0, 0), int)

    def copy_starts(self, source: np.ndarray) -> None:
        self.working = self.working[source]

    def _abscissas(self, x: np.ndarray, samples: np.ndarray, smoothing: float) -> tuple[np.ndarray, np.ndarray]:
        abscissa, _, by_x = self.slopes(self.theta[samples.ravel()], np.repeat(x, samples.shape[1], 0), smoothing)
        return abscissa.reshape(samples.shape), by_x.reshape(*samples.shape, -1)

    def _refresh(self, x: np.ndarray, softness: float) -> np.ndarray:
        """Work on the worst samples, or for a share on those nearest the border. Returns the score."""
        abscissa, _ = self._abscissas(x, np.tile(np.arange(len(self.theta)), (len(x), 1)), softness)
        worst = abscissa.max(1)
        nearness = np.where(self.share & (worst >= 0)[:, None], abs(abscissa), -abscissa)
        self.working = np.argsort(nearness, axis=1)[:, :_WORKING_SAMPLES]
        # Among gains with equal shares the one with the better worst sample wins, by less than one sample.
        return (abscissa < 0).mean(1) - np.arctan(worst / self.rate) / 4 / len(self.theta) if self.share else -worst

    def _share_slope(self, abscissa: np.ndarray, by_x: np.ndarray) -> np.ndarray:
        """Each sample near the border is pushed towards the stable side with the slope of a sigmoid."""
        width = np.maximum(np.median(abs(abscissa), axis=1, keepdims=True), _NARROWEST_SIGMOID * self.rate)
        with np.errstate(over="ignore"):
            weights = 1 / np.cosh(abscissa / width) ** 2 / width
        return -(weights[..., None] * by_x).mean(1, keepdims=True)

    def __call__(self, x: np.ndarray, progress: float) -> Pieces:
        softness, due = self.rate * _DECAY_SOFTNESS(progress), self.steps % REFRESH == 0 or progress == 1
        score = self._refresh(x, softness) if due else np.full(len(x), -np.inf)
        self.steps += 1
        abscissa, by_x = self._abscissas(x, self.working, softness)
        abscissa = np.clip(abscissa, -_LARGEST_ABSCISSA * self.rate, _LARGEST_ABSCISSA * self.rate)
        if self.share:
            return Pieces(score, np.zeros((len(x), 1)), self._share_slope(abscissa, by_x))
        return Pieces(score, -abscissa / softness, -by_x / softness)
