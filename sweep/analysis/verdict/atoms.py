"""A closed loop as a pencil of polynomials. Their variables are its atoms: the parameters, what is no polynomial in
them, such as 1/m or cos(a), and any entries of the gain that are left free.
"""

import math
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

import jax
import numpy as np
from flint import fmpq, fmpq_mpoly, fmpq_mpoly_ctx

from sweep_kernels.loops.interconnection import Interconnection
from sweep_kernels.loops.system import System
from sweep_kernels.tracing.deadline import check_time
from sweep_kernels.tracing.graph import Graph, Node, in_numpy

from ..exact.functions import TooHard
from ..exact.interpolation import PolynomialPencil
from ..exact.rational import fraction
from ..exact.readings import Reading

_MOST_ATOMS, _MOST_TERMS, _HIGHEST_POWER = 256, 512, 8
_CENTRED_SPREAD = 0.6
"""An atom is counted from its nominal value if it stays within this share of it, and otherwise from zero."""
_WIDEST_RANGE = 1e100
"""Of the numbers in the formulas. Within it, no entry overflows while the atoms stay near their range."""


def _varies(x: Any) -> bool:
    return isinstance(x, Node) and x.rounded is None


def _each(function: Callable[[Any], Any], X: Any) -> Any:
    return None if X is None else np.frompyfunc(function, 1, 1)(X)


def _pencil(connection: Interconnection, constant: Callable[[float], Any]) -> tuple[Any, Any]:
    """As `Interconnection.pencil`, for arrays of objects."""
    (A, B, C, D, E), state, derivative, output = connection
    (n, m), right = B.shape, A
    mass = _each(constant, np.eye(n)) if E is None else E
    if output is not None and D is not None:
        algebraic = _each(constant, np.eye(m, n + m, n)) - np.hstack([_each(constant, np.zeros((m, n))), output @ D])
        return np.vstack([np.hstack([mass, -B]), algebraic]), np.vstack([A, output @ C])
    if output is not None:
        right = right + B @ (output @ C)
    if state is not None:
        right = right - B @ state
    return E if derivative is None else mass - B @ derivative, right


class Atoms:
    """Those of a graph of the plant. With `expand`, a product of two that vary is multiplied out; else it is an atom.

    `theta` holds the nominal point and then some samples. They say where each atom lies.
    """

    def __init__(self, graph: Graph, theta: np.ndarray, *, expand: bool) -> None:
        self.graph, self._expand = graph, expand
        self._matrices, self._structure = jax.tree.flatten(graph.outputs)
        nodes = graph.nodes(x for X in self._matrices for x in X.flat)
        self.watched = [node for node in nodes if node.may_fail and not self._is_polynomial(node)]
        """The plant is defined where these are."""
        wanted, self._steps, atoms = {x for X in self._matrices for x in X.flat}, list[Node](), dict[Node, None]()
        for node in filter(wanted.__contains__, reversed(nodes)):
            self._steps.insert(0, node)
            if self._is_polynomial(node):
                wanted.update(node.args[:1] if node.op == "provided" else node.args)
            elif (reciprocal := self._reciprocal(node)) is not None:
                wanted.add(node.args[0])
                atoms[reciprocal] = None
            else:
                atoms[node] = None
        self.nodes = [node for node in graph.nodes(atoms) if node in atoms]
        if len(self.nodes) > _MOST_ATOMS:
            raise TooHard
        self._theta = theta

    def _is_polynomial(self, node: Node) -> bool:
        """In its arguments."""
        if node.op in ("add", "neg", "provided") or not _varies(node):
            return True
        if node.op == "mul":
            return self._expand or not all(map(_varies, node.args))
        if node.op == "integer_pow":
            return self._expand and 0 <= node.args[1] <= _HIGHEST_POWER
        return node.op == "div" and not _varies(node.args[1])

    def _reciprocal(self, node: Node) -> Node | None:
        """Of the divisor, if the node is to be a product with it."""
        multiplied = node.op == "div" and (self._expand or not _varies(node.args[0]))
        return self.graph.apply("div", 1.0, node.args[1]) if multiplied else None

    @cached_property
    def placement(self) -> tuple[np.ndarray, np.ndarray]:
        """Each atom is centre + unit x, with x about 1 in size."""
        with np.errstate(all="ignore"):
            (values,) = self.graph.evaluate([np.array(self.nodes, object)], in_numpy(self._theta.T))
        return placed(np.array(values.tolist(), float).reshape(len(self.nodes), len(self._theta)))

    def pencil(self, gains: Interconnection, reading: Reading, constant: Callable[[float], fmpq]) -> PolynomialPencil:
        """In the variables x, and then in the free entries of the gains, which are given as `FreeEntry`."""
        free = [x for K in gains[1:] if K is not None for x in np.ravel(K) if isinstance(x, FreeEntry)]
        ring = fmpq_mpoly_ctx.get(("x", 1 + len(self.nodes) + len(free)))
        centres, units = self.placement
        atoms = {x: fraction(centres[j]) + fraction(units[j]) * ring.gen(1 + j) for j, x in enumerate(self.nodes)}
        values: dict[Node, Any] = {}

        def value(x: Any) -> Any:
            if isinstance(x, float) and x and not 1 / _WIDEST_RANGE < abs(x) < _WIDEST_RANGE:
                raise TooHard
            return values[x] if isinstance(x, Node) else constant(x) if isinstance(x, float) else x

        for node in self._steps:
            check_time()
            if not _varies(node):
                values[node] = reading.operate(node.op, *map(value, node.args))
            elif self._is_polynomial(node):
                values[node] = _operate(node.op, *map(value, node.args[:1] if node.op == "provided" else node.args))
            else:
                reciprocal = self._reciprocal(node)
                values[node] = atoms[node] if reciprocal is None else value(node.args[0]) * atoms[reciprocal]

        def gain_entry(x: Any) -> Any:
            if not isinstance(x, FreeEntry):
                return ring.constant(reading.given(x))
            return x.sign * (fraction(x.centre) + fraction(x.unit) * ring.gen(1 + len(self.nodes) + x.index))

        zero = ring.constant(0)
        plant = jax.tree.unflatten(self._structure, [_each(lambda x: zero + value(x), X) for X in self._matrices])
        connection = Interconnection(System(*plant), *(_each(gain_entry, K) for K in gains[1:]))
        return PolynomialPencil(*_pencil(connection, lambda x: ring.constant(int(x))))


class FreeEntry:
    """sign (centre + unit x), where x is the variable of this index among those of the gains."""

    def __init__(self, index: int, centre: float, unit: float, sign: int) -> None:
        self.index, self.centre, self.unit, self.sign = index, centre, unit, sign


def placed(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The centre and the unit, a power of two, for each row of values. The first of a row is the nominal one."""
    known = np.where(np.isfinite(values), values, 0)
    is_narrow = abs(known - known[:, :1]).max(1) < _CENTRED_SPREAD * abs(known[:, 0])
    centres = np.where(is_narrow, known[:, 0], 0)
    spreads = np.median(abs(known - centres[:, None]), axis=1)
    units = np.array([2.0 ** math.frexp(x)[1] for x in np.where(spreads > 0, spreads, abs(centres))])
    if not ((units > 1 / _WIDEST_RANGE) & (np.maximum(units, abs(centres)) < _WIDEST_RANGE)).all():
        raise TooHard
    return centres, units


def _operate(op: str, x: Any, y: Any = None) -> Any:
    if op == "div" and y == 0:
        raise TooHard
    operations: Mapping[str, Callable[[], Any]] = {
        "add": lambda: x + y,
        "mul": lambda: x * y,
        "div": lambda: x / y,
        "neg": lambda: -x,
        "integer_pow": lambda: x**y,
        "provided": lambda: x,
    }
    if op == "integer_pow" and math.comb(len(x) + y, y) > 16 * _MOST_TERMS:
        raise TooHard
    result = operations[op]()
    if isinstance(result, fmpq_mpoly) and len(result) > _MOST_TERMS:
        raise TooHard
    return result
