"""[radius]: how far the parameters may move, with what happens at the border and why."""

from typing import Any

import jax
import numpy as np

from sweep_kernels.stability.verdict import Verdict
from sweep_kernels.tracing.deadline import regardless, time_left

from ..analysis.design.designing import Designing, gains_of
from ..analysis.radius.balls import Balls
from ..analysis.radius.bracket import Bracket, bracket
from ..analysis.radius.witness import shells
from ..analysis.verdict.stacks import closed_verdicts
from ..model.study import RadiusKeys
from ..model.summaries import BracketFields, DesignPoints, RadiusSummary
from ..runtime.pacing import Stopwatch, for_at_most, leading_part, with_grace
from ..streaming.outcome import Arrays
from .context import Context, gain_variables

_SLICE_POINTS, _COARSE_SLICE = 161, 5
_DIFFERENCE = 1e-5


def _frequencies(balls: Balls, found: Bracket) -> np.ndarray:
    """Of the critical pole at each witness, in radians per unit of time."""
    verifier, owner = balls.verifier, np.flatnonzero(found.cause == "unstable")
    region, frequencies = verifier.loop.region, np.full(balls.count, np.nan)
    with regardless():
        poles = verifier.poles(*balls.at(owner, found.delta[owner]))
    critical = poles[np.arange(len(owner)), region.excess(poles).argmax(1)]
    frequencies[owner] = abs(np.angle(critical)) / region.dt if region.dt else abs(critical.imag)
    return frequencies


def _importance(balls: Balls, found: Bracket) -> np.ndarray:
    """Each parameter's share of the way to the border: its move times its effect on the critical pole."""
    delta, k = found.delta[0], balls.dimensions
    shares = delta**2
    if found.cause[0] == "unstable":
        steps = _DIFFERENCE * found.upper[0] * np.concatenate([np.eye(k), -np.eye(k)])
        with for_at_most(time_left() / 2):
            excess = balls.verifier.excess(*balls.at(np.zeros(2 * k, int), delta + steps))
            effects = abs((excess[:k] - excess[k:]) * delta)
            shares = effects if np.isfinite(effects).all() and effects.any() else shares
    return shares / shares.sum()


def _alone(balls: Balls, limit: float) -> np.ndarray:
    """(parameter, down or up): the value at which each fails while the others stay nominal, found by search.

    NaN if there was no time to look.
    """
    family, k = balls.family, balls.dimensions
    distances, reach = np.tile(shells(limit), (2 * k, 1)), np.full(2 * k, np.nan)
    with for_at_most(time_left() / 2):
        reach = balls.crossings(np.zeros(2 * k, int), np.concatenate([-np.eye(k), np.eye(k)]), distances, 24)
    down, up = reach.round(5).reshape(2, k)
    return np.column_stack([family.nominal - family.scale * down, family.nominal + family.scale * up])


def plane_through(balls: Balls, delta: np.ndarray, importance: np.ndarray) -> np.ndarray:
    """Two directions that span a plane through the centre and the witness. The ball cuts it in a disc or square."""
    k = balls.dimensions
    if k <= 2 or not np.isfinite(delta).all() or not delta.any():
        return np.eye(k)[:2]
    first, second = np.eye(k)[np.argsort(-importance)[:2]]
    rest = delta * (1 - first)
    return np.array(
        [
            first,
            rest / balls.norm.length(rest) if balls.norm.length(rest) > 1e-3 * balls.norm.length(delta) else second,
        ]
    )


def stable_slice(balls: Balls, plane: np.ndarray, extent: float) -> dict[str, Any]:
    """The verdicts of each loop on a square of that plane, as fine as the time allows."""
    points = max(21, int(_SLICE_POINTS / max(1.0, balls.loop.order / 12) ** 1.3)) | 1
    finest, side = points if len(plane) > 1 else 8 * points + 1, _COARSE_SLICE
    axis, verdicts = (
        np.linspace(-extent, extent, side),
        np.full(balls.count * side ** len(plane), Verdict.undecided, "i1"),
    )
    with for_at_most(time_left()):
        while True:
            watch, finer = Stopwatch(), np.linspace(-extent, extent, side)
            delta = np.stack(np.meshgrid(*[finer] * len(plane), indexing="ij"), -1).reshape(-1, len(plane)) @ plane
            owner = np.repeat(np.arange(balls.count), len(delta))
            axis, verdicts = finer, closed_verdicts(balls.verdicts(owner, np.tile(delta, (balls.count, 1))))
            if (side := min(finest, int(side * watch.repeats() ** (1 / len(plane))) | 1)) <= len(axis):
                break
    return {
        "slice_plane": (("slice_direction", "parameter"), plane),
        "slice_axis": ("slice_x", axis),
        "slice_verdict": (("slice", "slice_x", "slice_y"), verdicts.reshape(balls.count, len(axis), -1)),
    }


def slice_extent(found: Bracket, limit: float) -> float:
    known = found.upper[found.upper > 0]
    return 1.6 * known.max() if len(known) else min(limit, 3.0)


def describe(context: Context, balls: Balls, found: Bracket, i: int) -> BracketFields:
    """The fields of a summary for one of the loops."""
    witness = balls.at(np.array(i), found.delta[i])[0]
    return {
        "lower": found.lower[i],
        "upper": found.upper[i],
        "witness": context.named(witness) if np.isfinite(witness).all() else None,
        "frequency": _frequencies(balls, found)[i],
        "status": found.status[i],
        "cause": found.cause[i] or None,
    }


def _variables(
    balls: Balls, found: Bracket, axis: tuple[str, ...], rows: np.ndarray, prefix: str = ""
) -> dict[str, Any]:
    """The brackets along an axis, or for one loop. Where `rows` is false there was no loop."""
    values = {
        "lower": found.lower,
        "upper": found.upper,
        "frequency": _frequencies(balls, found),
        "status": found.status,
    }
    values["witness"] = balls.centres + balls.family.scale * found.delta
    variables = {}
    for name, value in values.items():
        full = np.full((len(rows), *value.shape[1:]), "" if name == "status" else np.nan, value.dtype)
        full[rows] = value
        variables[prefix + name] = axis + ("parameter",) * (value.ndim - 1), full if axis else full[0]
    return variables


def _at_samples(context: Context, keys: RadiusKeys, seconds: float) -> tuple[DesignPoints, dict[str, Any], bool]:
    """Each sample as the design point: a new gain, and the radius about that sample."""
    theta, watch = context.sampler.fewer(keys.at_samples or 1).all_points(), Stopwatch()
    designer = Designing(context.loop).batched(context.runner.device)
    designs = leading_part(lambda rows: designer(theta[rows]), len(theta), seconds / 3)
    design = jax.tree.map(lambda *parts: np.concatenate(parts), *designs)
    theta = theta[: len(design.ok)]
    variables = {"theta": (("sample", "parameter"), theta), "ok": ("sample", design.ok)}
    summary: DesignPoints = {"samples": len(theta), "solved": design.ok.sum()}
    if not design.ok.any():
        return summary, variables, False
    gains = {
        name: K[design.ok] if K.ndim == 3 else K for name, K in gains_of(design, dict(context.loop.supplied)).items()
    }
    balls = Balls(context.verifier, keys.norm, gains, theta[design.ok])
    found = bracket(balls, keys, context.reporter("radius at each sample"), seconds - watch.seconds)
    best = int(np.argmax(found.assured))
    summary["closed"] = (found.status == "closed").sum()
    summary["best"] = {"theta": context.named(theta[design.ok][best]), **describe(context, balls, found, best)}
    return summary, variables | _variables(balls, found, ("sample",), design.ok, "sample_"), found.interrupted


def run(context: Context, keys: RadiusKeys) -> tuple[RadiusSummary, Arrays]:
    budget = keys.budget - context.spent_on_ranking
    with with_grace(budget):
        return _run(context, keys, budget)


def _run(context: Context, keys: RadiusKeys, budget: float) -> tuple[RadiusSummary, Arrays]:
    balls, watch = Balls(context.verifier, keys.norm, context.gains), Stopwatch()
    many = any(gain.ndim == 3 for gain in context.gains.values())
    found = bracket(balls, keys, context.reporter("radius"), budget / 2 if keys.at_samples else budget)
    best, interrupted = int(np.argmax(found.assured)), found.interrupted
    summary: RadiusSummary = {
        **describe(context, balls, found, best),
        "norm": keys.norm,
        "limit": keys.limit,
        "boxes": found.boxes,
        "obstacle": found.obstacle,
        **context.describe_gains({name: gain[best] for name, gain in balls.gains.items()}),
    }
    variables = _variables(balls, found, ("controller",) * many, np.ones(balls.count, bool)) | gain_variables(
        context.gains
    )
    if keys.at_samples and not interrupted:
        summary["at_samples"], more, interrupted = _at_samples(context, keys, budget - watch.seconds)
        variables |= more
    if many:
        summary |= {"controllers": balls.count, "best": best, "closed": (found.status == "closed").sum()}
    else:
        importance = np.zeros(balls.dimensions)
        if found.upper[0] > 0:
            importance, alone = _importance(balls, found), _alone(balls, keys.limit)
            summary["importance"], summary["alone"] = context.named(importance), context.named(alone)
        variables |= stable_slice(
            balls, plane_through(balls, found.delta[0], importance), slice_extent(found, keys.limit)
        )
    if interrupted:
        summary["interrupted"] = True
    return summary, context.dataset(variables)
