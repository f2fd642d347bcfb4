"""Flatten a jaxpr into a list of steps. Only names of primitives are used, as their classes change between releases."""

from collections.abc import Callable, Container, Mapping, Sequence
from typing import Any, NamedTuple

_CALLS = ("jit", "pjit", "closed_call", "core_call", "custom_jvp_call", "custom_vjp_call", "checkpoint", "remat2")
STAGE = "end_of_stage"
"""The name of a jitted identity whose body only steers the compiler."""


class Step(NamedTuple):
    """One primitive, reading and writing numbered slots."""

    equation: Any
    inputs: tuple[int, ...]
    outputs: tuple[int, ...]


class Program:
    """A closed jaxpr with its calls inlined and its dead code removed. Slots 0, 1, ... hold the arguments.

    Jitted functions whose names are in `keep` stay single steps.
    """

    def __init__(self, closed: Any, keep: Container[str] = ()) -> None:
        self._keep = keep
        self.arguments = [variable.aval for variable in getattr(closed, "jaxpr", closed).invars]
        self.slots: list[Any] = [None] * len(self.arguments)
        self.steps: list[Step] = []
        self.results = self.inline(closed, range(len(self.slots)))
        needed, live = set(self.results), []
        for step in reversed(self.steps):
            if needed.intersection(step.outputs):
                needed.update(step.inputs)
                live.append(step)
        self.steps = live[::-1]

    def _new(self, value: Any = None) -> int:
        self.slots.append(value)
        return len(self.slots) - 1

    def expanded(self, equation: Any, inputs: Sequence[int]) -> Sequence[int] | None:
        """The slots of an equation's results, if other steps are to stand for it."""
        if equation.primitive.name in _CALLS and equation.params.get("name") not in self._keep:
            return self.inline(equation.params.get("jaxpr") or equation.params["call_jaxpr"], inputs)
        return None

    def inline(self, closed: Any, arguments: Sequence[int]) -> list[int]:
        """Add the steps of a jaxpr, and give the slots of its results."""
        jaxpr = getattr(closed, "jaxpr", closed)
        constants = [self._new(value) for value in getattr(closed, "consts", ())]
        variables = [*jaxpr.constvars, *jaxpr.invars]
        slot = dict(zip(variables, [*constants, *arguments], strict=True))

        def read(variable: Any) -> int:
            return self._new(variable.aval.dtype.type(variable.val)) if hasattr(variable, "val") else slot[variable]

        for equation in jaxpr.eqns:
            inputs = tuple(map(read, equation.invars))
            if (outputs := self.expanded(equation, inputs)) is None:
                outputs = [self._new() for _ in equation.outvars]
                self.steps.append(Step(equation, inputs, tuple(outputs)))
            slot.update(zip(equation.outvars, outputs))
        return list(map(read, jaxpr.outvars))

    def interpreter(
        self,
        rule: Callable[[Any], Callable[..., Any]],
        constant: Callable[[Any], Any],
        replaced: Mapping[int, Any] | None = None,
    ) -> Callable[..., Any]:
        """A function that runs the program, where rule(equation) does the work of each primitive.

        `replaced` has other values for some of the constants, by slot.
        """
        start = [None if value is None else constant(value) for value in self.slots]
        for slot, value in (replaced or {}).items():
            start[slot] = value
        steps = [(rule(step.equation), *step[1:], step.equation.primitive.multiple_results) for step in self.steps]

        def run(*arguments: Any) -> list[Any]:
            slots = [*arguments, *start[len(arguments) :]]
            for apply, inputs, outputs, multiple in steps:
                result = apply(*[slots[i] for i in inputs])
                if multiple:
                    for i, value in zip(outputs, result):
                        slots[i] = value
                else:
                    slots[outputs[0]] = result
            return [slots[i] for i in self.results]

        return run


def scan_layout(equation: Any) -> tuple[slice, slice]:
    """Where the constants and the carried values stand among the inputs of a scan. The scanned ones follow."""
    body = equation.params["jaxpr"]
    # Only scanned inputs and stacked outputs have one axis more than the body sees.
    end = sum(variable.aval.ndim == aval.ndim for variable, aval in zip(equation.invars, body.in_avals))
    carried = sum(variable.aval.ndim == aval.ndim for variable, aval in zip(equation.outvars, body.out_avals))
    return slice(end - carried), slice(end - carried, end)
