"""How far the poles of a loop are from the wanted ones, from its exact characteristic polynomial.

The measure is that of `check_poles`, without the allowance for rounding that makes it refuse good gains.
"""

import functools
import math
from collections.abc import Sequence
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy
from flint import fmpq, fmpq_poly

from sweep_kernels.design.check import Probes, border_distances, probes
from sweep_kernels.loops.interconnection import Interconnection
from sweep_kernels.tolerances import EPS, SAME_POLE

from ...exact.rational import fraction, pencil, solved

MOST_STATES = 64
"""Of a design that is settled exactly. One of this size takes up to a few seconds."""
_ISOLATED = 1e-3
"""First order is right to this share if the poles are off by no more than this share of the gaps between them."""


class Target(NamedTuple):
    """Wanted poles, in a unit of time that is a power of two and makes the largest about 1."""

    unit: float
    scale: float
    """What errors are relative to, in that unit."""
    poles: np.ndarray
    probes: Probes
    at: list[tuple[fmpq, fmpq]]
    """The real and imaginary part of each probe, in the plant's unit of time."""
    values: np.ndarray
    """Of the wanted polynomial at the probes."""
    to_axis: np.ndarray
    to_circle: np.ndarray


def target(poles: np.ndarray, same: np.ndarray | float, discrete: bool | None, scale: float) -> Target:
    """Poles within `same` of each other are one repeated pole. Errors are relative to `scale`."""
    return _target(tuple(poles.tolist()), tuple(np.broadcast_to(same, poles.shape).tolist()), discrete, scale)


@functools.lru_cache(maxsize=16)
def _target(given: tuple[complex, ...], radii: tuple[float, ...], discrete: bool | None, scale: float) -> Target:
    unit = math.ldexp(1, math.frexp(scale)[1] - 1)
    to_axis, to_circle = border_distances(np.array(given, complex), np.array(radii), discrete, np)
    poles = np.array(given, complex) / unit
    found = probes(poles, SAME_POLE * abs(poles) + np.array(radii) / unit, np)
    at = [(fraction(z.real * unit), fraction(z.imag * unit)) for z in found.points.tolist()]
    values = (found.points[:, None] - poles).prod(1)
    return Target(unit, scale / unit, poles, found, at, values, to_axis / unit, to_circle / unit)


def rounded(x: fmpq) -> float:
    """The nearest float, or an infinite one."""
    try:
        return int(x.p) / int(x.q)
    except OverflowError:
        return math.inf if x > 0 else -math.inf


def roots(polynomial: fmpq_poly) -> np.ndarray:
    """Each root as often as it occurs, right to the last digit or so."""
    distinct: Any = polynomial.complex_roots()
    return np.array([complex(z) for z, count in distinct for _ in range(count)], complex)


def loop_polynomials(connections: Interconnection) -> list[fmpq_poly | None]:
    """The characteristic polynomial of each loop along the leading axis, or None if it is ill posed."""
    loops = (solved(*pencil(jax.tree.map(itemgetter(i), connections))) for i in range(len(connections.plant.A)))
    return [None if loop is None else loop.charpoly() for loop in loops]


def _value(polynomial: fmpq_poly, x: fmpq, y: fmpq) -> complex:
    """At x + jy."""
    if not y:
        return rounded(polynomial(x))
    rest = polynomial % fmpq_poly([x * x + y * y, -2 * x, 1])
    return complex(rounded(rest(x)), rounded(rest[1] * y))


def _matched_distance(found: np.ndarray, wanted: np.ndarray) -> float:
    """The least d such that each wanted pole has a root of its own within d."""
    distances = abs(wanted[:, None] - found)
    candidates = np.unique(distances[distances >= distances.min(1).max()])
    return next(
        d
        for d in candidates
        if (
            scipy.sparse.csgraph.maximum_bipartite_matching(scipy.sparse.csr_array(distances <= d), "column") >= 0
        ).all()
    )


def _error_by_roots(polynomial: fmpq_poly, wanted: Target, distances: np.ndarray) -> tuple[float, bool]:
    """The error, and whether as many poles are stable as were wanted so. Repeated poles keep their `distances`."""
    found, simple = roots(polynomial) / wanted.unit, wanted.probes.multiplicity == 1
    apart = _matched_distance(found, wanted.poles[simple]) + 2 * EPS * wanted.scale if simple.any() else 0
    left, inside = found.real < -EPS * abs(found), abs(found) * wanted.unit < 1 - EPS
    stays = left.sum() >= np.isfinite(wanted.to_axis).sum() and inside.sum() >= np.isfinite(wanted.to_circle).sum()
    return distances[~simple].max(initial=apart) / wanted.scale, bool(stays)


def _first_order(
    values: np.ndarray, blur: Any, wanted: Target, tolerance: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For loops whose polynomials are within `blur` of these values at the probes.

    Each pole's distance, each loop's error, and which loops surely pass.
    """
    n, (_, multiplicity, others, gaps) = len(wanted.poles), wanted.probes
    sizes = np.where(wanted.poles == 0, wanted.scale, abs(wanted.poles))
    with np.errstate(all="ignore"):
        change = (abs(values - wanted.values) + blur + n * EPS * abs(wanted.values)) / others
        distances = change / sizes ** (multiplicity - 1)
        crowding = (distances[:, None] / gaps).sum(2).max(1)
        clear = (2 * change ** (1 / multiplicity) < np.minimum(wanted.to_axis, wanted.to_circle)).all(1)
        isolated = crowding < _ISOLATED
        errors = distances.max(1) * (1 + np.where(isolated, 2 * crowding, 0) + 4 * n * EPS) / wanted.scale
    return distances, np.where(np.isnan(errors), np.inf, errors), isolated & clear & (errors <= tolerance)


def _within_reach(distances: np.ndarray, wanted: Target, tolerance: float) -> np.ndarray:
    """Which loops could have these first-order distances if no pole were off by more than the tolerance."""
    reach = tolerance * wanted.scale
    return np.all(distances <= reach * (1 + reach / wanted.probes.gaps).prod(1), axis=1)


def error_bounds(close: np.ndarray, wanted: Target, tolerance: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Bounds on the errors of loops with these `close_polynomials`, which surely pass, and which are still in doubt.

    What they differ by from a fixed polynomial with about the wanted roots is small, and float64 can evaluate it.
    """
    n = len(wanted.poles)
    if np.isnan(close).all():
        return np.full(len(close), np.inf), np.zeros(len(close), bool), np.ones(len(close), bool)
    fixed = np.poly(wanted.poles).real
    exact = fmpq_poly([fraction(c) for c in fixed[::-1]])
    base = np.array([_value(exact, fraction(z.real), fraction(z.imag)) for z in wanted.probes.points])
    with np.errstate(all="ignore"):
        high, low, error = np.moveaxis(np.ldexp(close, -int(math.log2(wanted.unit)) * np.arange(1, n + 1)), 1, 0)
        rest, powers = (high - fixed[1:] + low)[:, None], np.vander(wanted.probes.points, n)
        error = (error + EPS * abs(low))[:, None] + 4 * n * EPS * abs(rest)
        values, blur = base + (rest * powers).sum(2), EPS * abs(base) + (error * abs(powers)).sum(2)
    _, errors, passed = _first_order(values, blur, wanted, tolerance)
    least = _first_order(values, -blur - 2 * n * EPS * abs(wanted.values), wanted, tolerance)[0]
    return errors, passed, ~passed & _within_reach(np.where(np.isfinite(least), least, 0), wanted, tolerance)


def pole_errors(polynomials: Sequence[fmpq_poly], wanted: Target, tolerance: float) -> tuple[np.ndarray, np.ndarray]:
    """The errors of loops with these monic polynomials, and which of them pass.

    A loop passes if its error is within the tolerance and no stable pole has crossed the border. Far above the
    tolerance the error is right only to first order.
    """
    divisor = fraction(wanted.unit) ** len(wanted.poles)
    values = [[_value(q, x, y) for x, y in wanted.at] for q in (p / divisor for p in polynomials)]
    distances, errors, passed = _first_order(np.array(values, complex), 0.0, wanted, tolerance)
    for i in np.flatnonzero(_within_reach(distances, wanted, tolerance) & ~passed).tolist():
        errors[i], stays = _error_by_roots(polynomials[i], wanted, distances[i])
        passed[i] = stays and errors[i] <= tolerance
    return errors, passed
