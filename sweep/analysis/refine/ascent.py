"""Gradient ascent on a gain from many starts at once, alternating with a search for the worst parameters."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
import optax

from sweep_kernels.robust.gradient import abscissa_and_slope
from sweep_kernels.robust.ridge import along_ridge
from sweep_kernels.tracing.deadline import check_time, clock_stopped
from sweep_kernels.tracing.host import on_host

from ...runtime.batch import Batched, Layout, layout_for
from ...runtime.pacing import Stopwatch, for_at_most
from ..radius.balls import Balls
from ..verdict.verifier import Verifier
from .gain_space import GainSpace

_RAYS = 8
_LOOK_AT = np.array([0.2, 0.4, 0.6, 0.75, 0.9, 1.0, 1.1, 1.25, 1.5, 2.0, 3.5])
"""Where a ray is tested, relative to the radius found one step before."""
_SAME_RAY = 0.97
_WORKING_SAMPLES = 24
_REFRESH = 10
_ENTRIES_AT_ONCE = 2**18
_COMPILED_ORDER = 12
_SNAPSHOTS = 8
_FIRST_STEP, _STEP_DECAY = 0.15, 0.02
_SCHEDULED = 0.9
"""The share of the time by which the last step should begin."""
_CULLS = (0.35, 0.6, 0.8)


class Slopes:
    """The abscissa of the loop, with its smoothed gradients by the gain and by the parameters.

    The costly kernel sees only matrices, so it is compiled once for all plants of a size.
    """

    def __init__(self, verifier: Verifier, space: GainSpace) -> None:
        self.space, loop = space, verifier.loop

        def matrix(theta: jax.Array, gains: Any) -> jax.Array:
            return loop.region.matrix(loop.pencil(theta, gains))

        order = loop.order * (1 + 2 * bool(loop.region.damping))
        layout, self._piece = layout_for(order, 2), max(_ENTRIES_AT_ONCE // order**2, 1)
        in_numpy = partial(verifier.batched, layout=layout, small=self._piece)
        self._matrix = in_numpy("region matrix", lambda x, _: matrix(*x))
        self._pull_back = in_numpy("pull back", lambda x, _: jax.vjp(matrix, *x[:2])[1](x[2]))
        small = self._piece if order > _COMPILED_ORDER else 0
        self._slope = Batched("slope", lambda x, _: abscissa_and_slope(*x), layout, small, device=verifier.device)

    def _of_piece(self, theta: np.ndarray, x: np.ndarray, smoothing: np.ndarray) -> Any:
        check_time()
        gains = self.space.gains(x)
        abscissa, by_entries = self._slope((self._matrix((theta, gains)), smoothing))
        return abscissa, self._pull_back((theta, gains, by_entries))

    def __call__(self, theta: np.ndarray, x: np.ndarray, smoothing: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        cuts = range(self._piece, len(x), self._piece)
        pieces = map(self._of_piece, *(np.split(a, cuts) for a in (theta, x, np.broadcast_to(smoothing, len(x)))))
        abscissa, (by_theta, by_gains) = jax.tree.map(lambda *parts: np.concatenate(parts), *pieces)
        by_x = self.space.flat(by_gains) * self.space.units
        by_theta, by_x = (np.where(np.isfinite(slope), slope, 0) for slope in (by_theta, by_x))
        return np.nan_to_num(abscissa, nan=np.inf), by_theta, by_x


class Pieces(NamedTuple):
    """Near x, the objective of each start is a soft minimum of linear pieces."""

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


class RadiusObjective:
    """Keeps, for each start, the rays that fail soonest. At a crossing, dr/dx = -(dg/dx) / (dg/dr)."""

    def __init__(
        self, balls: Balls, slopes: Slopes, starts: int, limit: float, rate: float, random: np.random.Generator
    ) -> None:
        self.balls, self.slopes, self.limit, self.rate, self.random = balls, slopes, limit, rate, random
        self.rays = self._scattered(starts)
        self.radius = np.full(starts, min(limit, 1.0))

    def _scattered(self, starts: int) -> np.ndarray:
        return self.balls.norm.on_sphere(2 * self.random.standard_normal((starts, _RAYS, self.balls.dimensions)))

    def copy_starts(self, source: np.ndarray) -> None:
        self.rays, self.radius = self.rays[source], self.radius[source]

    def _nearest_rays(self, balls: Balls, halvings: int) -> tuple[np.ndarray, np.ndarray]:
        starts, k = balls.count, self.balls.dimensions
        nearby = self.balls.norm.on_sphere(self.rays + 0.15 * self.random.standard_normal(self.rays.shape))
        rays = np.concatenate([self.rays, nearby, self._scattered(starts)], axis=1)
        owner = np.repeat(np.arange(starts), rays.shape[1])
        distances = np.minimum(self.radius[owner, None] * _LOOK_AT, self.limit)
        reach = balls.crossings(owner, rays.reshape(-1, k), distances, halvings).reshape(starts, -1)
        order = np.argsort(reach, axis=1, kind="stable")
        rays, reach = np.take_along_axis(rays, order[..., None], 1), np.take_along_axis(reach, order, 1)
        repeated = (np.tril(_unit(rays) @ _unit(rays).swapaxes(1, 2), -1) > _SAME_RAY).any(2)
        order = np.argsort(repeated, axis=1, kind="stable")[:, :_RAYS]
        reach = np.where(repeated, np.inf, reach)
        return np.take_along_axis(rays, order[..., None], 1), np.take_along_axis(reach, order, 1)

    def __call__(self, x: np.ndarray, progress: float) -> Pieces:
        family, starts, k = self.balls.family, len(x), self.balls.dimensions
        balls = self.balls.with_gains(self.slopes.space.gains(x))
        stable = ~balls.fail(np.arange(starts), np.zeros((starts, k)))
        rays, reach = self._nearest_rays(balls, round(3 + 4.5 * progress))
        hit = np.isfinite(reach) & stable[:, None]
        delta = np.where(hit, reach, 0)[..., None] * rays
        smoothing = np.repeat(np.where(stable, 1e-3, 0.3) * self.rate, _RAYS)
        _, by_theta, by_x = self.slopes(
            family.nominal + family.scale * delta.reshape(-1, k), np.repeat(x, _RAYS, 0), smoothing
        )
        normal, by_x = (by_theta * family.scale).reshape(delta.shape), by_x.reshape(starts, _RAYS, -1)

        # The gradient of log r. A grazing ray would make it huge, so its angle to the border is bounded.
        outward = np.maximum(
            (normal * delta).sum(2), 0.05 * np.linalg.norm(normal, axis=2) * np.linalg.norm(delta, axis=2)
        )
        softness = 0.1 * 0.04**progress
        slopes = -by_x / np.where(outward > 0, outward, np.inf)[..., None] / softness
        values = np.log(np.where(hit, reach, 10 * self.limit)) / softness
        # An unstable start first lowers its abscissa at the nominal point.
        slopes[~stable], values[~stable] = -by_x[~stable], 0
        towards = _unit(normal) if self.balls.norm.euclidean else np.sign(normal)
        self.rays = np.where(hit[..., None], self.balls.norm.on_sphere(rays + 0.25 * (towards - rays)), rays)
        self.radius = np.where(
            stable, np.minimum(reach[:, 0], np.minimum(self.radius * _LOOK_AT[-1], self.limit)), self.radius
        )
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

    def __call__(self, x: np.ndarray, progress: float) -> Pieces:
        softness, score = self.rate * 0.2 * 0.02**progress, np.full(len(x), -np.inf)
        if self.steps % _REFRESH == 0 or progress == 1:
            abscissa, _ = self._abscissas(x, np.tile(np.arange(len(self.theta)), (len(x), 1)), softness)
            worst = abscissa.max(1)
            # Among gains with equal shares, the one with the better worst sample wins.
            score = (
                (abscissa < 0).mean(1) - np.arctan(worst / self.rate) / 4 / len(self.theta) if self.share else -worst
            )
            nearness = np.where(self.share & (worst >= 0)[:, None], abs(abscissa), -abscissa)
            self.working = np.argsort(nearness, axis=1)[:, :_WORKING_SAMPLES]
        self.steps += 1
        abscissa, by_x = self._abscissas(x, self.working, softness)
        abscissa = np.clip(abscissa, -1e6 * self.rate, 1e6 * self.rate)
        if not self.share:
            return Pieces(score, -abscissa / softness, -by_x / softness)
        # Each sample near the border is pushed towards the stable side with the slope of a sigmoid.
        width = np.maximum(np.median(abs(abscissa), axis=1, keepdims=True), 1e-9 * self.rate)
        weights = 1 / np.cosh(np.clip(abscissa / width, -30, 30)) ** 2 / width
        slope = -(weights[..., None] * by_x).mean(1, keepdims=True)
        return Pieces(score, np.zeros((len(x), 1)), slope)


def _stepper(optimizer: Any, x: np.ndarray, pieces: Pieces, *, own: bool) -> tuple[Any, Callable[..., Any]]:
    """The optimiser's state for every start, and (state, x, values, slopes) -> (state, change)."""
    optimizer = optax.with_extra_args_support(optimizer)

    def step(state: Any, x: jax.Array, values: jax.Array, slopes: jax.Array) -> tuple[Any, jax.Array]:
        size = jnp.linalg.norm(jax.nn.softmax(-values) @ slopes) + 1e-300

        def loss(y: jax.Array) -> jax.Array:
            """A local model with a gradient of length 1, so that no optimiser needs tuning to the plant's units."""
            return jax.nn.logsumexp(-values - slopes @ (y - x)) / size + 10 * ((y - x) ** 2).sum()

        value, gradient = jax.value_and_grad(loss)(x)
        change, state = optimizer.update(gradient, state, x, value=value, grad=gradient, value_fn=loss)
        return state, change

    with clock_stopped():
        state = jax.vmap(optimizer.init)(x)
        if own:
            return state, on_host(jax.vmap(step), state, x, *pieces[1:])
        jitted = jax.jit(jax.vmap(step))
        jitted(jitted(state, x, *pieces[1:])[0], x, *pieces[1:])
        return state, jitted


class Ascent(NamedTuple):
    candidates: np.ndarray
    """Points worth a closer look, the most promising first."""
    history: np.ndarray
    """(step, start): the score."""
    steps: int
    """How many were taken."""


def ascend(
    objective: Objective,
    space: GainSpace,
    x: np.ndarray,
    steps: int,
    optimizer: Any,
    random: np.random.Generator,
    report: Callable[[float], None],
    seconds: float,
) -> Ascent:
    """Where the time is too short for all the steps, their schedule follows the clock."""
    own = optimizer is None
    ridge = Batched("ridge", lambda one, _: along_ridge(*one), Layout("lanes", 32), small=0, device=space.device)
    optimizer = optax.sgd(optax.exponential_decay(_FIRST_STEP, steps, _STEP_DECAY), momentum=0.3) if own else optimizer
    history, state, step = np.full((steps + 1, len(x)), -np.inf), None, None
    best, best_score = np.repeat(x[None], _SNAPSHOTS, 0), np.full((_SNAPSHOTS, len(x)), -np.inf)
    i = 0
    with for_at_most(seconds):
        watch = Stopwatch()
        for i in range(steps + 1):
            progress = min(max(i / steps, watch.seconds / (_SCHEDULED * seconds) * (i > 0)), 1.0)
            report(progress)
            pieces = objective(x, progress)
            history[i], period = pieces.score, min(int(progress * _SNAPSHOTS), _SNAPSHOTS - 1)
            better = pieces.score > best_score[period]
            best[period, better], best_score[period, better] = x[better], pieces.score[better]
            if progress == 1:
                break
            slopes, reach = space.along_constraints(x, pieces.slopes), _FIRST_STEP * _STEP_DECAY**progress
            pieces = Pieces(pieces.score, *ridge((pieces.values, slopes, np.full(len(x), reach), space.walls(x))))
            if step is None:
                state, step = _stepper(optimizer, x, pieces, own=own)
            state, change = step(state, x, *pieces[1:])
            x = space.restore(x + np.nan_to_num(np.asarray(change)), x)
            if i in [int(share * steps) for share in _CULLS] and len(x) > 3:
                # The worse half begins again beside the better ones.
                order = np.argsort(-np.maximum.reduce(history[max(i - _REFRESH, 0) : i + 1]))
                source, dropped = np.arange(len(x)), order[(len(x) + 1) // 2 :]
                source[dropped] = order[np.arange(len(dropped)) // 2]
                shake = 0.3 * (1 - progress) * random.standard_normal(x.shape) * (source != np.arange(len(x)))[:, None]
                x, state = (
                    space.restore(x[source] + shake, x[source]),
                    jax.tree.map(lambda s, rows=source: s[rows], state),
                )
                objective.copy_starts(source)
    order = np.argsort(-best_score.ravel(), kind="stable")[: np.isfinite(best_score).sum()]
    return Ascent(best.reshape(-1, x.shape[1])[order], history, i)
