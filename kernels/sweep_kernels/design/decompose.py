"""Lunze's stabilisation of an unstable plant by u = K y: split it into a stable part and a measured one."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax

from ..linalg.basic import Matrix, Scalar, nonzero, norm, pick, ranks
from ..linalg.eigen import eigenvalues
from ..linalg.factor import inverse, row_basis
from ..linalg.units import natural_plant
from ..loops.pencil import output_loop, through_feedthrough
from ..loops.system import System
from ..tolerances import CLEAR
from .lunze import BetaGains, beta_gains
from .result import first_reason
from .status import Reason

_SIGN_STEPS = 80
_SIGN_SETTLED = 1e-12


def _matrix_sign(X: Matrix) -> Matrix:
    """Newton's iteration, scaled by norms while it is far from converged."""

    def step(state: tuple[Scalar, Scalar, Matrix]) -> tuple[Scalar, Scalar, Matrix]:
        count, change, X = state
        X_inverse = inverse(X)
        scale = jnp.where(change > 0.1, jnp.sqrt(norm(X_inverse) / norm(X)), 1)
        new = (scale * X + X_inverse / scale) / 2
        return count + 1, norm(new - X) / norm(new), new

    start = jnp.array(0), jnp.array(1.0), X
    return lax.while_loop(lambda state: (state[0] < _SIGN_STEPS) & (state[1] > _SIGN_SETTLED), step, start)[2]


def _split_basis(A: Matrix, modes: int) -> Matrix:
    """An orthogonal matrix whose first columns span the invariant subspace of the rightmost modes."""
    identity = jnp.eye(len(A))
    real = eigenvalues(lax.stop_gradient(A)).real
    order = ranks(-real)
    border = (pick(order == modes - 1, real) + pick(order == modes, real)) / 2
    inside = row_basis((identity + _matrix_sign(A - border * identity)).T).Q[:modes]
    return jnp.concatenate([inside, row_basis(identity - inside.T @ inside).Q[: len(A) - modes]]).T


def decomposed(plant: System, modes: int) -> tuple[BetaGains, Callable[[Matrix], tuple[Matrix, Matrix]]]:
    """Lunze's gains when the `modes` rightmost modes are the measured part, and what turns one into a plant gain.

    The outputs are combined to z = S y = x1 + C2 x2, where x1 are those modes and x2 the stable rest.
    """
    A, B, C = natural_plant(plant.A, plant.B, plant.C)
    if modes == len(A):
        # With every mode measured the stable part is static. One state that nothing drives or reads stands for it.
        A, B, C = (
            jnp.pad(A, (0, 1)).at[-1, -1].set(-2 * nonzero(norm(A))),
            jnp.pad(B, ((0, 1), (0, 0))),
            jnp.pad(C, ((0, 0), (0, 1))),
        )
    U = _split_basis(A, modes)
    T, B, C = U.T @ A @ U, U.T @ B, C @ U
    rows = nonzero(norm(C, 1))
    seen = row_basis(C[:, :modes].T / rows, 1.0)
    S = seen.right_inverse.T / rows
    F, T12, T22, C2 = T[:modes, :modes], T[:modes, modes:], T[modes:, modes:], S @ C[:, modes:]
    part = System(T22, B[modes:], T12 + C2 @ T22 - F @ C2, S @ C @ B)
    gains = beta_gains(part, F, jnp.eye(modes))
    separated = (norm(T[modes:, :modes]) <= CLEAR * norm(T)) & (seen.rank == modes)
    obstacle = first_reason(
        (~separated | (gains.obstacle == Reason.unstable_part), Reason.not_measured), otherwise=gains.obstacle
    )

    def realise(K: Matrix) -> tuple[Matrix, Matrix]:
        K = through_feedthrough(K @ S, plant.D)
        return K, output_loop(plant, K).matrix

    return gains._replace(obstacle=obstacle), realise
