"""Whether the roots of a polynomial with rational coefficients lie in a region. Nothing is rounded."""

import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import flint
from flint import arb, fmpq, fmpq_poly

from sweep_kernels.tracing.deadline import check_time

_SMALL_DEGREE = 8
"""Above it, Routh's table is first tried in ball arithmetic, since its exact entries grow very long."""
_PRECISIONS = (256, 2048, 16384)
_precision_lock = threading.RLock()


@contextmanager
def precision(bits: int) -> Iterator[None]:
    """FLINT has one precision for all threads."""
    with _precision_lock, flint.ctx.workprec(bits):
        yield


def _parts(p: fmpq_poly) -> tuple[fmpq_poly, fmpq_poly]:
    """The even terms and the odd terms."""
    mirrored = p(fmpq_poly([0, -1]))
    return (p + mirrored) / 2, (p - mirrored) / 2


def shifted(p: fmpq_poly, decay: fmpq) -> fmpq_poly:
    """Hurwitz exactly if the roots of p are left of -decay."""
    return p(fmpq_poly([-decay, 1]))


def unfolded(p: fmpq_poly, radius: fmpq) -> fmpq_poly:
    """Hurwitz exactly if the roots of p are inside the circle, by z = radius (1 + s) / (1 - s)."""
    in_reciprocal = p(fmpq_poly([-radius, 2 * radius])).coeffs()
    if in_reciprocal[0] == 0:
        # A root at -radius goes to infinity. One at 0 is on the border just as well.
        return fmpq_poly([0, 1])
    return fmpq_poly(in_reciprocal[::-1])(fmpq_poly([1, -1]))


def turned(coefficients: Sequence[Any], s: Any, damping: fmpq) -> Any:
    """Hurwitz exactly if the roots of p, with these coefficients from the lowest, have a damping ratio above this.

    With w = c + j damping of length 1, that holds for p(w s) p(conj(w) s). The irrational c is a factor of its odd
    terms and of no others, and scaling the odd terms moves no root across the axis. So c is left out.
    """
    c_squared, x, y = 1 - damping**2, fmpq(1), fmpq(0)
    real, imaginary = [0 * s, 0 * s], [0 * s, 0 * s]
    for power, coefficient in enumerate(coefficients):
        # w^power is x + j c y if the power is even, and c x + j y if it is odd.
        term = coefficient * s**power
        real[power % 2], imaginary[power % 2] = real[power % 2] + term * x, imaginary[power % 2] + term * y
        x, y = (
            (c_squared * x - damping * y, damping * x + y)
            if power % 2
            else (x - damping * y, damping * x + c_squared * y)
        )
    (a_even, a_odd), (b_even, b_odd) = real, imaginary
    return a_even**2 + b_odd**2 + c_squared * (a_odd**2 + b_even**2) + 2 * (a_even * a_odd + b_even * b_odd)


def has_mirrored_roots(p: fmpq_poly) -> bool:
    """Whether p(s) = p(-s) = 0 somewhere, as at any root on the axis. Then p is not Hurwitz."""
    even, odd = _parts(p)
    return bool(even.gcd(odd).degree() > 0)


def _routh(coefficients: Sequence[Any]) -> bool | None:
    """Whether all pivots are positive, for a monic polynomial. None if a ball leaves the sign of one open."""
    upper, lower = list(coefficients[0::2]), list(coefficients[1::2])
    while lower:
        check_time()
        if not lower[0] > 0:
            return False if lower[0] <= 0 else None
        ratio = upper[0] / lower[0]
        upper, lower = lower, [x - ratio * y for x, y in zip(upper[1:], [*lower[1:], 0])]
    return True


def is_hurwitz(p: fmpq_poly) -> bool:
    """Whether every root has a negative real part."""
    coefficients = (p / p.leading_coefficient()).coeffs()[::-1]
    if not all(c > 0 for c in coefficients):
        return False
    if p.degree() > _SMALL_DEGREE:
        for bits in _PRECISIONS:
            with precision(bits):
                if (answer := _routh([arb(c) for c in coefficients])) is not None:
                    return answer
            if has_mirrored_roots(p):
                return False
    return bool(_routh(coefficients))
