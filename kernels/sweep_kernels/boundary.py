"""What every public kernel does at its edge: check shapes and precision, and offer reverse-mode derivatives."""

import functools
import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np

from .linalg.basic import in_first_pass

F = TypeVar("F", bound=Callable[..., Any])
_SIZES = {"n": "states", "m": "inputs", "p": "outputs", "z": "measured states", "s": "rows in a block"}


class InputError(ValueError):
    """An argument, file or study that cannot be used. The message names the place and the cause.

    Example:
        >>> import sweep
        >>> try:
        ...     sweep.is_stable([[1, 2]])
        ... except sweep.InputError as error:
        ...     print(error)
        A has shape (1, 2), but must be square in its last two axes.
    """


@dataclass(frozen=True)
class Signature:
    """The arrays that a kernel takes, each with a letter for each axis, and the kernel without its checks."""

    axes: Mapping[str, str]
    complex_allowed: tuple[str, ...]
    function: Callable[..., Any]

    def fit(self, arrays: Mapping[str, Any], *, batched: bool) -> dict[str, Any]:
        """The arrays, with flat B and C made matrices, after checking that their sizes agree."""
        sizes: dict[str, tuple[int, str]] = {}
        fitted = {}
        for name, array in arrays.items():
            axes = self.axes[name]
            if array.dtype.kind == "c" and name not in self.complex_allowed:
                raise InputError(f"{name} is complex; it must be real.")
            if array.ndim == 1 and axes in ("nm", "pn", "zp"):
                array = array[None] if axes == "pn" else array[:, None]
            if array.ndim == 0 and len(axes) == 2:
                array = array.reshape(1, 1)
            if array.ndim < len(axes) or (array.ndim > len(axes) and not batched):
                hint = " Use jax.vmap for a batch." if array.ndim > len(axes) else ""
                raise InputError(f"{name} has shape {array.shape}, but needs {len(axes)} axes for one system.{hint}")
            for letter, size in zip(axes, array.shape[array.ndim - len(axes) :]):
                expected, source = sizes.setdefault(letter, (size, name))
                if size == 0:
                    raise InputError(f"{name} has shape {array.shape}: it is empty.")
                if size != expected and source == name:
                    raise InputError(f"{name} has shape {array.shape}, but must be square in its last two axes.")
                if size != expected:
                    raise InputError(f"{name} has shape {array.shape}, but {source} has {expected} {_SIZES[letter]}.")
            fitted[name] = array
        return fitted


signatures: dict[Callable[..., Any], Signature] = {}
"""Of each public kernel."""


def kernel(*, complex_allowed: tuple[str, ...] = ("poles",), **axes: str) -> Callable[[F], F]:
    """Make a function of one system public. Its other arguments are static options."""

    def decorate(function: F) -> F:
        signature = Signature(axes, complex_allowed, function)
        parameters = inspect.signature(function)

        @functools.cache
        def compiled(options: tuple[tuple[str, Any], ...], quick: bool) -> Callable[..., Any]:
            return jax.jit(_with_reverse_mode(lambda arrays: function(**arrays, **dict(options))))

        @functools.wraps(function)
        def checked(*args: Any, **kwargs: Any) -> Any:
            given = parameters.bind(*args, **kwargs).arguments
            arrays = {name: as_float64(name, x) for name, x in given.items() if name in axes and x is not None}
            options = tuple((name, x) for name, x in given.items() if name not in arrays)
            return compiled(options, in_first_pass())(signature.fit(arrays, batched=False))

        signatures[checked] = signature
        return cast(F, checked)

    return decorate


def as_float64(name: str, value: Any) -> jax.Array:
    if not jax.config.jax_enable_x64:  # type: ignore[attr-defined]
        raise RuntimeError(
            "sweep_kernels needs float64. Call jax.config.update('jax_enable_x64', True) before making any array."
        )
    array = jnp.asarray(value)
    if isinstance(value, jax.core.Tracer) and jnp.issubdtype(array.dtype, jnp.inexact) and jnp.finfo(array).bits < 64:
        raise RuntimeError(
            f"{name} is already rounded to {array.dtype}, and sweep_kernels needs float64. "
            "Switch on jax_enable_x64 outside the outermost jit, and pass float64 arrays."
        )
    return array.astype(jnp.promote_types(array.dtype, jnp.float64))


def _with_reverse_mode(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """The same function, with a derivative that `jax.grad` can transpose.

    Kernels loop until they converge and compute branches that they then discard. Reverse mode supports neither, but
    forward mode does, and for small matrices it can afford the whole Jacobian.
    """
    wrapped = jax.custom_jvp(function)

    def derivative(primals: tuple[Any], tangents: tuple[Any]) -> tuple[Any, Any]:
        (arrays,), (changes,) = primals, tangents
        moving = {name: x for name, x in changes.items() if not isinstance(x, jax.custom_derivatives.SymbolicZero)}
        moving = {name: jnp.stack([x.real, x.imag]) if jnp.iscomplexobj(x) else x[None] for name, x in moving.items()}
        result = wrapped(arrays)
        outputs, structure = jax.tree.flatten(result)
        smooth = [i for i, y in enumerate(outputs) if jnp.issubdtype(y.dtype, jnp.inexact)]

        def moved(steps: dict[str, jax.Array]) -> list[jax.Array]:
            shifted = {name: arrays[name] + (x[0] + 1j * x[1] if len(x) == 2 else x[0]) for name, x in steps.items()}
            leaves = jax.tree.leaves(function(arrays | shifted))
            return [leaves[i] for i in smooth]

        jacobians = jax.jacfwd(moved)({name: jnp.zeros(x.shape) for name, x in moving.items()})
        slopes: list[Any] = [np.zeros(y.shape, jax.dtypes.float0) for y in outputs]
        for i, jacobian in zip(smooth, jacobians):
            # An output that is NaN has no derivative, and must not spoil those of the others.
            finite = {name: jnp.where(jnp.isfinite(J), J, 0) for name, J in jacobian.items()}
            slopes[i] = sum(jnp.tensordot(finite[name], x, x.ndim) for name, x in moving.items())
        return result, jax.tree.unflatten(structure, slopes)

    wrapped.defjvp(derivative, symbolic_zeros=True)
    return wrapped
