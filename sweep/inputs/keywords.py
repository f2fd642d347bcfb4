"""Public functions whose keywords are the keys of a table."""

import functools
import inspect
from collections.abc import Callable, Mapping
from typing import Any, ParamSpec, TypeVar

from .errors import PlacedError, suggestion

P = ParamSpec("P")
R = TypeVar("R")
FileKeys = Mapping[str, Any]
"""{"file": ..., "name": ...}, which stands for a matrix in a file."""


def keys_of(table: str, elsewhere: Mapping[str, str] | None = None) -> Callable[[Callable[P, R]], Callable[P, R]]:
    """Refuse an unknown keyword as a study file would. `elsewhere` has advice for the keys of other tables."""

    def decorate(function: Callable[P, R]) -> Callable[P, R]:
        known = [name for name in inspect.signature(function).parameters if name != "self"]

        @functools.wraps(function)
        def checked(*args: P.args, **kwargs: P.kwargs) -> R:
            for key in (key for key in kwargs if key not in known):
                advice = (elsewhere or {}).get(key) or f"unknown key. {suggestion(key, known, 'Its keys are')}"
                raise PlacedError(f"{table}.{key}", advice)
            return function(*args, **kwargs)

        return checked

    return decorate


def changed(function: Callable[..., Any], arguments: Mapping[str, Any]) -> dict[str, Any]:
    """The keyword-only arguments of a call that are not at their defaults, like the keys that a file would hold."""
    defaults = inspect.unwrap(function).__kwdefaults__
    unchanged = {name for name, x in defaults.items() if type(arguments[name]) is type(x) and arguments[name] == x}
    return {name: arguments[name] for name in defaults if name not in unchanged}
