"""Gradient ascent on a gain from many starts at once."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from sweep_kernels.robust.ridge import along_ridge
from sweep_kernels.tracing.deadline import clock_stopped
from sweep_kernels.tracing.host import on_host

from ...model.study import RefineKeys
from ...runtime.kernel import Kernel
from ...runtime.pacing import Stopwatch, for_at_most
from ...runtime.work import Work
from .gain_space import GainSpace
from .objectives import REFRESH, Objective, Pieces, Schedule

_STEP = Schedule(0.15, 0.003)
"""The length of a step, in the units of x."""
_MOMENTUM = 0.3
_CURVATURE = 10.0
"""Of the local model, so that an optimiser with a line search takes a bounded step."""
_RIDGE_STATES = 8
"""Finding the direction along a ridge is about the work of a loop on a matrix of this size."""
_PERIODS = 8
"""The best point of each start is kept for each of so many periods, since early scores are too hopeful."""
_SCHEDULED = 0.9
"""The share of the time by which the last step should begin."""
_CULLS = (0.35, 0.6, 0.8)
"""After these shares of the steps, the worse half of the starts begins again beside the better ones."""
_FEWEST_CULLED = 4
_SHAKE = 0.3
"""How far beside them, at first."""


class _Stepper:
    """Moves every start along its ridge, by an optax optimiser."""

    def __init__(self, space: GainSpace, keys: RefineKeys) -> None:
        self._space, self._is_own = space, keys.optimizer is None
        schedule = optax.exponential_decay(_STEP.first, keys.steps, _STEP.last / _STEP.first)
        chosen = optax.sgd(schedule, momentum=_MOMENTUM) if self._is_own else keys.optimizer
        self._optimizer = optax.with_extra_args_support(chosen)
        work, total = Work("loops", _RIDGE_STATES, repeats=8, in_search=True), keys.starts * keys.steps
        self._ridge = Kernel("ridge", lambda one, _: along_ridge(*one), work, space.device, total)
        self._update: Callable[..., Any] | None = None
        self._state: Any = None

    def _update_one(self, state: Any, x: jax.Array, values: jax.Array, slopes: jax.Array) -> tuple[Any, jax.Array]:
        size = jnp.linalg.norm(jax.nn.softmax(-values) @ slopes) + 1e-300

        def loss(y: jax.Array) -> jax.Array:
            """A local model with a gradient of length 1, so that no optimiser needs tuning to the plant's units."""
            return jax.nn.logsumexp(-values - slopes @ (y - x)) / size + _CURVATURE * ((y - x) ** 2).sum()

        value, gradient = jax.value_and_grad(loss)(x)
        change, state = self._optimizer.update(gradient, state, x, value=value, grad=gradient, value_fn=loss)
        return state, change

    @clock_stopped()
    def _prepared(self, x: np.ndarray, *model: np.ndarray) -> Callable[..., Any]:
        """The user's optimiser may use any of JAX, so it is compiled: for its first state, and for the later ones."""
        self._state = jax.vmap(self._optimizer.init)(x)
        if self._is_own:
            return on_host(jax.vmap(self._update_one), self._state, x, *model)
        update = jax.jit(jax.vmap(self._update_one))
        update(update(self._state, x, *model)[0], x, *model)
        return update

    def step(self, x: np.ndarray, pieces: Pieces, progress: float) -> np.ndarray:
        slopes, reach = self._space.along_constraints(x, pieces.slopes), np.full(len(x), _STEP(progress))
        model = self._ridge((pieces.values, slopes, reach, self._space.walls(x)))
        self._update = self._update or self._prepared(x, *model)
        self._state, change = self._update(self._state, x, *model)
        return self._space.restore(x + np.nan_to_num(np.asarray(change)), x)

    def copy_starts(self, source: np.ndarray) -> None:
        self._state = jax.tree.map(lambda part: part[source], self._state)


class _Best:
    """The best point of each start in each period."""

    def __init__(self, x: np.ndarray) -> None:
        self._points, self._scores = np.repeat(x[None], _PERIODS, 0), np.full((_PERIODS, len(x)), -np.inf)

    def note(self, x: np.ndarray, score: np.ndarray, progress: float) -> None:
        period = min(int(progress * _PERIODS), _PERIODS - 1)
        better = score > self._scores[period]
        self._points[period, better], self._scores[period, better] = x[better], score[better]

    def ranked(self) -> np.ndarray:
        order = np.argsort(-self._scores.ravel(), kind="stable")[: np.isfinite(self._scores).sum()]
        return self._points.reshape(-1, self._points.shape[2])[order]


def _survivors(scores: np.ndarray) -> np.ndarray:
    """For each start, the one that it continues from: itself if it is in the better half."""
    order, source = np.argsort(-scores), np.arange(len(scores))
    dropped = order[(len(scores) + 1) // 2 :]
    source[dropped] = order[np.arange(len(dropped)) // 2]
    return source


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
    keys: RefineKeys,
    random: np.random.Generator,
    report: Callable[[float], None],
    seconds: float,
) -> Ascent:
    """Where the time is too short for all the steps, their schedule follows the clock."""
    stepper, best, history = _Stepper(space, keys), _Best(x), np.full((keys.steps + 1, len(x)), -np.inf)
    culls = [int(share * keys.steps) for share in _CULLS if len(x) >= _FEWEST_CULLED]
    step = 0
    with for_at_most(seconds):
        watch = Stopwatch()
        for step in range(keys.steps + 1):
            progress = min(max(step / keys.steps, watch.seconds / (_SCHEDULED * seconds) * (step > 0)), 1.0)
            report(progress)
            pieces = objective(x, progress)
            history[step] = pieces.score
            best.note(x, pieces.score, progress)
            if progress == 1:
                break
            x = stepper.step(x, pieces, progress)
            if step in culls:
                source = _survivors(history[max(step - REFRESH, 0) : step + 1].max(0))
                moved = (source != np.arange(len(x)))[:, None]
                x = space.restore(
                    x[source] + moved * _SHAKE * (1 - progress) * random.standard_normal(x.shape), x[source]
                )
                stepper.copy_starts(source)
                objective.copy_starts(source)
    return Ascent(best.ranked(), history, step)
