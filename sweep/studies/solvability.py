"""[solvability]: a new design at every sample."""

from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sweep_kernels import Design, Status

from ..analysis.design.designing import Designing
from ..analysis.design.families import left_open
from ..analysis.design.settling.settle import may_change
from ..model.laws import equation
from ..model.study import SolvabilityKeys
from ..model.summaries import SolvabilitySummary
from ..runtime.work import Work
from ..streaming.outcome import Arrays
from .context import Context
from .sweeping import sweep_samples

_FIELDS = ("gain", "derivative_gain", "error", "conditioning", "count", "complete", "beta", "beta_max", "fragility")
_PARTS = tuple(field.name for field in fields(Design) if field.name not in ("equation", "_notes"))
_NOTE = "note "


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
    outcomes = len(Status)
    success = Status.solved.value
    quantities = ("gain_norm", "conditioning", "count", "beta_max")

    @property
    def key(self) -> str:
        return self.designing.key

    @property
    def arguments(self) -> Any:
        return self.designing.family.coefficients

    @property
    def work(self) -> Work:
        return self.designing.work

    @property
    def left_open(self) -> Callable[[dict[str, np.ndarray]], list[np.ndarray]] | None:
        return (lambda found: left_open(_design(found, ""))) if self.designing.has_rare_branches else None

    def kernel(self, theta: list[jax.Array], coefficients: Any) -> dict[str, jax.Array]:
        design = self.designing(jnp.stack(theta) if theta else jnp.zeros(0), coefficients)
        return _columns(jax.tree.map(lambda x: x[0], design) if self.designing.family.time_varying else design)

    def is_open(self, found: dict[str, Any]) -> Any:
        return may_change(_design(found, ""))

    def settle(self, found: dict[str, np.ndarray], points: Callable[[np.ndarray], np.ndarray]) -> int:
        before = found["_reason"].copy()
        design = self.designing.settle(_design(found, equation(self.designing.keys)), points)
        found |= _columns(design)
        return int((found["_reason"] != before).sum())

    def stored(self, found: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        kept = {name: found[name] for name in (*_FIELDS, "gain_norm") if name in found}
        return kept | {"status": found["outcome"], "ok": found["outcome"] == Status.solved.value}


def run(context: Context, keys: SolvabilityKeys) -> tuple[SolvabilitySummary, Arrays]:
    designing, sampler = Designing(context.loop), context.sampler.fewer(keys.count or context.sampler.count)
    designing.prepare()
    common, data, _ = sweep_samples(
        context,
        "solvability",
        _Solve(designing),
        sampler,
        [status.name for status in Status],
    )
    solved, counts = common["counts"]["solved"], {name: count for name, count in common["counts"].items() if count}
    return {**common, "solved": solved, "counts": counts, "equation": equation(designing.keys)}, data
