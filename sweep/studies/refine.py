"""[refine]: the gain that tolerates the most uncertainty, never worse than the one it starts from."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from sweep_kernels.design.stabilize import STARTS
from sweep_kernels.stability.verdict import Verdict

from ..engine.ascent import Objective, RadiusObjective, SampleObjective, Slopes, ascend
from ..engine.designs import stabilize_members
from ..engine.gain_space import GainSpace
from ..engine.radius.bracket import Bracket, bracket
from ..engine.radius.witness import Loops, Witnesses
from ..engine.store import Outcome
from ..model.errors import at
from ..model.study import RefineKeys
from .context import Context, gain_variables
from .controller import fragility_warnings
from .radius import describe, plane_through, slice_extent, stable_slice

_SEARCHED = 48
_CERTIFIED = 4
_STABILIZING_STEPS = 600


def _stabilized(context: Context, space: GainSpace) -> np.ndarray | None:
    """A point of the space at which the nominal loop is stable."""
    feedback, nominal = context.feedback, context.family.nominal[None]

    def shortfall(x: np.ndarray) -> np.ndarray:
        return np.where(context.judge.careful(nominal, space.gains(space.clip(x))) == Verdict.stable, -np.inf, 0.0)

    def closed(x: Any, theta: Any) -> Any:
        return feedback.region.matrix(feedback.loop(theta, space.gains(space.clip(x, jnp))))

    x = stabilize_members(closed, nominal, space.origin, shortfall, starts=STARTS, evaluations=_STABILIZING_STEPS)
    return None if x is None else space.clip(x)


def _certified(context: Context, gains: dict[str, np.ndarray], keys: RefineKeys, label: str) -> tuple[Loops, Bracket]:
    loops = context.loops(gains, keys.norm)
    found = bracket(loops, keys, context.reporter(label))
    if found.interrupted:
        raise KeyboardInterrupt
    return loops, found


def _best_by_radius(context: Context, space: GainSpace, candidates: np.ndarray, keys: RefineKeys) -> np.ndarray:
    """The ascent overrates gains whose worst point it missed. So search each again, and prove the best few."""
    candidates = candidates[np.unique(np.geomspace(1, len(candidates), 2 * _SEARCHED).astype(int) - 1)][:_SEARCHED]
    witnesses = Witnesses(context.loops(space.gains(candidates), keys.norm), keys.limit, keys.tolerance)
    witnesses.search()
    order = np.argsort(-witnesses.found.distance, kind="stable")
    best, assured = candidates[order[0]], -np.inf
    for group in np.array_split(order, -(-len(order) // _CERTIFIED)):
        if min(witnesses.found.distance[group[0]], keys.limit) * (1 - 2 * keys.tolerance) <= assured:
            break
        found = _certified(context, space.gains(candidates[group]), keys, "proving the candidates")[1]
        if found.assured.max() > assured:
            best, assured = candidates[group[found.assured.argmax()]], found.assured.max()
        if (found.status == "budget").any():
            break
    return best


def _over_samples(context: Context, theta: np.ndarray, gains: dict[str, np.ndarray]) -> dict[str, float]:
    share = (context.judge.verdicts(theta, gains) == Verdict.stable).mean()
    poles, dt = context.judge.poles(theta, gains), context.family.dt
    with np.errstate(divide="ignore"):
        decay = np.fmin.reduce(-(np.log(abs(poles)) / dt if dt else poles.real).max(1))
    return {"share": share, "decay": decay}


def run(context: Context, keys: RefineKeys) -> Outcome:
    start, random, warnings = dict(context.gains), np.random.default_rng(keys.seed), []
    with at("refine"):
        space = GainSpace(context.judge, start, keys)
    if space.moved:
        warnings.append("The starting gain breaks the constraints, so the result may be worse than it.")
    centre = space.origin if keys.keep_poles else _stabilized(context, space)
    if centre is None:
        warnings.append("No gain within the constraints was found that makes the nominal loop stable.")
        centre = space.origin

    theta = context.sampler.fewer(keys.count).all_points()
    theta = theta[np.isfinite(context.judge.matrices(theta, space.gains(centre))).all((1, 2))]
    slopes = Slopes(context.judge, space)
    rate = min(space.rate, 1.0) if context.family.dt else space.rate
    objective: Objective
    if keys.objective == "radius" or not len(theta):
        objective = RadiusObjective(
            context.loops(start, keys.norm).space, slopes, keys.starts, keys.limit, rate / 10, random
        )
    else:
        objective = SampleObjective(theta, slopes, rate / 3, share=keys.objective == "share")
    x = space.scatter(centre, keys.starts, random)
    candidates, history = ascend(objective, space, x, keys.steps, keys.optimizer, random, context.reporter("refine"))
    if len(candidates):
        centre = _best_by_radius(context, space, candidates, keys) if keys.objective == "radius" else candidates[0]

    result = space.gains(centre)
    loops, found = _certified(
        context, {name: np.stack([start[name], result[name]]) for name in start}, keys, "before and after"
    )
    before, after = (describe(context, loops, found, i) for i in (0, 1))
    if len(theta):
        before, after = before | _over_samples(context, theta, start), after | _over_samples(context, theta, result)
    if keys.objective == "radius" or not len(theta):
        improved = found.assured[1] > found.assured[0] and not found.upper[1] < found.upper[0]
    else:
        improved = (after[keys.objective], after["decay"]) > (before[keys.objective], before["decay"])
    if not improved and not space.moved:
        result, after = start, before
    kept = int(result is not start)

    plane = plane_through(loops, found.delta[kept], abs(found.delta[kept]))
    shown = context.loops({name: np.stack([start[name], result[name]]) for name in start}, keys.norm)
    variables = stable_slice(shown, plane, slice_extent(found, keys.limit)) | gain_variables(result)
    variables["progress"] = ("step", "start"), np.where(np.isfinite(history), history, np.nan)
    summary = context.describe_gains(result) | {"before": before, "after": after, "improved": improved}
    summary |= {"objective": keys.objective, "norm": keys.norm, "max_gain": space.bound.max(), "samples": len(theta)}
    return Outcome(summary | {"warnings": warnings + fragility_warnings(context, result)}, context.dataset(variables))
