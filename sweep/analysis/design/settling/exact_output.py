"""The invariant equations of output feedback in rational arithmetic, for plants on which float64 cannot rank them."""

from typing import NamedTuple

import numpy as np
from flint import fmpq, fmpq_mat, fmpq_poly

from sweep_kernels.design.output.invariants import expand_minors
from sweep_kernels.design.status import Reason
from sweep_kernels.loops.system import System
from sweep_kernels.tolerances import CLEAR, CONJUGATE

from ...exact.rational import fraction, fractions, identity
from .exact_poles import rounded
from .fixed_modes import explicit_pair, floats

_ROOT_BITS = 256


class ExactGains(NamedTuple):
    reason: Reason
    """Why there is no gain, if none of these passes its check."""
    gains: list[np.ndarray]
    all_found: bool


def _from_roots(poles: np.ndarray) -> fmpq_poly:
    polynomial = fmpq_poly([1])
    for z in poles.tolist():
        x, y = fraction(z.real), fraction(z.imag)
        if abs(z.imag) <= CONJUGATE * abs(z):
            polynomial *= fmpq_poly([-x, 1])
        elif z.imag > 0:
            polynomial *= fmpq_poly([x * x + y * y, -2 * x, 1])
    return polynomial


def _equations(plant: System, poles: np.ndarray) -> tuple[fmpq_mat, fmpq_mat]:
    """M and r of M w(K) = r, with a row for each coefficient of the loop's polynomial, relative to its size."""
    (A, B), C, n = explicit_pair(plant.A, plant.B, plant.E), fractions(plant.C), len(poles)
    markov, block = list[fmpq_mat](), B
    for _ in range(n):
        markov, block = [*markov, C * block], A * block

    def series(i: int, j: int) -> fmpq_poly:
        """Of an entry of the transposed transfer matrix, negated, in powers of 1 / s."""
        return fmpq_poly([0, *(-X[j, i] for X in markov)])

    a = A.charpoly()
    minors = expand_minors(series, B.ncols(), C.nrows(), lambda x, y: (x * y).truncate(n + 1), fmpq_poly([1]))
    columns = [fmpq_poly(a.coeffs()[::-1]) * minor for minor in minors]
    sizes, change = _from_roots(-np.where(poles == 0, abs(poles).max() or 1, abs(poles))), _from_roots(poles) - a
    return (
        fmpq_mat([[column[k] / sizes[n - k] for column in columns] for k in range(1, n + 1)]),
        fmpq_mat([[change[n - k] / sizes[n - k]] for k in range(1, n + 1)]),
    )


def _least_squares(M: fmpq_mat, r: fmpq_mat) -> tuple[list[fmpq], list[list[fmpq]]]:
    """A w that brings M w nearest to r, and a basis of the null space of M."""
    count, gram, right = M.ncols(), M.transpose() * M, M.transpose() * r
    table, rank = fmpq_mat([x + y for x, y in zip(gram.tolist(), right.tolist())]).rref()
    rows = {next(j for j, x in enumerate(row) if x): row for row in table.tolist()[:rank]}
    free = [k for k in range(count) if k not in rows]
    null = [[-rows[j][k] if j in rows else fmpq(int(j == k)) for j in range(count)] for k in free]
    return [rows[j][-1] if j in rows else fmpq(0) for j in range(count)], null


def _steps_to_quadric(w: list[fmpq], v: list[fmpq]) -> list[fmpq] | Reason:
    """Each real t at which the last entry of w + t v is the determinant of the others, or why there is none."""
    a, c = v[0] * v[3] - v[1] * v[2], w[0] * w[3] - w[1] * w[2] - w[4]
    b = v[0] * w[3] + w[0] * v[3] - v[1] * w[2] - w[1] * v[2] - v[4]
    if not a and not b:
        missed = abs(c) > fraction(CLEAR) * (abs(w[0] * w[3]) + abs(w[1] * w[2]) + abs(w[4]))
        return Reason.unreachable if missed else [fmpq(0)]
    if not a:
        return [-c / b]
    if (discriminant := b * b - 4 * a * c) < 0:
        return Reason.complex_gains
    root = fmpq((discriminant.p * discriminant.q * 4**_ROOT_BITS).isqrt(), discriminant.q * 2**_ROOT_BITS)
    q = -(b + (root if b > 0 else -root)) / 2
    return [q / a, c / q] if discriminant else [q / a]


def _gain(w: list[fmpq], plant: System) -> np.ndarray:
    m, p = plant.B.shape[1], len(plant.C)
    K = fmpq_mat(p, m, w[: m * p]).transpose()
    try:
        return floats(K if plant.D is None else (identity(m) + K * fractions(plant.D)).solve(K))
    except ZeroDivisionError:
        return np.full((m, p), np.nan)


def exact_gains(plant: System, poles: np.ndarray) -> ExactGains:
    """For a finite plant in NumPy. Gains are found for one input, one output, or two of each."""
    M, r = _equations(plant, poles)
    w, null = _least_squares(M, r)
    if max(abs(rounded(x)) for x in (M * fmpq_mat(len(w), 1, w) - r).entries()) > CLEAR:
        return ExactGains(Reason.unreachable, [], True)
    m, p = plant.B.shape[1], len(plant.C)
    if min(m, p) == 1:
        return ExactGains(Reason.unclear_equations, [_gain(w, plant)], not null)
    if (m, p) != (2, 2) or len(null) > 1:
        return ExactGains(Reason.unclear_equations, [], False)
    v = null[0] if null else [fmpq(0)] * len(w)
    if isinstance(steps := _steps_to_quadric(w, v), Reason):
        return ExactGains(steps, [], True)
    gains = [_gain([x + t * y for x, y in zip(w, v)], plant) for t in steps]
    return ExactGains(Reason.unclear_equations, gains, len(steps) == 2 or not null)
