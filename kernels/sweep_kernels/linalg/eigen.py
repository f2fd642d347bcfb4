"""Eigenvalues by Francis's double-shift QR iteration. JAX's own `eig` runs one matrix at a time on a GPU."""

import jax.numpy as jnp
from jax import lax

from ..tolerances import EPS
from .balance import balance
from .basic import Matrix, Scalar, Vector, batch_first, nonzero, norm, pick, power_of_two
from .hessenberg import hessenberg, reflector

_SWEEPS_PER_STATE = 40
_STAGNATION = 10
_State = tuple[Matrix, Scalar, Scalar, Scalar]


@batch_first
def eigenvalues(A: Matrix) -> Vector:
    """The eigenvalues of a real matrix, in no order; NaN if it is not finite or the iteration fails."""
    return eigenvalues_in_place(A)


def eigenvalues_in_place(A: Matrix) -> Vector:
    """The same, where each block of a block diagonal matrix has its eigenvalues in its own positions."""
    A = balance(A)
    scale = power_of_two(abs(A).max())
    H = hessenberg(A / scale)
    return scale * _read_blocks(_quasi_triangular(H) if len(A) > 2 else H)


def _bands(H: Matrix) -> tuple[Vector, Vector, Vector]:
    """H[i, i-1], H[i, i] and H[i-1, i] for each i; zero where there is no such entry."""
    n = len(H)
    return (H * jnp.eye(n, k=-1)).sum(1), (H * jnp.eye(n)).sum(1), (H * jnp.eye(n, k=1)).sum(0)


def _previous(x: Vector) -> Vector:
    return jnp.concatenate([jnp.zeros_like(x[:1]), x[:-1]])


def _following(x: Vector) -> Vector:
    return jnp.concatenate([x[1:], jnp.zeros_like(x[:1])])


def _quasi_triangular(H: Matrix) -> Matrix:
    n = len(H)
    index = jnp.arange(n)
    size = norm(H)

    def deflate(H: Matrix, stagnant: Scalar) -> tuple[Matrix, Scalar]:
        """H with negligible subdiagonal entries zeroed, and the last row of its last block larger than 2 x 2."""
        below, diagonal, _ = _bands(H)
        # The local test keeps small eigenvalues accurate; the normwise one is the fallback that is always reached.
        local = abs(diagonal) + abs(_previous(diagonal))
        coupled = abs(below) > EPS * jnp.where(stagnant < _STAGNATION, jnp.maximum(local, EPS * size), size)
        keep = jnp.tri(n, dtype=bool).T | (jnp.eye(n, k=-1, dtype=bool) & coupled[:, None])
        return jnp.where(keep, H, 0), jnp.where(coupled & _previous(coupled), index, 0).max()

    def iterate(state: _State) -> _State:
        H, last, stagnant, sweeps = state
        H, new_last = deflate(_sweep(H, last, stagnant), stagnant)
        return H, new_last, jnp.where(new_last == last, stagnant + 1, 0), sweeps + 1

    zero = jnp.array(0)
    start = *deflate(H, zero), zero, zero
    H, last, _, _ = lax.while_loop(lambda state: (state[1] > 0) & (state[3] < _SWEEPS_PER_STATE * n), iterate, start)
    return jnp.where((last == 0) & jnp.isfinite(size), H, jnp.nan)


def _sweep(H: Matrix, last: Scalar, stagnant: Scalar) -> Matrix:
    """One implicit double-shift step on the unreduced block that ends in row `last`."""
    n = len(H)
    index = jnp.arange(n)
    below, diagonal, above = _bands(H)
    first = jnp.where((below == 0) & (index <= last), index, 0).max()
    windows = jnp.stack([_previous(diagonal), above, below, diagonal, _following(below)], axis=1)
    a, b, c, d, _ = pick(index == last, windows)
    # An occasional arbitrary shift breaks the cycles of symmetric spectra. Shifts of zero that did nothing show one.
    kick = abs(c) + abs(pick(index == last - 1, below))
    exceptional = (stagnant % _STAGNATION == _STAGNATION - 1) | (
        (stagnant == 1) & (abs(a) + abs(b) + abs(d) < _STAGNATION * EPS * kick)
    )
    centre = d + 0.75 * kick
    a, d = jnp.where(exceptional, centre, a), jnp.where(exceptional, centre, d)
    coupling = jnp.where(exceptional, -0.4375 * kick**2, b * c)
    h00, h01, h10, h11, h21 = pick(index == first + 1, windows)
    shifted = jnp.stack([(h00 - a) * (h00 - d) - coupling + h01 * h10, h10 * ((h00 - a) + (h11 - d)), h10 * h21])

    def chase(k: Scalar, H: Matrix) -> Matrix:
        rows = lax.dynamic_slice_in_dim(H, k, 3, 0)
        bulge = lax.dynamic_index_in_dim(rows, jnp.maximum(k - 1, 0), 1, keepdims=False)
        active = (k >= first) & (k < last) & (k + jnp.arange(3) <= last)
        v = reflector(jnp.where(active, jnp.where(k == first, shifted, bulge), 0), 0)
        H = lax.dynamic_update_slice_in_dim(H, rows - jnp.outer(v, v @ rows), k, 0)
        columns = lax.dynamic_slice_in_dim(H, k, 3, 1)
        return lax.dynamic_update_slice_in_dim(H, columns - jnp.outer(columns @ v, v), k, 1)

    return lax.fori_loop(0, n - 1, chase, jnp.pad(H, (0, 1)))[:n, :n]


def _read_blocks(T: Matrix) -> Vector:
    """The eigenvalues of a matrix that is triangular but for 2 x 2 blocks."""
    below, diagonal, above = _bands(T)
    closes = below != 0
    opens = _following(closes)
    other = jnp.where(closes, _previous(diagonal), _following(diagonal))
    coupling = jnp.where(closes, below * above, _following(below * above))
    half = (diagonal - other) / 2
    discriminant = half**2 + coupling
    root = jnp.sqrt(abs(discriminant))
    sign = jnp.where(half == 0, jnp.where(opens, 1, -1), jnp.sign(half))
    paired, ringing = opens | closes, (opens | closes) & (discriminant < 0)
    real = jnp.where(ringing, diagonal - half, diagonal + jnp.where(paired, coupling / nonzero(half + sign * root), 0))
    return lax.complex(real, jnp.where(ringing, jnp.where(opens, root, -root), 0))
