"""Targets and plants for block coefficient assignment, built from what users have."""

from typing import Any, Literal

import numpy as np
import scipy

from sweep_kernels.tolerances import CONJUGATE, RANK

from ..inputs.errors import InputError, at, quoted
from ..inputs.matrices import to_poles


def check_conjugate(poles: np.ndarray) -> None:
    """Raise unless each finite set of poles, along the last axis, is closed under conjugation."""
    slack = CONJUGATE * abs(poles[..., None])
    near = (abs(poles[..., None] - poles[..., None, :]) <= slack).sum(-1)
    mirrored = (abs(poles[..., None] - poles[..., None, :].conj()) <= slack).sum(-1)
    if (alone := (near > mirrored) & np.isfinite(poles).all(-1, keepdims=True)).any():
        pole = poles[alone][0]
        raise InputError(
            f"{pole:.12g} comes without its conjugate {pole.conjugate():.12g}, so no real gain has these poles."
        )


def _solve(matrix: np.ndarray, right: np.ndarray, what: str) -> np.ndarray:
    rows = abs(matrix).max(1, keepdims=True) + np.finfo(float).tiny
    scaled = matrix / rows
    rank = np.linalg.matrix_rank(scaled / (abs(scaled).max(0) + np.finfo(float).tiny), rtol=RANK)
    if rank < len(matrix):
        raise InputError(
            f"these {what} do not fix the coefficients: their matrix has rank {rank}, not {len(matrix)}. Choose others."
        )
    return np.linalg.solve(scaled, right / rows)


def _grouped(poles: np.ndarray, n: int, s: int) -> np.ndarray:
    """diag(d_1, ..., d_s), times (s I - R) if n is odd. Sorting first puts copies of a pole in different d's."""
    is_real = abs(poles.imag) <= CONJUGATE * abs(poles)
    real, pairs = sorted(poles[is_real].real), list(np.sort_complex(poles[~is_real & (poles.imag > 0)]))
    aside: list[Any] = []
    if n % 2:
        chosen = np.linspace(0, len(real) - 1, min(s, len(real))).round().astype(int)
        aside = [real.pop(i) for i in chosen[::-1]]
        aside += [[[z.real, z.imag], [-z.imag, z.real]] for z in (pairs.pop() for _ in range((s - len(aside)) // 2))]
    half = len(real) // 2
    quadratics = [np.poly([z, z.conjugate()]).real for z in pairs] + [np.poly(x) for x in zip(real[:half], real[half:])]
    polynomials = [np.ones(1)] * s
    for i, quadratic in enumerate(quadratics):
        polynomials[i % s] = np.convolve(polynomials[i % s], quadratic)
    terms = np.array(polynomials).T[:, :, None] * np.eye(s)
    if n % 2:
        terms = np.pad(terms, ((0, 1), (0, 0), (0, 0))) - np.pad(
            terms @ scipy.linalg.block_diag(*aside), ((1, 0), (0, 0), (0, 0))
        )
    return terms[1:]


def _chain(poles: np.ndarray, n: int, s: int) -> np.ndarray:
    coefficients = np.zeros((n, s, s))
    coefficients[:, -1, :] = np.poly(poles)[1:].real.reshape(s, n).T[:, ::-1]
    coefficients[-1] -= np.eye(s, k=1)
    return coefficients


def _from_solvents(solvents: np.ndarray) -> np.ndarray:
    n, s, _ = solvents.shape
    table = np.block([[np.linalg.matrix_power(L, i) for i in range(n + 1)] for L in solvents])
    return _solve(table[:, :-s], -table[:, -s:], "solvents").reshape(n, s, s)[::-1]


def _from_pairs(poles: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    s = vectors.shape[1]
    table = np.hstack([poles[:, None] ** i * vectors for i in range(len(poles) // s + 1)])
    coefficients = _solve(table[:, :-s], -table[:, -s:], "poles and vectors").reshape(-1, s, s)[::-1].transpose(0, 2, 1)
    return coefficients.real if abs(coefficients.imag).max() <= CONJUGATE * abs(coefficients).max() else coefficients


def _stack(name: str, source: Any, axes: int) -> np.ndarray:
    try:
        array = np.asarray(source)
        array = array.astype(np.result_type(array, float), casting="safe")
    except (TypeError, ValueError):
        array = np.zeros(0)
    if array.ndim != axes or array.size == 0 or array.dtype.kind not in "fc" or not np.isfinite(array).all():
        raise InputError(
            f"{name} must be a list of {'vectors' if axes == 2 else 'matrices'} of one size, with finite entries."
        )
    return array


def block_coefficients(
    poles: Any = None,
    *,
    block_size: int | None = None,
    vectors: Any = None,
    solvents: Any = None,
    form: Literal["grouped", "chain"] = "grouped",
    side: Literal["left", "right"] = "left",
) -> np.ndarray:
    """Coefficients G_1 ... G_n, as an (n, s, s) array, for `assign_blocks`. Give one of three things.

    `poles` and `block_size`: the "grouped" form is well conditioned; the "chain" form is not, but reaches some plants
    that fail the rank test. `poles` and `vectors`: each vector is the first block of its pole's eigenvector.
    `solvents`: matrices L with L^n + L^(n-1) G_1 + ... + G_n = 0, or with the factors swapped if `side` is "right".

    Args:
        poles: n s of them, real or in conjugate pairs.
        block_size: s.
        vectors: One of length s for each pole.
        solvents: (n, s, s).
        form: Of the coefficients that are made from poles alone.
        side: On which the powers of a solvent stand.

    Returns:
        The coefficients.

    Example:
        >>> import sweep
        >>> sweep.block_coefficients([-1, -2, -3, -4], block_size=2).tolist()
        [[[6.0, 0.0], [0.0, 4.0]], [[8.0, 0.0], [0.0, 3.0]]]
    """
    if form not in ("grouped", "chain") or side not in ("left", "right"):
        raise InputError(
            f'form is {quoted(form)} and side {quoted(side)}; they must be "grouped" or "chain", and "left" or "right".'
        )
    if (poles is None) == (solvents is None):
        raise InputError("give either poles or solvents.")
    if solvents is not None:
        solvents = _stack("solvents", solvents, 3)
        if solvents.shape[1] != solvents.shape[2]:
            raise InputError("solvents must be square.")
        return _from_solvents(solvents) if side == "left" else _from_solvents(solvents.swapaxes(1, 2)).swapaxes(1, 2)
    with at("poles"):
        poles = to_poles(poles)
    vectors = None if vectors is None else _stack("vectors", vectors, 2)
    s = block_size if vectors is None else vectors.shape[1]
    if not isinstance(s, int | np.integer) or s < 1 or len(poles) % s:
        raise InputError(f"give a block_size, or vectors of a length, that divides the number of poles, {len(poles)}.")
    if vectors is not None:
        if len(vectors) != len(poles):
            raise InputError(f"there are {len(vectors)} vectors for {len(poles)} poles.")
        return _from_pairs(poles, vectors)
    with at("poles"):
        check_conjugate(poles)
    return (_grouped if form == "grouped" else _chain)(poles, len(poles) // int(s), int(s))


def block_plant(A: Any, B: Any, C: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """State-space matrices for `assign_blocks`, from the coefficient lists of a higher-order equation.

    q^(n) + A_1 q^(n-1) + ... + A_n q = B_1 u^(n-1) + ... + B_n u, and y = C_1 q + C_2 q' + ... The first block of
    the state is q. Leading B's that are zero, and trailing C's, may be left out.

    Args:
        A: A_1 ... A_n, each s x s.
        B: The last of B_1 ... B_n.
        C: The first of C_1 ... C_n.

    Returns:
        The matrices A, B and C.

    Example:
        >>> import sweep
        >>> sweep.block_plant([[[3]], [[2]]], [[[1]]], [[[1]]])[0].tolist()
        [[0.0, 1.0], [-2.0, -3.0]]
    """
    A, B, C = _stack("A", A, 3), _stack("B", B, 3), _stack("C", C, 3)
    n, s, _ = A.shape
    if not (A.shape[2] == B.shape[1] == C.shape[2] == s and max(len(B), len(C)) <= n):
        raise InputError(
            f"A, B and C have shapes {A.shape}, {B.shape} and {C.shape}; "
            "they must be (n, s, s), (at most n, s, m) and (at most n, p, s)."
        )
    inputs: list[np.ndarray] = []
    for block in np.pad(B, ((n - len(B), 0), (0, 0), (0, 0))):
        inputs.append(block - sum(a @ g for a, g in zip(A, reversed(inputs))))
    dynamics = np.vstack([np.eye((n - 1) * s, n * s, k=s), -np.hstack(list(A[::-1]))])
    return dynamics, np.vstack(inputs), np.hstack(list(np.pad(C, ((0, n - len(C)), (0, 0), (0, 0)))))
