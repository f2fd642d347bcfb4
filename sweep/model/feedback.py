"""A family under a control law: the closed loop as a function of the parameters and the gains."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sweep_kernels import Design
from sweep_kernels.design.blocks import check_blocks
from sweep_kernels.design.check import Check, check_poles
from sweep_kernels.design.confirm import confirm_certified, confirm_poles, fast_verdict
from sweep_kernels.linalg.polynomial import companion
from sweep_kernels.linalg.units import unit_free_inverse
from sweep_kernels.loops.interconnection import Loop, System, Wiring
from sweep_kernels.stability.region import Region
from sweep_kernels.tolerances import PLACEMENT
from sweep_kernels.tracing.precision import float64

from ..inputs.errors import InputError, PlacedError, at
from ..inputs.schema import Number, Table, fingerprint
from .controller_keys import ControllerKeys
from .family import Family
from .laws import LAWS, Designer, Gains, arguments, method


class RegionKeys(Table):
    decay: Number = 0.0
    damping: Number = 0.0

    def check(self) -> None:
        if self.decay < 0:
            raise PlacedError("decay", "it must not be negative: poles have to lie left of -decay.")
        if not 0 <= self.damping < 1:
            raise PlacedError("damping", "a damping ratio must be at least 0 and below 1.")


@dataclass(frozen=True, eq=False)
class Feedback:
    family: Family
    controller: ControllerKeys | None
    region: Region

    @cached_property
    def key(self) -> str:
        """Determines `loop`. Gains are arguments, so it does not depend on them."""
        keys = self.controller
        return fingerprint(
            self.family.key, keys and (keys.law, keys.frequencies, keys.proportional is None), self.region
        )

    def wiring(self, theta: Any, gains: Gains, t: Any = 0.0) -> Wiring:
        plant = self.family.system(theta, t)
        return (
            Wiring(plant) if self.controller is None else LAWS[self.controller.law].wire(plant, gains, self.controller)
        )

    def loop(self, theta: Any, gains: Gains) -> Loop:
        return self.wiring(theta, gains).loop()

    def driven(self, theta: Any, gains: Gains, t: Any = 0.0) -> System:
        """The closed loop from the reference to (y, u)."""
        outputs, inputs = self.family.outputs, self.family.inputs
        if self.controller is not None and self.controller.law == "integral":
            # A proportional gain of zero keeps y among the outputs of the loop.
            gains = {"proportional": jnp.zeros((inputs, outputs)), **gains}
        A, B, C, D, _ = self.wiring(theta, gains, t).driven()
        return System(A, B, *(jnp.concatenate([X[:outputs], X[len(X) - inputs :]]) for X in (C, jnp.asarray(D))))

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
            return int(jax.eval_shape(self.loop, self.family.nominal, self.example_gains).right.shape[1])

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

    def design(self, theta: Any) -> Design:
        """The design at one point. It is made for the plant with E inverted, and checked on the plant as given."""
        assert self.controller is not None
        A, B, C, D, E = self.family.system(theta)
        if E is not None:
            inverse = unit_free_inverse(E)
            A, B = inverse @ A, inverse @ B
        design, kind = self.designer(System(A, B, C, D)), method(self.controller)
        # The kernels of output feedback are not told the kind of time.
        if kind != "stabilize" and (E is not None or (self.family.dt and kind != "state")):
            return self._confirmed(design, self.family.as_written(theta), self.controller)
        return design

    def _confirmed(self, design: Design, plant: System, keys: ControllerKeys) -> Design:
        given, tolerance, discrete = arguments(self.family, keys), keys.tolerance or PLACEMENT, bool(self.family.dt)

        def wired(gain: jax.Array) -> Wiring:
            gains = {"gain": gain, "derivative_gain": design.derivative_gain, "proportional": given.get("proportional")}
            return LAWS[keys.law].wire(plant, gains, keys)

        def check(gain: jax.Array) -> Check:
            closed, size = wired(gain).loop().solved()
            if "coefficients" in given:
                return check_blocks(closed, size, companion(jnp.asarray(given["coefficients"])), tolerance, discrete)
            fixed = jnp.zeros(0) if design.fixed_poles is None else design.fixed_poles
            poles = jnp.append(given["poles"], fixed[: len(closed) - len(given["poles"])])
            return check_poles(closed, size, poles, tolerance, discrete=discrete)

        if keys.target != "beta":
            return confirm_poles(design, check)
        wiring = wired(design.gain)
        code = fast_verdict(wiring.loop(), wiring.plant)
        return confirm_certified(design, code, keep_gain=keys.beta not in (None, "auto"))

    def __getstate__(self) -> dict[str, Any]:
        return {"family": self.family, "controller": self.controller, "region": self.region}


def connect(family: Family, controller: ControllerKeys | None, region: Any) -> Feedback:
    """The loop, after checking that plant, controller and region fit together."""
    keys = RegionKeys.read({} if region is None else region, "region")
    if family.dt and keys.damping:
        raise PlacedError("region.damping", "a damping ratio is not supported for a discrete plant. Use decay.")
    feedback = Feedback(family, controller, Region(keys.decay, keys.damping, family.dt))
    if controller is None:
        return feedback
    if not family.inputs:
        raise PlacedError("plant.B", "a controller needs it.")
    with at("controller"):
        if family.dt and (not LAWS[controller.law].discrete or controller.target in ("beta", "stabilize")):
            raise InputError("a discrete plant takes the state or output law, with poles, coefficients or a gain.")
        if family.time_varying and controller.target != "gain" and controller.law != "derivative":
            raise InputError("only the derivative law can be designed for a plant that depends on t.")
        if controller.horizon is not None and not family.time_varying:
            raise PlacedError("horizon", "it is for a plant that depends on t, and this one does not.")
        feedback.supplied  # noqa: B018
        if controller.target != "gain":
            feedback.designer  # noqa: B018
    return feedback
