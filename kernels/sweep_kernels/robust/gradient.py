"""A gradient of the spectral abscissa that stays right where poles coalesce.

The abscissa itself has no gradient at a multiple pole, and eigenvector formulas give nonsense near one. The smoothed
abscissa of Vanbiervliet et al. (2009) is the shift s at which the integral of |expm((A - s I) t)|^2 takes a given
value. It is smooth everywhere, and tends to the abscissa as that value grows.
"""

import jax
import jax.numpy as jnp

from ..linalg.balance import balancing, rescale
from ..linalg.basic import Matrix, Scalar, batch_first, highest, norm
from ..linalg.eigen import eigenvalues
from ..linalg.lyapunov import lyapunov

_LEAST_SMOOTHING = 1e-10


@batch_first
def gramians(A: Matrix) -> jax.Array:
    """P and Q with A' P + P A = A Q + Q A' = -I, for a stable A."""
    return jax.vmap(lyapunov, (0, None))(jnp.stack([A, A.T]), jnp.eye(len(A)))


def smoothed_gradient(A: Matrix, shift: Scalar) -> Matrix:
    """The gradient of that smoothed abscissa whose value at A is `shift`, which must be above the abscissa."""
    identity = jnp.eye(len(A))
    observed, reached = gramians(A - shift * identity)
    product = (observed / norm(observed)) @ (reached / norm(reached))
    return product / (product * identity).sum()


def abscissa_and_slope(A: Matrix, smoothing: Scalar) -> tuple[Scalar, Matrix]:
    """The abscissa, and the gradient by the entries of A of the smoothed abscissa that lies `smoothing` above it."""
    d = balancing(A)
    A = rescale(A, d)
    abscissa = highest(eigenvalues(A).real)
    shift = abscissa + jnp.maximum(smoothing, _LEAST_SMOOTHING * norm(A))
    return abscissa, rescale(smoothed_gradient(A, shift), d)
