"""The public description of a plant."""

import sys
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from numpy.typing import ArrayLike

from ..inputs.errors import InputError, at, counted
from ..inputs.keywords import FileKeys, keys_of
from ..inputs.plain_data import copied
from ..inputs.systems import matrices_of
from .family import Family
from .from_expressions import PlantKeys, family_from_expressions
from .from_functions import family_from_function
from .parameters import read_parameters
from .untraced import Untraced

Formula = ArrayLike | Sequence[Any] | FileKeys


class Plant:
    """E dx/dt = A x + B u, y = C x + D u, with matrices that depend on parameters.

    The keywords are the keys of a study's [plant] table, and `parameters` and `constants` are its tables of those
    names. A matrix is MATLAB text, rows of numbers and expressions, an array, a sympy matrix, or
    {"file": ..., "name": ...}.

    Args:
        A: Required, unless `mass` or `polynomial` stands in its place.
        B: Needed for any controller.
        C: The identity if None.
        D: Zero if None.
        parameters: By name, each a dict with `nominal`, `scale`, `percent`, `range` or `distribution`.
        constants: Numbers, expressions and matrices by name, for use in the other expressions.
        E: The identity if None. It must be regular.
        mass: Of mass q'' + damping q' + stiffness q = B u, whose state is (q, q').
        damping: Zero if None.
        stiffness: Required with `mass`.
        polynomial: A characteristic polynomial, highest power first.
        dt: The time step of a discrete plant.

    Example:
        >>> import sweep
        >>> sweep.Plant(A="[0 1; -k -0.1]", B="[0; 1]", parameters={"k": {"range": [1, 3]}})
        Plant(2 states, 1 input, 2 outputs; parameters k)
    """

    @keys_of("plant")
    def __init__(
        self,
        A: Formula | None = None,
        B: Formula | None = None,
        C: Formula | None = None,
        D: Formula | None = None,
        *,
        parameters: Mapping[str, Any] | None = None,
        constants: Mapping[str, Any] | None = None,
        E: Formula | None = None,
        mass: Formula | None = None,
        damping: Formula | None = None,
        stiffness: Formula | None = None,
        polynomial: Formula | None = None,
        dt: float | None = None,
    ) -> None:
        if hasattr(A, "dt"):
            raise InputError("plant.A: this is a whole system. Use Plant.from_system.")
        table = {"A": A, "B": B, "C": C, "D": D, "E": E, "dt": dt}
        table |= {"mass": mass, "damping": damping, "stiffness": stiffness, "polynomial": polynomial}
        self._made = family_from_expressions(table, read_parameters(parameters), constants)
        given = {key: value for key, value in table.items() if value is not None}
        self._tables: dict[str, Any] = copied({"parameters": parameters, "constants": constants, "plant": given})

    @classmethod
    def from_function(
        cls, function: Callable[..., Any], parameters: Mapping[str, Any] | None = None, *, dt: float | None = None
    ) -> "Plant":
        """A plant from a function that takes the parameters by name, and `t` if the plant varies with time.

        It returns a dict of matrices, or a python-control or scipy system. Written with jax.numpy it runs at full speed
        and its radius can be proved. Any other function is called once for each sample. Either way the plant keeps
        the function's variables as they are now.

        Args:
            function: As above.
            parameters: As for `Plant`.
            dt: The time step of a discrete plant.

        Returns:
            The plant.

        Example:
            >>> import jax.numpy as jnp, sweep
            >>> sweep.Plant.from_function(lambda k: {"A": jnp.array([[0, 1], [-k, -1]])}, {"k": {"range": [1, 3]}})
            Plant(2 states, 0 inputs, 2 outputs; parameters k)
        """
        dt = PlantKeys.read({"A": 0, "dt": dt}, "plant").dt or None
        plant = cls.__new__(cls)
        plant._made = family_from_function(function, read_parameters(parameters), dt)
        table = {"function": getattr(function, "__name__", ""), "dt": dt}
        plant._tables = copied({"parameters": parameters, "plant": table})
        return plant

    @classmethod
    def from_system(cls, system: Any) -> "Plant":
        """A plant with no parameters, from a python-control or scipy system.

        Args:
            system: State space, a transfer function or matrix, or zeros, poles and gain.

        Returns:
            The plant, with every pole of the system.

        Example:
            >>> import scipy.signal, sweep
            >>> sweep.Plant.from_system(scipy.signal.lti([1], [1, 1, 2]))
            Plant(2 states, 1 input, 1 output; parameters none)
        """
        with at("system"):
            matrices, dt = matrices_of(system)
        return cls(**matrices, dt=dt)

    @property
    def _family(self) -> Family:
        """The family, after checking that it is still the one that was made."""
        if isinstance(self._made.function, Untraced):
            self._made.function.check()
        return self._made

    def __repr__(self) -> str:
        text = f"Plant({describe(self._made)}; parameters {', '.join(self._made.names) or 'none'})"
        encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
        return text.encode(encoding, "backslashreplace").decode(encoding)


def describe(family: Family) -> str:
    sizes = counted(family.states, "state"), counted(family.inputs, "input"), counted(family.outputs, "output")
    timing = [f"discrete with dt = {family.dt:g}"] if family.dt else []
    return ", ".join([*sizes, *timing, *["time-varying"] * family.time_varying])
