"""The matrices of another library's system.

The libraries' own conversions drop, move and add poles, so only their coefficients are read.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from sweep_kernels.loops.system import System

from . import limits
from .errors import InputError, at, quoted, suggestion
from .realisation.blocks import Ratio, polynomial
from .realisation.cascade import cascade
from .realisation.transfer import realise

_STATIC = (
    "it is a static gain, which has no poles to judge. Give a system with states. "
    "(python-control drops the denominator of a numerator that is zero.)"
)
_IMPROPER = "it has more zeros than poles, so it has no state-space form. Add the fast poles that limit its gain."


def matrices_of(system: Any) -> tuple[dict[str, Any], float | None]:
    """The matrices and sampling time in a dict, a tuple (A, B, ...), a bare A, or a python-control or scipy system."""
    if isinstance(system, Mapping):
        for key in system:
            if key not in System._fields:
                raise InputError(f"unknown matrix {quoted(key)}. {suggestion(str(key), System._fields, 'Matrices')}")
        return {key: value for key, value in system.items() if value is not None}, None
    if isinstance(system, tuple):
        return _from_tuple(system), None
    if not hasattr(system, "dt"):
        return {"A": system}, None
    # Both libraries write True for a sampling time that is not specified; time is then counted in samples.
    dt = float(system.dt) if system.dt else None
    try:
        with np.errstate(over="raise"):
            matrices = _from_object(system, discrete=dt is not None)
    except (OverflowError, FloatingPointError):
        raise InputError("its coefficients span more than float64 can hold. Choose another unit of time.") from None
    if np.shape(matrices["A"]) == (0, 0):
        raise InputError(_STATIC)
    return matrices, dt


def _from_tuple(system: tuple[Any, ...]) -> dict[str, Any]:
    if len(system) > len(System._fields):
        raise InputError(f"a tuple holds A, B, C, D and E at most, but this one has {len(system)} items.")
    matrices = {key: value for key, value in zip(System._fields, system) if value is not None}
    if isinstance(matrices.get("E"), int | float) and getattr(matrices.get("A"), "ndim", 0) == 2:
        raise InputError(
            "the fifth item of a tuple is the matrix E. If this number is a sampling time, as from cont2discrete, "
            "give scipy.signal.dlti(A, B, C, D, dt=dt)."
        )
    return matrices


def _from_object(system: Any, discrete: bool) -> dict[str, Any]:
    if all(hasattr(system, name) for name in "ABCD"):
        return {name: getattr(system, name) for name in System._fields if getattr(system, name, None) is not None}
    # scipy's transfer functions have zeros and poles too, but computed ones.
    if hasattr(system, "num") and hasattr(system, "den"):
        block = realise(_entries(system.num, system.den), discrete)
        # E comes even if it is the identity, since a function must return the same matrices at every sample.
        return {"A": block.A, "B": block.B, "C": block.C, "D": block.D, "E": np.diag(block.mass)}
    if all(hasattr(system, name) for name in ("zeros", "poles", "gain")):
        return dict(zip("ABCD", cascade(*_factored(system), discrete)))
    if hasattr(system, "omega"):
        raise InputError("frequency response data have no poles to judge. Fit a transfer function to them first.")
    if hasattr(system, "linearize"):
        raise InputError("it is a nonlinear system. Give its linearisation, system.linearize(x0, u0).")
    raise InputError(f"a {type(system).__name__} has no state-space form. Give its matrices A, B, C and D.")


def _finite(values: Any, noun: str) -> np.ndarray:
    array = np.atleast_1d(np.asarray(values, complex))
    if not np.isfinite(array).all():
        raise InputError(f"its {noun} must be finite.")
    if array.shape[-1] > limits.STATES + 1:
        raise InputError(f"its order is above {limits.STATES:,}, which is the limit.")
    return array


def _real(values: Any, noun: str) -> np.ndarray:
    array = _finite(values, noun)
    if array.imag.any():
        raise InputError(f"its {noun} must be real. If the imaginary parts are only rounding, take the real parts.")
    return array.real


def _ratio(numerator: Any, denominator: Any) -> Ratio:
    ratio = Ratio(*(polynomial(_real(part, "coefficients").tolist()) for part in (numerator, denominator)))
    if ratio.denominator.is_zero():
        raise InputError("its denominator is zero.")
    if ratio.numerator.degree() > ratio.denominator.degree():
        raise InputError(_IMPROPER)
    return ratio


def _entries(numerators: Any, denominators: Any) -> list[list[Ratio]]:
    """scipy has one denominator and a numerator for each output; python-control has both for each entry."""
    if np.isscalar(denominators[0]):
        return [[_ratio(numerator, denominators)] for numerator in np.atleast_2d(numerators)]
    if len(denominators) == len(denominators[0]) == 1:
        return [[_ratio(numerators[0][0], denominators[0][0])]]
    entries: list[list[Ratio]] = []
    for i, row in enumerate(zip(numerators, denominators), 1):
        entries.append([])
        for j, entry in enumerate(zip(*row), 1):
            with at(f"output {i}, input {j}", is_key=False):
                entries[-1].append(_ratio(*entry))
    return entries


def _factored(system: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A row of zeros for each output, the poles, and a gain for each output."""
    zeros, poles = np.atleast_2d(_finite(system.zeros, "zeros")), _finite(system.poles, "poles")
    gains = _real(system.gain, "gain").ravel()
    if zeros.ndim > 2 or poles.ndim > 1 or len(gains) not in (1, len(zeros)):
        raise InputError("it needs one list of poles, and a list of zeros and a gain for each output.")
    if zeros.shape[1] > len(poles):
        raise InputError(_IMPROPER)
    if not len(poles):
        raise InputError(_STATIC)
    return zeros, poles, np.broadcast_to(gains, len(zeros))
