"""[tune]: Lunze's loop over beta, for the nominal plant and for the family."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sweep_kernels import Status
from sweep_kernels.design.status import Reason
from sweep_kernels.stability.verdict import Verdict

from ..engine.compiler import interpreted
from ..engine.radius.bracket import bracket
from ..engine.store import Outcome
from ..model.laws import tuner
from ..model.schema import fingerprint
from ..model.study import TuneKeys
from .context import Context, gain_variables

_GRID = np.geomspace(1e-6, 1e4, 2048)
"""Relative to the rate near which the test changes."""
_ZOOMS = 3
_CANDIDATES = 32
_INSIDE = 0.99


def _intervals(betas: np.ndarray, holds: Callable[[np.ndarray], np.ndarray], values: np.ndarray) -> list[list[float]]:
    """Where a condition holds, each end taken from within. An interval that fills the grid's end runs to 0 or inf."""
    changes = np.flatnonzero(np.diff(values))
    left, right = betas[changes], betas[changes + 1]
    for _ in range(_ZOOMS if 0 < len(changes) <= len(betas) // 8 else 0):
        finer = np.geomspace(left, right, len(betas) // len(changes), axis=1)
        differs = holds(np.resize(finer, len(betas)))[: finer.size].reshape(finer.shape) != values[changes, None]
        differs[:, 0], differs[:, -1] = False, True
        left, right = (finer[np.arange(len(changes)), differs.argmax(1) + shift] for shift in (-1, 0))
    ends = [*[0.0] * int(values[0]), *np.where(values[changes], left, right), *[np.inf] * int(values[-1])]
    return np.reshape(ends, (-1, 2)).tolist()


def _candidates(betas: np.ndarray, certified: list[list[float]], stable: list[list[float]]) -> np.ndarray:
    """Points across the certified intervals, and on to where the nominal loop really fails."""
    spans = [(max(low / _INSIDE, min(high, betas[-1]) / 50), min(high * _INSIDE, betas[-1])) for low, high in certified]
    inside = [np.geomspace(*span, max(_CANDIDATES // 2 // len(spans), 2)) for span in spans]
    ends = [end for interval in certified or stable for end in interval if 0 < end < np.inf] or [
        np.sqrt(betas[0] * betas[-1])
    ]
    top = min(1.5 * max([*ends, *(high for _, high in stable)]), 50 * max(ends))
    return np.unique(np.concatenate([*inside, np.geomspace(min(ends) / 50, top, _CANDIDATES // 2)]))


def _over_family(context: Context, theta: np.ndarray, gains: dict[str, np.ndarray]) -> tuple[float, float, float]:
    """The share that is stable, the worst decay rate, and the worst among the stable."""
    decay = -context.judge.poles(theta, gains).real.max(-1)
    stable = context.judge.verdicts(theta, gains) == Verdict.stable
    return stable.mean(), np.fmin.reduce(decay), decay[stable].min() if stable.any() else -np.inf


def run(context: Context, keys: TuneKeys) -> Outcome:
    assert context.controller is not None
    family, judge, tune = context.family, context.judge, tuner(context.family, context.controller)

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
    scanned = interpreted(key, scan, _GRID, lasting=not family.calls_python)
    rate, obstacle, tests, all_gains = scanned(_GRID)
    summary: dict[str, Any]
    if obstacle != Reason.checked:
        summary = {
            "beta": None,
            "certified_intervals": [],
            "stable_intervals": [],
            "status": Status(obstacle // 10).name,
        }
        return Outcome(
            summary | {"reason": Reason(obstacle).advice} | context.describe_gains(None), context.dataset({})
        )

    def nominally_stable(K: np.ndarray, *, confirm: bool = False) -> np.ndarray:
        points = np.tile(family.nominal, (len(K), 1))
        return judge.careful(points, context.gains | {"gain": K}, confirm=confirm) == Verdict.stable

    betas = rate * _GRID
    certified = _intervals(betas, lambda b: scanned(b / rate)[2] < 1, tests < 1)
    stable = _intervals(betas, lambda b: nominally_stable(scanned(b / rate)[3]), nominally_stable(all_gains))
    candidates = _candidates(betas, certified, stable)
    test, K = (x[: len(candidates)] for x in scanned(np.resize(candidates / rate, len(_GRID)))[2:])

    theta, report = context.sampler.fewer(keys.count).all_points(), context.reporter("tune")
    rows = []
    for i, gain in enumerate(K):
        report(i / len(K))
        rows.append(_over_family(context, theta, context.gains | {"gain": gain}))
    report(1.0)
    share, worst, worst_stable = np.array(rows).T
    variables: dict[str, Any] = {
        "test": ("beta", test),
        "share_stable": ("beta", share),
        "worst_decay": ("beta", worst),
    }
    variables["worst_stable_decay"] = "beta", np.where(share > 0, worst_stable, np.nan)
    if family.parameters:
        found = bracket(
            context.loops(context.gains | {"gain": K}, keys.norm), keys, context.reporter("radius against beta")
        )
        if found.interrupted:
            raise KeyboardInterrupt
        variables |= {"lower": ("beta", found.lower), "upper": ("beta", found.upper)}

    usable = (test < 1) & nominally_stable(K, confirm=True)
    chosen = np.lexsort((worst_stable, share, usable))[-1]
    reason = Reason.checked if usable.any() else Reason.unconfirmed if certified else Reason.no_beta
    gains = context.gains | {"gain": K[chosen]} if usable.any() else None
    summary = {
        "beta": gains and candidates[chosen],
        "certified_intervals": certified,
        "stable_intervals": stable,
        "beta_max": certified[-1][1] if certified else None,
        "status": Status(reason // 10).name,
        "reason": reason.advice,
        "samples": len(theta),
        "share_stable": gains and share[chosen],
        "worst_decay": gains and worst[chosen],
    }
    return Outcome(
        summary | context.describe_gains(gains),
        context.dataset(variables | gain_variables(gains or {}), beta=candidates),
    )
