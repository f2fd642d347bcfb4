"""Verdicts from LAPACK, for what the fast test leaves undecided. Each is proved by a check that carries the rounding.

A matrix comes with a bound on the error of each entry, and the verdict holds for all matrices within that bound.
"""

import warnings
from collections.abc import Iterator

import numpy as np
import scipy

from sweep_kernels.stability.region import Region
from sweep_kernels.stability.squaring import UNDERFLOW
from sweep_kernels.stability.verdict import Verdict
from sweep_kernels.tolerances import EPS, TINY
from sweep_kernels.tracing.deadline import check_time

_LYAPUNOV_STATES = 10
"""For a smaller matrix, exact arithmetic is no slower than a Lyapunov equation."""
_WIDEST_SCALING = 2.0**500


def balancing_scales(A: np.ndarray) -> np.ndarray:
    return scipy.linalg.lapack.dgebal(A, scale=1, permute=0)[3]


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


def inverses(A: np.ndarray) -> np.ndarray:
    """Of a stack; NaN where LAPACK finds a matrix singular."""
    try:
        return np.linalg.inv(A)
    except np.linalg.LinAlgError:
        return np.nan * A if len(A) == 1 else np.concatenate(list(map(inverses, np.array_split(A, 2))))


def _real_form(vectors: np.ndarray, modes: np.ndarray) -> np.ndarray:
    return np.where(modes.imag[:, None] < 0, vectors.imag, vectors.real)


def real_eigenvectors(A: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The eigenvalues, X, and X times their real block form; NaN where LAPACK fails.

    A conjugate pair stands side by side, and has the real and the imaginary part of a vector as its columns.
    """
    try:
        modes, vectors = np.linalg.eig(A)
        return modes, _real_form(vectors, modes), _real_form(vectors * modes[:, None], modes)
    except np.linalg.LinAlgError:
        if len(A) == 1:
            return np.nan * A[:, 0], np.nan * A, np.nan * A
    modes, X, images = map(np.concatenate, zip(*map(real_eigenvectors, np.array_split(A, 2))))
    return modes, X, images


def _discs(A: np.ndarray, error: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The centres and radii of Gershgorin's discs of inv(X) A X. The radii are NaN unless X is proved regular."""
    n, (modes, X, images) = A.shape[-1], real_eigenvectors(A)
    Y, noise = inverses(X), 2 * (n + 4) * EPS
    size_X, size_Y, ones = abs(X), abs(Y), np.ones((n, 1))
    # Only sums along rows are needed, so each bound is a product with a vector.
    lengths = size_X @ ones
    residual = abs(A @ X - images) @ ones + n * TINY
    residual += (error + noise * abs(A)) @ lengths + noise * (size_X @ abs(modes)[..., None])
    defect = abs(Y @ X - np.eye(n)) @ ones + noise * (size_Y @ lengths)
    first = size_Y @ residual
    sums = (first + 2 * defect * first.max(1, keepdims=True))[..., 0] * (1 + 4 * noise) + TINY
    # Making each pair's block diagonal mixes its two rows, and doubles what its columns add to any row.
    partners = np.arange(n) + np.sign(np.nan_to_num(modes.imag)).astype(int)
    return modes, np.where(defect.max(1) < 0.5, sums + np.take_along_axis(sums, partners, 1), np.nan)


def _disc_verdicts(A: np.ndarray, error: np.ndarray, region: Region) -> np.ndarray:
    """Stable if every disc is inside the region. Unstable if some discs outside it touch none but each other."""
    centres, radii = _discs(A, error)
    radii = radii + 4 * EPS * (abs(centres) / region.edge.imag + region.decay + bool(region.dt) * region.circle)
    excess = region.excess(centres)
    codes = np.where((excess < -radii).all(-1), Verdict.stable, Verdict.undecided)
    rows = np.flatnonzero((excess > radii).any(-1))
    centres, radii, outside = centres[rows], radii[rows], (excess > radii)[rows]
    # Each gap is at least the larger of its two parts.
    gaps = np.maximum(*(abs(x[:, None] - x[..., None]) for x in (centres.real, centres.imag)))
    touching = ~(gaps > radii[:, None] + radii[..., None])
    while (linked := outside & (touching & ~outside[:, None]).any(-1)).any():
        outside &= ~linked
    codes[rows[outside.any(-1)]] = Verdict.unstable
    return codes


def _inertia_verdict(A: np.ndarray, error: float, *, discrete: bool) -> Verdict:
    """If x' P x falls along every motion, the loop is stable exactly if P is positive definite."""
    identity = np.eye(len(A))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            solve = scipy.linalg.solve_discrete_lyapunov if discrete else scipy.linalg.solve_continuous_lyapunov
            P = solve(A.T, identity if discrete else -identity)
        except (ValueError, scipy.linalg.LinAlgError):
            return Verdict.undecided
    P, size, noise = (P + P.T) / 2, np.linalg.norm(A) + error, 2 * len(A) * EPS
    change = A.T @ P @ A - P if discrete else A.T @ P + P @ A
    slack = noise * (1 + size**2) + 2 * error * size if discrete else 2 * (noise * size + error)
    size_P = np.linalg.norm(P) + UNDERFLOW
    if not np.linalg.norm(change + identity) + slack * size_P < 0.9:
        return Verdict.undecided
    least = np.linalg.eigvalsh(P)[0]
    if abs(least) <= 10 * noise * size_P:
        return Verdict.undecided
    return Verdict.stable if least > 0 else Verdict.unstable


def _inertia_verdicts(A: np.ndarray, error: np.ndarray, region: Region) -> Iterator[Verdict]:
    """One for each part of the region's border."""
    largest = max(abs(A).max(), error.max(), TINY)
    bound = largest * (np.linalg.norm(error / largest) + 4 * EPS * np.linalg.norm(A / largest) / region.edge.imag)
    if region.dt:
        yield _inertia_verdict(A / region.circle, bound / region.circle, discrete=True)
        return
    # Time is scaled, by a power of two, so that no norm overflows or underflows.
    unit = 2.0 ** -np.frexp(max(largest, region.decay))[1]
    shift = region.decay * np.eye(len(A))
    yield _inertia_verdict((A + shift) * unit, (bound + len(A) * EPS * region.decay) * unit, discrete=False)
    if region.damping:
        yield _inertia_verdict(np.kron(A * unit, region.turn), 2 * bound * unit, discrete=False)


def second_verdicts(A: np.ndarray, error: np.ndarray, region: Region) -> np.ndarray:
    """Verdict codes for a stack of matrices. Those that are not finite are left undecided."""
    codes = np.full(len(A), Verdict.undecided, np.int8)
    rows = np.flatnonzero(np.isfinite(A).all((1, 2)) & np.isfinite(error).all((1, 2)))
    if not len(rows):
        return codes
    with np.errstate(all="ignore"):
        d = np.array([balancing_scales(X) for X in A[rows]]).clip(1 / _WIDEST_SCALING, _WIDEST_SCALING)
        ratios = d[:, None] / d[..., None]
        A, error = A[rows] * ratios, (error[rows] + TINY) * ratios + TINY
        codes[rows] = _disc_verdicts(A, error, region)
        for i in np.flatnonzero(codes[rows] == Verdict.undecided) if A.shape[-1] >= _LYAPUNOV_STATES else ():
            check_time()
            found = set(_inertia_verdicts(A[i], error[i], region))
            codes[rows[i]] = Verdict.unstable if Verdict.unstable in found else max(found)
    return codes
