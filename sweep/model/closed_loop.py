"""A family under a control law: the closed loop as a function of the parameters and the gains."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sweep_kernels.loops.interconnection import Channels, Interconnection
from sweep_kernels.loops.pencil import Pencil
from sweep_kernels.loops.system import System
from sweep_kernels.stability.region import Region
from sweep_kernels.tracing.precision import float64

from ..inputs.errors import InputError, PlacedError, at
from ..inputs.plain_data import fingerprint
from ..inputs.schema import Number, Table
from .controller_keys import ControllerKeys
from .family import Family
from .laws import LAWS, Designer, Gains


class RegionKeys(Table):
    decay: Number = 0.0
    damping: Number = 0.0

    def check(self) -> None:
        if self.decay < 0:
            raise PlacedError("decay", "it must not be negative: poles have to lie left of -decay.")
        if not 0 <= self.damping < 1:
            raise PlacedError("damping", "a damping ratio must be at least 0 and below 1.")


@dataclass(frozen=True, eq=False)
class ClosedLoop:
    """The one description of a study's loop. Every analysis starts from `connect`, in an arithmetic of its own."""

    family: Family
    controller: ControllerKeys | None
    region: Region

    @property
    def dt(self) -> float | None:
        """The loop's step in time, or None if it is continuous."""
        return self.region.dt

    @cached_property
    def key(self) -> str:
        """Determines `connect`. Gains are arguments, so it does not depend on them."""
        return fingerprint(self.family.key, self._wiring)

    @cached_property
    def form(self) -> str:
        """Equal for loops that differ in nothing but their family's coefficients."""
        return fingerprint(self.family.form, self._wiring)

    @property
    def _wiring(self) -> tuple[Any, ...]:
        keys = self.controller
        return keys and (keys.law, keys.frequencies, keys.proportional is None), self.region

    def with_coefficients(self, coefficients: Sequence[Any]) -> "ClosedLoop":
        return replace(self, family=self.family.with_coefficients(coefficients))

    def connect(self, plant: System, gains: Gains) -> Interconnection:
        """The law round any form of the plant: its values, its formulas, or bounds on their sizes."""
        keys = self.controller
        return Interconnection(plant) if keys is None else LAWS[keys.law].connect(plant, gains, keys)

    def at(self, theta: Any, gains: Gains, t: Any = 0.0) -> Interconnection:
        return self.connect(self.family.system(theta, t), gains)

    def pencil(self, theta: Any, gains: Gains) -> Pencil:
        return self.at(theta, gains).pencil()

    def driven(self, theta: Any, gains: Gains, t: Any = 0.0) -> System:
        """The closed loop from the reference v to (y, u)."""
        plant, keys = self.family.system(theta, t), self.controller
        connection = self.connect(plant, gains)
        (n, m), p = plant.B.shape, len(plant.C)
        own_states = len(connection.plant.A) - n
        if keys is not None and (set_point := LAWS[keys.law].set_point):
            Bw, Duw = jnp.pad(set_point(self.family, keys), ((n, 0), (0, 0))), jnp.zeros((m, p))
        else:
            Bw, Duw = jnp.zeros((n + own_states, m)), jnp.eye(m)
        Dzu = jnp.concatenate([jnp.zeros((p, m)) if plant.D is None else plant.D, jnp.eye(m)])
        signals = p + self.family.inputs
        Cz = jnp.pad(plant.C, ((0, m), (0, own_states)))
        return connection.closed(Channels(Bw, Duw, Cz[:signals], Dzu[:signals]))

    @cached_property
    def gain_shapes(self) -> dict[str, tuple[int, int]]:
        family, keys = self.family, self.controller
        if keys is None:
            return {}
        shapes = {"gain": (family.inputs, LAWS[keys.law].columns(family, keys))}
        if keys.law == "pd":
            shapes["derivative_gain"] = shapes["gain"]
        return shapes if keys.proportional is None else shapes | {"proportional": (family.inputs, family.outputs)}

    @property
    def example_gains(self) -> dict[str, np.ndarray]:
        return {name: np.zeros(shape) for name, shape in self.gain_shapes.items()}

    @cached_property
    def order(self) -> int:
        """The number of states of the closed loop."""
        with float64():
            return int(jax.eval_shape(self.pencil, self.family.nominal, self.example_gains).right.shape[1])

    @cached_property
    def supplied(self) -> dict[str, np.ndarray]:
        """The gains that the user gave. If one has a leading axis, all get it."""
        gains = {}
        for name, shape in self.gain_shapes.items():
            if (given := getattr(self.controller, name)) is None:
                continue
            if given.ndim == 1 and min(shape) == 1 and given.size == max(shape):
                given = given.reshape(shape)
            if given.shape[-2:] != shape or given.ndim > (2 if name == "proportional" else 3):
                size = " x ".join(map(str, given.shape))
                raise PlacedError(
                    name, f"it is {size}, but must be {shape[0]} x {shape[1]}, with a row for each input."
                )
            gains[name] = given
        counts = {len(gain) for gain in gains.values() if gain.ndim == 3}
        if len(counts) > 1:
            raise PlacedError("derivative_gain", "it holds another number of gains than gain does.")
        return {name: np.broadcast_to(gain, (*counts, *gain.shape[-2:])) for name, gain in gains.items()}

    @cached_property
    def designer(self) -> Designer:
        assert self.controller is not None
        return LAWS[self.controller.law].designer(self.family, self.controller)

    def __getstate__(self) -> dict[str, Any]:
        return {"family": self.family, "controller": self.controller, "region": self.region}


def close_loop(family: Family, controller: ControllerKeys | None, region: Any) -> ClosedLoop:
    """The loop, after checking that plant, controller and region fit together."""
    keys = RegionKeys.read({} if region is None else region, "region")
    if family.dt and keys.damping:
        raise PlacedError("region.damping", "a damping ratio is not supported for a discrete plant. Use decay.")
    loop = ClosedLoop(family, controller, Region(keys.decay, keys.damping, family.dt))
    if controller is None:
        return loop
    if not family.inputs:
        raise PlacedError("plant.B", "a controller needs it.")
    with at("controller"):
        if family.dt and (not LAWS[controller.law].discrete or controller.target in ("beta", "stabilize")):
            raise InputError("a discrete plant takes the state or output law, with poles, coefficients or a gain.")
        if family.time_varying and controller.target != "gain" and controller.law != "derivative":
            raise InputError("only the derivative law can be designed for a plant that depends on t.")
        if controller.horizon is not None and not family.time_varying:
            raise PlacedError("horizon", "it is for a plant that depends on t, and this one does not.")
        loop.supplied  # noqa: B018
        if controller.target != "gain":
            loop.designer  # noqa: B018
    return loop
