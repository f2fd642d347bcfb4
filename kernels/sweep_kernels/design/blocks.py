"""Assignment of matrix coefficients by static output feedback, u = K y. After Zaitsev and Kim (arXiv:2509.03040).

The plant is in lower block Hessenberg form. Its closed loop is then similar to a block companion matrix whose
coefficients are exactly affine in K.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax, vmap

from ..boundary import InputError, kernel
from ..linalg.basic import Matrix, Scalar, Vector, all_finite, largest, nonzero, norm, pick, power_of_two
from ..linalg.eigen import eigenvalues
from ..linalg.factor import RowBasis, inverse, regular_inverse, row_basis
from ..linalg.polynomial import companion, powers, toeplitz
from ..linalg.units import Units, natural_rate, natural_units, plant_rate, time_unit
from ..loops.pencil import output_loop
from ..loops.system import System
from ..tolerances import CLEAR, PLACEMENT, RANK
from .check import Check, check_poles, pole_sensitivity
from .result import Design, conclude, first_reason
from .status import Reason

_COMPLEX = ("A", "B", "C", "coefficients")
_CLUSTER = 30
"""Computed poles of the target that are within this many times their rounding error count as repeated."""
_WIDEST_CLUSTER = 0.1


def _observe(X: Matrix, s: int) -> tuple[Matrix, Matrix, Array]:
    """S = [E; E X; ...] with E = [I 0 ...], its inverse, and the coefficients of the companion matrix S X inv(S)."""
    n = len(X) // s
    rows = powers(X.T, jnp.eye(len(X), s, dtype=X.dtype), n + 1).transpose(0, 2, 1)
    S = rows[:-1].reshape(n * s, n * s)
    scales = 1 / power_of_two(abs(S).max(1))
    S_inverse = inverse(scales[:, None] * S) * scales
    return S, S_inverse, -(rows[-1] @ S_inverse).reshape(s, n, s).transpose(1, 0, 2)[::-1]


class _Reduced(NamedTuple):
    """The plant in Frobenius form, and M in M vec(K) = vec(coefficients - wanted)."""

    plant: System
    coefficients: Array
    M: Matrix


def _reduce(A: Matrix, B: Matrix, C: Matrix, s: int) -> _Reduced:
    n = len(A) // s
    S, S_inverse, coefficients = _observe(A, s)
    g, h = S @ B, C @ S_inverse
    leading = jnp.concatenate([jnp.eye(s)[None], coefficients[:-1]])
    numerator = jnp.einsum("ijab,jbc->iac", toeplitz(leading), g.reshape(n, s, -1))
    hankel = toeplitz(numerator[::-1])[::-1]
    M = jnp.einsum("ijab,cjd->iadbc", hankel, h.reshape(-1, n, s)).reshape(n * s * s, -1)
    return _Reduced(System(companion(coefficients), g, h), coefficients, M)


def _equilibrated(M: Matrix, n: int) -> tuple[RowBasis, Vector]:
    """The row basis of M after scaling the equations of each coefficient alike, and that scaling."""
    sizes = abs(M).reshape(n, -1).max(1)
    scales = jnp.repeat(1 / power_of_two(sizes), len(M) // n)
    return row_basis(scales[:, None] * M), scales


class _Structure(NamedTuple):
    reason: Scalar
    block: Vector
    enough_channels: Scalar


def _structure(A: Matrix, B: Matrix, C: Matrix, s: int) -> _Structure:
    n = len(A) // s
    blocks = A.reshape(n, s, n, s).transpose(0, 2, 1, 3)
    positions = np.indices((n, n)).reshape(2, -1).T + 1
    above = jnp.triu(jnp.ones((n, n), bool), 2) & (abs(blocks).max((2, 3)) > RANK * abs(A).max())
    singular = jnp.eye(n, k=1, dtype=bool) & ~jnp.isfinite(vmap(vmap(regular_inverse))(blocks)).all((2, 3))
    driven = abs(B).reshape(n, -1).max(1) > RANK * abs(B).max()
    read = abs(C).reshape(-1, n, s).max((0, 2)) > RANK * abs(C).max()
    overlapping = jnp.triu(jnp.ones((n, n), bool), 1) & driven[:, None] & read
    faults = jnp.where(above.any(), above, jnp.where(singular.any(), singular, overlapping)).ravel()
    reason = first_reason(
        (above.any(), Reason.not_hessenberg),
        (singular.any(), Reason.singular_block),
        (overlapping.any(), Reason.overlapping_blocks),
    )
    p = jnp.where(driven, jnp.arange(1, n + 1), n).min()
    enough = jnp.minimum(B.shape[1], (n - p + 1) * s) * jnp.minimum(len(C), p * s) >= n * s * s
    return _Structure(reason, pick(faults & largest(faults.astype(int)), jnp.asarray(positions)), enough)


def real_form(X: Any, xp: Any = jnp) -> Any:
    """A real matrix with the poles of X and their conjugates."""
    return xp.block([[X.real, -X.imag], [X.imag, X.real]])


def cluster_radii(target: Matrix, poles: Vector) -> Vector:
    """Poles of a real target this close to each other are one repeated pole, which rounding has split."""
    return jnp.fmin(_CLUSTER * pole_sensitivity(target, poles), _WIDEST_CLUSTER * abs(poles).max())


def check_blocks(closed: Matrix, size: Matrix, target: Matrix, tolerance: float, discrete: bool | None) -> Check:
    """Compare the poles of a closed loop with those of the target matrix."""
    if jnp.iscomplexobj(closed):
        closed, target, size = real_form(closed), real_form(target), jnp.block([[size, size], [size, size]])
    target = lax.stop_gradient(target)
    poles = eigenvalues(target)
    return check_poles(closed, size, poles, tolerance, cluster_radii(target, poles), discrete=discrete)


def _in_natural_units(A: Matrix, B: Matrix, C: Matrix, rate: Scalar) -> tuple[System, Units, Scalar]:
    """The scaled plant, its units, and its unit of rate."""
    units, pace = natural_units(A, B, C, rate).coarse(), time_unit(rate)
    return System(*units.plant(A / pace, B, C)), units, pace


def _block_count(A: Matrix, s: int, name: str) -> int:
    if s < 1 or len(A) % s:
        raise InputError(f"{name} gives blocks of size {s}, which does not divide the {len(A)} states of A.")
    return len(A) // s


@kernel(A="nn", B="nm", C="pn", coefficients="bss", complex_allowed=_COMPLEX)
def assign_blocks(A: Matrix, B: Matrix, C: Matrix, coefficients: Array, *, tolerance: float = PLACEMENT) -> Design:
    """The least gain K of u = K y for which A + B K C is similar to the block companion matrix of the coefficients.

    `coefficients` holds G_1 ... G_n of s^n I + s^(n-1) G_1 + ... + G_n. A must be lower block Hessenberg, and C may
    read no block to the right of the first that B drives. The result's `similarity` S has S (A + B K C) = companion S,
    and its `rank` is n s^2 if every target can be assigned. Matrices may be complex.

    Args:
        A: (n, n).
        B: (n, m); a vector is one column.
        C: (p, n); a vector is one row.
        coefficients: (blocks, s, s).
        tolerance: The largest error of a solved design, relative to the largest pole.

    Returns:
        A `Design`, with `similarity` and `rank`.

    Example:
        >>> import jax, sweep_kernels
        >>> with jax.enable_x64():
        ...     sweep_kernels.assign_blocks([[1]], [[1]], [[1]], [[[3]]]).gain.round(9).tolist()
        [[-4.0]]
    """
    n, s, _ = coefficients.shape
    if _block_count(A, s, "coefficients") != n:
        raise InputError(f"coefficients has {n} blocks of size {s}, but A has {len(A)} states.")
    dtype = jnp.result_type(A, B, C, coefficients)
    A, B, C, coefficients = (X.astype(dtype) for X in (A, B, C, coefficients))
    finite, given_target = all_finite(A, B, C, coefficients), companion(coefficients)
    (A, B, C, _, _), units, pace = _in_natural_units(A, B, C, natural_rate(given_target, plant_rate(A, B, C)))
    first, paces = units.states[:s], powers(pace.reshape(1, 1), jnp.ones(1), n + 1)[:, 0]
    coefficients = coefficients * first / first[:, None] / paces[1:, None, None]
    structure, reduced = _structure(A, B, C, s), _reduce(A, B, C, s)
    basis, scales = _equilibrated(reduced.M, n)

    def correct(K: Matrix, _: None) -> tuple[Matrix, Scalar]:
        """The first step solves the equations. The second removes most of its rounding error."""
        excess = scales * (_observe(A + B @ K @ C, s)[2] - coefficients).ravel()
        return K + (basis.right_inverse @ excess).reshape(K.shape), norm(excess)

    K, (before, after) = lax.scan(correct, jnp.zeros((B.shape[1], len(C)), dtype), length=2)
    closed, size = output_loop(System(A, B, C), K).solved()
    S, target = _observe(closed, s)[0], companion(coefficients)
    check = check_blocks(pace * closed, pace * size, pace * target, tolerance, None)
    residual = norm(S @ closed - target @ S) / nonzero(norm(S) * (norm(closed) + norm(target)))
    unsolvable = (basis.rank < len(reduced.M)) & ~(after <= CLEAR * (before + norm(scales * coefficients.ravel())))
    reason = first_reason(
        (~finite, Reason.not_finite),
        (structure.reason != Reason.checked, structure.reason),
        (unsolvable & ~structure.enough_channels, Reason.too_few_channels),
        (unsolvable, Reason.equations_unsolvable),
        (check.passed & (residual <= tolerance), Reason.checked),
        (all_finite(K), Reason.inaccurate),
        otherwise=Reason.search_failed,
    )
    return conclude(
        "output",
        reason,
        gain=pace * units.gain * K,
        error=jnp.maximum(check.error, residual),
        conditioning=jnp.maximum(check.conditioning, 1 / basis.smallest),
        similarity=jnp.outer(paces[:-1], first).reshape(-1, 1) * S / units.states,
        rank=basis.rank,
        _block=structure.block,
        _notes={"residual": residual},
    )


class BlockRanks(NamedTuple):
    """The rank test of block coefficient assignment. A rank is -1 where its test does not apply."""

    rank: Any
    needed: Any
    """n s^2. At this rank every target can be assigned; below it some still can."""
    scalar_outputs: Any
    """The rank of Omega, which must be n s, if the blocks of C are multiples of I."""
    scalar_dynamics: Any
    """The rank of Omega', which must be n s, if those of A and B are."""
    scalar_plant: Any
    """The number of independent C A^i B, which must be n, if all are."""


@kernel(A="nn", B="nm", C="pn", complex_allowed=_COMPLEX)
def block_ranks(A: Matrix, B: Matrix, C: Matrix, *, block_size: int) -> BlockRanks:
    """The rank test of `assign_blocks`, and its smaller forms for blocks that are multiples of the identity.

    Args:
        A: (n, n).
        B: (n, m); a vector is one column.
        C: (p, n); a vector is one row.
        block_size: s, the side of a block.

    Returns:
        The ranks, as named fields.

    Example:
        >>> import jax, sweep_kernels
        >>> with jax.enable_x64():
        ...     int(sweep_kernels.block_ranks([[1]], [[1]], [[1]], block_size=1).rank)
        1
    """
    s = block_size
    n = _block_count(A, s, "block_size")
    A, B, C = (X.astype(jnp.result_type(A, B, C)) for X in (A, B, C))
    natural = _in_natural_units(A, B, C, plant_rate(A, B, C))[0][:3]
    applies, M = _structure(*natural, s).reason == Reason.checked, _reduce(*natural, s).M
    f, g, h = _reduce(A, B, C, s).plant[:3]

    def rank(matrix: Matrix, condition: Scalar) -> Scalar:
        return jnp.where(applies & condition, _equilibrated(matrix, n)[0].rank, -1)

    def is_scalar(X: Matrix) -> Scalar:
        return norm(X - jnp.kron(X[::s, ::s], jnp.eye(s))) <= RANK * norm(X)

    overall, needed, absent = rank(M, applies), jnp.array(n * s * s), jnp.array(-1)
    if B.shape[1] % s or len(C) % s:
        return BlockRanks(overall, needed, absent, absent, absent)
    W = (h @ powers(f, g, n)).reshape(n, len(C) // s, s, -1, s)
    outputs, dynamics = is_scalar(h), is_scalar(f) & is_scalar(g)
    return BlockRanks(
        overall,
        needed,
        rank(W.transpose(0, 2, 1, 3, 4).reshape(n * s, -1), outputs),
        rank(W.transpose(0, 4, 1, 3, 2).reshape(n * s, -1), dynamics),
        rank(W[:, :, 0, :, 0].reshape(n, -1), outputs & dynamics),
    )
