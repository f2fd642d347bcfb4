"""The careful verdict, on the host, for what the fast test leaves undecided.

A matrix is stable if its eigenvalues are inside the region by more than 10 n eps times its balanced norm. Where one
of them is so ill conditioned that rounding could have moved it further than that, this must also be confirmed: in
exact arithmetic for a small matrix, by a Lyapunov function for a large one.
"""

import warnings
from collections.abc import Callable
from fractions import Fraction
from typing import Any

import numpy as np
from scipy import linalg
from scipy.sparse.csgraph import connected_components

from sweep_kernels.stability.region import Region
from sweep_kernels.stability.verdict import Verdict
from sweep_kernels.tolerances import EPS, STABILITY_BAND

_EXACT_STATES = 16
_LEFT_HALF_PLANE = Region()
_exact = np.frompyfunc(Fraction, 1, 1)


def _balanced(A: np.ndarray) -> np.ndarray:
    return linalg.lapack.dgebal(A, scale=1, permute=0)[0]


def balancing_scales(A: np.ndarray) -> np.ndarray:
    return linalg.lapack.dgebal(A, scale=1, permute=0)[3]


def _norms(A: np.ndarray) -> np.ndarray:
    """Frobenius norms that neither overflow nor underflow."""
    largest = abs(A).max((-2, -1), keepdims=True, initial=np.finfo(float).tiny)
    return largest[..., 0, 0] * np.linalg.norm(A / largest, axis=(-2, -1))


def eigenvalues(A: np.ndarray) -> np.ndarray:
    """Of a stack of matrices; NaN for those that are not finite."""
    finite = np.isfinite(A).all((-2, -1))
    modes = np.full(A.shape[:-1], np.nan, complex)
    try:
        modes[finite] = np.linalg.eigvals(A[finite])
    except np.linalg.LinAlgError:
        if len(A) > 1:
            return np.concatenate([eigenvalues(half) for half in np.array_split(A, 2)])
    return modes


def _exact_polynomial(A: np.ndarray) -> list[Fraction]:
    """det(sI - A), by the recurrence of Faddeev and LeVerrier on whole numbers."""
    entries = [Fraction(x) for x in A.flat]
    denominator = max(x.denominator for x in entries)
    whole = np.array([int(x * denominator) for x in entries], object).reshape(A.shape)
    identity = np.eye(len(A), dtype=int).astype(object)
    coefficients, adjugate = [1], identity
    for k in range(1, len(A) + 1):
        product = whole @ adjugate
        coefficients.append(-np.trace(product) // k)
        adjugate = product + coefficients[-1] * identity
    return [Fraction(c, denominator**k) for k, c in enumerate(coefficients)]


def _exactly_hurwitz(A: np.ndarray) -> bool:
    """Routh's test in rational arithmetic."""
    coefficients = _exact_polynomial(A)
    upper, lower = coefficients[0::2], coefficients[1::2]
    while lower:
        if lower[0] <= 0:
            return False
        ratio = upper[0] / lower[0]
        upper, lower = lower, [x - ratio * y for x, y in zip(upper[1:], [*lower[1:], Fraction(0)])]
    return True


def _has_lyapunov_function(A: np.ndarray, circle: float | None) -> bool:
    identity = np.eye(len(A))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            P = (
                linalg.solve_discrete_lyapunov(A.T / circle, identity)
                if circle
                else linalg.solve_continuous_lyapunov(A.T, -identity)
            )
        except (ValueError, linalg.LinAlgError):
            return False
    P = (P + P.T) / 2
    size = 1 + _norms(A / circle) ** 2 if circle else 2 * _norms(A)
    change = A.T @ P @ A / circle**2 - P if circle else A.T @ P + P @ A
    noise = 2 * len(A) * EPS * _norms(P)
    return bool(_norms(change + identity) + noise * size < 1 and np.linalg.eigvalsh(P)[0] > noise)


def _confirmed(A: np.ndarray, region: Region) -> bool:
    n = len(A)
    if region.dt:
        return _exactly_in_circle(A, region.circle) if n <= _EXACT_STATES else _has_lyapunov_function(A, region.circle)

    def half_planes(number: Callable[[Any], Any], A: np.ndarray) -> list[np.ndarray]:
        shifted = A + number(region.decay * np.eye(n))
        return [shifted, np.kron(A, number(region.turn))] if region.damping else [shifted]

    if n * (1 + bool(region.damping)) <= _EXACT_STATES:
        return all(map(_exactly_hurwitz, half_planes(_exact, _exact(A))))
    return all(_triangular_stable(X) or _has_lyapunov_function(X, None) for X in half_planes(np.asarray, A))


def _triangular_stable(A: np.ndarray) -> bool:
    """Whether A is a cascade of small blocks that are each stable. Long cascades have no usable Lyapunov function."""
    count, labels = connected_components(A != 0, connection="strong")
    blocks = (A[np.ix_(labels == i, labels == i)] for i in range(count))
    return count > 1 and all(careful_verdict(block[None])[0] == Verdict.stable for block in blocks)


def _exactly_in_circle(A: np.ndarray, radius: float) -> bool:
    """The test of Schur and Cohn in rational arithmetic."""
    coefficients = [c / Fraction(radius) ** k for k, c in enumerate(_exact_polynomial(A))]
    while len(coefficients) > 1:
        reflection = coefficients[-1] / coefficients[0]
        if abs(reflection) >= 1:
            return False
        coefficients = [x - reflection * y for x, y in zip(coefficients[:-1], coefficients[:0:-1])]
    return True


def _conditions(A: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The eigenvalues and their condition numbers."""
    modes, vectors = np.linalg.eig(A)
    try:
        return modes, np.linalg.norm(np.linalg.inv(vectors), axis=-1)
    except np.linalg.LinAlgError:
        return modes, np.full(modes.shape, np.inf)


def careful_verdict(
    A: np.ndarray, region: Region = _LEFT_HALF_PLANE, sizes: np.ndarray | None = None, *, confirm: bool = True
) -> np.ndarray:
    """Verdict codes for a stack of matrices, perhaps formed from terms of larger `sizes`. None is undecided."""
    finite = np.isfinite(A).all((-2, -1))
    codes = np.where(finite, Verdict.unstable, Verdict.invalid).astype(np.int8)
    if not finite.any():
        return codes
    with np.errstate(all="ignore"):
        balanced = np.array([_balanced(X) for X in A[finite]])
        size = _norms(balanced)
        if sizes is not None:
            size = np.fmax(size, _norms(np.sqrt(sizes) * np.sqrt(sizes.mT))[finite])
        band = STABILITY_BAND * A.shape[-1] * size[:, None]
        inside = (region.excess(eigenvalues(balanced)) < -band).all(-1)
        if confirm and inside.any():
            modes, conditions = _conditions(balanced[inside])
            certain = (region.excess(modes) < -band[inside] * conditions).all(-1)
            doubtful = np.flatnonzero(inside)[~certain]
            inside[doubtful] = [_confirmed(X, region) for X in balanced[doubtful]]
    codes[np.flatnonzero(finite)[inside]] = Verdict.stable
    return codes
