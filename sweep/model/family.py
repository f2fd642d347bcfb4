"""A family of plants in one form, however the user described it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import jax
import numpy as np

from sweep_kernels.loops.system import System
from sweep_kernels.tracing.host import on_host
from sweep_kernels.tracing.precision import float64
from sweep_kernels.tracing.templates import Template

from ..inputs.errors import PlacedError, counted
from ..inputs.plain_data import fingerprint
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

    @cached_property
    def _template(self) -> Template | None:
        if self.calls_python:
            return None

        def both(theta: jax.Array, t: jax.Array) -> tuple[System, System | None]:
            return self.function(theta, t), self.undivided and self.undivided(theta, t)

        with float64():
            template = Template(both, self.nominal, np.zeros(()))
        return template if template.key else None

    @property
    def form(self) -> str:
        """Equal for families that differ in nothing but `coefficients`."""
        return fingerprint(self._template.key, self.dt) if self._template else self.key

    @property
    def coefficients(self) -> list[np.ndarray]:
        """The numbers in the plant's formulas. A program that takes them as arguments serves for an edited plant."""
        return self._template.numbers if self._template else []

    def with_coefficients(self, coefficients: Sequence[Any]) -> "Family":
        """For use while a kernel is traced."""
        if (template := self._template) is None:
            return self

        def part(which: int) -> Callable[[jax.Array, Any], System]:
            return lambda theta, t: template(coefficients, theta, jax.numpy.asarray(t, float))[which]

        return replace(self, function=part(0), undivided=self.undivided and part(1))

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in ("at", "_template")}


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
