"""What an expression means: a sum of constant coefficients times atoms, which are its nonlinear parts.

An affine matrix of any size is then one matrix product with the parameters, and costs the compiler nothing.
"""

import cmath
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy

from sweep_kernels.tracing.operations import HIGHEST_MULTIPLIED_POWER, compute, exposed, in_jax, is_partial
from sweep_kernels.tracing.strict import provided

from . import limits
from .errors import InputError, counted

_UNARY = ("sqrt", "exp", "log", "sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh", "abs")
FUNCTIONS = (*_UNARY, "min", "max", "eye", "zeros", "ones", "diag")
ONE = 0
"""The atom that is the number 1."""
_DENSE_COEFFICIENTS = 4_000_000


@dataclass(frozen=True)
class Value:
    """A scalar, of shape (), with numbers for coefficients; or a matrix, with sparse matrices."""

    shape: tuple[int, ...]
    terms: dict[int, Any]

    @property
    def is_constant(self) -> bool:
        return set(self.terms) <= {ONE}

    @property
    def size(self) -> tuple[int, int]:
        return (self.shape[0], self.shape[1]) if self.shape else (1, 1)

    def scaled(self, factor: complex) -> "Value":
        return self if factor == 1 else Value(self.shape, {atom: c * factor for atom, c in self.terms.items()})

    def divided(self, divisor: complex) -> "Value":
        """A matrix over a number, rounded once. scipy would multiply by the reciprocal."""
        parts = {atom: c.tocoo() for atom, c in self.terms.items()}
        terms = {atom: scipy.sparse.csr_array((c.data / divisor, (c.row, c.col)), c.shape) for atom, c in parts.items()}
        return Value(self.shape, terms)

    def transposed(self) -> "Value":
        return Value(self.shape[::-1], {atom: c.T for atom, c in self.terms.items()}) if self.shape else self

    def constant(self) -> np.ndarray:
        """The constant part, as a matrix."""
        part = self.terms.get(ONE, 0.0)
        return part.toarray() if scipy.sparse.issparse(part) else np.full(self.size, part)

    def entry(self, row: int, column: int) -> "Value":
        if not self.shape:
            return self
        return Value((), {atom: x.item() for atom, c in self.terms.items() if (x := c.tocsr()[row, column])})

    def pattern(self) -> np.ndarray:
        """Which entries are not plainly zero."""
        return sum((Value(self.shape, {ONE: abs(c)}).constant() for c in self.terms.values()), np.zeros(self.size)) != 0


def _dimensions(value: Value) -> str:
    return " x ".join(map(str, value.size))


class Algebra:
    """Makes values, and keeps the table of their atoms."""

    def __init__(self, *, allow_complex: bool = False) -> None:
        self.allow_complex = allow_complex
        self.atoms: list[tuple[Any, ...]] = [("one",)]
        self._known: dict[tuple[Any, ...], int] = {}
        self.given: list[Any] = []
        """The numbers, and arrays of them, that came from outside."""
        self.partial: set[int] = set()
        """The atoms asked for that are undefined somewhere. A formula needs them even if it cancels or hides them."""

    def _atom(self, op: str, *arguments: Any) -> Value:
        key = (op, *(tuple(sorted(x.terms.items())) if isinstance(x, Value) else x for x in arguments))
        if key not in self._known:
            if len(self.atoms) > limits.OPERATIONS:
                raise InputError(f"the plant has more than {limits.OPERATIONS:,} distinct operations.")
            self._known[key] = len(self.atoms)
            self.atoms.append(key)
        if is_partial(*_operation(key)):
            self.partial.add(self._known[key])
        return Value((), {self._known[key]: 1.0})

    def variable(self, index: int) -> Value:
        return self._atom("variable", index)

    def number(self, x: complex) -> Value:
        self.given.append(x)
        return self._constant(x)

    def _constant(self, x: complex) -> Value:
        if not cmath.isfinite(x):
            raise InputError("a value is not finite: it is too large, or undefined, as 1/0 and sqrt(-1) are.")
        if isinstance(x, complex) and not self.allow_complex:
            raise InputError("a value is complex; it must be real. For a product with i or j, write 2*j.")
        return Value((), {ONE: x})

    def array(self, x: np.ndarray) -> Value:
        if x.shape == (1, 1):
            return self.number(x.item())
        _check_size(*x.shape)
        self._constant(x.flat[np.argmin(np.isfinite(x))].item())
        matrix = scipy.sparse.csr_array(x)
        self.given.append(matrix.data)
        return Value(x.shape, {ONE: matrix})

    def _checked(self, value: Value) -> Value:
        for c in value.terms.values():
            self._constant(np.abs(c.data).max(initial=0.0).item() if value.shape else c)
        return value.entry(0, 0) if value.shape == (1, 1) else value

    def add(self, values: Sequence[Value]) -> Value:
        if len(values) == 1:
            return values[0]
        terms: dict[int, Any] = {}
        for value in values:
            if value.shape != values[0].shape:
                hint = "" if value.shape and values[0].shape else " For a multiple of the identity, write k*eye(n)."
                raise InputError(f"a {_dimensions(values[0])} and a {_dimensions(value)} matrix cannot be added.{hint}")
            for atom, c in value.terms.items():
                terms[atom] = terms[atom] + c if atom in terms else c
        return self._checked(Value(values[0].shape, terms))

    def _factored(self, value: Value) -> tuple[Any, int]:
        """A scalar as coefficient and atom. A sum stays one atom, since multiplying it out would add rounding error."""
        if len(value.terms) > 1:
            value = self._atom("sum", value)
        ((atom, coefficient),) = value.terms.items() or [(ONE, 0.0)]
        return coefficient, atom

    def _times(self, a: int, b: int) -> int:
        if ONE in (a, b):
            return max(a, b)
        return self._factored(self._atom("mul", *(Value((), {atom: 1.0}) for atom in sorted((a, b)))))[1]

    def multiply(self, x: Value, y: Value) -> Value:
        if x.shape and y.shape:
            if x.shape[1] != y.shape[0]:
                raise InputError(f"a {_dimensions(x)} and a {_dimensions(y)} matrix cannot be multiplied.")
            shape = x.shape[0], y.shape[1]
            products = [
                Value(shape, {self._times(a, b): c @ d}) for a, c in x.terms.items() for b, d in y.terms.items()
            ]
            return self._checked(self.add([Value(shape, {}), *products]))
        x, y = (y, x) if y.shape else (x, y)
        factor, atom = self._factored(y)
        terms = x.terms.items() if x.shape else [self._factored(x)[::-1]]
        return self._checked(Value(x.shape, {self._times(a, atom): c * factor for a, c in terms}))

    def divide(self, x: Value, y: Value) -> Value:
        if y.shape:
            raise InputError("division by a matrix is not supported. Give it as E, or as mass.")
        divisor, below = self._factored(y)
        if divisor == 0:
            raise InputError("division by zero.")
        if x.shape:
            reciprocal = self.divide(self._constant(1.0), Value((), {below: 1.0}))
            return self.multiply(x.divided(divisor), reciprocal)
        factor, above = self._factored(x)
        quotient = Value((), {above: 1.0})
        if below != ONE:
            quotient = self._atom("div", quotient, Value((), {below: 1.0}))
        return self._checked(quotient.scaled(factor / divisor))

    def call(self, name: str, arguments: list[Value]) -> Value:
        if name in ("eye", "zeros", "ones"):
            return self._filled(name, arguments)
        if name == "diag":
            return self._diagonal(arguments)
        if any(x.shape for x in arguments):
            raise InputError(f"{'a power' if name == 'pow' else name} of a matrix is not supported.")
        if len(arguments) != 1 if name in _UNARY else len(arguments) < 2:
            wanted = "one argument" if name in _UNARY else "two or more arguments"
            raise InputError(f"{name} takes {wanted}, not {len(arguments)}. Decimals are written with a point.")
        while len(arguments) > 2:
            arguments = [
                self.call(name, arguments[i : i + 2]) if arguments[i + 1 :] else arguments[i]
                for i in range(0, len(arguments), 2)
            ]
        if not all(x.is_constant for x in arguments):
            return self._atom(name, *arguments)
        numbers = [x.terms.get(ONE, 0.0) for x in arguments]
        if any(isinstance(x, complex) for x in numbers):
            raise InputError(f"{'a power' if name == 'pow' else name} of a complex number is not supported.")
        return self._constant(compute(name, *numbers))

    def _filled(self, name: str, arguments: list[Value]) -> Value:
        sizes = [x.terms.get(ONE, 0.0) if x.is_constant and not x.shape else 0.0 for x in arguments]
        if len(sizes) > 2 or not all(isinstance(x, float) and x.is_integer() and x >= 1 for x in sizes):
            raise InputError(f"{name} takes one or two positive whole numbers.")
        rows, columns = int(sizes[0]), int(sizes[-1])
        _check_size(rows, columns)
        return self.array(np.eye(rows, columns) if name == "eye" else np.full((rows, columns), float(name == "ones")))

    def _diagonal(self, arguments: list[Value]) -> Value:
        if len(arguments) != 1 or min(arguments[0].size) != 1:
            raise InputError("diag takes one row or column, as in diag([1 2 3]).")
        (vector,) = arguments
        if not vector.shape:
            return vector
        terms = {atom: scipy.sparse.diags_array(c.toarray().ravel(), format="csr") for atom, c in vector.terms.items()}
        return Value((max(vector.size),) * 2, terms)

    def concatenate(self, rows: Sequence[Sequence[Value]]) -> Value:
        """A matrix from rows of entries or blocks."""
        if not rows or not rows[0]:
            raise InputError("the matrix is empty.")
        found: dict[int, tuple[list[int], list[int], list[Any]]] = {}
        top, width = 0, sum(value.size[1] for value in rows[0])
        for number, row in enumerate(rows, 1):
            if (columns := sum(value.size[1] for value in row)) != width:
                raise InputError(
                    f"row {number} has {counted(columns, 'entry', 'entries')}, but row 1 has {width}. "
                    "Inside [ ], a space separates entries: [a -b] has two and [a - b] has one."
                )
            if len({value.size[0] for value in row}) > 1:
                raise InputError(f"the blocks of row {number} differ in height: {', '.join(map(_dimensions, row))}.")
            _check_size(top + row[0].size[0], width)
            left = 0
            for value in row:
                for atom, c in value.terms.items():
                    block = c.tocoo() if value.shape else None
                    parts = ([top], [left], [c]) if block is None else (block.row + top, block.col + left, block.data)
                    for collected, part in zip(found.setdefault(atom, ([], [], [])), parts):
                        collected.extend(part)
                left += value.size[1]
            top += row[0].size[0]
        terms = {atom: scipy.sparse.csr_array((x, (i, j)), (top, width)) for atom, (i, j, x) in found.items() if x}
        return self._checked(Value((top, width), terms))

    def hidden(self, values: Sequence[Value]) -> list[int]:
        """The partial atoms that can be undefined where these values are finite, as in 0*sqrt(k) or atan(1/k)."""
        shown = {
            atom for value in values for atom, c in value.terms.items() if (c.count_nonzero() if value.shape else c)
        }
        hidden = []
        for index in reversed(range(len(self.atoms))):
            if index in self.partial and index not in shown:
                hidden.append(index)
                shown.add(index)
            if index in shown and self.atoms[index][0] != "variable":
                arguments = self.atoms[index][1:][exposed(*_operation(self.atoms[index]))]
                shown.update(atom for terms in arguments for atom, c in terms if c)
        return hidden

    def used(self, values: Sequence[Value], conditions: Sequence[int]) -> list[int]:
        """The atoms that these values and conditions depend on, each after its own."""
        needed = {atom for value in values for atom in value.terms} | set(conditions)
        for index in reversed(range(len(self.atoms))):
            op, *arguments = self.atoms[index]
            if index in needed and op != "variable":
                needed.update(atom for terms in arguments for atom, _ in terms)
        return sorted(needed - {ONE})

    def evaluate(self, values: Sequence[Value], conditions: Sequence[int], variables: Sequence[Any]) -> list[jax.Array]:
        """The matrices, as JAX arrays. The first is NaN wherever an atom among the conditions is not finite."""
        atoms: dict[int, Any] = {ONE: 1.0}
        operate = in_jax()

        def total(terms: Any) -> Any:
            parts = [atoms[atom] if c == 1 else c * atoms[atom] for atom, c in terms]
            return sum(parts[1:], parts[0]) if parts else 0.0

        for index in self.used(values, conditions):
            name, *arguments = self.atoms[index]
            op, exponent = _operation(self.atoms[index])
            if name == "variable":
                atoms[index] = variables[arguments[0]]
                continue
            operands = [jnp.asarray(total(terms), float) for terms in arguments]
            if op == "integer_pow":
                operands[1] = exponent
            atoms[index] = operands[0] if name == "sum" else operate(op, *operands)
        matrices = [_combine(v, atoms) if v.shape else jnp.reshape(total(v.terms.items()), (1, 1)) for v in values]
        if conditions:
            matrices[0] += provided(jnp.zeros(()), jnp.stack([atoms[atom] for atom in conditions])).sum()
        return matrices


def _check_size(rows: int, columns: int) -> None:
    if max(rows, columns) > limits.STATES:
        raise InputError(f"a matrix has more than {limits.STATES:,} rows or columns, which is the limit.")


def _operation(atom: tuple[Any, ...]) -> tuple[str, Any]:
    """An atom as an operation of a graph, and its exponent if that is integer_pow."""
    if atom[0] == "pow" and (exponent := Value((), dict(atom[2]))).is_constant:
        power = exponent.terms.get(ONE, 0.0)
        if power == int(power) and abs(power) <= HIGHEST_MULTIPLIED_POWER:
            return "integer_pow", int(power)
    return "add" if atom[0] == "sum" else atom[0], None


def _combine(value: Value, atoms: dict[int, Any]) -> jax.Array:
    varying = [atom for atom in value.terms if atom != ONE]
    if not varying:
        return jnp.asarray(value.constant(), float)
    stacked = jnp.stack([atoms[atom] for atom in varying])
    coefficients = scipy.sparse.vstack([value.terms[atom].reshape(1, -1) for atom in varying]).tocoo()
    if np.prod(coefficients.shape) <= min(_DENSE_COEFFICIENTS, max(20_000, 50 * coefficients.nnz)):
        change = stacked @ coefficients.toarray()
    else:
        change = (
            jnp.zeros(coefficients.shape[1]).at[coefficients.col].add(coefficients.data * stacked[coefficients.row])
        )
    return value.constant() + change.reshape(value.shape)
