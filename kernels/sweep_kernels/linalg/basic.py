"""Masks, guarded arithmetic and control flow: what replaces `if` in code that must run under vmap."""

import functools
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

Matrix = Array
Vector = Array
Scalar = Array
T = TypeVar("T")


def square(x: Array) -> Array:
    """|x|^2, entry by entry."""
    return x.real**2 + x.imag**2 if jnp.iscomplexobj(x) else x * x


def norm(x: Array, axis: int | None = None) -> Array:
    """The Euclidean or Frobenius norm."""
    return jnp.sqrt(square(x).sum(axis))


def nonzero(x: Array) -> Array:
    """x with its zeros replaced by ones: a divisor for quotients whose numerator vanishes with it."""
    return jnp.where(x == 0, 1, x)


def unit(x: Vector) -> Vector:
    """x at length one; zero stays zero."""
    return x * lax.rsqrt(nonzero(square(x).sum()))


def power_of_two(x: Array) -> Array:
    """The largest power of two not above |x|, and 1 for 0. Scaling by it is exact and has no derivative."""
    bits = lax.bitcast_convert_type(lax.stop_gradient(x), jnp.int64)
    return nonzero(lax.bitcast_convert_type(bits & (0x7FF << 52), jnp.float64))


def highest(x: Array) -> Scalar:
    """The maximum, or NaN if there is one. On large batches XLA's own reduction skips NaN, which would pass a test."""
    return jnp.where(jnp.isnan(x).any(), jnp.nan, x.max())


def largest(x: Vector) -> Vector:
    """A mask that is true at the first largest entry. Indexing by mask avoids a gather under vmap."""
    index = jnp.arange(len(x))
    return index == jnp.where(x == x.max(), index, len(x)).min()


def pick(mask: Vector, rows: Array) -> Array:
    """The row at which the mask is true. NaN in other rows does not leak into it."""
    return jnp.where(mask.reshape(-1, *[1] * (rows.ndim - 1)), rows, 0).sum(0)


def ranks(*keys: Vector) -> Vector:
    """The position of each entry after a stable sort by the keys, the first key deciding first."""
    before = jnp.tri(len(keys[0]), k=-1, dtype=bool)
    for key in reversed(keys):
        before = (key < key[:, None]) | ((key == key[:, None]) & before)
    return before.sum(1)


def arrange(position: Vector, rows: Array) -> Array:
    """The array whose row position[i] is rows[i]."""
    return jax.vmap(lambda slot: pick(position == slot, rows))(jnp.arange(len(position)))


def choose(condition: Scalar, if_true: T, if_false: T) -> T:
    """`jnp.where` on pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


_first_pass: ContextVar[bool] = ContextVar("first pass", default=False)


@contextmanager
def first_pass() -> Iterator[None]:
    """Trace kernels without their rare branches. Where a system needs one it gets no verdict, and must be run again.

    In a batch, a branch that one system in a hundred needs is paid for by all, and by the compiler.
    """
    token = _first_pass.set(True)
    try:
        yield
    finally:
        _first_pass.reset(token)


def in_first_pass() -> bool:
    return _first_pass.get()


def when(condition: Scalar, compute: Callable[[], T], otherwise: T) -> T:
    """compute() if the condition holds, else `otherwise`. In a first pass, NaN stands in for compute().

    Under vmap `lax.cond` always runs both branches. A loop of zero or one turns runs only if some system needs it.
    """
    if in_first_pass():
        return jax.tree.map(lambda x: jnp.where(condition, jnp.nan, x), otherwise)
    return lax.while_loop(lambda state: state[0], lambda _: (jnp.array(False), compute()), (condition, otherwise))[1]


def batch_first(function: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """Trace a function of one matrix once, under its own name, with any batch axes leading.

    That lets `tracing.host` put LAPACK in its place. The reshape is what moves a vmapped axis to the front.
    """
    jitted = jax.jit(function)
    return functools.wraps(function)(lambda A: jitted(A.reshape(-1).reshape(A.shape)))


def all_finite(*arrays: Any) -> Scalar:
    """Whether no entry is NaN or infinite. None is skipped."""
    finite = jnp.array(True)
    for array in jax.tree.leaves(arrays):
        finite &= jnp.isfinite(array).all()
    return finite


def generic(*shape: int, seed: int = 0) -> Any:
    """Fixed numbers in general position, for starts and probes. The legacy generator's stream never changes."""
    return np.random.RandomState(seed).standard_normal(shape)
