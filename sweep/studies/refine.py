"""[refine]: the gain that tolerates the most uncertainty, never worse than the one it starts from."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from sweep_kernels.design.stabilize import STARTS
from sweep_kernels.stability.verdict import Verdict
from sweep_kernels.tracing.deadline import regardless

from ..analysis.design.families import stabilize_members
from ..analysis.radius.balls import Balls
from ..analysis.radius.bracket import Bracket, bracket
from ..analysis.radius.witness import Witnesses
from ..analysis.refine.ascent import ascend
from ..analysis.refine.gain_space import GainSpace
from ..analysis.refine.objectives import RAYS, Objective, RadiusObjective, SampleObjective, searched_points
from ..analysis.refine.slopes import Slopes
from ..inputs.errors import at
from ..model.study import RefineKeys
from ..model.summaries import BracketFields, Performance, RefineSummary
from ..runtime.pacing import Stopwatch, for_at_most, leading_part, with_grace
from ..streaming.outcome import Arrays
from .context import Context, gain_variables
from .controller import fragility_warnings
from .radius import describe, plane_through, slice_extent, stable_slice

_SEARCHED = 48
_CERTIFIED = 4
_STABILIZING_STEPS = 600
_SAMPLES_SHARE, _STABILIZING_SHARE, _ASCENT_SHARE, _CHOOSING_SHARE = 0.06, 0.3, 0.55, 0.5
"""Of the budget that is left when each stage begins. The proofs before and after get the rest."""


def _stabilized(context: Context, space: GainSpace, seconds: float) -> np.ndarray | None:
    """A point of the space at which the nominal loop is stable."""
    loop, nominal = context.loop, context.family.nominal[None]

    def shortfall(x: np.ndarray) -> np.ndarray:
        return np.where(context.verifier.verdicts(nominal, space.gains(space.clip(x))) == Verdict.stable, -np.inf, 0.0)

    def closed(x: Any, theta: Any) -> Any:
        return loop.region.matrix(loop.pencil(theta, space.gains(space.clip(x, jnp))))

    with regardless():
        x = space.origin if np.isneginf(shortfall(space.origin)).all() else None
    if x is None:
        with for_at_most(seconds):
            x = stabilize_members(closed, nominal, space.origin, shortfall, STARTS, _STABILIZING_STEPS)
    return None if x is None else space.clip(x)


def _certified(context: Context, balls: Balls, keys: RefineKeys, label: str, seconds: float) -> Bracket:
    found = bracket(balls, keys, context.reporter(label), seconds)
    if found.interrupted:
        raise KeyboardInterrupt
    return found


def _best_by_radius(
    context: Context, space: GainSpace, any_gain: Balls, candidates: np.ndarray, keys: RefineKeys, seconds: float
) -> np.ndarray:
    """The ascent overrates gains whose worst point it missed. So search each again, and prove the best few."""
    candidates = candidates[np.unique(np.geomspace(1, len(candidates), 2 * _SEARCHED).astype(int) - 1)][:_SEARCHED]
    watch, searched = Stopwatch(), False
    witnesses = Witnesses(any_gain.with_gains(space.gains(candidates)), keys.limit, keys.tolerance)
    with for_at_most(seconds / 2):
        witnesses.search()
        searched = True
    # An unfinished search flatters the gains that it did not get to, so the ascent's own order is kept.
    order = np.argsort(-witnesses.found.distance if searched else ~witnesses.stable_centre, kind="stable")
    best, assured = candidates[order[0]], -np.inf
    for group in np.array_split(order, -(-len(order) // _CERTIFIED)):
        if min(witnesses.found.distance[group[0]], keys.limit) * (1 - 2 * keys.tolerance) <= assured:
            break
        if (left := seconds - watch.seconds) <= 0:
            break
        found = _certified(
            context, any_gain.with_gains(space.gains(candidates[group])), keys, "proving the candidates", left
        )
        if found.assured.max() > assured:
            best, assured = candidates[group[found.assured.argmax()]], found.assured.max()
        if (found.status == "budget").any():
            break
    return best


def _at_samples(context: Context, theta: np.ndarray, gains: dict[str, np.ndarray]) -> np.ndarray:
    """For each sample: whether it is stable, and its decay rate, which is NaN where it has no poles."""
    poles, dt = context.verifier.poles(theta, gains), context.loop.dt
    with np.errstate(divide="ignore"):
        decay = -(np.log(abs(poles)) / dt if dt else poles.real).max(1)
    return np.column_stack([context.verifier.verdicts(theta, gains) == Verdict.stable, decay])


def _performance(bracket: BracketFields, rows: np.ndarray | None) -> Performance:
    """`rows` are those of `_at_samples`, if there are any."""
    if rows is None:
        return {**bracket}
    return {**bracket, "share": rows[:, 0].mean(), "decay": np.fmin.reduce(rows[:, 1])}


def _merit(performance: Performance, objective: str) -> tuple[Any, ...]:
    return performance["share"] if objective == "share" else 0, performance["decay"]


def run(context: Context, keys: RefineKeys) -> tuple[RefineSummary, Arrays]:
    with with_grace(keys.budget):
        return _run(context, keys)


def _run(context: Context, keys: RefineKeys) -> tuple[RefineSummary, Arrays]:
    start, random, warnings, watch = dict(context.gains), np.random.default_rng(keys.seed), [], Stopwatch()

    def share(part: float) -> float:
        return part * max(keys.budget - watch.seconds, 1e-9)

    with at("refine"), regardless():
        space = GainSpace(context.verifier, start, keys)
    if space.moved:
        warnings.append("The starting gain breaks the constraints, so the result may be worse than it.")
    centre = space.origin if keys.keep_poles else _stabilized(context, space, share(_STABILIZING_SHARE))
    if centre is None:
        warnings.append("No gain within the constraints was found that makes the nominal loop stable.")
        centre = space.origin

    points, first = context.sampler.fewer(keys.count).all_points(), space.gains(centre)
    parts = leading_part(lambda rows: _at_samples(context, points[rows], first), len(points), share(_SAMPLES_SHARE))
    theta = points[np.flatnonzero(~np.isnan(np.concatenate(parts)[:, 1]))]
    slopes = Slopes(context.verifier, space, keys.starts * keys.steps * RAYS)
    rate = min(space.rate, 1.0) if context.loop.dt else space.rate
    # The start may break the constraints, and so differ from the others where they are all alike.
    typical = {name: np.concatenate([K, start[name][None]]) for name, K in space.typical_gains().items()}
    any_gain = Balls(context.verifier, keys.norm, typical)
    any_gain.further_points = searched_points(keys)
    objective: Objective
    if keys.objective == "radius" or not len(theta):
        objective = RadiusObjective(any_gain, slopes, keys, rate / 10, random)
    else:
        objective = SampleObjective(theta, slopes, rate / 3, share=keys.objective == "share")
    with regardless():
        x = space.scatter(centre, keys.starts, random)
    report = context.reporter("refine")
    ascent = ascend(objective, space, x, keys, random, report, share(_ASCENT_SHARE))
    candidates, history = ascent.candidates, ascent.history
    if len(candidates) and keys.objective == "radius":
        centre = _best_by_radius(context, space, any_gain, candidates, keys, share(_CHOOSING_SHARE))
    elif len(candidates):
        centre = candidates[0]

    result = space.gains(centre)
    with regardless():
        sampled = [_at_samples(context, theta, K) if len(theta) else None for K in (start, result)]
    both = {name: np.stack([start[name], result[name]]) for name in start}
    balls = any_gain.with_gains(both)
    found = _certified(context, balls, keys, "before and after", share(1))
    before, after = (_performance(describe(context, balls, found, i), sampled[i]) for i in (0, 1))
    if keys.objective == "radius" or not len(theta):
        improved = found.assured[1] > found.assured[0] and not found.upper[1] < found.upper[0]
    else:
        improved = _merit(after, keys.objective) > _merit(before, keys.objective)
    if not improved and not space.moved:
        result, after = start, before
    kept = int(result is not start)

    plane = plane_through(balls, found.delta[kept], abs(found.delta[kept]))
    shown = any_gain.with_gains({name: np.stack([start[name], result[name]]) for name in start})
    variables = stable_slice(shown, plane, slice_extent(found, keys.limit)) | gain_variables(result)
    variables["progress"] = ("step", "start"), np.where(np.isfinite(history), history, np.nan)
    if ascent.steps < keys.steps:
        warnings.append("The budget cut the ascent short. A larger one may give a better gain.")
    with regardless():
        warnings += fragility_warnings(context, result)
    summary: RefineSummary = {
        **context.describe_gains(result),
        "before": before,
        "after": after,
        "improved": improved,
        "objective": keys.objective,
        "norm": keys.norm,
        "max_gain": space.bound.max(),
        "samples": len(theta),
        "warnings": warnings,
    }
    return summary, context.dataset(variables)
