"""State feedback for several inputs, by choosing closed-loop eigenvectors that are as independent as possible.

Each eigenvector may lie anywhere in a subspace fixed by its pole. One real vector or conjugate pair at a time is
replaced by the one that maximises |det X| (Kautsky, Nichols and Van Dooren 1985; Tits and Yang 1996).
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..linalg.basic import Matrix, Scalar, Vector, generic, largest, nonzero, norm, pick, square, unit
from ..linalg.factor import inverse, orthonormal, row_basis
from ..linalg.hessenberg import Staircase
from ..tolerances import EPS

_SWEEPS = 12
_SMALL_SWEEPS, _SMALL = 3, 8
"""Up to _SMALL states, later sweeps gain little, and cost most of the time."""
_PROGRESS = 1.05
"""Sweeps stop when one raises |det X| by less than this factor."""


def _subspace(form: Staircase, pole: Scalar) -> Matrix:
    """Orthonormal rows that span the possible eigenvectors of a pole, and a zero row for each dependent input.

    They start as the states that are no link. From the last row of A - pole I up, one reflection with that row's link
    then makes them all satisfy it.
    """
    n, m = form.B.shape
    index = jnp.arange(n)

    def step(basis: Matrix, item: tuple[Scalar, Vector, Vector]) -> tuple[Matrix, None]:
        k, row, link = item
        residual, pivot = jnp.where(link.any(), basis @ (row - pole * (index == k)), 0), pick(link, row)
        length = jnp.sqrt(nonzero(square(residual).sum() + pivot**2))
        mirror = jnp.where(link, pivot + jnp.where(pivot < 0, -length, length), residual.conj() @ basis)
        return basis - jnp.outer(residual * (1 / (length * (length + abs(pivot)))), mirror), None

    loose = (index < form.order) & ~form.links.any(0)
    start = loose & (jnp.cumsum(loose) - 1 == jnp.arange(min(m, n))[:, None])
    return lax.scan(step, start.astype(complex), (index[1:], form.A[1:], form.links[1:]), reverse=True)[0]


def _subspaces(form: Staircase, poles: Vector, free: Vector, to_states: Matrix) -> Array:
    """For each pole, an orthonormal basis in the given states. A fixed mode is given one uncontrollable state."""
    bases = jax.vmap(_subspace, (None, 0))(form, poles)
    states = jnp.arange(len(poles)) == (form.order + jnp.cumsum(~free) - 1)[:, None]
    bases = jnp.where(free[:, None, None], bases, states[:, None] & (jnp.arange(bases.shape[1]) == 0)[:, None])
    return jax.vmap(orthonormal)(bases @ to_states.T)


def _best_vector(basis: Matrix, dual: Vector, is_pair: Scalar) -> Vector:
    """The unit x in the subspace that maximises |dual x|^2, less |conj(dual) x|^2 if its conjugate comes with it."""
    a, b = (basis @ dual).conj(), jnp.where(is_pair, basis.conj() @ dual, 0)
    overlap, middle = (b.conj() * a).sum(), (square(a).sum() + square(b).sum()) / 2
    return (
        unit((middle + jnp.sqrt(jnp.maximum(middle**2 - square(overlap), EPS * middle**2))) * a - overlap * b) @ basis
    )


def _duals(vectors: Matrix, kinds: Vector) -> Matrix:
    """inv(vectors'), in real arithmetic: a conjugate pair spans what its real and imaginary parts do."""
    kinds = kinds[:, None]
    rows = inverse(jnp.where(kinds < 0, vectors.imag, vectors.real).T)
    first, second = jnp.where(kinds < 0, jnp.roll(rows, 1, 0), rows), jnp.where(kinds < 0, rows, jnp.roll(rows, -1, 0))
    return jnp.where(kinds == 0, rows, lax.complex(first, kinds * second) / 2)


def _independent_vectors(bases: Array, kinds: Vector) -> Matrix:
    """The eigenvectors, as rows. `kinds` is the sign of each pole's imaginary part."""
    n = len(kinds)
    index = jnp.arange(n)

    def replace(state: tuple[Matrix, Vector], item: Any) -> tuple[tuple[Matrix, Vector], Any]:
        (duals, previous), (j, basis, kind) = state, item
        dual = lax.dynamic_index_in_dim(duals, j, keepdims=False)
        x = jnp.where(kind < 0, previous.conj(), _best_vector(basis, jnp.where(kind == 0, dual.real, dual), kind > 0))
        coordinates = duals @ x
        growth = lax.dynamic_index_in_dim(coordinates, j, keepdims=False)
        duals = duals - jnp.outer(coordinates - (index == j), dual * (growth.conj() * (1 / square(growth))))
        return (duals, x), (x, square(growth))

    def sweep(state: tuple[int, Scalar, Matrix, Matrix]) -> tuple[int, Scalar, Matrix, Matrix]:
        count, _, vectors, duals = state
        (duals, _), (vectors, growths) = lax.scan(replace, (duals, vectors[0]), (index, bases, kinds))
        return count + 1, growths.prod(), vectors, duals

    starts = generic(n, n) + 1j * abs(kinds)[:, None] * generic(n, n, seed=1)
    vectors = jax.vmap(lambda basis, x: unit(basis.conj() @ x) @ basis)(bases, starts)
    vectors = jnp.where((kinds < 0)[:, None], jnp.roll(vectors, 1, axis=0).conj(), vectors)
    most = _SMALL_SWEEPS if n <= _SMALL else _SWEEPS
    start = 0, jnp.array(jnp.inf), vectors, _duals(vectors, kinds)
    return lax.while_loop(lambda state: (state[0] < most) & (state[1] > _PROGRESS**2), sweep, start)[2]


def _modes(form: Staircase, poles: Vector, free: Vector, weights: Vector) -> tuple[Matrix, Matrix]:
    """K X and inv(X), for eigenvectors X that are well conditioned in the states diag(weights) Q z."""
    kinds = jnp.where(free, jnp.sign(poles.imag), 0)
    vectors = _independent_vectors(_subspaces(form, poles, free, weights[:, None] * form.Q), kinds)
    X = jax.vmap(unit)(vectors @ (form.Q / weights[:, None])).T
    steer = row_basis(form.B).right_inverse
    return jnp.where(free, (steer @ form.A) @ X - (steer @ X) * poles, 0), _duals(X.T, kinds)


def eigenvector_gain(form: Staircase, poles: Vector, spread: Vector | None, free: Vector, weights: Vector) -> Matrix:
    """K of u = -K z for a staircase form.

    A pole repeated too often has no independent eigenvectors. They are then chosen for the `spread` poles, and a gain
    of rank one moves those into place.
    """
    inputs, duals = _modes(form, poles if spread is None else spread, free, weights)
    if spread is None:
        return (inputs @ duals).real
    # Modal control through one combination of the inputs (Mayne and Murdoch 1970): the one that needs least gain.
    others = free & ~jnp.eye(len(poles), dtype=bool)
    ratios = jnp.where(others, (spread[:, None] - poles) / nonzero(spread[:, None] - spread), 1)
    residues = jnp.where(free, (spread - poles) * ratios.prod(1), 0)
    directions = generic(4, form.B.shape[1])
    corrections = residues / nonzero(directions @ (duals @ form.B).T)
    best = largest(-norm(corrections * norm(duals, 1), 1) * norm(directions, 1))
    return ((inputs + jnp.outer(pick(best, directions), pick(best, corrections))) @ duals).real
