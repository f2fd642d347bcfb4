"""The numbers and formulas of a loop as fractions.

Three kinds of number have no single exact value, and each reading settles them in one way: a decimal such as 0.1,
which float64 cannot hold; a constant that was rounded before it got here; and the value of a function such as cos.
"""

import hashlib
import math
from collections.abc import Callable
from fractions import Fraction
from typing import Any

import numpy as np
from flint import arb, fmpq

from .rational import fraction
from .roots import precision

_TYPED_DIGITS = 12
"""A float that so few digits describe was typed, not computed."""
_SHORT_BITS = 32
"""Nor was one rounded that has so few binary digits."""
_ROUNDED_NUDGE = fmpq(1, 2**48)
"""Sixteen units in the last place."""
_FUNCTION_BITS = 256
_FUNCTION_NUDGE = fmpq(1, 2**128)
_PRECISIONS = (320, 1500, 6000)
_LONGEST_BITS = 40_000
"""A longer fraction is rounded like the value of a function, since each squaring would double its length."""
_FARTHEST_EXPONENT = 2**20
"""In binary orders from 1."""


class Undefined(Exception):
    """A formula has no real value here."""


class OutOfRange(Exception):
    """A value is too large or too small to be written as a fraction."""


_RATIONAL: dict[str, Callable[..., fmpq]] = {
    "add": lambda x, y: x + y,
    "mul": lambda x, y: x * y,
    "div": lambda x, y: x / y,
    "neg": lambda x: -x,
    "abs": abs,
    "provided": lambda x, _: x,
    "min": min,
    "max": max,
}
_FUNCTIONS: dict[str, Callable[..., arb]] = {"pow": pow, "integer_pow": pow}


def _value(ball: arb) -> fmpq:
    mantissa, exponent = ball.mid().man_exp()
    if abs(exponent) > _FARTHEST_EXPONENT:
        raise OutOfRange
    return mantissa * fmpq(2) ** int(exponent)


class Reading:
    """By default each float is its binary value. With `decimal`, one that was typed is the decimal that was.

    A `nudge` other than 0 moves every inexact value by more than its error, in a direction fixed by that number.
    Its negative moves them the opposite way.
    """

    def __init__(self, *, decimal: bool = False, nudge: int = 0) -> None:
        self._decimal, self._nudge, self._operations = decimal, nudge, 0
        self.met_decimal = self.met_inexact = False
        """Whether another reading could differ from this one."""

    def _typed(self, x: float) -> fmpq | None:
        text = f"{x:.{_TYPED_DIGITS}g}"
        if float(text) != x:
            return None
        binary, decimal = fraction(x), fmpq(*Fraction(text).as_integer_ratio())
        self.met_decimal |= binary != decimal
        return decimal if self._decimal else binary

    def _nudged(self, x: fmpq, step: fmpq, identity: object) -> fmpq:
        self.met_inexact = True
        if not self._nudge:
            return x
        digest = hashlib.blake2b(f"{identity} {abs(self._nudge)}".encode(), digest_size=4).digest()
        return x * (1 + step * fmpq(int.from_bytes(digest, signed=True), 2**31) * (1 if self._nudge > 0 else -1))

    def given(self, x: float) -> fmpq:
        """A number that the user gave, or a sample or gain."""
        if not np.isfinite(x):
            raise Undefined
        typed = self._typed(x)
        return fraction(x) if typed is None else typed

    def computed(self, x: float) -> fmpq:
        """A number that may be the rounded result of arithmetic."""
        value = self.given(x)
        if self._typed(x) is not None or (math.frexp(x)[0] * 2**_SHORT_BITS).is_integer():
            return value
        # Constants of one size move alike, so that terms which cancel still do.
        return self._nudged(value, _ROUNDED_NUDGE, abs(float(x)))

    def operate(self, op: str, *arguments: Any) -> fmpq:
        """An operation of a graph. The exponent of integer_pow is an int, and all else is fractions."""
        x, self._operations = arguments[0], self._operations + 1
        try:
            if op in _RATIONAL:
                result = _RATIONAL[op](*arguments)
                return result if result.height_bits() <= _LONGEST_BITS else self._function(lambda x: x, result)
            if op == "pow" and arguments[1].q == 1:
                return self.operate("integer_pow", x, int(arguments[1].p))
            if op == "integer_pow" and x.height_bits() * abs(arguments[1]) <= _LONGEST_BITS:
                return x ** arguments[1]
        except ZeroDivisionError:
            raise Undefined from None
        return self._function(_FUNCTIONS.get(op) or getattr(arb, op), *arguments)

    def _function(self, function: Callable[..., arb], *arguments: Any) -> fmpq:
        for bits in _PRECISIONS:
            with precision(bits):
                ball = function(*map(arb, arguments))
                if ball.is_finite() and ball.rel_accuracy_bits() >= _FUNCTION_BITS:
                    break
        if not ball.is_finite():
            raise Undefined
        return _value(ball) if ball.is_exact() else self._nudged(_value(ball), _FUNCTION_NUDGE, self._operations)


def entrywise(read: Callable[[Any], fmpq], X: Any) -> Any:
    """A matrix as an array of fractions. None is passed through."""
    return None if X is None else np.frompyfunc(read, 1, 1)(np.asarray(X))
