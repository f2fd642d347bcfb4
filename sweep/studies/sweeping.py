"""What verify and solvability share: run a task at every sample, and turn the tally into a summary and maps."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..model.summaries import Driver, SweepFields
from ..streaming.outcome import Arrays
from ..streaming.sampling import Sampler
from ..streaming.sinks import DIMENSIONS
from ..streaming.stream import Sweep, Task, run_sweep
from ..streaming.tally import Bins, Tally
from .context import Context
from .statistics import binomial_interval, drivers, scrambled_interval


def _maps(bins: Bins, tally: Tally, quantities: Sequence[str]) -> dict[str, Any]:
    edges = np.full((bins.dimensions, max(bins.sizes) + 1), np.nan)
    for j, row in enumerate(edges):
        row[: bins.sizes[j] + 1] = bins.edges(j)
    variables: dict[str, Any] = {
        "map_edges": (("parameter", "edge"), edges),
        "map_logarithmic": ("parameter", bins.logarithmic),
        "map_parameters": (("map", "axis"), np.array(bins.pairs)),
        "map_counts": (("map", "cell_x", "cell_y", "succeeded"), bins.maps(tally)),
    }
    if bins.dimensions <= 2:
        variables["outcome_counts"] = ("x", "y", "outcome"), tally["cells"].reshape(bins.sizes[0], -1, bins.outcomes)
        for name in quantities:
            if (sums := tally.get(f"sum {name}")) is not None:
                variables[f"mean_{name}"] = (
                    ("x", "y"),
                    (sums[0] / np.where(sums[1] > 0, sums[1], np.nan)).reshape(bins.sizes[0], -1),
                )
    return variables


def sweep_samples(
    context: Context, name: str, task: Task, sampler: Sampler, outcomes: Sequence[str]
) -> tuple[SweepFields, Arrays, int]:
    """The common fields, the arrays, and how many samples the host had to settle."""
    keys, sink = context.study.samples, context.sink(name)
    sweep = Sweep(task, sampler, keys.keep, keys.chunk)
    tally, bins = run_sweep(name, sweep, sink, context.runner), sweep.bins
    totals = bins.totals(tally)
    successes, interval = int(totals[task.success]), None
    if sampler.method == "random":
        interval = binomial_interval(successes, sampler.count, keys.confidence)
    elif sampler.method == "sobol":
        interval = scrambled_interval(tally["scramblings"], sampler.count, keys.confidence)

    variables = {key: (("sample", *DIMENSIONS.get(key, ())), values) for key, values in sink.arrays().items()}
    ranking: list[Driver] = []
    if bins.dimensions:
        variables |= _maps(bins, tally, task.quantities)
        scores = drivers(variables["map_counts"][1], bins.pairs, bins.dimensions)
        ranking = [
            {"parameter": context.family.names[j], "score": scores[j]}
            for j in np.argsort(-scores, kind="stable")
            if scores[j] > 0
        ]
    indices, codes = tally["nearest"][:, 1:].astype(np.int64).T
    points = sampler.points(indices)
    distances = np.hypot.reduce(abs(points - context.family.nominal) / context.family.scale, axis=1, initial=0)
    summary: SweepFields = {
        "samples": sampler.count,
        "counts": dict(zip(outcomes, totals.tolist())),
        "probability": successes / sampler.count,
        "interval": None if interval is None else list(interval),
        "confidence": None if interval is None else keys.confidence,
        "method": sampler.method,
        "drivers": ranking,
        "worst": [
            {"sample": i, "outcome": outcomes[code], "distance": distance, "theta": context.named(point)}
            for i, code, distance, point in zip(indices, codes, distances, points)
        ],
    }
    return summary, context.dataset(variables, outcome=np.array(outcomes)), int(tally["settled"][0])
