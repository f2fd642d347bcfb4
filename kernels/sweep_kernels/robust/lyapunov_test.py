"""Proof that no matrix of an affine enclosure has an eigenvalue on the imaginary axis.

If P A + A' P is negative definite for some Hermitian P, there is none. P is affine in the parameters, and chosen to
cancel the first-order terms. How it is chosen affects only whether the proof succeeds. docs/radius.md has the details.
"""

import jax
import jax.numpy as jnp

from ..linalg.balance import balancing
from ..linalg.basic import Matrix, Scalar, Vector, all_finite, generic, nonzero, norm, unit, when
from ..linalg.eigen import eigenvalues
from ..linalg.factor import inverse
from ..linalg.lyapunov import lyapunov
from ..tolerances import EPS
from .affine import AffineMatrix, dominated, solve

_WELL_CONDITIONED = 20.0


def _largest_in_ball(slopes: Vector, outside: Vector | None) -> Scalar:
    """A bound on slopes @ e over the box, where the linear function `outside` is not positive."""
    if outside is None:
        return abs(slopes).sum()
    weights = jnp.append(jnp.maximum(slopes / nonzero(outside[:-1]), 0), 0)
    bounds = abs(slopes - weights[:, None] * outside[:-1]).sum(1) - weights * outside[-1]
    return (bounds + (len(slopes) + 3) * EPS * (abs(slopes).sum() + weights * abs(outside).sum())).min()


def _negative_definite(Q: AffineMatrix, outside: Vector | None) -> Scalar:
    """By scaled diagonal dominance."""
    identity = jnp.eye(len(Q.centre))
    centre, slopes, radius = ((X.real * identity).sum(-1) for X in Q)
    drift = jax.vmap(_largest_in_ball, (1, None))(slopes, outside)
    gap = -centre - drift - radius - 4 * EPS * (Q.magnitude * identity).sum(1)
    return (gap > 0).all() & all_finite(dominated(gap, Q.magnitude * (1 - identity), jnp.sqrt(abs(gap))[:, None]))


def _modal_test(A: AffineMatrix, outside: Vector | None) -> tuple[Scalar, Vector, Scalar]:
    """In the eigenvectors of the centre, P = I + terms off the diagonal. Each pole's own drift then stays exact."""
    n = len(A.centre)
    identity, modes = jnp.eye(n), eigenvalues(A.centre)

    def eigenvector(mode: Scalar, start: Vector) -> Vector:
        resolvent = inverse(A.centre - (mode + 1e-11 * norm(A.centre)) * identity)
        return unit(resolvent @ start)

    T = jax.vmap(eigenvector)(modes, generic(n, n)).T
    lengths = norm(inverse(T), 1)
    T = T * jnp.sqrt(lengths)
    modal = solve(AffineMatrix(T, jnp.zeros_like(A.slopes), jnp.zeros((n, n))), A.before(T))
    first_order = (modal.slopes + modal.slopes.swapaxes(1, 2).conj()) / nonzero(modes.conj()[:, None] + modes)
    upper = jnp.triu(-first_order, 1)
    P = AffineMatrix(identity.astype(complex), upper + upper.swapaxes(1, 2).conj(), jnp.zeros((n, n)))
    rates = jnp.sqrt(abs(modes.real))
    blame = jax.vmap(norm)(modal.slopes / nonzero(rates[:, None] * rates))
    return _negative_definite(P.times(modal, plus_adjoint=True), outside), blame, lengths.max()


def _gramian_test(A: AffineMatrix, outside: Vector | None) -> Scalar:
    """With P from Lyapunov equations at the centre, which needs no eigenvectors and so survives repeated poles."""

    def symmetric(X: Matrix) -> Matrix:
        return jnp.triu(X) + jnp.triu(X, 1).swapaxes(-1, -2)

    centre = symmetric(lyapunov(A.centre, jnp.eye(len(A.centre))))
    first_order = centre @ A.slopes
    slopes = symmetric(lyapunov(A.centre, first_order + first_order.swapaxes(1, 2)))
    return _negative_definite(AffineMatrix(centre, slopes, 0 * A.radius).times(A, plus_adjoint=True), outside)


def exclude_axis(left: AffineMatrix | None, right: AffineMatrix, outside: Vector | None) -> tuple[Scalar, Vector]:
    """Whether the loop is well posed with no pole on the axis, and how much each parameter is to blame if not proved.

    `outside` is as for `bernstein.exclude_zero`.
    """
    A = right if left is None else solve(left, right).rows(right.centre.shape[1])
    A = A.rescaled(balancing(A.centre))
    proved, blame, conditioning = _modal_test(A, outside)
    worth_trying = ~proved & ~(conditioning < _WELL_CONDITIONED) & all_finite(A)
    return when(worth_trying, lambda: _gramian_test(A, outside), proved), blame
