"""The test by squaring on the host, where BLAS does the products and each matrix leaves as soon as it is decided."""

import numpy as np

from sweep_kernels.stability.squaring import (
    FIRST_SQUARINGS,
    LAST_SQUARING,
    UNDERFLOW,
    WIDEST_SCALING,
    Frame,
    Power,
    cayley,
    size_of,
)
from sweep_kernels.stability.verdict import Verdict
from sweep_kernels.tolerances import EPS

from ...runtime.guard import spread_rows
from .second_pass import balancing_scales, inverses, real_eigenvectors

MODAL_COMPANY = 8
"""Fewer matrices than this do not repay finding the modes of one of them."""
_TYPICAL = 9
"""So many matrices of a stack stand for it."""
_LAPACK_STATES = 14
_USUAL_PACE = 0.1
_POOR_FRAME = 16
"""A common frame is not used if it leaves a norm this many times that of the balanced matrix."""


def _typical(A: np.ndarray) -> np.ndarray:
    some = A[spread_rows(len(A), _TYPICAL)]
    return some[np.isfinite(some).all((1, 2))]


def _scales(A: np.ndarray) -> np.ndarray:
    return balancing_scales(A).clip(1 / WIDEST_SCALING, WIDEST_SCALING)


def _rescaled(A: np.ndarray, scales: np.ndarray) -> np.ndarray:
    return A * (scales[..., None, :] / scales[..., None])


def _paces(A: np.ndarray) -> np.ndarray:
    paces = np.exp(np.linalg.slogdet(A).logabsdet / A.shape[-1] - np.log(size_of(A)))
    return np.where((paces > 0) & (paces <= 1), paces, _USUAL_PACE)


def _own_frames(A: np.ndarray) -> Frame:
    scales = np.array(list(map(_scales, np.nan_to_num(A))))
    return Frame(scales, _paces(_rescaled(A, scales)))


def frame_for(A: np.ndarray) -> Frame | None:
    """One for the whole stack; or None if its matrices differ so much in their units that each needs its own."""
    if not len(some := _typical(A)):
        return Frame(np.ones(A.shape[-1]), _USUAL_PACE)
    scales = _scales(np.sort(abs(some), axis=0)[len(some) // 2])
    with np.errstate(all="ignore"):
        alike, apart = _rescaled(some, scales), _rescaled(some, np.array(list(map(_scales, some))))
        if np.median(size_of(alike) / size_of(apart)) > _POOR_FRAME:
            return None
        return Frame(scales, float(np.median(_paces(alike))))


def _quick_inverses(A: np.ndarray) -> np.ndarray:
    """As `unpivoted_inverse`, with the stack on the last axis. For small matrices that beats a call of LAPACK each."""
    if A.shape[-1] > _LAPACK_STATES or len(A) < _LAPACK_STATES:
        return inverses(A)
    X = np.moveaxis(A, 0, -1).copy(order="C")
    update = np.empty_like(X)
    for k in range(len(X)):
        column, row = X[:, k].copy(), X[k] / X[k, k]
        row[k], column[k], X[:, k] = 1 / X[k, k], 0, 0
        X -= np.multiply(column[:, None], row, out=update)
        X[k] = row
    return np.ascontiguousarray(np.moveaxis(X, -1, 0))


def _decided(power: Power) -> np.ndarray:
    codes, rows = np.full(len(power.X), Verdict.undecided, np.int8), np.arange(len(power.X))
    for count in range(2, LAST_SQUARING + 1, 2):
        power = power.squared().squared()
        if count < FIRST_SQUARINGS:
            continue
        proved, refuted = power.decide()
        codes[rows[proved]], codes[rows[refuted]] = Verdict.stable.value, Verdict.unstable.value
        if not (going := np.flatnonzero(~proved & ~refuted & power.is_meaningful)).size:
            break
        if len(going) < len(rows):
            power, rows = Power(*(x[going] for x in power)), rows[going]
    return codes


def squaring_verdicts(A: np.ndarray, error: np.ndarray | None, frame: Frame | None) -> np.ndarray:
    """For all matrices within `error` of these, entry by entry. None stands for the rounding of each entry."""
    scales, pace = frame or _own_frames(A)
    A = _rescaled(A, scales)
    size = size_of(A)
    uncertainty = (EPS * size if error is None else size_of(_rescaled(error, scales))) + UNDERFLOW
    return _decided(cayley(A, uncertainty, pace * size, _quick_inverses))


def modal_verdicts(A: np.ndarray, error: np.ndarray | None) -> np.ndarray:
    """The same in the modes of a typical matrix, where the powers of those like it no longer grow before they decay."""
    n, undecided = A.shape[-1], np.full(len(A), Verdict.undecided, np.int8)
    if not len(some := _typical(A)):
        return undecided
    X = real_eigenvectors(some[[len(some) // 2]])[1][0]
    Y = inverses(X[None])[0]
    if (frame := frame_for(Y @ some @ X)) is None:
        return undecided
    d = frame.scales
    X, Y, noise = X * d, Y / d[:, None], (n + 2) * EPS
    # Y A X is (I + defect) times a matrix that is similar to A.
    defect = size_of(Y @ X - np.eye(n)) + noise * size_of(abs(Y) @ abs(X))
    if not defect < 0.5:
        return undecided
    modal, terms = Y @ A @ X, (2 * noise + EPS * (error is None)) * abs(A) + (0 if error is None else error)
    size, rounding = (
        size_of(modal),
        size_of(abs(Y) @ terms @ abs(X)) * (1 + 2 * noise) + UNDERFLOW * size_of(X) * size_of(Y),
    )
    uncertainty = (rounding + 2 * defect * (size + rounding)) * (1 + 4 * EPS)
    return _decided(cayley(modal, uncertainty, frame.pace * size, inverses))
