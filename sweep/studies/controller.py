"""[controller]: the design at the nominal point."""

from dataclasses import replace
from typing import Any, Final

import jax
import numpy as np

from sweep_kernels import Design, Status
from sweep_kernels.design.fragility import fragility
from sweep_kernels.design.result import design_warnings, reasons
from sweep_kernels.design.status import FRAGILITY_WARNINGS, Fragility
from sweep_kernels.stability.verdict import Verdict
from sweep_kernels.tracing.deadline import within
from sweep_kernels.tracing.host import on_host

from ..analysis.design.designing import Designing, gains_of
from ..analysis.design.families import stabilize_family
from ..analysis.radius.balls import Balls
from ..analysis.radius.bracket import bracket
from ..inputs.errors import PlacedError, at
from ..model.study import BallKeys
from ..model.summaries import ControllerSummary, DesignFields, Listing
from ..runtime.kernel import take
from ..runtime.pacing import Stopwatch
from ..streaming.outcome import Arrays
from .context import Context, gain_variables, pole_pairs

_FAMILY_SAMPLES = 4096
_FIGURES: Final = ("error", "conditioning", "beta", "beta_max", "rank")


def _for_family(context: Context) -> Design:
    family = context.family
    points = np.concatenate([family.nominal[None], context.sampler.fewer(_FAMILY_SAMPLES).all_points()])
    plants = Designing(context.loop).plants(points)
    finite = np.all([np.isfinite(X).all((1, 2)) for X in plants.values()], axis=0)
    finite[0] = True
    return stabilize_family({name: X[finite] for name, X in plants.items()})


def _select(context: Context, design: Design) -> tuple[Design, Listing]:
    """One of several output gains, and the summary's list of them all."""
    assert context.controller is not None
    select, gains = context.controller.select, design.gains[: design.count]
    listed: Listing = {"gains": gains, "complete": design.complete}
    if isinstance(select, int) and select >= len(gains):
        raise PlacedError("select", f"it is {select}, but there are only {len(gains)} gains, counted from 0.")
    if context.family.parameters and len(gains) > 1 and (select == "robust" or "radius" in context.study.stages):
        keys = context.study.stages.get("radius", BallKeys())
        with within(keys.budget):
            watch, balls = Stopwatch(), Balls(context.verifier, keys.norm, {"gain": gains})
            found = bracket(balls, keys, context.reporter("ranking the gains"), keys.budget / 2)
            context.spent_on_ranking = min(watch.seconds, keys.budget)
        if found.interrupted:
            raise KeyboardInterrupt
        order = np.argsort(-found.assured, kind="stable")
        listed["ranking"] = [{"index": i, "lower": found.lower[i], "upper": found.upper[i]} for i in order.tolist()]
        select = order[0] if select == "robust" else select
    index = 0 if isinstance(select, str) else select
    return replace(design, gain=gains[index]), listed | {"selected": index}


def fragility_warnings(context: Context, gains: dict[str, np.ndarray]) -> list[str]:
    def level(gains: dict[str, jax.Array]) -> Any:
        connection = context.loop.at(jax.numpy.asarray(context.family.nominal), gains)
        return (
            Fragility.none
            if connection.derivative is None
            else fragility(connection.derivative @ connection.plant.explicit().B)
        )

    found = Fragility(int(on_host(level, gains)(gains)))
    return [FRAGILITY_WARNINGS[found]] if found else []


def _design(context: Context) -> tuple[Design, DesignFields, dict[str, Any]]:
    """The nominal design, its fields of the summary, and the variables of a gain that varies with time."""
    assert context.controller is not None
    designing, fields, schedule = Designing(context.loop), DesignFields(), {}
    designing.prepare()
    if context.controller.stabilize == "family":
        design = _for_family(context)
    else:
        design = take(designing.batched(None)(context.family.nominal[None]), 0)
    if context.family.time_varying:
        schedule = {"schedule": (("time", "input", "column"), design.gain), "time": ("time", designing.times)}
        fields["horizon"] = designing.times[-1]
        worst = {name: getattr(design, name).max() for name in ("error", "conditioning", "fragility")}
        design = replace(take(design, 0), **worst)
    if design.count:
        design, listed = _select(context, design)
        fields = {**fields, **listed}
    fields["reason"] = reasons(design)[0][1]
    for name in _FIGURES:
        if (value := getattr(design, name)) is not None:
            fields[name] = value
    return design, fields, schedule


def run(context: Context, _: None) -> tuple[ControllerSummary, Arrays]:
    keys, family = context.controller, context.family
    assert keys is not None
    gains, status, warnings, fields = dict(context.gains), None, [], DesignFields()
    variables: dict[str, Any] = {}
    if keys.target != "gain":
        with at("controller"):
            design, fields, variables = _design(context)
        gains, status, warnings = gains_of(design, gains), Status(design.status).name, design_warnings(design)
    exists, single = all(np.isfinite(K).all() for K in gains.values()), gains["gain"].ndim == 2
    described = context.describe_gains(gains if exists else None)
    summary: ControllerSummary = {"law": keys.law, **described, "status": status, "warnings": warnings, **fields}

    if exists and single and not family.time_varying:
        point = family.nominal[None]
        poles, verdict = context.verifier.poles(point, gains)[0], context.verifier.verdicts(point, gains)[0]
        summary["poles"], summary["stable"] = pole_pairs(poles), verdict == Verdict.stable
        variables["poles"] = ("pole", "part"), np.array(summary["poles"])
        summary["warnings"] = fragility_warnings(context, gains)
        if verdict != Verdict.stable:
            trouble = "is ill posed, or the plant is not finite" if verdict == Verdict.invalid else "is not stable"
            summary["warnings"].append(f"The nominal loop {trouble}.")
    if context.loop.dt and keys.poles is not None and (abs(keys.poles) >= 1).any():
        summary["warnings"].append("A discrete plant needs poles inside the unit circle. For a pole s, give exp(s dt).")
    return summary, context.dataset(variables | gain_variables(gains))
