"""Kernels whose loops would be slow in NumPy, and the calls of LAPACK that stand in for them on the host."""

import numpy as np
import scipy

from .structure import Rule


def _gramians(A: np.ndarray) -> np.ndarray:
    """By Bartels and Stewart's method. One Schur form serves both."""
    lapack, n = scipy.linalg.lapack, A.shape[-1]
    stack, right = A.reshape(-1, n, n), -np.eye(n)
    bases, solutions = np.zeros((len(stack), 1, n, n)), np.full((len(stack), 2, n, n), np.nan)
    for i in np.flatnonzero(np.isfinite(stack).all((1, 2))):
        T, _, _, _, bases[i], _, _ = lapack.dgees(lambda *_: None, stack[i])
        for j, transposed in enumerate([("T", "N"), ("N", "T")]):
            X, scale, _ = lapack.dtrsyl(T, T, right, *transposed)
            solutions[i, j] = X / scale
    return (bases @ solutions @ bases.mT).reshape(*A.shape[:-2], 2, n, n)


STAND_INS: dict[str, Rule] = {
    "eigenvalues": lambda A: np.linalg.eigvals(A).astype(complex),
    "inverse": np.linalg.inv,
    "gramians": _gramians,
}
