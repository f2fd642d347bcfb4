"""[verify]: one fixed gain at every sample."""

from collections.abc import Callable
from dataclasses import dataclass

import jax
import numpy as np

from sweep_kernels.stability.verdict import Verdict

from ..analysis.verdict.verifier import Verifier
from ..model.laws import Gains
from ..model.study import VerifyKeys
from ..model.summaries import VerifySummary
from ..runtime.guard import Comparison
from ..runtime.work import Work
from ..streaming.outcome import Arrays
from .context import Context
from .sweeping import sweep_samples

_OUTCOMES = ("unstable", "stable", "invalid")


@dataclass(frozen=True, eq=False)
class _Verify:
    verifier: Verifier
    arguments: Gains
    outcomes = len(_OUTCOMES)
    success = Verdict.stable.value
    quantities = ()
    left_open = None

    @property
    def key(self) -> str:
        return f"verify {self.verifier.loop.key}"

    @property
    def work(self) -> Work:
        return self.verifier.work

    def kernel(self, theta: list[jax.Array], gains: Gains) -> dict[str, jax.Array]:
        return {"outcome": self.verifier.fast(theta, gains)}

    def compare(self, points: Callable[[np.ndarray], np.ndarray], outcomes: np.ndarray) -> Comparison:
        return self.verifier.compare(lambda rows: (points(rows), self.arguments), outcomes)

    def settle(self, found: dict[str, np.ndarray], points: Callable[[np.ndarray], np.ndarray]) -> int:
        undecided = np.flatnonzero(found["outcome"] == Verdict.undecided.value)
        found["outcome"][undecided] = self.verifier.careful(points(undecided), self.arguments)
        return len(undecided)

    def stored(self, found: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        return {
            "stable": found["outcome"] == Verdict.stable.value,
            "invalid": found["outcome"] == Verdict.invalid.value,
        }


def run(context: Context, _: VerifyKeys) -> tuple[VerifySummary, Arrays]:
    fields, data, settled = sweep_samples(
        context, "verify", _Verify(context.verifier, context.gains), context.sampler, _OUTCOMES
    )
    if worst := fields["worst"]:
        points = context.sampler.points(np.array([entry["sample"] for entry in worst]))
        for entry, excess in zip(worst, context.verifier.excess(points, context.gains)):
            entry["excess"] = excess
    stable, invalid = fields["counts"]["stable"], fields["counts"]["invalid"]
    gains = context.describe_gains(context.gains)
    return {**fields, "stable": stable, "invalid": invalid, "second_pass": settled, **gains}, data
