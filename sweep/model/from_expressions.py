"""A family from matrices of expressions: state space, second order, or a characteristic polynomial."""

import graphlib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Annotated, Any

import jax
import numpy as np
from pydantic import Field

from sweep_kernels.loops.system import System

from ..inputs.errors import InputError, PlacedError, at, printable
from ..inputs.matrices import builtin_names, names_in, to_value
from ..inputs.plain_data import fingerprint
from ..inputs.schema import Number, Table
from ..inputs.tokens import normal_name
from ..inputs.values import Algebra, Value
from .family import Family, check_shapes, complete
from .parameters import Parameter, checked_names

_Partial = dict[str, set[int]]


class PlantKeys(Table):
    A: Any = None
    B: Any = None
    C: Any = None
    D: Any = None
    E: Any = None
    mass: Any = None
    damping: Any = None
    stiffness: Any = None
    polynomial: Any = None
    dt: Annotated[Number, Field(ge=0)] | None = None
    """0 means continuous, as in MATLAB."""

    def check(self) -> None:
        forms = self.given("A", "mass", "polynomial")
        if len(forms) > 1:
            raise PlacedError(forms[1], f"it cannot be given beside {forms[0]}.")
        if not forms:
            raise PlacedError(
                "A", "this key is required, unless mass and stiffness, or a polynomial, describe the plant."
            )
        foreign = {"A": ("damping", "stiffness"), "mass": ("E", "dt"), "polynomial": ("E", "damping", "stiffness")}
        for key in (key for key in self.given(*foreign[forms[0]]) if key != "dt" or self.dt):
            raise PlacedError(key, f"it does not go with {forms[0]}.")
        if forms == ["mass"] and not self.given("stiffness"):
            raise PlacedError("stiffness", "this key is required beside mass.")


def _scope(algebra: Algebra, parameters: tuple[Parameter, ...], constants: Any) -> tuple[dict[str, Value], _Partial]:
    """Every name that an expression may use, and the partial atoms of each. Constants may come in any order."""
    variables = {normal_name(p.name): algebra.variable(i) for i, p in enumerate(parameters)}
    names = builtin_names(algebra) | {"t": algebra.variable(len(parameters))} | variables
    # The float that stands for pi is rounded, and not the user's.
    algebra.given.clear()
    with at("constants"):
        sources = {normal_name(name): x for name, x in checked_names({} if constants is None else constants).items()}
        needs = {}
        for name, source in sources.items():
            with at(name):
                if name in variables:
                    raise InputError("a parameter has the same name.")
                needs[name] = sorted(names_in(source) & sources.keys())
        try:
            order = list(graphlib.TopologicalSorter(needs).static_order())
        except graphlib.CycleError as error:
            circle = error.args[1][::-1]
            raise PlacedError(circle[0], f"it is defined in a circle: {' -> '.join(circle[:12])}.") from None
        # A misspelt name is matched against every constant, not only those that have been read.
        names |= dict.fromkeys(sources, algebra.number(1.0))
        partial: _Partial = {}
        for name in order:
            with at(name):
                names[name] = to_value(sources[name], algebra, names, name)[0]
            # A constant that the plant does not use must not limit where it is defined.
            partial[name], algebra.partial = algebra.partial.union(*(partial[other] for other in needs[name])), set()
    return names, {name: atoms for name, atoms in partial.items() if atoms}


def _zeros(*shape: int) -> Value:
    return Value(shape, {})


def _second_order(algebra: Algebra, given: dict[str, Value]) -> dict[str, Value]:
    """mass q'' + damping q' + stiffness q = B u, with x = (q, q')."""
    size = given["mass"].size[0]
    for key in ("mass", "damping", "stiffness"):
        if key in given and given[key].size != (size, size):
            raise PlacedError(key, f"it is {given[key].size[0]} x {given[key].size[1]}, but must be {size} x {size}.")
    zero, identity = _zeros(size, size), algebra.array(np.eye(size))
    mass, damping, stiffness = (given.pop(key, zero) for key in ("mass", "damping", "stiffness"))
    given["A"] = algebra.concatenate([[zero, identity], [stiffness.scaled(-1), damping.scaled(-1)]])
    given["E"] = algebra.concatenate([[identity, zero], [zero, mass]])
    if "B" in given:
        if given["B"].size[0] != size:
            raise PlacedError(
                "B", f"it has {given['B'].size[0]} rows, but needs {size}, one for each coordinate of mass."
            )
        given["B"] = algebra.concatenate([[_zeros(*given["B"].size)], [given["B"]]])
    if "C" in given and given["C"].size[1] == size:
        given["C"] = algebra.concatenate([[given["C"], _zeros(*given["C"].size)]])
    return given


def _coefficients(polynomial: Any, names: Mapping[str, Value]) -> Any:
    if hasattr(polynomial, "all_coeffs"):
        return polynomial.all_coeffs()
    if "s" in names_in(polynomial) - set(names):
        raise InputError('give the coefficients, highest power first: [1, 2, "k"] for s^2 + 2 s + k.')
    return polynomial


def _companion(algebra: Algebra, polynomial: Value) -> tuple[Value, Value, Value]:
    """The companion matrix; and the same as A and E, before the division by the leading coefficient."""
    if min(polynomial.size) != 1 or max(polynomial.size) < 2:
        raise InputError("give two or more coefficients in a list, the highest power first.")
    row = polynomial if polynomial.size[0] == 1 else polynomial.transposed()
    leading, *rest = (row.entry(0, j) for j in range(row.size[1]))
    if not leading.pattern().any():
        raise InputError("the leading coefficient is zero.")
    last = [coefficient.scaled(-1) for coefficient in reversed(rest)]
    above = [[algebra.array(np.eye(len(rest) - 1, len(rest), k=1))]] if len(rest) > 1 else []
    diagonal = algebra.concatenate([[*[algebra.number(1.0)] * (len(rest) - 1), leading]])
    return (
        algebra.concatenate([*above, [algebra.divide(coefficient, leading) for coefficient in last]]),
        algebra.concatenate([*above, last]),
        algebra.call("diag", [diagonal]),
    )


def _divide_by_diagonal(algebra: Algebra, given: dict[str, Value]) -> None:
    """A diagonal E needs no linear solve, which keeps the plant on the fastest path."""
    n = given["E"].size[0]
    if (given["E"].pattern() == np.eye(n, dtype=bool)).all():
        E = given.pop("E")
        reciprocals = algebra.concatenate([[algebra.divide(algebra.number(1.0), E.entry(i, i)) for i in range(n)]])
        scaling = algebra.call("diag", [reciprocals])
        given |= {key: algebra.multiply(scaling, given[key]) for key in ("A", "B") if key in given}


def _matrices(
    algebra: Algebra, keys: PlantKeys, names: Mapping[str, Value], partial: _Partial
) -> tuple[dict[str, Value], ...]:
    """The matrices, and those that a polynomial has in their place before it is made monic."""
    given, undivided, flat = {}, {}, set()
    for key in keys.given(*(key for key in PlantKeys.model_fields if key != "dt")):
        source = getattr(keys, key)
        with at(key):
            if key == "polynomial":
                source = _coefficients(source, names)
            value, is_flat = to_value(source, algebra, names, key)
            algebra.partial.update(*(partial.get(name, ()) for name in (names_in(source) if partial else ())))
        given[key] = value
        flat |= {key} if is_flat else set()
    if "polynomial" in given:
        with at("polynomial"):
            given["A"], undivided["A"], undivided["E"] = _companion(algebra, given.pop("polynomial"))
    if "B" in flat and given.get("A", given.get("mass", given["B"])).size[0] > 1:
        given["B"] = given["B"].transposed()
    if "D" in flat and "B" in given and given["B"].size[1] == 1:
        given["D"] = given["D"].transposed()
    if "D" in given and not given["D"].shape and not given["D"].pattern().any():
        del given["D"]
    return _second_order(algebra, given) if "mass" in given else given, undivided


@dataclass(frozen=True, eq=False)
class _Matrices:
    """(theta, t) -> the system. It holds only plain data, and so can be copied and pickled."""

    algebra: Algebra
    values: dict[str, Value]
    conditions: list[int]
    """The atoms that must be finite for the plant to be defined, and whose failure the values would not show."""
    scales_input: bool = False
    """Whether B belongs to the plant after its division by E, as that of a polynomial does."""

    def __call__(self, theta: jax.Array, t: Any) -> System:
        matrices = self.algebra.evaluate(list(self.values.values()), self.conditions, [*theta, t])
        system = complete(dict(zip(self.values, matrices)))
        if self.scales_input and system.E is not None:
            return system._replace(B=system.E @ system.B)
        return system

    @property
    def atoms(self) -> dict[int, tuple[Any, ...]]:
        used = self.algebra.used(list(self.values.values()), self.conditions)
        return {index: self.algebra.atoms[index] for index in used}

    @property
    def parts(self) -> tuple[Any, ...]:
        """Plain data that determine the function."""
        values = [(key, value.shape, value.terms) for key, value in self.values.items()]
        return self.atoms, values, self.conditions, self.scales_input


def _function(algebra: Algebra, values: dict[str, Value], *, scales_input: bool = False) -> _Matrices:
    # A comes first, and so is the matrix that shows an undefined term.
    values = dict(sorted(values.items()))
    return _Matrices(algebra, values, algebra.hidden(list(values.values())), scales_input)


def family_from_expressions(table: Any, parameters: tuple[Parameter, ...], constants: Any) -> Family:
    keys = PlantKeys.read(table, "plant")
    algebra = Algebra()
    names, partial = _scope(algebra, parameters, constants)
    with at("plant"):
        given, undivided = _matrices(algebra, keys, names, partial)
        n, m, p = check_shapes({key: value.size for key, value in given.items()})
        if "D" in given and not given["D"].pattern().any():
            del given["D"]
        written = _function(algebra, given | undivided, scales_input=bool(undivided))
        if "E" in given:
            _divide_by_diagonal(algebra, given)
    function, divided = _function(algebra, given), "E" in written.values and "E" not in given
    used = {atom[1] for atom in function.atoms.values() if atom[0] == "variable"}
    arrays = [x for x in algebra.given if isinstance(x, np.ndarray)]
    scalars = np.array([x for x in algebra.given if not isinstance(x, np.ndarray)], float)
    algebra.given.clear()
    unused = [printable(parameter.name) for i, parameter in enumerate(parameters) if i not in used]
    return Family(
        parameters,
        function,
        n,
        m,
        p,
        keys.dt or None,
        key=fingerprint(len(parameters), keys.dt or None, function.parts, divided and written.parts),
        time_varying=len(parameters) in used,
        notes=tuple(f"parameters.{name} is not used by the plant." for name in unused),
        undivided=written if divided else None,
        numbers=(np.array([0.0, 1.0]), scalars, *arrays),
    )
