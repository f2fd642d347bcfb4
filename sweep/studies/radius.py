"""[radius]: how far the parameters may move, with what happens at the border and why."""

from typing import Any

import numpy as np

from ..engine.radius.bracket import Bracket, bracket
from ..engine.radius.witness import Loops, shells
from ..engine.store import Outcome
from ..model.study import RadiusKeys
from .context import Context, gain_variables
from .designing import Designing, gains_of

_SLICE_POINTS = 161
_DIFFERENCE = 1e-5


def _frequencies(loops: Loops, found: Bracket) -> np.ndarray:
    """Of the critical pole at each witness, in radians per unit of time."""
    judge, owner = loops.space.judge, np.flatnonzero(found.cause == "unstable")
    region, frequencies = judge.feedback.region, np.full(loops.count, np.nan)
    poles = judge.poles(*loops.at(owner, found.delta[owner]))
    critical = poles[np.arange(len(owner)), region.excess(poles).argmax(1)]
    frequencies[owner] = abs(np.angle(critical)) / region.dt if region.dt else abs(critical.imag)
    return frequencies


def _importance(loops: Loops, found: Bracket) -> np.ndarray:
    """Each parameter's share of the way to the border: its move times its effect on the critical pole."""
    delta, k = found.delta[0], loops.space.dimensions
    shares = delta**2
    if found.cause[0] == "unstable":
        steps = _DIFFERENCE * found.upper[0] * np.concatenate([np.eye(k), -np.eye(k)])
        excess = loops.space.judge.excess(*loops.at(np.zeros(2 * k, int), delta + steps))
        effects = abs((excess[:k] - excess[k:]) * delta)
        shares = effects if np.isfinite(effects).all() and effects.any() else shares
    return shares / shares.sum()


def _alone(loops: Loops, limit: float) -> np.ndarray:
    """(parameter, down or up): the value at which each fails while the others stay nominal, found by search."""
    family, k = loops.space.family, loops.space.dimensions
    distances = np.tile(shells(limit), (2 * k, 1))
    down, up = (
        loops.crossings(np.zeros(2 * k, int), np.concatenate([-np.eye(k), np.eye(k)]), distances, 24)
        .round(5)
        .reshape(2, k)
    )
    return np.column_stack([family.nominal - family.scale * down, family.nominal + family.scale * up])


def plane_through(loops: Loops, delta: np.ndarray, importance: np.ndarray) -> np.ndarray:
    """Two directions that span a plane through the centre and the witness. The ball cuts it in a disc or square."""
    k = loops.space.dimensions
    if k <= 2 or not np.isfinite(delta).all() or not delta.any():
        return np.eye(k)[:2]
    first, second = np.eye(k)[np.argsort(-importance)[:2]]
    rest = delta * (1 - first)
    return np.array(
        [
            first,
            rest / loops.space.length(rest) if loops.space.length(rest) > 1e-3 * loops.space.length(delta) else second,
        ]
    )


def stable_slice(loops: Loops, plane: np.ndarray, extent: float) -> dict[str, Any]:
    """The verdicts of each loop on a square of that plane."""
    points = max(21, int(_SLICE_POINTS / max(1.0, loops.space.judge.feedback.order / 12) ** 1.3)) | 1
    axis = np.linspace(-extent, extent, points if len(plane) > 1 else 8 * points + 1)
    delta = np.stack(np.meshgrid(*[axis] * len(plane), indexing="ij"), -1).reshape(-1, len(plane)) @ plane
    verdicts = loops.verdicts(np.repeat(np.arange(loops.count), len(delta)), np.tile(delta, (loops.count, 1)))
    return {
        "slice_plane": (("slice_direction", "parameter"), plane),
        "slice_axis": ("slice_x", axis),
        "slice_verdict": (("slice", "slice_x", "slice_y"), verdicts.reshape(loops.count, len(axis), -1)),
    }


def slice_extent(found: Bracket, limit: float) -> float:
    known = found.upper[found.upper > 0]
    return 1.6 * known.max() if len(known) else min(limit, 3.0)


def describe(context: Context, loops: Loops, found: Bracket, i: int) -> dict[str, Any]:
    """The fields of a summary for one of the loops."""
    witness = loops.at(np.array(i), found.delta[i])[0]
    return {
        "lower": found.lower[i],
        "upper": found.upper[i],
        "witness": context.named(witness) if np.isfinite(witness).all() else None,
        "frequency": _frequencies(loops, found)[i],
        "status": found.status[i],
        "cause": found.cause[i] or None,
    }


def _variables(
    loops: Loops, found: Bracket, axis: tuple[str, ...], rows: np.ndarray, prefix: str = ""
) -> dict[str, Any]:
    """The brackets along an axis, or for one loop. Where `rows` is false there was no loop."""
    values = {
        "lower": found.lower,
        "upper": found.upper,
        "frequency": _frequencies(loops, found),
        "status": found.status,
    }
    values["witness"] = loops.centres + loops.space.family.scale * found.delta
    variables = {}
    for name, value in values.items():
        full = np.full((len(rows), *value.shape[1:]), "" if name == "status" else np.nan, value.dtype)
        full[rows] = value
        variables[prefix + name] = axis + ("parameter",) * (value.ndim - 1), full if axis else full[0]
    return variables


def _at_samples(context: Context, keys: RadiusKeys) -> tuple[dict[str, Any], dict[str, Any], bool]:
    """Each sample as the design point: a new gain, and the radius about that sample."""
    theta = context.sampler.fewer(keys.at_samples or 1).all_points()
    design = Designing(context.feedback).batched(context.runner.device)(theta)
    variables = {"theta": (("sample", "parameter"), theta), "ok": ("sample", design.ok)}
    summary = {"samples": len(theta), "solved": design.ok.sum()}
    if not design.ok.any():
        return summary, variables, False
    gains = {
        name: K[design.ok] if K.ndim == 3 else K
        for name, K in gains_of(design, dict(context.feedback.supplied)).items()
    }
    loops = context.loops(gains, keys.norm, theta[design.ok])
    found = bracket(loops, keys, context.reporter("radius at each sample"))
    best = int(np.argmax(found.assured))
    summary |= {
        "closed": (found.status == "closed").sum(),
        "best": {"theta": context.named(theta[design.ok][best])} | describe(context, loops, found, best),
    }
    return summary, variables | _variables(loops, found, ("sample",), design.ok, "sample_"), found.interrupted


def run(context: Context, keys: RadiusKeys) -> Outcome:
    loops = context.loops(context.gains, keys.norm)
    many = any(gain.ndim == 3 for gain in context.gains.values())
    found = bracket(loops, keys, context.reporter("radius"))
    best, interrupted = int(np.argmax(found.assured)), found.interrupted
    summary = describe(context, loops, found, best)
    summary |= {"norm": keys.norm, "limit": keys.limit, "boxes": found.boxes, "obstacle": found.obstacle}
    summary |= context.describe_gains({name: gain[best] for name, gain in loops.gains.items()})
    variables = _variables(loops, found, ("controller",) * many, np.ones(loops.count, bool)) | gain_variables(
        context.gains
    )
    if many:
        summary |= {"controllers": loops.count, "best": best, "closed": (found.status == "closed").sum()}
    else:
        importance = np.zeros(loops.space.dimensions)
        if found.upper[0] > 0:
            importance, alone = _importance(loops, found), _alone(loops, keys.limit)
            summary |= {"importance": context.named(importance), "alone": dict(zip(context.family.names, alone))}
        variables |= stable_slice(
            loops, plane_through(loops, found.delta[0], importance), slice_extent(found, keys.limit)
        )
    if keys.at_samples and not interrupted:
        summary["at_samples"], more, interrupted = _at_samples(context, keys)
        variables |= more
    return Outcome(summary | ({"interrupted": True} if interrupted else {}), context.dataset(variables))
