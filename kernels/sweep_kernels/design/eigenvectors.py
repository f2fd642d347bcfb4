"""State feedback for several inputs, by choosing closed-loop eigenvectors that are as independent as possible.

Each eigenvector may lie anywhere in a subspace fixed by its pole. One real vector or conjugate pair at a time is
replaced by the one that maximises |det X| (Kautsky, Nichols and Van Dooren 1985; Tits and Yang 1996).
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..linalg.basic import Matrix, Scalar, Vector, generic, largest, nonzero, norm, pick, square, unit
from ..linalg.factor import inverse, null_projector, row_basis
from ..linalg.hessenberg import Staircase
from ..tolerances import EPS

_SWEEPS = 12
_SMALL_SWEEPS, _SMALL = 3, 8
"""Up to _SMALL states, later sweeps gain little, and cost most of the time."""
_PROGRESS = 1.05
"""Sweeps stop when one raises |det X| by less than this factor."""


def _subspaces(form: Staircase, poles: Vector, free: Vector, to_staircase: Matrix) -> Array:
    """For each pole, the projector on its possible eigenvectors. A fixed mode is given the uncontrollable states."""
    index = jnp.arange(len(poles))[:, None]
    moved = jnp.where(index < form.order, form.A @ to_staircase, to_staircase)

    def projector(pole: Scalar, is_free: Scalar) -> Matrix:
        reached = jnp.where(index < form.order, to_staircase, 0)
        return null_projector(jnp.where(is_free, jnp.where(index < form.inputs, 0, moved - pole * reached), reached))

    return jax.vmap(projector)(poles, free)


def _best_vector(projector: Matrix, dual: Vector, is_pair: Scalar) -> Vector:
    """The unit x in the subspace that maximises |dual x|^2, less |conj(dual) x|^2 if its conjugate comes with it."""
    a, b = projector @ dual.conj(), jnp.where(is_pair, projector @ dual, 0)
    overlap, middle = (b.conj() * a).sum(), (square(a).sum() + square(b).sum()) / 2
    return unit((middle + jnp.sqrt(jnp.maximum(middle**2 - square(overlap), EPS * middle**2))) * a - overlap * b)


def _independent_vectors(projectors: Array, kinds: Vector) -> Matrix:
    """The eigenvectors, as rows. `kinds` is the sign of each pole's imaginary part."""
    n = len(kinds)
    index = jnp.arange(n)

    def mirror(vectors: Matrix) -> Matrix:
        vectors = jax.vmap(lambda projector, x: unit(projector @ x))(projectors, vectors)
        return jnp.where((kinds < 0)[:, None], jnp.roll(vectors, 1, axis=0).conj(), vectors)

    def replace(state: tuple[Matrix, Vector], item: Any) -> tuple[tuple[Matrix, Vector], Any]:
        (duals, previous), (j, projector, kind) = state, item
        dual = lax.dynamic_index_in_dim(duals, j, keepdims=False)
        x = jnp.where(
            kind < 0, previous.conj(), _best_vector(projector, jnp.where(kind == 0, dual.real, dual), kind > 0)
        )
        coordinates = duals @ x
        growth = lax.dynamic_index_in_dim(coordinates, j, keepdims=False)
        return (duals - jnp.outer(coordinates - (index == j), dual / growth), x), (x, abs(growth))

    def sweep(state: tuple[int, Scalar, Matrix, Matrix]) -> tuple[int, Scalar, Matrix, Matrix]:
        count, _, vectors, duals = state
        (duals, _), (vectors, growths) = lax.scan(replace, (duals, vectors[0]), (index, projectors, kinds))
        return count + 1, growths.prod(), vectors, duals

    vectors = mirror(generic(n, n) + 1j * abs(kinds)[:, None] * generic(n, n, seed=1))
    most = _SMALL_SWEEPS if n <= _SMALL else _SWEEPS
    start = 0, jnp.array(jnp.inf), vectors, inverse(vectors.T)
    return mirror(lax.while_loop(lambda state: (state[0] < most) & (state[1] > _PROGRESS), sweep, start)[2])


def eigenvector_gain(form: Staircase, poles: Vector, spread: Vector, free: Vector, weights: Vector) -> Matrix:
    """K of u = -K z for a staircase form, with eigenvectors well conditioned in the states diag(weights) Q z.

    The vectors are chosen for the `spread` poles. Where those differ from the wanted ones, as they must for a pole
    repeated too often to have independent eigenvectors, a gain of rank one then moves them into place.
    """
    to_staircase = form.Q.T / weights
    kinds = jnp.where(free, jnp.sign(spread.imag), 0)
    X = to_staircase @ _independent_vectors(_subspaces(form, spread, free, to_staircase), kinds).T
    X = X / norm(X, 0)
    duals = inverse(X)
    inputs = jnp.where(free, row_basis(form.B).right_inverse @ (form.A @ X - X * spread), 0)

    # Modal control through one combination of the inputs (Mayne and Murdoch 1970): the one that needs least gain.
    others = free & ~jnp.eye(len(poles), dtype=bool)
    ratios = jnp.where(others, (spread[:, None] - poles) / nonzero(spread[:, None] - spread), 1)
    residues = jnp.where(free, (spread - poles) * ratios.prod(1), 0)
    directions = generic(4, form.B.shape[1])
    corrections = residues / nonzero(directions @ (duals @ form.B).T)
    best = largest(-norm(corrections * norm(duals, 1), 1) * norm(directions, 1))
    return ((inputs + jnp.outer(pick(best, directions), pick(best, corrections))) @ duals).real
