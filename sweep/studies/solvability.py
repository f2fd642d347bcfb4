"""[solvability]: a new design at every sample."""

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass, fields, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sweep_kernels import Design, Status
from sweep_kernels.linalg.basic import hurry

from ..analysis.design.designing import Designing
from ..model.laws import equation
from ..model.study import SolvabilityKeys
from ..runtime.batch import Layout
from ..streaming.store import Outcome
from .context import Context
from .sweeping import sweep_samples

_FIELDS = ("gain", "derivative_gain", "error", "conditioning", "count", "complete", "beta", "beta_max", "fragility")
_PARTS = tuple(field.name for field in fields(Design) if field.name not in ("equation", "_notes"))
_NOTE = "note "
_INTERPRETED, _PIECE = 100_000, 1024


def _columns(design: Design) -> dict[str, Any]:
    """Every array of the design by name, and what is tallied."""
    columns = {name: value for name in _PARTS if (value := getattr(design, name)) is not None}
    columns |= {_NOTE + name: value for name, value in (design._notes or {}).items()}
    return columns | {"outcome": design.status, "gain_norm": (design.gain**2).sum((-2, -1)) ** 0.5}


def _design(columns: dict[str, np.ndarray], equation: str) -> Design:
    """On the same arrays."""
    notes = {name.removeprefix(_NOTE): values for name, values in columns.items() if name.startswith(_NOTE)}
    return Design(**{name: columns.get(name) for name in _PARTS}, equation=equation, _notes=notes)


@dataclass(frozen=True, eq=False)
class _Solve:
    designing: Designing
    count: int
    device: str | None
    arguments = None
    outcomes = len(Status)
    success = Status.solved.value
    quantities = ("gain_norm", "conditioning", "count", "beta_max")

    @property
    def key(self) -> str:
        return f"{self.designing.key} {self._hurried}"

    @property
    def layout(self) -> Layout:
        return self.designing.layout

    @property
    def small(self) -> int:
        return self.designing.small

    @property
    def lasting(self) -> bool:
        return not self.designing.family.calls_python

    @property
    def _hurried(self) -> bool:
        return self.designing.paths == 1 and self.designing.keys.target != "beta" and self.count > self.small

    def kernel(self, theta: list[jax.Array], _: None) -> dict[str, jax.Array]:
        with hurry() if self._hurried else nullcontext():
            design = self.designing(jnp.stack(theta) if theta else jnp.zeros(0))
        if self.designing.family.time_varying:
            design = jax.tree.map(lambda x: x[0], design)
        return _columns(design) | {"open": ~design._conclusive & self._hurried}

    def settle(self, found: dict[str, np.ndarray], points: Callable[[np.ndarray], np.ndarray]) -> int:
        rows = np.flatnonzero(found["open"])
        # Whether the full design is compiled depends on the study's size, never on a chunk's.
        in_full = replace(self.designing.kernel(self.device), small=_PIECE if self.count <= _INTERPRETED else 0)
        for part in np.array_split(rows, -(-len(rows) // _PIECE)) if len(rows) else ():
            for name, values in _columns(in_full(points(part))).items():
                found[name][part] = values
        before = found["_reason"].copy()
        design = self.designing.settle(_design(found, equation(self.designing.keys)), points)
        found |= _columns(design)
        return int((found["open"] | (found["_reason"] != before)).sum())

    def stored(self, found: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        kept = {name: found[name] for name in (*_FIELDS, "gain_norm") if name in found}
        return kept | {"status": found["outcome"], "ok": found["outcome"] == Status.solved.value}


def run(context: Context, keys: SolvabilityKeys) -> Outcome:
    designing, sampler = Designing(context.loop), context.sampler.fewer(keys.count or context.sampler.count)
    designing.prepare()
    outcome, _ = sweep_samples(
        context,
        "solvability",
        _Solve(designing, sampler.count, context.runner.worker_device),
        sampler,
        [status.name for status in Status],
    )
    outcome.summary["counts"] = {name: count for name, count in outcome.summary["counts"].items() if count}
    outcome.summary["equation"] = equation(designing.keys)
    return outcome
