"""Let XLA make one loop of an unrolled kernel, however many values are alive in it at once.

Newer releases stop at 128, which makes Routh's test at 8 states thirty times slower. The limit is a "backend extra
option". JAX accepts those only through XLA_FLAGS, which is global and read once, so it is added to JAX's own options.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from jax._src import compiler

_EXECUTABLE_BUILD_OPTIONS, _DEBUG_OPTIONS, _BACKEND_EXTRA_OPTIONS = 3, 3, 500
"""Field numbers in XLA's protocol buffers, where they never change."""
_patching = threading.RLock()


def _varint(number: int) -> bytes:
    return bytes([number]) if number < 128 else bytes([number % 128 + 128]) + _varint(number // 128)


def _field(number: int, content: bytes) -> bytes:
    return _varint(8 * number + 2) + _varint(len(content)) + content


def _widened(options: Any) -> Any:
    """Messages that are joined as bytes are merged when they are read."""
    message = _field(1, b"xla_cpu_max_fusion_operands") + _field(2, b"1000000")
    for number in (_BACKEND_EXTRA_OPTIONS, _DEBUG_OPTIONS, _EXECUTABLE_BUILD_OPTIONS):
        message = _field(number, message)
    return type(options).ParseFromString(options.SerializeAsString() + message)


@contextmanager
def wide_fusions() -> Iterator[None]:
    """For what this thread compiles in this block. If JAX has changed too much for that, programs are only slower."""
    with _patching:
        original, thread = getattr(compiler, "get_compile_options", None), threading.get_ident()
        if original is None:
            yield
            return

        def patched(*arguments: Any, **keywords: Any) -> Any:
            options = original(*arguments, **keywords)
            ours = threading.get_ident() == thread and hasattr(options, "ParseFromString")
            return _widened(options) if ours else options

        compiler.get_compile_options = patched
        try:
            yield
        finally:
            compiler.get_compile_options = original
