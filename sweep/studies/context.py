"""What the studies of one run share."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from ..analysis.radius.witness import Loops, Space
from ..analysis.verdict.verifier import Judge
from ..model.laws import equation
from ..model.study import Study
from ..runtime.devices import Runner
from ..streaming.sampling import Sampler, make_sampler
from ..streaming.sinks import DiskSink, MemorySink
from ..streaming.store import Store
from ..streaming.stream import Sink

GAIN_AXES = {"gain": ("input", "column"), "derivative_gain": ("input", "column"), "proportional": ("input", "output")}


class Context:
    def __init__(self, study: Study, runner: Runner, store: Store | None = None) -> None:
        self.study, self.runner, self.store = study, runner, store
        self.feedback, self.family, self.controller = study.feedback, study.feedback.family, study.feedback.controller
        self.judge = Judge(study.feedback, runner.device)
        self.gains: dict[str, np.ndarray] = dict(study.feedback.supplied)
        """The gains in force. `[controller]`, `[tune]` and `[refine]` replace them."""
        self.spent_on_ranking = 0.0
        """The seconds of the budget of `[radius]` that `[controller]` has used."""
        self._spaces: dict[Any, Space] = {}

    @cached_property
    def sampler(self) -> Sampler:
        return make_sampler(self.family.parameters, self.study.samples, self.study.listed)

    def sink(self, name: str) -> Sink:
        return MemorySink() if self.store is None else DiskSink(self.store, name)

    def reporter(self, label: str) -> Callable[[float], None]:
        return lambda share: self.runner.progress(label, min(share, 1.0), 1.0)

    def loops(self, gains: dict[str, np.ndarray], norm: Any, centres: np.ndarray | None = None) -> Loops:
        """The closed loops for gains with a leading axis or none, centred on the nominal point by default."""
        centres = self.family.nominal[None] if centres is None else centres
        count = max([len(centres), *(len(gain) for gain in gains.values() if gain.ndim == 3)])
        stacked = {name: np.broadcast_to(gain, (count, *gain.shape[-2:])) for name, gain in gains.items()}
        if norm not in self._spaces or self._spaces[norm].ran_out_of_time:
            self._spaces[norm] = Space(self.judge, norm)
        return Loops(self._spaces[norm], stacked, np.broadcast_to(centres, (count, centres.shape[1])))

    def describe_gains(self, gains: dict[str, Any] | None) -> dict[str, Any]:
        """The fields of a summary that give a gain. Its equation always goes with it."""
        if self.controller is None:
            return {}
        return {"equation": equation(self.controller)} | {
            name: gains and gains[name] for name in self.feedback.gain_shapes
        }

    def dataset(self, variables: dict[str, Any], **coordinates: Any) -> xr.Dataset:
        family, region = self.family, self.feedback.region
        common = {"nominal": ("parameter", family.nominal), "scale": ("parameter", family.scale)}
        attributes: dict[str, Any] = {"decay": region.decay, "damping": region.damping, "dt": region.dt or 0.0}
        attributes |= {} if self.controller is None else {"equation": equation(self.controller)}
        return xr.Dataset(common | variables, {"parameter": np.array(family.names, str), **coordinates}, attributes)

    def named(self, theta: np.ndarray) -> dict[str, float]:
        return dict(zip(self.family.names, theta.tolist()))


def gain_variables(gains: dict[str, np.ndarray]) -> dict[str, Any]:
    return {name: (("controller",) * (gain.ndim - 2) + GAIN_AXES[name], gain) for name, gain in gains.items()}


def pole_pairs(poles: np.ndarray) -> list[list[float]]:
    """[real, imaginary], rightmost first."""
    return [[z.real, z.imag] for z in np.sort_complex(poles)[::-1].tolist()]
