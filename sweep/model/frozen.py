"""A Python function together with copies of the variables that it reads, so that later changes to them miss it.

Its closure, its defaults, the globals that it names and the user's other functions among them are copied, by pickling.
Modules, classes, the functions of installed libraries and whatever cannot be pickled are shared with the original.
"""

import hashlib
import importlib
import io
import marshal
import pickle
import sys
import sysconfig
import threading
import types
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import jax

_PROTOCOL = 5
_PLAIN = (type(None), bool, int, float, complex, str, bytes, bytearray, tuple, list, dict, set, frozenset)
_LOCKS: dict[type, Callable[[], Any]] = {
    type(threading.Lock()): threading.Lock,
    type(threading.RLock()): threading.RLock,
}
_OWN_PACKAGES = ("sweep", "sweep_kernels")
_INDIRECT = {"eval", "exec", "globals"}
"""With these, a function can read globals that it does not name."""
_MODULE_NAMES = ("__name__", "__package__")


def _is_library(name: Any) -> bool:
    """Whether the module of this name is installed, as opposed to being the user's own."""
    package = str(name).split(".")[0]
    if package == "__main__" or (module := sys.modules.get(package)) is None:
        return False
    if package in _OWN_PACKAGES or package in sys.builtin_module_names:
        return True
    place = Path(getattr(module, "__file__", None) or next(iter(getattr(module, "__path__", ())), ""))
    return place.is_relative_to(sysconfig.get_path("stdlib")) or bool(
        {"site-packages", "dist-packages"} & {*place.parts}
    )


def _is_library_function(function: Any) -> bool:
    """Whether this is a function that an installed module has under its name, unlike a closure that one has made."""
    if not isinstance(function, types.FunctionType):
        return False
    found = sys.modules.get(function.__module__)
    for name in function.__qualname__.split("."):
        found = getattr(found, name, None)
    return found is function and _is_library(function.__module__)


def _codes(code: types.CodeType) -> Iterator[types.CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _codes(constant)


def _new_cell() -> types.CellType:
    return types.CellType()


def _fill_cell(cell: types.CellType, contents: tuple[Any]) -> None:
    (cell.cell_contents,) = contents


def _new_function(code: types.CodeType, scope: dict[str, Any], closure: Any) -> types.FunctionType:
    return types.FunctionType(code, scope, None, None, closure)


def _fill_function(function: types.FunctionType, state: tuple[Any, ...]) -> None:
    named, function.__defaults__, function.__kwdefaults__, function.__dict__ = state
    function.__globals__.update(named)


def _new_method(function: Any, owner: Any) -> types.MethodType:
    return types.MethodType(function, owner)


class _Copier(pickle.Pickler):
    """Pickles functions by value. What it cannot copy it lists in `shared`, and refers to by position."""

    def __init__(self, logs: Sequence[list[Any]]) -> None:
        self.file = io.BytesIO()
        super().__init__(self.file, _PROTOCOL)
        self.shared: list[Any] = []
        self.lists: list[list[Any]] = []
        self._logs = {id(log) for log in logs}
        self._scopes: dict[int, dict[str, Any]] = {}

    def is_shared(self, x: Any) -> bool:
        if type(x) in _PLAIN or isinstance(x, types.CodeType | types.CellType | types.MethodType | pickle.PickleBuffer):
            return id(x) in self._logs
        if isinstance(x, types.FunctionType):
            return _is_library_function(x)
        if isinstance(x, type | types.ModuleType | types.BuiltinFunctionType):
            # A method such as table.get is copied with its table.
            return isinstance(getattr(x, "__self__", None), types.ModuleType | type | None)
        try:
            return isinstance(x.__reduce_ex__(_PROTOCOL), str)
        except Exception:  # A class may refuse to be pickled with any error.
            return True

    def persistent_id(self, x: Any) -> Any:
        if isinstance(x, jax.core.Tracer):
            # Left behind by the attempt to trace the function.
            return self._share(None)
        if self.is_shared(x):
            return self._share(x)
        if type(x) is list:
            self.lists.append(x)
        return None

    def _share(self, x: Any) -> int:
        self.shared.append(x)
        return len(self.shared) - 1

    def reducer_override(self, x: Any) -> Any:
        if isinstance(x, types.CodeType):
            return marshal.loads, (marshal.dumps(x),)
        if isinstance(x, types.MethodType):
            return _new_method, (x.__func__, x.__self__)
        # Cells and functions are made empty and filled afterwards, since they may refer to themselves.
        if isinstance(x, types.CellType):
            with suppress(ValueError):
                return _new_cell, (), (x.cell_contents,), None, None, _fill_cell
            return _new_cell, ()
        if isinstance(x, types.FunctionType):
            names = {name for code in _codes(x.__code__) for name in code.co_names}
            if names & _INDIRECT:
                names |= {name for name in x.__globals__ if not name.startswith("_")}
            named = {name: x.__globals__[name] for name in sorted({*names, *_MODULE_NAMES} & x.__globals__.keys())}
            scope = self._scopes.setdefault(id(x.__globals__), {})
            state = named, x.__defaults__, x.__kwdefaults__, x.__dict__
            return _new_function, (x.__code__, scope, x.__closure__), state, None, None, _fill_function
        return NotImplemented


class _Describer(_Copier):
    """Writes what determines a function, and not where it stands in its file. This is never loaded."""

    def persistent_id(self, x: Any) -> Any:
        if isinstance(x, jax.core.Tracer) or id(x) in self._logs or type(x) in _LOCKS:
            return "irrelevant"
        if type(x) in (set, frozenset) and all(isinstance(item, str | bytes) for item in x):
            # Their order differs from one process to the next.
            return sorted(map(repr, x))
        if isinstance(x, types.ModuleType) and _is_library(x.__name__):
            return x.__name__
        if (isinstance(x, type) and _is_library(x.__module__)) or _is_library_function(x):
            return f"{x.__module__}.{x.__qualname__}"
        return None

    def reducer_override(self, x: Any) -> Any:
        if isinstance(x, types.CodeType):
            signature = x.co_argcount, x.co_kwonlyargcount, x.co_flags, x.co_varnames, x.co_freevars
            return tuple, (x.co_code, x.co_consts, x.co_names, x.co_exceptiontable, signature)
        if isinstance(x, type | types.ModuleType):
            contents = {name: y for name, y in vars(x).items() if callable(y) or not name.startswith(("__", "_abc"))}
            return tuple, (x.__name__, getattr(x, "__bases__", ())), contents
        if isinstance(x, property):
            return tuple, (x.fget,)
        if "__wrapped__" in dir(x) and self.is_shared(x):
            return tuple, (type(x), x.__wrapped__), vars(x)
        return super().reducer_override(x)


class _Loader(pickle.Unpickler):
    def __init__(self, data: bytes, shared: Sequence[Any]) -> None:
        super().__init__(io.BytesIO(data))
        self._shared = shared

    def persistent_load(self, position: Any) -> Any:
        return self._shared[position]


class _Remade:
    """Stands for a module, a lock or a log in a pickle. The receiver gets its own."""

    def __init__(self, *recipe: Any) -> None:
        self.recipe = recipe

    def __reduce__(self) -> tuple[Any, ...]:
        return self.recipe[0], self.recipe[1:]


class Frozen:
    """Calls a copy of a function. Its own copies, however they are made, start from the same variables."""

    def __init__(self, data: bytes, shared: Sequence[Any]) -> None:
        self._data, self._shared = data, shared
        self._function = _Loader(data, shared).load()

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        return self._function(*arguments, **keywords)

    def __deepcopy__(self, memo: Any) -> "Frozen":
        return Frozen(self._data, self._shared)

    def __reduce__(self) -> tuple[Any, ...]:
        remade: dict[int, _Remade] = {}
        for x in self._shared:
            if isinstance(x, types.ModuleType):
                remade[id(x)] = _Remade(importlib.import_module, x.__name__)
            elif type(x) in _LOCKS or type(x) is list:
                remade[id(x)] = _Remade(_fresh, type(x).__name__)
        return Frozen, (self._data, [remade.get(id(x), x) for x in self._shared])


def _fresh(kind: str) -> Any:
    return next((make() for lock, make in _LOCKS.items() if lock.__name__ == kind), [])


def _logs(function: Callable[..., Any], try_out: Callable[[Any], Any]) -> list[list[Any]]:
    """The lists that a function appends to. They are its output, which the user may be waiting to read."""
    survey = _Copier(())
    survey.dump(function)
    lengths = list(map(len, survey.lists))
    try_out(function)
    return [x for x, length in zip(survey.lists, lengths) if len(x) > length]


def freeze(function: Callable[..., Any], try_out: Callable[[Any], Any]) -> tuple[Callable[..., Any], str | None]:
    """The frozen function, or the function itself if it cannot be copied; and its digest, if it can be described.

    try_out(function) must call it once.
    """
    frozen, digest = function, None
    # Pickling runs the code of the user's classes, which may raise anything.
    with suppress(Exception):
        logs = _logs(function, try_out)
        copier = _Copier(logs)
        copier.dump(function)
        copy = Frozen(copier.file.getvalue(), copier.shared)
        try_out(copy)
        frozen = copy
        describer = _Describer(logs)
        describer.dump(function)
        digest = hashlib.sha256(describer.file.getvalue()).hexdigest()
    return frozen, digest
