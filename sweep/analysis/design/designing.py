"""A design as a function of the parameters, for the nominal point and for every sample."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sweep_kernels import Design
from sweep_kernels.design import time_varying
from sweep_kernels.design.blocks import check_blocks
from sweep_kernels.design.check import Check, check_poles
from sweep_kernels.design.confirm import confirm_certified, confirm_poles, fast_verdict
from sweep_kernels.design.stabilize import STARTS
from sweep_kernels.linalg.polynomial import companion
from sweep_kernels.linalg.units import unit_free_inverse
from sweep_kernels.loops.interconnection import Interconnection
from sweep_kernels.loops.system import System
from sweep_kernels.tolerances import PLACEMENT
from sweep_kernels.tracing.precision import float64

from ...inputs.errors import PlacedError, at
from ...inputs.plain_data import fingerprint
from ...model.closed_loop import ClosedLoop
from ...model.family import Family
from ...model.laws import arguments, method
from ...runtime.kernel import Kernel, aside
from ...runtime.work import Work
from .families import SEARCH_REPEATS, chain_lengths, left_open, output_paths
from .settling.problem import Given, Problem, plant_of
from .settling.settle import settled

_TIMES = 401
_SETTLING = 8.0


class Designing:
    def __init__(self, loop: ClosedLoop) -> None:
        assert loop.controller is not None
        self.loop, self.family, self.keys = loop, loop.family, loop.controller
        # How many modes Lunze's method measures, and the chains of a time-varying plant, are read at the nominal point.
        reads_nominal = self.family.time_varying or (self.keys.law, self.keys.target) == ("output", "beta")
        nominal = (self.family.key, self.family.nominal) if reads_nominal else None
        self.key = f"design {fingerprint(self.family.form, self.keys, nominal)}"

    @cached_property
    def paths(self) -> int:
        """How many matrices one design works on at once."""
        family, keys = self.family, self.keys
        if family.time_varying:
            return _TIMES
        if method(keys) == "output":
            return output_paths(family.states, family.inputs, family.outputs)
        if keys.target == "beta" and (keys.law == "output" or keys.frequencies is not None):
            return 32
        return STARTS if keys.target == "stabilize" else 1

    @property
    def work(self) -> Work:
        repeats = SEARCH_REPEATS if self.keys.target == "stabilize" else 1
        return Work("design", self.family.states, self.paths, repeats, calls_python=self.family.calls_python)

    @property
    def has_rare_branches(self) -> bool:
        return self.paths == 1 and self.keys.target != "beta"

    def pair_at(self, theta: Any) -> time_varying.PairAt:
        return lambda t: self.family.system(theta, t).explicit()[:2]

    @cached_property
    def times(self) -> np.ndarray:
        assert self.keys.poles is not None
        slowest = abs(self.keys.poles.real).min()
        if not (self.keys.horizon or slowest):
            raise PlacedError("controller.horizon", "give the time span over which to design.")
        return np.linspace(0, self.keys.horizon or _SETTLING / slowest, _TIMES)

    @cached_property
    def indices(self) -> tuple[int, ...]:
        with at("controller"):
            if np.size(self.keys.poles) != self.family.states:  # type: ignore[arg-type]
                raise PlacedError(
                    "poles", f"a time-varying design needs one for each of the {self.family.states} states."
                )
            return chain_lengths(self.pair_at(jnp.asarray(self.family.nominal)), self.family.states, 0.0)

    def prepare(self) -> None:
        """Do on the host what the design needs to know before it is traced."""
        if self.family.time_varying:
            self.indices  # noqa: B018

    def __call__(self, theta: jax.Array, coefficients: Any) -> Design:
        """`coefficients` are the family's. For a time-varying plant, each field has a leading axis over `times`."""
        if not self.family.time_varying:
            return self._at_point(self.family.with_coefficients(coefficients), theta)
        poles, tolerance = jnp.asarray(self.keys.poles), self.keys.tolerance or PLACEMENT
        return time_varying.place_time_varying(
            self.pair_at(theta), poles, self.indices, jnp.asarray(self.times), tolerance
        )

    def _at_point(self, family: Family, theta: Any) -> Design:
        """The design at one point. It is made for the plant with E inverted, and checked on the plant as given."""
        A, B, C, D, E = family.system(theta)
        if E is not None:
            inverse = unit_free_inverse(E)
            A, B = inverse @ A, inverse @ B
        design, kind = self.loop.designer(System(A, B, C, D)), method(self.keys)
        # The kernels of output feedback are not told the kind of time.
        if kind != "stabilize" and (E is not None or (self.family.dt and kind != "state")):
            return self._confirmed(design, family.as_written(theta))
        return design

    def _confirmed(self, design: Design, plant: System) -> Design:
        keys = self.keys
        given, tolerance, discrete = arguments(self.family, keys), keys.tolerance or PLACEMENT, bool(self.family.dt)

        def connected(gain: jax.Array) -> Interconnection:
            gains = {"gain": gain, "derivative_gain": design.derivative_gain, "proportional": given.get("proportional")}
            return self.loop.connect(plant, gains)

        def check(gain: jax.Array) -> Check:
            closed, size = connected(gain).pencil().solved()
            if "coefficients" in given:
                return check_blocks(closed, size, companion(jnp.asarray(given["coefficients"])), tolerance, discrete)
            fixed = jnp.zeros(0) if design.fixed_poles is None else design.fixed_poles
            poles = jnp.append(given["poles"], fixed[: len(closed) - len(given["poles"])])
            return check_poles(closed, size, poles, tolerance, discrete=discrete)

        if keys.target != "beta":
            return confirm_poles(design, check)
        connection = connected(design.gain)
        code = fast_verdict(connection.pencil(), connection.plant)
        return confirm_certified(design, code, keep_gain=keys.beta not in (None, "auto"))

    def gain_at(self) -> Callable[[jax.Array], jax.Array]:
        """t -> K(t) for the nominal plant."""
        pair_at, poles = self.pair_at(jnp.asarray(self.family.nominal)), jnp.asarray(self.keys.poles)
        return lambda t: time_varying.design_at(pair_at, poles, self.indices, t).gain

    def plants(self, theta: np.ndarray) -> Given:
        """The matrices at these points as they were written, on the host."""
        plants = aside(f"plants as written {self.family.key}", self.family.as_written, theta, self.family.states)
        return {name: X for name, X in plants._asdict().items() if X is not None}

    @cached_property
    def _implicit(self) -> bool:
        with float64():
            return jax.eval_shape(self.family.system, self.family.nominal).E is not None

    @cached_property
    def _arguments(self) -> Given:
        return arguments(self.family, self.keys)

    def settle(self, design: Design, points: Callable[[np.ndarray], np.ndarray]) -> Design:
        """The kernel's designs, with their doubts settled. points(rows) says where they were made."""
        if self.family.time_varying:
            return design

        def given(rows: np.ndarray) -> Given:
            shared = {name: np.broadcast_to(X, (len(rows), *X.shape)) for name, X in self._arguments.items()}
            return self.plants(points(rows)) | shared

        def again(plants: Given) -> Design:
            return aside(f"explicit {self.key}", self.loop.designer, plant_of(plants), self.family.states)

        kind, poles = method(self.keys), self._arguments.get("poles")
        options = self.keys.tolerance or PLACEMENT, bool(self.family.dt), self._implicit
        return settled(
            design, Problem(kind, given, again, *options, poles is not None and len(poles) < self.family.states)
        )

    def batched(self, device: str | None) -> Callable[[np.ndarray], Design]:
        """Points -> settled designs."""
        self.prepare()
        rare = left_open if self.has_rare_branches else None
        kernel = Kernel(self.key, self, self.work, device, left_open=rare)
        return lambda theta: self.settle(kernel(theta, self.family.coefficients), lambda rows: theta[rows])


def gains_of(design: Design, supplied: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    derivative = {} if design.derivative_gain is None else {"derivative_gain": design.derivative_gain}
    return supplied | {"gain": design.gain} | derivative
