"""The verdict for larger matrices: square a Cayley transform until it vanishes or its trace explodes.

The transform takes the left half-plane into the unit disc without any truncation, however stiff the matrix is. The
steps work on one matrix in JAX, or on a stack in NumPy. docs/accuracy.md has the proof.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from ..linalg.balance import balancing, rescale
from ..linalg.basic import Matrix, Scalar, norm
from ..linalg.entries import library
from ..linalg.factor import eliminate, unpivoted_inverse
from ..tolerances import EPS, TINY

FIRST_SQUARINGS, LAST_SQUARING = 4, 40
UNDERFLOW = TINY**0.5
"""What a norm can lose when its squares underflow."""
WIDEST_SCALING = 2.0**250
"""With scales up to this and down to its reciprocal, UNDERFLOW also covers an entry that had underflowed before."""


def size_of(X: Any) -> Any:
    """A bound on the Frobenius norm of each matrix."""
    n = X.shape[-1]
    if isinstance(X, np.ndarray):
        flat = X.reshape(-1, n * n)
        return np.sqrt(np.vecdot(flat, flat)) * (1 + (n * n + 8) * EPS) + UNDERFLOW
    return norm(X) * (1 + (n * n + 8) * EPS) + UNDERFLOW


def _plus_identity(X: Any, factor: float) -> Any:
    """A stack is changed in place."""
    if not isinstance(X, np.ndarray):
        return X + factor * jnp.eye(len(X))
    np.einsum("bii->bi", X)[...] += factor
    return X


class Power(NamedTuple):
    """X is within `error` of a power of the Cayley transform, in the Frobenius norm."""

    X: Any
    size: Any
    error: Any

    def squared(self) -> "Power":
        X, n = self.X @ self.X, self.X.shape[-1]
        return Power(X, size_of(X), (2 * self.size + self.error) * self.error * (1 + 4 * EPS) + n * EPS * self.size**2)

    def decide(self) -> tuple[Any, Any]:
        """Whether all eigenvalues are proved to be inside the unit circle, and whether one is proved to be outside."""
        X, n = self.X, self.X.shape[-1]
        trace = (
            np.einsum("bii->b", X) if isinstance(X, np.ndarray) else lax.slice(X.ravel(), [0], [n * n], [n + 1]).sum()
        )
        # Some eigenvalue is at least trace / n in size.
        outside = abs(trace) - n**0.5 * (self.error + n * EPS * self.size) * (1 + 4 * EPS) > n * (1 + 4 * EPS)
        return self.size + self.error < 1 - EPS, outside

    @property
    def is_meaningful(self) -> Any:
        return self.error < self.size


def cayley(A: Any, uncertainty: Any, rate: Any, invert: Any) -> Power:
    """2 inv(I - A / rate) - I, for every matrix within `uncertainty` of A. It holds however well `invert` does."""
    xp, n = library(A), A.shape[-1]
    reciprocal = 1 / rate
    M = _plus_identity(A * -reciprocal[..., None, None], 1.0)
    Y = invert(M)
    size = size_of(Y)
    doubt = (n + 4) * EPS * (size_of(M) + n**0.5) + uncertainty * reciprocal * (1 + 8 * EPS)
    residual = size_of(_plus_identity(M @ Y, -1.0)) + doubt * size
    X = _plus_identity(2 * Y, -1.0)
    # The true inverse is Y inv(I - residual).
    error = 2 * size * residual * (1 + 2 * residual) * (1 + 16 * EPS) + EPS * (2 * size + n)
    return Power(X, size_of(X), xp.where((residual < 0.5) & (reciprocal > 0), error, xp.nan))


class Frame(NamedTuple):
    """Units of the states and of time that suit a matrix or a stack. A poor choice only leaves more undecided."""

    scales: Any
    pace: Any
    """A typical size of the eigenvalues, over the norm."""


def _own_frame(A: Matrix) -> Frame:
    """The pace is that of the geometric mean of the eigenvalues."""
    d = jnp.clip(balancing(A), 1 / WIDEST_SCALING, WIDEST_SCALING)
    A = rescale(A, d)
    pivots = abs(eliminate(A / size_of(A), jnp.zeros((len(A), 0)))[1])
    return Frame(d, jnp.exp(jnp.log(jnp.fmax(pivots, EPS**0.5)).mean()))


def squaring_test(
    A: Matrix, sizes: Matrix | None = None, roundings: int = 0, frame: Frame | None = None
) -> tuple[Scalar, Scalar]:
    """Whether A is proved Hurwitz, and whether it is proved not to be. `sizes` is as in `routh_test`."""
    d, pace = frame or _own_frame(A)
    A = rescale(A, d)
    size = size_of(A)
    uncertainty = EPS * size if sizes is None else roundings * EPS * size_of(rescale(sizes, d))
    power = cayley(A, uncertainty + UNDERFLOW, pace * size, unpivoted_inverse)

    def undecided(state: tuple[int, Power, Scalar, Scalar]) -> Scalar:
        count, power, proved, refuted = state
        return ~proved & ~refuted & power.is_meaningful & (count < LAST_SQUARING)

    def advance(state: tuple[int, Power, Scalar, Scalar]) -> tuple[int, Power, Scalar, Scalar]:
        power = state[1].squared().squared()
        return state[0] + 2, power, *power.decide()

    for _ in range(FIRST_SQUARINGS):
        power = power.squared()
    return lax.while_loop(undecided, advance, (FIRST_SQUARINGS, power, *power.decide()))[2:]
