"""Affine arithmetic over boxes, for every operation that a plant's formulas may use.

A quantity lies in centre + slopes @ e +- radius, for e in [-1, 1]^k, and also in [low, high]. NaN means that it may
be undefined somewhere on the box.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from sweep_kernels.tolerances import EPS, TINY

_LIBRARY = 16 * EPS
"""What NumPy's elementary functions are trusted to, relative to their result."""
_Interval = tuple[np.ndarray, np.ndarray]


class Enclosure(NamedTuple):
    centre: np.ndarray
    slopes: np.ndarray
    """(parameter, box)."""
    radius: np.ndarray
    low: np.ndarray
    high: np.ndarray

    @property
    def spread(self) -> np.ndarray:
        return abs(self.slopes).sum(0) + self.radius


def enclosure(centre: Any, slopes: Any, radius: Any, size: Any, low: Any = -np.inf, high: Any = np.inf) -> Enclosure:
    """With the rounding error of operations on terms of this size added, to the form and to the interval."""
    linear = abs(slopes).sum(0)
    radius = radius + (len(slopes) + 4) * EPS * (size + linear + radius) + TINY
    # Rounding cannot change a sign, and keeping signs is what lets sqrt(x^2) be bounded.
    low = np.where(low >= 0, np.maximum(low * (1 - _LIBRARY) - TINY, 0), low * (1 + _LIBRARY) - TINY)
    high = np.where(high < 0, high * (1 - _LIBRARY), high * (1 + _LIBRARY)) + TINY
    return Enclosure(
        centre, slopes, radius, np.maximum(centre - linear - radius, low), np.minimum(centre + linear + radius, high)
    )


def _add(x: Enclosure, y: Enclosure) -> Enclosure:
    size = abs(x.centre) + abs(y.centre)
    return enclosure(
        x.centre + y.centre, x.slopes + y.slopes, x.radius + y.radius, size, x.low + y.low, x.high + y.high
    )


def _negate(x: Enclosure) -> Enclosure:
    return Enclosure(-x.centre, -x.slopes, x.radius, -x.high, -x.low)


def _multiply(x: Enclosure, y: Enclosure) -> Enclosure:
    corners = np.broadcast_arrays(x.low * y.low, x.low * y.high, x.high * y.low, x.high * y.high)
    radius = abs(x.centre) * y.radius + abs(y.centre) * x.radius + x.spread * y.spread
    size = (abs(x.centre) + x.spread) * (abs(y.centre) + y.spread)
    slopes = x.centre * y.slopes + y.centre * x.slopes
    return enclosure(x.centre * y.centre, slopes, radius, size, np.min(corners, 0), np.max(corners, 0))


def _away_from_zero(low: np.ndarray, high: np.ndarray) -> _Interval:
    """The range of |x|."""
    return np.maximum(np.maximum(low, -high), 0), np.maximum(-low, high)


def _smooth(
    x: Enclosure, f: Callable[[Any], Any], slope: Callable[[Any], Any], curvature: Any, bounds: _Interval | None = None
) -> Enclosure:
    """f(x) by its tangent, given a bound on |f''|; or by its range, where that is tighter. By default f is monotone."""
    ends = f(x.low), f(x.high)
    low, high = bounds or (np.minimum(*ends), np.maximum(*ends))
    at = np.clip(x.centre, x.low, x.high)
    value, derivative = f(at), slope(at)
    # TINY stands for a slope or curvature that underflowed, which a wide interval would make matter.
    width = np.maximum(x.high - at, at - x.low)
    remainder = ((curvature + TINY) * width / 2 + TINY) * width * (1 + 1e-9)
    radius = (
        abs(derivative) * (x.radius + 4 * _LIBRARY * (x.spread + abs(x.centre - at)))
        + remainder
        + _LIBRARY * abs(value)
    )
    tangent = radius < (high - low) / 2
    centre = np.where(tangent, value + derivative * (x.centre - at), (low + high) / 2)
    radius = np.where(tangent, radius, (high - low) / 2 + _LIBRARY * np.maximum(-low, high))
    return enclosure(centre, np.where(tangent, derivative, 0) * x.slopes, radius, abs(centre) + abs(value), low, high)


def _only_where(defined: np.ndarray, x: Enclosure) -> Enclosure:
    return Enclosure(*(np.where(defined, part, np.nan) for part in x))


def _power(x: Enclosure, p: float) -> Enclosure:
    if p in (0, 1):
        return x if p else _only_where(np.isfinite(x.spread), constant(1.0, len(x.slopes)))
    near, far = _away_from_zero(x.low, x.high)
    x = _only_where(((x.low >= 0) | float(p).is_integer()) & ((near > 0) | (p > 0)), x)
    bounds = None if p % 2 else (np.minimum(near**p, far**p) + 0 * x.low, np.maximum(near**p, far**p))
    curvature = abs(p * (p - 1)) * np.maximum(near ** (p - 2), far ** (p - 2))
    return _smooth(
        x,
        lambda t: t**p,
        lambda t: p * np.where(t == 0, 0, t ** (p - 1) if float(p).is_integer() else t**p / t),
        curvature,
        bounds,
    )


def _contains(x: Enclosure, phase: float, period: float) -> np.ndarray:
    """Whether the interval may hold a point phase + i period."""
    slack = 1e-14 * (1 + abs(x.low) + abs(x.high))
    return ~(np.floor((x.high + slack - phase) / period) < (x.low - slack - phase) / period)


def _wave(x: Enclosure, f: Callable[[Any], Any], slope: Callable[[Any], Any], peak: float) -> Enclosure:
    ends = f(x.low), f(x.high)
    low = np.where(_contains(x, peak + np.pi, 2 * np.pi), -1, np.minimum(*ends))
    high = np.where(_contains(x, peak, 2 * np.pi), 1, np.maximum(*ends))
    return _only_where(np.isfinite(x.spread), _smooth(x, f, slope, np.maximum(-low, high), (low, high)))


def _tan(x: Enclosure) -> Enclosure:
    largest = np.maximum(abs(np.tan(x.low)), abs(np.tan(x.high)))
    x = _only_where(~_contains(x, np.pi / 2, np.pi), x)
    return _smooth(x, np.tan, lambda t: 1 + np.tan(t) ** 2, 2 * largest * (1 + largest**2))


def _inverse_wave(x: Enclosure, f: Callable[[Any], Any], sign: float) -> Enclosure:
    far = _away_from_zero(x.low, x.high)[1]
    return _smooth(x, f, lambda t: sign / np.sqrt((1 - t) * (1 + t)), far / ((1 - far) * (1 + far)) ** 1.5)


def _absolute(x: Enclosure) -> Enclosure:
    """Between a chord and its parallel through the origin."""
    near, far = _away_from_zero(x.low, x.high)
    straddles = near == 0
    slope = np.where(straddles, (x.high + x.low) / (x.high - x.low + TINY), np.sign(x.high))
    gap = np.where(straddles, np.maximum(x.high * (1 - slope), -x.low * (1 + slope)), 0)
    return enclosure(
        slope * x.centre + gap / 2, slope * x.slopes, abs(slope) * x.radius + gap / 2, abs(x.centre) + far, near, far
    )


def _larger(x: Enclosure, y: Enclosure) -> Enclosure:
    doubled = _add(_add(x, y), _absolute(_add(x, _negate(y))))
    both = _multiply(doubled, constant(0.5, len(x.slopes)))
    return both._replace(
        low=np.maximum(both.low, np.maximum(x.low, y.low)), high=np.minimum(both.high, np.maximum(x.high, y.high))
    )


def _far(x: Enclosure) -> np.ndarray:
    return _away_from_zero(x.low, x.high)[1]


_RULES: dict[str, Callable[..., Enclosure]] = {
    "add": _add,
    "neg": _negate,
    "mul": _multiply,
    "div": lambda x, y: _multiply(x, _power(y, -1)),
    "pow": lambda x, y: _RULES["exp"](_multiply(y, _RULES["log"](x))),
    "sqrt": lambda x: _power(x, 0.5),
    "exp": lambda x: _smooth(x, np.exp, np.exp, np.exp(x.high)),
    "log": lambda x: _smooth(_only_where(x.low > 0, x), np.log, np.reciprocal, x.low**-2),
    "expm1": lambda x: _smooth(x, np.expm1, np.exp, np.exp(x.high)),
    "log1p": lambda x: _smooth(_only_where(x.low > -1, x), np.log1p, lambda t: 1 / (1 + t), (1 + x.low) ** -2),
    "sin": lambda x: _wave(x, np.sin, np.cos, np.pi / 2),
    "cos": lambda x: _wave(x, np.cos, lambda t: -np.sin(t), 0.0),
    "tan": _tan,
    "asin": lambda x: _inverse_wave(x, np.arcsin, 1.0),
    "acos": lambda x: _inverse_wave(x, np.arccos, -1.0),
    "atan": lambda x: _smooth(x, np.arctan, lambda t: 1 / (1 + t * t), 0.65),
    "sinh": lambda x: _smooth(x, np.sinh, np.cosh, np.sinh(_far(x))),
    "cosh": lambda x: _smooth(
        x, np.cosh, np.sinh, np.cosh(_far(x)), (np.cosh(_away_from_zero(x.low, x.high)[0]), np.cosh(_far(x)))
    ),
    "tanh": lambda x: _smooth(x, np.tanh, lambda t: np.cosh(t) ** -2, 0.77),
    "abs": _absolute,
    "max": _larger,
    "min": lambda x, y: _negate(_larger(_negate(x), _negate(y))),
}


def constant(value: Any, dimensions: int) -> Enclosure:
    value = np.atleast_1d(np.asarray(value, float))
    return Enclosure(value, np.zeros((dimensions, 1)), np.zeros(1), value, value)


def apply(op: str, *arguments: Any) -> Enclosure:
    """An operation of a graph, on enclosures and floats. Floats alone give one slope of zero, which broadcasts."""
    dimensions = max((len(x.slopes) for x in arguments if isinstance(x, Enclosure)), default=1)
    enclosed = [x if isinstance(x, Enclosure) else constant(x, dimensions) for x in arguments]
    if op in ("pow", "integer_pow") and not isinstance(arguments[1], Enclosure):
        return _power(enclosed[0], arguments[1])
    if op == "provided":
        return _only_where(np.isfinite(enclosed[1].spread), enclosed[0])
    if op == "mul" and arguments[0] is arguments[1]:
        return _power(enclosed[0], 2)
    return _RULES[op](*enclosed)
