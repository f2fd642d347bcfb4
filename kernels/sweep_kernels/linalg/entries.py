"""Arithmetic on single matrix entries, each a Python float or a traced scalar. Known zeros and ones cost nothing."""

from collections.abc import Iterable
from functools import reduce
from typing import Any

from jax import lax

Entry = Any


def is_known(x: Entry) -> bool:
    return isinstance(x, float)


def is_zero(x: Entry) -> bool:
    return is_known(x) and x == 0


def add(x: Entry, y: Entry) -> Entry:
    if is_known(x) and is_known(y):
        return x + y
    return y if is_zero(x) else x if is_zero(y) else lax.add(x, y)


def negate(x: Entry) -> Entry:
    return -x if is_known(x) else lax.neg(x)


def subtract(x: Entry, y: Entry) -> Entry:
    return add(x, negate(y)) if is_known(x) or is_known(y) else lax.sub(x, y)


def multiply(x: Entry, y: Entry) -> Entry:
    if is_known(y):
        x, y = y, x
    if is_known(y):
        return x * y
    if is_known(x) and x in (0, 1):
        return y if x else 0.0
    return lax.mul(x, y)


def absolute(x: Entry) -> Entry:
    return abs(x) if is_known(x) else lax.abs(x)


def dot(xs: Iterable[Entry], ys: Iterable[Entry]) -> Entry:
    return reduce(add, map(multiply, xs, ys), 0.0)
