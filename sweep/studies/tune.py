"""[tune]: Lunze's loop over beta, for the nominal plant and for the family."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sweep_kernels import Status
from sweep_kernels.design.status import Reason
from sweep_kernels.stability.verdict import Verdict
from sweep_kernels.tracing.deadline import regardless, time_left, within

from ..analysis.gain_crossings import crossings
from ..analysis.radius.balls import Balls
from ..analysis.radius.bracket import bracket
from ..inputs.plain_data import fingerprint
from ..model.laws import tuner
from ..model.study import TuneKeys
from ..model.summaries import TuneSummary
from ..runtime.compiler import interpreted
from ..runtime.pacing import Stopwatch, for_at_most, leading_part, with_grace
from ..streaming.outcome import Arrays
from .context import Context, gain_variables

_GRID = np.geomspace(1e-6, 1e4, 2048)
"""Relative to the rate near which the test changes."""
_BEYOND = 10 ** np.geomspace(0.1, 200, 64)
"""Factors past an end of the grid, for an interval that reaches it."""
_KNOWN_STRIDE = 89
"""Where the crossings are known, so sparse a part of the grid is enough. It includes both ends."""
_ZOOMS, _ZOOM_POINTS = 10, 32
"""Few points at a time, since close to an end each needs exact arithmetic."""
_SHARP = 3e-12
"""The relative width at which an end is narrowed no further."""
_BESIDE = 1e-7
_AFFINE = 1e-9
_CANDIDATES = 32
_INSIDE = 0.99
_SCAN_SHARE, _FAMILY_SHARE = 0.4, 0.6
"""Of the budget that is left: for the intervals, and then for the samples. The radii get the rest."""
_CUT_SHORT = "The budget cut the search short, so more values of β may be stable than are shown."

Condition = Callable[[np.ndarray], np.ndarray]
"""For each beta: 1 if it holds, 0 if not, and NaN if the gain is beyond float64."""


def _outwards(end: float, factors: np.ndarray, holds: Condition) -> list[float]:
    """Past an end at which the condition holds: the last beta at which it still does, and the first at which not.

    The two are equal if there was no time to look, and 0 or inf if it holds as far as float64 reaches.
    """
    with for_at_most(time_left() / 3):
        betas = np.append(end, end * factors)
        for block in np.array_split(np.arange(1, len(betas)), 4):
            if (failing := block[holds(betas[block]) == 0]).size:
                return list(betas[[failing[0] - 1, failing[0]]])
        return [np.inf if factors[0] > 1 else 0.0] * 2
    return [end, end]


def _intervals(betas: np.ndarray, values: np.ndarray, holds: Condition) -> list[list[float]]:
    """Where a condition holds, each end taken from within. `values` has it at the first of these betas, or at all."""
    changes = np.flatnonzero(np.diff(values))
    ends = [betas[[i, i + 1] if values[i] else [i + 1, i]] for i in changes]
    before = [_outwards(betas[0], 1 / _BEYOND, holds)] if values[0] else []
    last = betas[len(values) - 1]
    after = [_outwards(last, _BEYOND, holds) if len(values) == len(betas) else [last, last]] if values[-1] else []
    inside, outside = np.reshape([*before, *ends, *after], (-1, 2)).T
    rows = np.flatnonzero(inside != outside)
    with for_at_most(time_left()):
        for _ in range(_ZOOMS if len(rows) <= len(_GRID) // 8 else 0):
            rows = rows[abs(inside[rows] - outside[rows]) > _SHARP * inside[rows]]
            if not len(rows):
                break
            finer = np.geomspace(inside[rows], outside[rows], min(_ZOOM_POINTS, len(_GRID) // len(rows)), axis=1)
            fails = holds(finer.ravel()).reshape(finer.shape) != 1
            fails[:, 0], fails[:, -1] = False, True
            inside[rows], outside[rows] = (finer[np.arange(len(rows)), fails.argmax(1) + shift] for shift in (-1, 0))
    return inside.reshape(-1, 2).tolist()


def _to_test(context: Context, gain: Callable[[np.ndarray], np.ndarray], rate: float) -> np.ndarray:
    """The grid; or if the gain is affine in beta, points beside each change of stability, however close two are."""
    found, grid = None, rate * _GRID
    with for_at_most(time_left() / 3):
        constant, near, far = gain(rate * np.array([0.0, 1.0, 8.0]))
        if abs(far - constant - 8 * (near - constant)).max() <= _AFFINE * abs(far).max():
            found = crossings(context.verifier, context.gains, constant, (near - constant) / rate)
    if found is None:
        return grid
    betas = np.array([beta for beta in found if 1 / _BEYOND[-1] < beta / rate < _BEYOND[-1]])
    beside = [betas * (1 - _BESIDE), betas * (1 + _BESIDE), np.sqrt(betas[1:]) * np.sqrt(betas[:-1])]
    return np.union1d(grid[::_KNOWN_STRIDE], np.concatenate(beside))


def _candidates(betas: np.ndarray, certified: list[list[float]], stable: list[list[float]]) -> np.ndarray:
    """Points across the certified intervals, and on to where the nominal loop really fails."""
    spans = [(max(low / _INSIDE, min(high, betas[-1]) / 50), min(high * _INSIDE, betas[-1])) for low, high in certified]
    inside = [np.geomspace(*span, max(_CANDIDATES // 2 // len(spans), 2)) for span in spans]
    ends = [end for interval in certified or stable for end in interval if betas[0] <= end <= betas[-1]] or [
        np.sqrt(betas[0] * betas[-1])
    ]
    top = min(1.5 * max([*ends, *(high for _, high in stable)]), 50 * max(ends))
    return np.unique(np.concatenate([*inside, np.geomspace(min(ends) / 50, top, _CANDIDATES // 2)]))


def _over_family(context: Context, theta: np.ndarray, K: np.ndarray, seconds: float) -> tuple[np.ndarray, np.ndarray]:
    """(gain, sample): which loops are stable, and their decay rates, for as many samples as the time allows."""
    report, verifier = context.reporter("tune"), context.verifier
    routes = verifier.routes(verifier.typical(context.gains | {"gain": K}), len(K) * len(theta))

    def judged(rows: slice) -> np.ndarray:
        found = []
        for i, gain in enumerate(K):
            report((rows.start or 0) / len(theta) + i / len(K) * len(theta[rows]) / len(theta))
            gains = context.gains | {"gain": gain}
            decay = -verifier.poles(theta[rows], gains).real.max(-1)
            found.append([verifier.verdicts(theta[rows], gains, routes) == Verdict.stable, decay])
        return np.array(found)

    stable, decay = np.concatenate(leading_part(judged, len(theta), seconds), axis=2).swapaxes(0, 1)
    report(1.0)
    return stable == 1, decay


def run(context: Context, keys: TuneKeys) -> tuple[TuneSummary, Arrays]:
    with with_grace(keys.budget):
        return _run(context, keys)


def _run(context: Context, keys: TuneKeys) -> tuple[TuneSummary, Arrays]:
    assert context.controller is not None
    family, verifier, tune = context.family, context.verifier, tuner(context.family, context.controller)

    watch = Stopwatch()

    def scan(relative: jax.Array) -> tuple[jax.Array, ...]:
        gains, realise = tune(family.system(jnp.asarray(family.nominal)).explicit())
        rate = jnp.where(jnp.isfinite(gains.rate) & (gains.rate > 0), gains.rate, 1.0)
        return (
            rate,
            gains.obstacle,
            jax.vmap(gains.test)(rate * relative),
            jax.vmap(lambda b: realise(gains.gain(b)))(rate * relative),
        )

    key = f"tune {fingerprint(family.key, family.nominal, context.controller)}"
    scanned = interpreted(key, scan, _GRID)
    with regardless():
        rate, obstacle, tests, all_gains = scanned(_GRID)
    summary: TuneSummary
    if obstacle != Reason.checked:
        summary = {
            "beta": None,
            "certified_intervals": [],
            "stable_intervals": [],
            "status": Status(obstacle // 10).name,
            "warnings": [],
            "reason": Reason(obstacle).advice,
            **context.describe_gains(None),
        }
        return summary, context.dataset({})

    def at(betas: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The test and the gain."""
        if np.isin(betas, grid).all():
            rows = np.searchsorted(grid, betas)
            return tests[rows], all_gains[rows]
        parts = [scanned(np.resize(part / rate, len(_GRID))) for part in np.split(betas, [len(_GRID)]) if len(part)]
        test, K = (np.concatenate([part[i] for part in parts])[: len(betas)] for i in (2, 3))
        return test, K

    def nominally_stable(K: np.ndarray) -> np.ndarray:
        codes = verifier.verdicts(np.tile(family.nominal, (len(K), 1)), context.gains | {"gain": K})
        return np.where(np.isfinite(K).all((1, 2)), codes == Verdict.stable, np.nan)

    def holds(betas: np.ndarray) -> np.ndarray:
        return nominally_stable(at(betas)[1])

    grid = rate * _GRID
    with within(_SCAN_SHARE * keys.budget):
        with within(time_left() / 3):
            certified = _intervals(grid, tests < 1, lambda betas: at(betas)[0] < 1)
        betas = _to_test(context, lambda betas: at(betas)[1], rate)
        values = np.concatenate(leading_part(lambda rows: holds(betas[rows]), len(betas), time_left() / 2)) == 1
        stable = _intervals(betas, values, holds)
        cut_short = len(values) < len(betas) or np.isin([*certified, *stable], grid[[0, -1]]).any()
    candidates = _candidates(grid, certified, stable)
    with regardless():
        test, K = at(candidates)
        usable = (test < 1) & (nominally_stable(K) == 1)

    theta = context.sampler.fewer(keys.count).all_points()
    works, decay = _over_family(context, theta, K, _FAMILY_SHARE * (keys.budget - watch.seconds))
    share, worst = works.mean(1), np.fmin.reduce(decay, axis=1)
    worst_stable = np.where(share > 0, np.where(works, decay, np.inf).min(1), -np.inf)
    variables: dict[str, Any] = {
        "test": ("beta", test),
        "share_stable": ("beta", share),
        "worst_decay": ("beta", worst),
    }
    variables["worst_stable_decay"] = "beta", np.where(share > 0, worst_stable, np.nan)
    if family.parameters:
        balls = Balls(context.verifier, keys.norm, context.gains | {"gain": K})
        found = bracket(balls, keys, context.reporter("radius against beta"), keys.budget - watch.seconds)
        if found.interrupted:
            raise KeyboardInterrupt
        variables |= {"lower": ("beta", found.lower), "upper": ("beta", found.upper)}

    chosen = np.lexsort((worst_stable, share, usable))[-1]
    reason = Reason.checked if usable.any() else Reason.unconfirmed if certified else Reason.no_beta
    gains = context.gains | {"gain": K[chosen]} if usable.any() else None
    summary = {
        "beta": candidates[chosen] if gains else None,
        "certified_intervals": certified,
        "stable_intervals": stable,
        "beta_max": certified[-1][1] if certified else None,
        "status": Status(reason // 10).name,
        "reason": reason.advice,
        "samples": works.shape[1],
        "share_stable": share[chosen] if gains else np.nan,
        "worst_decay": worst[chosen] if gains else None,
        "warnings": [_CUT_SHORT] if cut_short else [],
        **context.describe_gains(gains),
    }
    return summary, context.dataset(variables | gain_variables(gains or {}), beta=candidates)
