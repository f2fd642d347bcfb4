"""Pole placement by state-derivative feedback, u = -K dx/dt. Abdelaziz and Valášek (2005)."""

from typing import Literal

import jax.numpy as jnp

from ..boundary import InputError, kernel
from ..linalg.balance import balancing, rescale
from ..linalg.basic import Matrix, Vector, all_finite
from ..linalg.factor import solve
from ..linalg.units import time_unit, typical, unit_free_inverse
from ..loops.pencil import Pencil, derivative_loop
from ..loops.system import System
from ..tolerances import PLACEMENT
from .check import check_poles
from .fragility import fragility
from .frobenius import frobenius, frobenius_gain
from .result import Design, first_reason
from .state import Placement, Realise, place_through
from .status import Reason
from .targets import paired


def derivative_gain(A: Matrix, B: Matrix, state_gain: Matrix) -> Matrix:
    """K of u = -K dx/dt with the closed loop of u = -state_gain x, which must be nonsingular."""
    closed_loop = A - B @ state_gain
    d = balancing(closed_loop)
    return solve(rescale(closed_loop, d).T, (state_gain * d).T).T / d


def _place_frobenius(A: Matrix, B: Matrix, poles: Vector, realise: Realise, tolerance: float) -> Placement:
    if len(poles) != len(A):
        raise InputError(f"poles has {len(poles)} entries, but A has {len(A)} states.")
    rate = time_unit(typical(abs(poles)))
    form = frobenius(A / rate, B, typical(abs(poles)) / rate)
    gain, loop = realise(rate * frobenius_gain(form, poles / rate))
    check = check_poles(*loop.solved(), poles, tolerance, discrete=False)
    reason = first_reason(
        (~all_finite(A, B, poles), Reason.not_finite),
        (~paired(poles)[1], Reason.not_conjugate),
        (~form.controllable, Reason.not_controllable),
        (check.passed, Reason.checked),
        (all_finite(gain), Reason.inaccurate),
        otherwise=Reason.search_failed,
    )
    return Placement(gain, check, reason, jnp.full(len(A), jnp.nan, complex), jnp.ones(()))


@kernel(A="nn", B="nm", poles="q")
def place_derivative(
    A: Matrix,
    B: Matrix,
    poles: Vector,
    *,
    method: Literal["robust", "frobenius"] = "robust",
    tolerance: float = PLACEMENT,
) -> Design:
    """The gain K of u = -K dx/dt that gives inv(I + B K) A the wanted poles.

    A must be nonsingular and no pole zero. The default method converts the gain of `place`. "frobenius" is the
    paper's construction: the poles go to the inputs in the order given, as many to each as its controllability
    index. It breaks down near a change of those indices. `fragility` warns of loops that no real actuator can close.

    Args:
        A: (n, n).
        B: (n, m); a vector is one column.
        poles: Real, or in conjugate pairs.
        method: As above.
        tolerance: The largest error of a solved design, relative to the largest pole.

    Returns:
        A `Design`, with `fragility`.

    Example:
        >>> import jax, sweep_kernels
        >>> with jax.enable_x64():
        ...     sweep_kernels.place_derivative([[-1]], [1], [-0.5]).gain.round(9).tolist()
        [[1.0]]
    """
    if method not in ("robust", "frobenius"):
        raise InputError(f'method is {method!r}; it must be "robust" or "frobenius".')
    plant = System(A, B, jnp.eye(len(A)))

    def realise(state_gain: Matrix) -> tuple[Matrix, Pencil]:
        K = derivative_gain(A, B, state_gain)
        return K, derivative_loop(plant, K)

    placement = (place_through if method == "robust" else _place_frobenius)(A, B, poles, realise, tolerance)
    singular, zero_pole = ~all_finite(unit_free_inverse(A)), (poles == 0).any()
    reason = first_reason(
        (placement.reason == Reason.not_finite, Reason.not_finite),
        ((placement.reason == Reason.checked) & ~zero_pole, Reason.checked),
        (singular & zero_pole, Reason.pole_at_zero),
        (singular, Reason.singular_plant),
        (zero_pole, Reason.zero_pole),
        otherwise=placement.reason,
    )
    K = placement.gains
    return placement._replace(reason=reason).design("derivative", gain=K, fragility=fragility(-K @ B))
