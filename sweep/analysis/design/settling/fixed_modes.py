"""The modes that no input can move, where the kernel's staircase leaves them in doubt.

A mode is fixed if it is so exactly, or up to the rounding of each entry.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from flint import fmpq, fmpq_mat, fmpq_poly, nmod_mat

from sweep_kernels.design.controllability import leak, split
from sweep_kernels.tolerances import ROUNDING, STABILITY_BAND
from sweep_kernels.tracing.precision import float64

from ....runtime.compiler import interpreted
from ...exact.rational import fraction, fractions
from ...exact.roots import is_hurwitz, shifted, unfolded
from .exact_poles import MOST_STATES, roots, rounded

WEAK_LINK = 1e-3
"""A link of the staircase below this share of A may be magnified rounding."""
_PRIME = 2**61 - 1
_MOST_REFINED = 32
"""States. A step of the refinement has a quarter of their square as unknowns."""
_STEPS = 3
BENIGN = 100.0
"""Inverting an E whose condition is worse than this makes errors that are no longer rounding."""


class Fixed(NamedTuple):
    modes: np.ndarray
    stable: bool
    blur: float = 0.0
    """The change of A by which they are fixed."""
    basis: Any = None
    """T of x = T z, where no input reaches the last states of z, one for each mode."""
    inverse: Any = None


def is_stable_polynomial(p: fmpq_poly, *, discrete: bool, margin: float = 0.0) -> bool:
    return is_hurwitz(unfolded(p, 1 - fraction(margin)) if discrete else shifted(p, fraction(margin)))


def explicit_pair(A: Any, B: Any, E: Any) -> tuple[fmpq_mat, fmpq_mat]:
    """inv(E) A and inv(E) B, exactly. Raises ZeroDivisionError if E is singular."""
    if E is None:
        return fractions(A), fractions(B)
    return fractions(E).solve(fractions(A)), fractions(E).solve(fractions(B))


def floats(X: fmpq_mat) -> np.ndarray:
    return np.array([rounded(x) for x in X.entries()]).reshape(X.nrows(), X.ncols())


def magnification(X: np.ndarray) -> float:
    """The factor by which inverting X magnifies relative errors in its entries, in the best units."""
    try:
        return float(
            abs(np.linalg.eigvals(floats(fractions(abs(floats(fractions(X).inv()))) * fractions(abs(X))))).max()
        )
    except (ZeroDivisionError, OverflowError, np.linalg.LinAlgError):
        return np.inf


def on_border(modes: np.ndarray, *, discrete: bool = False) -> np.ndarray:
    """For each row. The kernel calls a mode that it computes just there not stable, though it may be a hair inside."""
    return (abs(modes) == 1 if discrete else modes.real == 0).any(-1)


def _surely_controllable(A: fmpq_mat, B: fmpq_mat) -> bool:
    """A rank modulo a prime is never too high, and it is quick."""
    step, block = (nmod_mat(X.transpose().numer_denom()[0], _PRIME) for X in (A, B))
    entries: list[Any] = []
    for _ in range(A.nrows()):
        entries, block = entries + block.entries(), block * step
    return bool(nmod_mat(A.nrows() * B.ncols(), A.nrows(), entries, _PRIME).rank() == A.nrows())


def _fixed_polynomial(A: fmpq_mat, B: fmpq_mat) -> fmpq_poly:
    """The characteristic polynomial of A, over that of its part on the controllable subspace."""
    step, rows, rank = A.transpose(), B.transpose().tolist(), -1
    while (reduced := fmpq_mat(rows).rref())[1] > rank:
        rank = reduced[1]
        if not rank:
            return A.charpoly()
        basis = reduced[0].tolist()[:rank]
        images = (fmpq_mat(basis) * step).tolist()
        rows = basis + images
    pivots = [next(j for j, x in enumerate(row) if x != fmpq(0)) for row in basis]
    return A.charpoly() // fmpq_mat([[row[j] for j in pivots] for row in images]).charpoly()


def _refined(A: np.ndarray, B: np.ndarray, Q: np.ndarray, order: int) -> np.ndarray:
    """A step of Gauss-Newton towards an orthogonal Q whose columns from `order` on are out of the inputs' reach."""
    T, G, rest = Q.T @ A @ Q / (np.linalg.norm(A) or 1), Q.T @ B, len(A) - order
    sylvester = np.kron(np.eye(rest), T[:order, :order].T) - np.kron(T[order:, order:], np.eye(order))
    equations = np.vstack([sylvester, np.kron(np.eye(rest), G[:order].T)])
    turn = np.linalg.lstsq(equations, np.append(T[order:, :order], G[order:]))[0].reshape(rest, order)
    return np.linalg.qr(Q @ np.block([[np.eye(order), -turn.T], [turn, np.eye(rest)]]))[0]


def _candidates(A: np.ndarray, B: np.ndarray, Q: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    """Each order at which the staircase Q nearly breaks, from the lowest, with ever better bases."""
    T, G = Q.T @ A @ Q, Q.T @ B
    for order in range(len(A)):
        if np.linalg.norm(T[order:, :order]) <= WEAK_LINK * np.linalg.norm(T) and abs(G[order:]).max() <= WEAK_LINK:
            yield order, (better := Q)
            for _ in range(_STEPS if order and len(A) <= _MOST_REFINED else 0):
                yield order, (better := _refined(A, B, better, order))


def _fixed_by_rounding(A: np.ndarray, B: np.ndarray, magnified: float, discrete: bool) -> Fixed | None:
    """For a pair whose entries are known to `magnified` times their rounding."""
    with float64():
        pair = interpreted("split", lambda A, B: split(A, B), A, B)(A, B)
    A, B, Q, states = (np.asarray(X) for X in (pair.A, pair.B, pair.form.Q, pair.states))
    if not all(np.isfinite(X).all() for X in (A, B, Q)):
        return None
    for order, basis in _candidates(A, B, Q):
        if leak(A, B, W := basis[:, order:], np) <= ROUNDING * len(A) * magnified:
            block = fractions(W.T @ A @ W).charpoly()
            margin = STABILITY_BAND * len(A) * magnified * float(np.linalg.norm(abs(W.T) @ abs(A) @ abs(W)))
            stable = is_stable_polynomial(block, discrete=discrete, margin=margin)
            return Fixed(roots(block), stable, margin, states[:, None] * basis, basis.T / states)
    return None


def fixed_modes(A: np.ndarray, B: np.ndarray, E: np.ndarray | None = None, *, discrete: bool = False) -> Fixed | None:
    """For a finite pair and a regular E. None if the pair is too large to tell."""
    exact = explicit_pair(A, B, E)
    controllable = _surely_controllable(*exact)
    if len(A) > MOST_STATES:
        return Fixed(np.zeros(0, complex), True) if controllable else None
    polynomial = fmpq_poly([1]) if controllable else _fixed_polynomial(*exact)
    magnified = 1.0 if E is None else magnification(E)
    nearly = _fixed_by_rounding(floats(exact[0]), floats(exact[1]), magnified, discrete) if magnified < BENIGN else None
    if nearly is not None and len(nearly.modes) > polynomial.degree():
        return nearly
    found = Fixed(roots(polynomial), is_stable_polynomial(polynomial, discrete=discrete))
    if nearly is not None and len(nearly.modes) == polynomial.degree():
        return found._replace(basis=nearly.basis, inverse=nearly.inverse)
    return found
