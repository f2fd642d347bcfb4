"""What the studies of one run share."""

from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from ..analysis.verdict.verifier import Verifier
from ..model.laws import equation
from ..model.study import Study
from ..model.summaries import GainFields
from ..runtime.devices import Runner
from ..streaming.outcome import Arrays
from ..streaming.sampling import Sampler, make_sampler
from ..streaming.sinks import MemorySink
from ..streaming.stream import Sink

if TYPE_CHECKING:
    from ..streaming.store import Store

GAIN_AXES = {"gain": ("input", "column"), "derivative_gain": ("input", "column"), "proportional": ("input", "output")}


class Context:
    def __init__(self, study: Study, runner: Runner, store: "Store | None" = None) -> None:
        self.study, self.runner, self.store = study, runner, store
        self.loop, self.family, self.controller = study.loop, study.loop.family, study.loop.controller
        self.verifier = Verifier(study.loop, runner.device)
        self.gains: dict[str, np.ndarray] = dict(study.loop.supplied)
        """The gains in force. `[controller]`, `[tune]` and `[refine]` replace them."""
        self.spent_on_ranking = 0.0
        """The seconds of the budget of `[radius]` that `[controller]` has used."""

    @cached_property
    def sampler(self) -> Sampler:
        return make_sampler(self.family.parameters, self.study.samples, self.study.listed)

    def sink(self, name: str) -> Sink:
        if self.store is None:
            return MemorySink()
        from ..streaming.disk_sink import DiskSink

        return DiskSink(self.store, name)

    def reporter(self, label: str) -> Callable[[float], None]:
        return lambda share: self.runner.progress(label, min(share, 1.0), 1.0)

    def describe_gains(self, gains: dict[str, Any] | None) -> GainFields:
        """The fields of a summary that give a gain. Its equation always goes with it."""
        if self.controller is None:
            return {}
        given = {name: gains and gains[name] for name in self.loop.gain_shapes}
        return cast(GainFields, {"equation": equation(self.controller)} | given)

    def dataset(self, variables: dict[str, Any], **coordinates: Any) -> Arrays:
        family, region = self.family, self.loop.region
        common = {"nominal": ("parameter", family.nominal), "scale": ("parameter", family.scale)}
        attributes: dict[str, Any] = {"decay": region.decay, "damping": region.damping, "dt": region.dt or 0.0}
        attributes |= {} if self.controller is None else {"equation": equation(self.controller)}
        return Arrays(common | variables, {"parameter": np.array(family.names, str), **coordinates}, attributes)

    def named(self, theta: np.ndarray) -> dict[str, Any]:
        return dict(zip(self.family.names, theta.tolist()))


def gain_variables(gains: dict[str, np.ndarray]) -> dict[str, Any]:
    return {name: (("controller",) * (gain.ndim - 2) + GAIN_AXES[name], gain) for name, gain in gains.items()}


def pole_pairs(poles: np.ndarray) -> list[list[float]]:
    """[real, imaginary], rightmost first."""
    return [[z.real, z.imag] for z in np.sort_complex(poles)[::-1].tolist()]
