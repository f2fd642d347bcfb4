"""[verify]: one fixed gain at every sample."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import numpy as np

from sweep_kernels.stability.verdict import Verdict

from ..analysis.verdict.choice import TRIAL
from ..analysis.verdict.enclosure import points_of
from ..analysis.verdict.routes import Route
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
    gains: Gains
    typical: np.ndarray
    count: int
    outcomes = len(_OUTCOMES)
    success = Verdict.stable.value
    quantities = ()
    left_open = None

    def __reduce__(self) -> tuple[Any, ...]:
        return _Verify, (self.verifier, self.gains, self.typical, self.count)

    @cached_property
    def _routes(self) -> list[Route]:
        return self.verifier.routes(points_of(self.typical, self.gains), self.count)

    @property
    def key(self) -> str:
        return self._routes[0].key

    @property
    def work(self) -> Work:
        return self._routes[0].work

    @property
    def arguments(self) -> Any:
        return self.gains, self._routes[0].arguments

    def kernel(self, theta: list[jax.Array], arguments: Any) -> dict[str, jax.Array]:
        return {"outcome": self._routes[0].code(theta, *arguments)}

    def in_numpy(self, theta: np.ndarray) -> np.ndarray:
        return self._routes[0].in_numpy(points_of(theta, self.gains))

    def compare(self, points: Callable[[np.ndarray], np.ndarray], outcomes: np.ndarray) -> Comparison:
        return self.verifier.compare(lambda rows: points_of(points(rows), self.gains), outcomes)

    def is_open(self, found: dict[str, Any]) -> Any:
        return found["outcome"] == Verdict.undecided.value

    def settle(self, found: dict[str, np.ndarray], points: Callable[[np.ndarray], np.ndarray]) -> int:
        if len(undecided := np.flatnonzero(self.is_open(found))):
            found["outcome"][undecided] = self.verifier.verdicts(points(undecided), self.gains, self._routes[1:])
        return len(undecided)

    def stored(self, found: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        return {
            "stable": found["outcome"] == Verdict.stable.value,
            "invalid": found["outcome"] == Verdict.invalid.value,
        }


def run(context: Context, _: VerifyKeys) -> tuple[VerifySummary, Arrays]:
    sampler = context.sampler
    typical = np.vstack([context.family.nominal, sampler.fewer(TRIAL - 1).all_points()])
    fields, data, settled = sweep_samples(
        context, "verify", _Verify(context.verifier, context.gains, typical, sampler.count), sampler, _OUTCOMES
    )
    if worst := fields["worst"]:
        points = context.sampler.points(np.array([entry["sample"] for entry in worst]))
        for entry, excess in zip(worst, context.verifier.excess(points, context.gains)):
            entry["excess"] = excess
    stable, invalid = fields["counts"]["stable"], fields["counts"]["invalid"]
    gains = context.describe_gains(context.gains)
    return {**fields, "stable": stable, "invalid": invalid, "second_pass": settled, **gains}, data
