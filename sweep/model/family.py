"""A family of plants in one form, however the user described it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import numpy as np

from sweep_kernels.loops.system import System
from sweep_kernels.tracing.host import on_host
from sweep_kernels.tracing.precision import float64

from ..inputs.errors import PlacedError, counted
from .parameters import Parameter


@dataclass(frozen=True, eq=False)
class Family:
    parameters: tuple[Parameter, ...]
    function: Callable[[jax.Array, Any], System]
    """(theta, t) -> the matrices, in JAX."""
    states: int
    inputs: int
    """0 if the plant has no B; the system then has one input that does nothing."""
    outputs: int
    dt: float | None
    key: str
    """Equal for equal families, in any process."""
    time_varying: bool = False
    code_identity: str | None = None
    """Set if `function` calls Python. It identifies that code and its variables to a stored run. `key` is unique."""
    notes: tuple[str, ...] = ()
    undivided: Callable[[jax.Array, Any], System] | None = None
    """Set if `function` has divided by a diagonal E, or by a leading coefficient: the same plant before that."""
    numbers: tuple[np.ndarray, ...] = ()
    """Those that the user wrote, or gave in arrays and files."""

    @property
    def warnings(self) -> tuple[str, ...]:
        outside = (p.name for p in self.parameters if not p.low <= p.nominal <= p.high)
        return *self.notes, *(f"parameters.{name}: the nominal value is outside the range." for name in outside)

    @property
    def calls_python(self) -> bool:
        return self.code_identity is not None

    @property
    def names(self) -> list[str]:
        return [parameter.name for parameter in self.parameters]

    @property
    def nominal(self) -> np.ndarray:
        return np.array([parameter.nominal for parameter in self.parameters], float)

    @property
    def scale(self) -> np.ndarray:
        return np.array([parameter.scale for parameter in self.parameters], float)

    def system(self, theta: jax.Array, t: Any = 0.0) -> System:
        return self.function(theta, t)

    def as_written(self, theta: jax.Array) -> System:
        """The plant at t = 0, with nothing divided out of E."""
        return (self.undivided or self.function)(theta, 0.0)

    @cached_property
    def literals(self) -> np.ndarray:
        """The sorted magnitudes of the user's own numbers, as opposed to those made by folding constants."""
        return np.unique(abs(np.concatenate([np.zeros(0), *self.numbers])))

    @cached_property
    def at(self) -> Callable[[np.ndarray], System]:
        """theta -> the matrices at t = 0, in NumPy."""
        with float64():
            evaluate = on_host(self.system, self.nominal)
        return float64()(evaluate)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "at"}


def check_shapes(shapes: Mapping[str, tuple[int, ...]]) -> tuple[int, int, int]:
    """The numbers of states, inputs and outputs."""
    n, columns = shapes["A"]
    if n != columns:
        hint = " In text, `;` starts a new row, and nested brackets stand side by side." if n == 1 else ""
        raise PlacedError("A", f"it is {n} x {columns}, but must be square.{hint}")
    m, p = shapes.get("B", (n, 0))[1], shapes.get("C", (n, n))[0]
    if "D" in shapes and "B" not in shapes:
        raise PlacedError("D", "there is no B, so the plant has no inputs.")
    states = counted(n, "state")
    wanted = {
        "B": ((n, m), f"{counted(n, 'row')}, as A has {states}"),
        "C": ((p, n), f"{counted(n, 'column')}, as A has {states}"),
        "D": ((p, m), f"size {p} x {m}, a row for each output and a column for each input"),
        "E": ((n, n), f"size {n} x {n}, like A"),
    }
    for name, (shape, need) in wanted.items():
        if (found := tuple(shapes.get(name, shape))) != shape:
            turned = name != "E" and (found[::-1] == shape or n == found[name == "B"])
            hint = " Is it transposed? In text, `;` starts a new row." if turned else ""
            raise PlacedError(name, f"it is {found[0]} x {found[1]}, but needs {need}.{hint}")
    return n, m, p


def complete(matrices: Mapping[str, Any]) -> System:
    """The system, with the defaults for B and C."""
    n = len(matrices["A"])
    defaults = {"B": jax.numpy.zeros((n, 1)), "C": jax.numpy.eye(n)}
    return System(**(defaults | dict(matrices)))
