"""A jaxpr as plain data. JAX's own classes cannot be pickled, and tracing again takes seconds."""

import functools
from collections.abc import Callable, Container
from types import SimpleNamespace as Record
from typing import Any

import numpy as np

from .walk import STAGE, Program


@functools.cache
def _aval(shape: tuple[int, ...], dtype: Any) -> Record:
    return Record(shape=shape, dtype=dtype, ndim=len(shape), size=int(np.prod(shape)))


class _Variable:
    def __init__(self, aval: Any) -> None:
        self.aval = _aval(aval.shape, aval.dtype)


def portable(closed: Any, keep: Container[str], supported: Callable[[Any], Any]) -> Record:
    """A stand-in that `Program` reads as it does `closed`. Its primitives are only names, so all must be supported."""
    program = Program(closed, keep)
    variables = {slot: _Variable(aval) for slot, aval in enumerate(program.arguments)}
    arguments = list(variables.values())
    constants = {slot: np.asarray(value) for slot, value in enumerate(program.slots) if value is not None}
    variables |= {slot: _Variable(value) for slot, value in constants.items()}
    equations = []
    for equation, inputs, outputs in program.steps:
        name, options = equation.primitive.name, equation.params
        if options.get("name") == STAGE:
            options = {"name": STAGE}
        inner: dict[str, Any] = {key: portable(x, keep, supported) for key, x in options.items() if hasattr(x, "eqns")}
        if name == "cond":
            inner["branches"] = [portable(branch, keep, supported) for branch in options["branches"]]
        if not (name in ("while", "scan", "jit", "pjit") or supported(equation)):
            raise TypeError(f"{name} needs JAX.")
        if inner:
            options = {key: x for key, x in options.items() if isinstance(x, int | str)} | inner
        variables |= {slot: _Variable(x.aval) for slot, x in zip(outputs, equation.outvars)}
        equations.append(
            Record(
                primitive=Record(name=name, multiple_results=equation.primitive.multiple_results),
                params=options,
                invars=[variables[slot] for slot in inputs],
                outvars=[variables[slot] for slot in outputs],
            )
        )
    results = [variables[slot] for slot in program.results]
    return Record(
        invars=arguments,
        constvars=[variables[slot] for slot in constants],
        consts=list(constants.values()),
        eqns=equations,
        outvars=results,
        in_avals=[x.aval for x in arguments],
        out_avals=[x.aval for x in results],
    )
