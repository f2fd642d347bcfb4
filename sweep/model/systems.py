"""The matrices of another library's system."""

from collections.abc import Mapping
from typing import Any

from sweep_kernels.design.loops import System

from .errors import InputError, quoted, suggestion


def matrices_of(system: Any) -> tuple[dict[str, Any], float | None]:
    """The matrices and sampling time in a dict, a tuple (A, B, ...), a bare A, or a python-control or scipy system."""
    if isinstance(system, Mapping):
        for key in system:
            if key not in System._fields:
                raise InputError(f"unknown matrix {quoted(key)}. {suggestion(str(key), System._fields, 'Matrices')}")
        return {key: value for key, value in system.items() if value is not None}, None
    if isinstance(system, tuple):
        return dict(zip(System._fields, system)), None
    if not hasattr(system, "dt"):
        return {"A": system}, None
    if not all(hasattr(system, name) for name in "ABCD"):
        if not hasattr(system, "to_ss"):
            raise InputError(f"a {type(system).__name__} has no state-space form.")
        try:
            system = system.to_ss()
        except NotImplementedError as error:
            raise InputError(f"it cannot be converted to state space: {error}. Give a state-space system.") from None
    return {name: getattr(system, name) for name in "ABCD"}, float(system.dt) if system.dt else None
