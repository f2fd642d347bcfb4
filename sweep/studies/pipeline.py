"""Run the tables of a study in order, handing the gain from each to the next."""

import importlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..engine.runtime import Runner
from ..engine.store import Outcome, Store, plain
from ..model.precision import float64
from ..model.study import Study
from .context import Context

_SET_THE_GAIN = ("controller", "tune", "refine")
_NEED_NO_GAIN = ("controller", "tune", "solvability")


def _run(name: str, context: Context, keys: Any) -> Outcome:
    store = context.store
    if store is not None and name in store.record["finished"] and not store.record["finished"][name].get("interrupted"):
        return store.outcome(name)
    with float64():
        summary, data = importlib.import_module(f".{name}", __package__).run(context, keys)
    outcome = Outcome(plain(summary), data)
    if store is None:
        return outcome
    store.finish(name, outcome)
    return store.outcome(name)


def run_tables(
    study: Study, runner: Runner, store: Store | None = None, *, nominal: bool = True
) -> Iterator[tuple[str, Outcome]]:
    """Each table's outcome. Those that need a gain are left out if there is none."""
    with float64():
        context = Context(study, runner, store)
    tables = ({"controller": None} if nominal and context.controller else {}) | dict(study.stages)
    for name, keys in tables.items():
        if name not in _NEED_NO_GAIN and context.controller and "gain" not in context.gains:
            continue
        outcome = _run(name, context, keys)
        yield name, outcome
        if outcome.summary.get("interrupted"):
            return
        if name in _SET_THE_GAIN and outcome.summary["gain"] is not None:
            context.gains = {key: np.array(outcome.summary[key], float) for key in study.feedback.gain_shapes}
