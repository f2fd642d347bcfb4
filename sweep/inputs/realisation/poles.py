"""The poles of several denominators, gathered where rounding of the coefficients cannot tell them apart."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy
from flint import fmpq_poly

from .blocks import rounded

EPS = float(np.finfo(float).eps)


class Denominator(NamedTuple):
    coefficients: np.ndarray
    """Of the monic polynomial, the highest power first."""
    roots: np.ndarray
    """The smallest first, each as often as it is repeated."""


class Tolerance(NamedTuple):
    """How wrong the coefficients may be."""

    relative: float
    zeros: bool
    """Whether one may be rounding error through and through, as where a computation has missed a pole at zero."""


class Pole(NamedTuple):
    value: complex
    counts: np.ndarray
    """Its multiplicity in each denominator."""
    size: float
    """Its modulus; or, if it is zero but for rounding, that of the next pole."""
    drift: float
    """How far a change of the coefficients within the tolerance can move it."""
    spread: float
    """How far that change can scatter its copies, which is further if it is repeated."""


def solve(denominator: fmpq_poly) -> Denominator:
    """Roots of the exact polynomial, good to the last bit however ill-conditioned they are."""
    monic = denominator / denominator.leading_coefficient()
    found: Any = monic.complex_roots()  # python-flint's annotation leaves out the multiplicities.
    roots = [
        complex(*(0.0 if part.contains(0) else float(part) for part in (root.real, root.imag)))
        for root, count in found
        for _ in range(count)
    ]
    return Denominator(rounded(reversed(monic.coeffs())), np.array(sorted(roots, key=abs), complex))


def margin(pole: complex, discrete: bool) -> float:
    """Positive if the pole is stable. The modulus of a rounded root on the unit circle may fall just short of 1."""
    return 1 - EPS - abs(pole) if discrete else -pole.real


def gather(denominators: Sequence[Denominator], tolerance: Tolerance, discrete: bool) -> list[Pole]:
    """The poles that are distinct beyond the tolerance. Conjugates are both listed."""
    roots = np.concatenate([denominator.roots for denominator in denominators])
    owners = np.repeat(range(len(denominators)), [len(denominator.roots) for denominator in denominators])
    sizes = np.concatenate([_sizes(denominator.roots, tolerance) for denominator in denominators])
    terms = [np.polyval(abs(denominators[k].coefficients), size) for k, size in zip(owners, sizes)]
    slack = tolerance.relative * np.array(terms)
    reach = np.array([_reach(denominators[k].roots - root, change) for k, root, change in zip(owners, roots, slack)])
    reach = np.where(sizes > abs(roots), np.maximum(reach, 2 * abs(roots)), reach)
    count, labels = scipy.sparse.csgraph.connected_components(
        abs(roots[:, None] - roots) <= reach[:, None] + reach, directed=False
    )
    poles = []
    for members in (labels == label for label in range(count)):
        surest = np.flatnonzero(members)[reach[members].argmin()]
        own = owners == owners[surest]
        # Rounding scatters the copies of a repeated root, but hardly moves their mean.
        copies = roots[members & own]
        value = complex(copies[0] + (copies - copies[0]).mean())
        if roots[members].imag.min() <= 0 <= roots[members].imag.max():
            value = complex(value.real)
        if min(margin(root, discrete) for root in roots[members]) <= 0:
            value = _not_stable(value, discrete)
        size = sizes[members].max()
        steepness = abs(value - roots[own & ~members]).prod() * size ** (len(copies) - 1)
        drift = slack[surest] / steepness if steepness else 0.0
        if size > 2 * abs(roots[members]).max():
            drift = max(drift, abs(value))
        counts = np.bincount(owners[members], minlength=len(denominators))
        poles.append(Pole(value, counts, size, drift, reach[members].max()))
    return poles


def _sizes(roots: np.ndarray, tolerance: Tolerance) -> np.ndarray:
    """The moduli, where roots that are zero but for rounding take that of the next."""
    sizes = abs(roots)
    for count in reversed(range(1, len(roots) if tolerance.zeros else 0)):
        if sizes[count] and (abs(np.poly(roots[:count] / sizes[-1])[1:]) <= tolerance.relative).all():
            return np.maximum(sizes, sizes[count])
    return sizes


def _reach(offsets: np.ndarray, change: float) -> float:
    """How far from a root some term of the polynomial's Taylor series grows to this change of its value."""
    terms = abs(np.poly(offsets))[-2::-1]
    return min((change / term) ** (1 / power) for power, term in enumerate(terms, 1) if term)


def _not_stable(pole: complex, discrete: bool) -> complex:
    """The pole, or the nearest point that is surely not stable. Gathering must not hide an instability."""
    if not discrete:
        return complex(max(pole.real, 0), pole.imag)
    if not pole.imag:
        return complex(math.copysign(max(abs(pole), 1), pole.real))
    return pole * max((1 + 2 * EPS) / abs(pole), 1)
