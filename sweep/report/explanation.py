"""A study in words, before anything is computed."""

import jax
import numpy as np

from sweep_kernels.tracing.precision import float64

from ..analysis.design.designing import Designing
from ..inputs.errors import at, counted, printable
from ..model.laws import equation
from ..model.plant import describe
from ..model.study import Study
from ..streaming.sampling import make_sampler
from .answers import Answer, Grid, number

_SHOWN = 12


def explain(study: Study) -> Answer:
    loop, family = study.loop, study.loop.family
    controller, region = loop.controller, loop.region
    sampler = make_sampler(family.parameters, study.samples, study.listed)
    if sampler.table is None:
        sampler.fewer(1).arguments  # noqa: B018
    if controller and controller.target != "gain" and not family.time_varying:
        with float64(), at("controller"):
            jax.eval_shape(Designing(loop), family.nominal, family.coefficients)
    stable = f"inside the circle of radius {number(region.circle)}" if region.dt else f"left of {number(-region.decay)}"
    facts = [
        ("plant", describe(family)),
        (
            "controller",
            "none: A itself is judged"
            if controller is None
            else f"{controller.law}, {equation(controller)}, from {controller.target}",
        ),
        (
            "stable means",
            f"every pole {stable}" + (f", with damping above {number(region.damping)}" if region.damping else ""),
        ),
        (
            "samples",
            f"{counted(sampler.count, 'point')}, {sampler.method}" + ("" if study.samples.keep else ", not kept"),
        ),
        ("runs", ", ".join(["controller"] * bool(controller) + list(study.stages))),
    ]
    rows = [
        [
            p.name,
            number(p.nominal, 6),
            number(p.scale, 6),
            f"{number(low, 6)} to {number(high, 6)}" if p.bounded or sampler.method == "listed" else "unbounded",
            p.distribution,
        ]
        for p, low, high in zip(family.parameters, *sampler.box)
    ]
    grids = [Grid("Parameters", ["name", "nominal", "scale", "samples", "distribution"], rows)] if rows else []
    matrices = {
        name: X
        for name, X in family.at(family.nominal)._asdict().items()
        if X is not None and (name != "B" or family.inputs)
    }
    for name, X in matrices.items():
        if max(X.shape) <= _SHOWN:
            grids.append(Grid(f"{name} at the nominal point", [], [[number(x, 6) for x in row] for row in X]))
    undefined = [
        f"plant.{name} is not finite at the nominal point." for name, X in matrices.items() if not np.isfinite(X).all()
    ]
    return Answer(printable(study.title), "The study is valid.", facts, grids, [*family.warnings, *undefined])
