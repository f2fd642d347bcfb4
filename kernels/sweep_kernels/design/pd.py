"""Pole placement by proportional-plus-derivative state feedback, u = -F x + D dx/dt. Kiritsis (2023)."""

from typing import Literal

import jax.numpy as jnp

from ..boundary import InputError, kernel
from ..linalg.basic import Matrix, Vector, all_finite
from ..linalg.factor import inverse, pinv, row_basis
from ..linalg.units import Units, natural_units, typical, unit_free_inverse
from ..loops.pencil import Pencil, pd_loop
from ..loops.system import System
from ..tolerances import PLACEMENT
from .fragility import fragility
from .result import Design, first_reason
from .state import place_through
from .status import Reason

SAFE_X = -0.5
"""Hurwitz, and within 1 of -1: the loop tolerates a small lag and a small delay."""


def _derivative_gain(B: Matrix, X: Matrix | None, S: Matrix | None, units: Units) -> Matrix:
    """D = (X + I) L for a left inverse L of B. An X smaller than m x m acts on the independent inputs."""
    m, states, inputs = B.shape[1], units.states[:, None], units.inputs[:, None]
    B = B / states * inputs.T
    left_inverse = (pinv(B) if S is None else inverse(jnp.concatenate([B, S[:, m:] / states], axis=1))[:m]) / states.T
    X = jnp.full((1, 1), SAFE_X) if X is None else X
    if len(X) > m:
        raise InputError(f"X has shape {X.shape}, but B has {m} inputs.")
    if len(X) == 1:
        return (X + 1) * inputs * left_inverse
    if len(X) == m:
        return (X + jnp.eye(m)) @ (inputs * left_inverse)
    V = row_basis(B).Q[: len(X)]
    return inputs * V.T @ (X + jnp.eye(len(X))) @ V @ left_inverse


@kernel(A="nn", B="nm", poles="q", X="xx", S="nn")
def place_pd(
    A: Matrix,
    B: Matrix,
    poles: Vector,
    *,
    X: Matrix | None = None,
    S: Matrix | None = None,
    method: Literal["state", "transformed"] = "state",
    tolerance: float = PLACEMENT,
) -> Design:
    """F (`gain`) and D (`derivative_gain`) of u = -F x + D dx/dt that give inv(I - B D) (A - B F) the wanted poles.

    D = (X + I) L with L B = I. X is a nonsingular matrix or a number, -0.5 by default. L is pinv(B), or the first
    rows of inv(S) for a given S = [B, *]. Poles are given as for `place`, so the pair need only be stabilisable.
    The default method converts the gain of `place`; "transformed" places the poles of the pair
    inv(I - B D) (A, B), as the paper does. `fragility` warns of loops that no real actuator can close.

    Args:
        A: (n, n).
        B: (n, m); a vector is one column.
        poles: Real, or in conjugate pairs.
        X: (m, m), or a number.
        S: (n, n).
        method: As above.
        tolerance: The largest error of a solved design, relative to the largest pole.

    Returns:
        A `Design`, with `derivative_gain` and `fragility`.

    Example:
        >>> import jax, sweep_kernels
        >>> with jax.enable_x64():
        ...     sweep_kernels.place_pd([[1]], [1], [-2]).gain.round(9).tolist()
        [[2.0]]
    """
    if method not in ("state", "transformed"):
        raise InputError(f'method is {method!r}; it must be "state" or "transformed".')
    identity = jnp.eye(len(A))
    plant = System(A, B, identity)
    D = _derivative_gain(B, X, S, natural_units(A, B, None, typical(abs(poles))).coarse())
    resolve = unit_free_inverse(identity - B @ D, identity + abs(B) @ abs(D))

    def realise(gain: Matrix) -> tuple[Matrix, Pencil]:
        F = gain + D @ (A - B @ gain) if method == "state" else gain
        return F, pd_loop(plant, F, D)

    pair = (A, B) if method == "state" else (resolve @ A, resolve @ B)
    placement = place_through(*pair, poles, realise, tolerance)
    reason = first_reason(
        (~all_finite(A, B, poles, X, S), Reason.not_finite),
        (~all_finite(resolve), Reason.ill_posed),
        otherwise=placement.reason,
    )
    return placement._replace(reason=reason).design(
        "pd", gain=placement.gains, derivative_gain=D, fragility=fragility(D @ B)
    )
