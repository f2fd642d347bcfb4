"""Run the tables of a study in order, handing the gain from each to the next."""

import importlib
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from sweep_kernels.tracing.precision import float64

from ..model.study import Study
from ..runtime.devices import Runner
from ..streaming.outcome import Outcome
from ..streaming.record import ORDER, plain
from ..streaming.sinks import ChunkDiffersError
from .context import Context

if TYPE_CHECKING:
    from ..streaming.store import Store

_SET_THE_GAIN = ("controller", "tune", "refine")
_NEED_NO_GAIN = ("controller", "tune", "solvability")


def _compute(name: str, context: Context, keys: Any) -> Outcome:
    with float64():
        summary, data = importlib.import_module(f".{name}", __package__).run(context, keys)
    return Outcome(plain(summary), data)


def _dependents(name: str) -> list[str]:
    """The tables whose results rest on this one's gain."""
    later = ORDER[ORDER.index(name) + 1 :]
    return [table for table in later if table not in _NEED_NO_GAIN] if name in _SET_THE_GAIN else []


def _run(name: str, context: Context, keys: Any) -> Outcome:
    store = context.store
    if store is None:
        return _compute(name, context, keys)
    if (stored := store.reusable(name)) is not None:
        return stored
    try:
        outcome = _compute(name, context, keys)
    except ChunkDiffersError:
        store.warn(
            f"{store.group(name)}: a chunk came out differently this time, so all of [{name}] is computed again."
        )
        store.forget([name])
        outcome = _compute(name, context, keys)
    # A search that ends at a deadline need not find the same gain twice.
    if (dependents := _dependents(name)) and not store.had_these_gains(name, outcome.summary):
        store.forget(dependents)
    store.finish(name, outcome)
    return store.outcome(name)


def run_tables(
    study: Study, runner: Runner, store: "Store | None" = None, *, nominal: bool = True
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
            context.gains = {key: np.array(outcome.summary[key], float) for key in study.loop.gain_shapes}
