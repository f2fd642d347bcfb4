"""The control laws: the one place that says, for each, how it is connected, designed and written."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal, cast

import jax
import jax.numpy as jnp
import numpy as np

import sweep_kernels as kernels
from sweep_kernels import Design
from sweep_kernels.design import lunze
from sweep_kernels.design.decompose import decomposed
from sweep_kernels.design.state import place_state
from sweep_kernels.design.status import EQUATIONS
from sweep_kernels.linalg.basic import all_finite
from sweep_kernels.loops.interconnection import Interconnection
from sweep_kernels.loops.system import System, with_filter
from sweep_kernels.tolerances import PLACEMENT, STABILITY_BAND

from ..inputs.errors import InputError, PlacedError, at, counted
from .block_targets import block_coefficients, check_conjugate
from .controller_keys import ControllerKeys
from .family import Family

Gains = Mapping[str, Any]
Designer = Callable[[System], Design]
"""Designs for one plant, given with E = I."""
Method = Literal["state", "derivative", "pd", "output", "blocks", "stabilize", "integral", "decomposed"]
Tuner = Callable[[System], tuple[lunze.BetaGains, Callable[[jax.Array], jax.Array]]]
"""Gives Lunze's gains for one plant, and what turns one of them into the law's gain."""


@dataclass(frozen=True)
class Law:
    targets: Mapping[str, tuple[str, ...]]
    """Each key that may say what to design for, and the keys that may go with it."""
    connect: Callable[[System, Gains, ControllerKeys], Interconnection]
    designer: Callable[[Family, ControllerKeys], Designer]
    columns: Callable[[Family, ControllerKeys], int]
    """Of the gain."""
    discrete: bool = False
    """Whether it has a meaning in discrete time."""
    set_point: Callable[[Family, ControllerKeys], np.ndarray] | None = None
    """How the reference v enters the states of the controller. Without this, v is added to u."""


def _poles(family: Family, keys: ControllerKeys, *, fewer_allowed: bool = True) -> np.ndarray:
    assert keys.poles is not None
    with at("poles"):
        if len(keys.poles) > family.states or (len(keys.poles) < family.states and not fewer_allowed):
            raise InputError(f"there are {len(keys.poles)}, but the plant has {counted(family.states, 'state')}.")
        check_conjugate(keys.poles)
    return keys.poles


def _placing(kernel: Callable[..., Design], *options: str) -> Callable[[Family, ControllerKeys], Designer]:
    def designer(family: Family, keys: ControllerKeys) -> Designer:
        poles = _poles(family, keys)
        return lambda plant: kernel(plant.A, plant.B, poles, **keys.options("tolerance", *options))

    return designer


def _state_designer(family: Family, keys: ControllerKeys) -> Designer:
    poles, tolerance = _poles(family, keys), keys.tolerance or PLACEMENT
    return lambda plant: place_state(plant.A, plant.B, jnp.asarray(poles), tolerance, bool(family.dt))


def method(keys: ControllerKeys) -> Method:
    """Which method designs this controller."""
    if keys.law != "output":
        return cast(Method, keys.law)
    if keys.target in ("stabilize", "beta"):
        return "stabilize" if keys.target == "stabilize" else "decomposed"
    return "output" if keys.target == "poles" and not keys.given("block_size", "vectors") else "blocks"


def _coefficients(keys: ControllerKeys) -> np.ndarray:
    sources = keys.options("poles", "block_size", "vectors", "solvents")
    return block_coefficients(**sources) if keys.coefficients is None else keys.coefficients


def arguments(family: Family, keys: ControllerKeys) -> dict[str, np.ndarray]:
    """What the method is given besides the plant, as far as the check of its loop needs it."""
    if method(keys) == "blocks":
        return {"coefficients": _coefficients(keys)}
    if method(keys) == "integral":
        P = keys.proportional
        servo = _servo_arguments(family.outputs, keys)
        return servo if P is None else servo | {"proportional": P.reshape(family.inputs, family.outputs)}
    return {} if keys.poles is None else {"poles": keys.poles}


def _output_designer(family: Family, keys: ControllerKeys) -> Designer:
    tolerance = keys.options("tolerance")
    if keys.target == "stabilize":
        return lambda plant: kernels.stabilize(*plant[:3], D=plant.D)
    if keys.target == "beta":
        modes = _measured_modes(family, keys)
        return lambda plant: lunze.tuned("output", *_split(plant, modes, keys), all_finite(plant))
    if method(keys) == "output":
        poles = _poles(family, keys, fewer_allowed=False)
        return lambda plant: kernels.place_output(*plant[:3], jnp.asarray(poles), D=plant.D, **tolerance)
    with at(keys.target):
        coefficients = _coefficients(keys)
        if np.iscomplexobj(coefficients):
            raise InputError("these poles and vectors are not closed under conjugation.")
        if family.at(family.nominal).D is not None:
            raise InputError("block assignment needs a plant without feedthrough D.")
    return lambda plant: kernels.assign_blocks(*plant[:3], jnp.asarray(coefficients), **tolerance)


def _beta(keys: ControllerKeys) -> jax.Array | None:
    return None if keys.beta in (None, "auto") else jnp.asarray(keys.beta)


def _split(plant: System, modes: int, keys: ControllerKeys) -> tuple[lunze.BetaGains, Any, Any]:
    gains, realise = decomposed(plant, modes)
    return gains, _beta(keys), realise


def _measured_modes(family: Family, keys: ControllerKeys) -> int:
    """By default the nominal plant's unstable modes; or, if it has none, its slowest."""
    if keys.modes is not None:
        if keys.modes > min(family.states, family.outputs):
            raise PlacedError("modes", "no more modes can be measured than the plant has states and outputs.")
        return keys.modes
    A, _, _, _, E = family.at(family.nominal)
    try:
        real = np.linalg.eigvals(A if E is None else np.linalg.solve(E, A)).real
    except np.linalg.LinAlgError:
        return 1
    band = (STABILITY_BAND * len(A)) ** 0.5 * abs(real).max()
    return int(min((real >= min(real.max(), 0) - band).sum(), family.outputs))


def _signal_model(outputs: int, keys: ControllerKeys) -> tuple[np.ndarray, np.ndarray]:
    return lunze.servo_model(outputs, (0.0,) if keys.frequencies is None else tuple(keys.frequencies.flat))


def _servo_arguments(outputs: int, keys: ControllerKeys) -> dict[str, Any]:
    return (
        dict(zip("FG", _signal_model(outputs, keys))) if keys.frequencies is not None and keys.frequencies.any() else {}
    )


def _proportional(plant: System, keys: ControllerKeys) -> Any:
    return None if keys.proportional is None else keys.proportional.reshape(plant.B.shape[1], len(plant.C))


def _connect_integral(plant: System, gains: Gains, keys: ControllerKeys) -> Interconnection:
    F, G = _signal_model(len(plant.C), keys)
    P = gains.get("proportional")
    K = gains["gain"] if P is None else jnp.concatenate([P, gains["gain"]], axis=1)
    return Interconnection(with_filter(plant, jnp.asarray(F), jnp.asarray(G), keep_outputs=P is not None), output=K)


def _integral_designer(family: Family, keys: ControllerKeys) -> Designer:
    servo = _servo_arguments(family.outputs, keys)

    def design(plant: System) -> Design:
        tuned = kernels.tune_beta(
            *plant[:3], D=plant.D, beta=_beta(keys), proportional=_proportional(plant, keys), **servo
        )
        return replace(tuned, equation=equation(keys))

    return design


def tuner(family: Family, keys: ControllerKeys) -> Tuner:
    """For a controller whose target is beta."""
    if keys.law == "output":
        modes = _measured_modes(family, keys)

        def split(plant: System) -> Any:
            gains, realise = decomposed(plant, modes)
            return gains, lambda K: realise(K)[0]

        return split

    def integral(plant: System) -> Any:
        P = _proportional(plant, keys)
        part = plant if P is None else lunze.with_proportional(plant, jnp.asarray(P))
        return lunze.beta_gains(part, *map(jnp.asarray, _servo_arguments(family.outputs, keys).values())), lambda K: K

    return integral


LAWS = {
    "state": Law(
        {"poles": ("tolerance",), "gain": ()},
        lambda plant, gains, _: Interconnection(plant, state=gains["gain"]),
        _state_designer,
        lambda family, _: family.states,
        discrete=True,
    ),
    "output": Law(
        {
            "poles": ("tolerance", "select", "block_size", "vectors"),
            "coefficients": ("tolerance",),
            "solvents": ("tolerance",),
            "stabilize": (),
            "beta": ("modes",),
            "gain": (),
        },
        lambda plant, gains, _: Interconnection(plant, output=gains["gain"]),
        _output_designer,
        lambda family, _: family.outputs,
        discrete=True,
    ),
    "derivative": Law(
        {"poles": ("tolerance", "method", "horizon"), "gain": ()},
        lambda plant, gains, _: Interconnection(plant, derivative=-gains["gain"]),
        _placing(kernels.place_derivative, "method"),
        lambda family, _: family.states,
    ),
    "pd": Law(
        {"poles": ("tolerance", "method", "X", "S"), "gain": ("derivative_gain",)},
        lambda plant, gains, _: Interconnection(plant, state=gains["gain"], derivative=gains["derivative_gain"]),
        _placing(kernels.place_pd, "method", "X", "S"),
        lambda family, _: family.states,
    ),
    "integral": Law(
        {"beta": ("proportional", "frequencies"), "gain": ("proportional", "frequencies")},
        _connect_integral,
        _integral_designer,
        lambda family, keys: len(_signal_model(family.outputs, keys)[0]),
        set_point=lambda family, keys: -_signal_model(family.outputs, keys)[1],
    ),
}


def equation(keys: ControllerKeys) -> str:
    text = EQUATIONS[keys.law]
    if _servo_arguments(1, keys):
        text = text.replace("y - v", "F z + G (y - v)")
    return text if keys.proportional is None else text.replace("K z", "P y + K z")
