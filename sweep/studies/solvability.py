"""[solvability]: a new design at every sample."""

from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np

from sweep_kernels import Status
from sweep_kernels.linalg.basic import norm

from ..engine.batch import Layout
from ..engine.store import Outcome
from ..model.laws import equation
from ..model.study import SolvabilityKeys
from .context import Context
from .designing import Designing
from .sweeping import sweep_samples

_FIELDS = ("gain", "derivative_gain", "error", "conditioning", "count", "complete", "beta", "beta_max", "fragility")


@dataclass(frozen=True, eq=False)
class _Solve:
    designing: Designing
    arguments = None
    outcomes = len(Status)
    success = Status.solved.value
    quantities = ("gain_norm", "conditioning", "count", "beta_max")

    @property
    def key(self) -> str:
        return self.designing.key

    @property
    def layout(self) -> Layout:
        return self.designing.layout

    @property
    def small(self) -> int:
        return self.designing.small

    @property
    def lasting(self) -> bool:
        return not self.designing.family.calls_python

    def kernel(self, theta: list[jax.Array], _: None) -> dict[str, jax.Array]:
        design = self.designing(jnp.stack(theta) if theta else jnp.zeros(0))
        if self.designing.family.time_varying:
            design = jax.tree.map(lambda x: x[0], design)
        fields = {name: value for name in _FIELDS if (value := getattr(design, name)) is not None}
        return fields | {"outcome": design.status, "gain_norm": norm(design.gain)}

    def settle(self, found: dict[str, np.ndarray], points: Callable[[np.ndarray], np.ndarray]) -> int:
        return 0

    def stored(self, found: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        fields = {name: found[name] for name in (*_FIELDS, "gain_norm") if name in found}
        return fields | {"status": found["outcome"], "ok": found["outcome"] == Status.solved.value}


def run(context: Context, keys: SolvabilityKeys) -> Outcome:
    designing, sampler = Designing(context.feedback), context.sampler.fewer(keys.count or context.sampler.count)
    designing.prepare()
    outcome, _ = sweep_samples(context, "solvability", _Solve(designing), sampler, [status.name for status in Status])
    outcome.summary["counts"] = {name: count for name, count in outcome.summary["counts"].items() if count}
    outcome.summary["equation"] = equation(designing.keys)
    return outcome
