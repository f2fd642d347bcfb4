"""Pole placement by proportional-plus-derivative state feedback, u = -F x + D dx/dt. Kiritsis (2023)."""

from typing import Literal

import jax.numpy as jnp

from ..boundary import InputError, kernel
from ..linalg.basic import Matrix, Vector, all_finite
from ..linalg.factor import inverse, pinv, regular_inverse, row_basis
from ..tolerances import PLACEMENT
from .loops import Loop, System, fragility, pd_loop
from .result import Design, first_reason
from .state import place_through
from .status import Reason

SAFE_X = -0.5
"""Hurwitz, and within 1 of -1: the loop tolerates a small lag and a small delay."""


def _derivative_gain(B: Matrix, X: Matrix | None, S: Matrix | None) -> Matrix:
    """D = (X + I) L for a left inverse L of B. An X smaller than m x m acts on the independent inputs."""
    m = B.shape[1]
    left_inverse = pinv(B) if S is None else inverse(jnp.concatenate([B, S[:, m:]], axis=1))[:m]
    X = jnp.full((1, 1), SAFE_X) if X is None else X
    if len(X) > m:
        raise InputError(f"X has shape {X.shape}, but B has {m} inputs.")
    if len(X) == 1:
        return (X + 1) * left_inverse
    V = jnp.eye(m) if len(X) == m else row_basis(B).Q[: len(X)]
    return V.T @ (X + jnp.eye(len(X))) @ V @ left_inverse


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
    """
    if method not in ("state", "transformed"):
        raise InputError(f'method is {method!r}; it must be "state" or "transformed".')
    identity = jnp.eye(len(A))
    plant = System(A, B, identity)
    D = _derivative_gain(B, X, S)
    resolve = regular_inverse(identity - B @ D, identity + abs(B) @ abs(D))

    def realise(gain: Matrix) -> tuple[Matrix, Loop]:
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
