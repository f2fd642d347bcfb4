"""Arithmetic on single matrix entries, each a known float, a traced scalar, or a NumPy array with one value a system.

Known zeros and ones cost nothing. Traced entries go to `lax`, since their operators take longer to trace.
"""

from collections.abc import Iterable
from functools import reduce
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

Entry = Any


def is_known(x: Entry) -> bool:
    return isinstance(x, float)


def _is_traced(x: Entry, y: Entry = 0.0) -> bool:
    return not isinstance(x, float | np.ndarray) or not isinstance(y, float | np.ndarray)


def library(*entries: Entry) -> Any:
    """jax.numpy if one of these is JAX's, and otherwise NumPy."""
    return jnp if any(isinstance(x, Array) for x in entries) else np


def is_zero(x: Entry) -> bool:
    return is_known(x) and x == 0


def add(x: Entry, y: Entry) -> Entry:
    if is_zero(x) or is_zero(y):
        return y if is_zero(x) else x
    return lax.add(x, y) if _is_traced(x, y) else x + y


def negate(x: Entry) -> Entry:
    return lax.neg(x) if _is_traced(x) else -x


def subtract(x: Entry, y: Entry) -> Entry:
    if is_known(x) or is_known(y):
        return add(x, negate(y))
    return lax.sub(x, y) if _is_traced(x, y) else x - y


def multiply(x: Entry, y: Entry) -> Entry:
    if is_known(y):
        x, y = y, x
    if is_known(y):
        return x * y
    if is_known(x) and x in (0, 1):
        return y if x else 0.0
    return lax.mul(x, y) if _is_traced(x, y) else x * y


def absolute(x: Entry) -> Entry:
    return lax.abs(x) if _is_traced(x) else abs(x)


def dot(xs: Iterable[Entry], ys: Iterable[Entry]) -> Entry:
    return reduce(add, map(multiply, xs, ys), 0.0)
