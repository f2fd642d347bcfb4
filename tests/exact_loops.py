"""Closed loops in 120 digits, by mpmath, and plants in other units."""

import mpmath
import numpy as np
from scipy.optimize import linear_sum_assignment

DIGITS = 120


def exact(X):
    return np.frompyfunc(mpmath.mpmathify, 1, 1)(np.asarray(X) + 0.0)


def polynomial_of(closed):
    """Faddeev and LeVerrier's recurrence loses digits, but there are enough."""
    coefficients, adjugate = [1], exact(np.eye(len(closed)))
    for k in range(1, len(closed) + 1):
        product = closed @ adjugate
        coefficients.append(-product.trace() / k)
        adjugate = product + np.eye(len(closed)) * coefficients[-1]
    return coefficients


def exact_poles(A, B, state=None, derivative=None, output=None, C=None, D=None, E=None):
    """Of E dx/dt = A x + B u under u = -state x + derivative dx/dt + output y."""
    with mpmath.workdps(DIGITS):

        def solve(X, Y):
            return np.array((mpmath.matrix(X.tolist()) ** -1).tolist()) @ Y

        left, right, B = exact(np.eye(len(A)) if E is None else E), exact(A), exact(B)
        if state is not None:
            right = right - B @ exact(state)
        if derivative is not None:
            left = left - B @ exact(derivative)
        if output is not None:
            K = exact(output)
            right = right + B @ (K if D is None else solve(np.eye(len(K)) - K @ exact(D), K)) @ exact(C)
        closed = right if E is None and derivative is None else solve(left, right)
        coefficients = polynomial_of(closed)
        size = max(abs(c) ** (1 / k) for k, c in enumerate(coefficients[1:], 1))
        scaled = [c / size**k for k, c in enumerate(coefficients)]
    with mpmath.workdps(25):
        start = [mpmath.mpc(z) * (1 + 1e-9j) for z in np.roots([complex(c) for c in scaled])]
        return np.array([complex(size * z) for z in mpmath.polyroots(scaled, 500, extraprec=300, roots_init=start)])


def exact_error(poles, *plant, **gains):
    distances = abs(exact_poles(*plant, **gains)[:, None] - poles)
    return distances[linear_sum_assignment(distances**2)].max() / abs(np.asarray(poles)).max()


def plants_of_each_kind(rng, n, m, p, each=4):
    """Dense, diagonal, triangular and chain plants. The first three kinds are stable."""
    A, B, C = (rng.standard_normal((4, each, *shape)) for shape in ((n, n), (n, m), (p, n)))
    A[0] -= (np.linalg.eigvals(A[0]).real.max(1) + 0.5)[:, None, None] * np.eye(n)
    A[1] = -np.eye(n) * (np.arange(1, n + 1) + rng.uniform(-0.3, 0.3, (each, 1, n))) / 2
    A[2] = np.triu(A[2], 1) + A[1]
    A[3], B[3, :, :-1, 0] = np.eye(n, k=1), 0
    return tuple(X.reshape(4 * each, *X.shape[2:]) for X in (A, B, C))


def in_other_units(rng, A, B, C, *, reorder=True):
    """The same plants with units between 1e-12 and 1e12 and the states shuffled; and each plant's new rate."""
    (count, n, m), p = B.shape, C.shape[1]
    states, inputs, outputs, rate = (10 ** rng.uniform(-12, 12, (count, *s)) for s in ((n, 1), (1, m), (p, 1), (1, 1)))
    order = rng.permutation(n) if reorder else np.arange(n)
    A, B, C = rate * A * states / states.mT, rate * B * states * inputs, outputs * C / states.mT
    return A[:, order][:, :, order], B[:, order], C[:, :, order], rate[:, 0]
