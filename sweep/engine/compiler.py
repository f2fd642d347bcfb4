"""Compiled programs, kept in memory and, between runs, in a folder of the user's own.

JAX's cache would need a global setting, and saves only the compiler's half of the wait: it still traces each time.
"""

import contextlib
import functools
import os
import pickle
import platform
import threading
import time
import uuid
import zlib
from collections import OrderedDict
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np
import platformdirs
from jax.experimental import serialize_executable

import sweep_kernels

from ..model.schema import fingerprint

_IN_MEMORY = 128
_ON_DISK_BYTES = 400_000_000
_WIDE_VECTORS: dict[str, Any] = {"xla_cpu_prefer_vector_width": 512}
_OWN_LOOPS = {"xla_cpu_experimental_ynn_fusion_type": "", "xla_disable_hlo_passes": "cse_barrier_expander"}
"""For the batch-last layout: sums in XLA's own loops, not in its matrix library; and barriers that outlast fusion."""

_programs: OrderedDict[str, Any] = OrderedDict()
_lock = threading.RLock()
seconds_compiling = 0.0


def _folder() -> Path | None:
    """SWEEP_CACHE_DIR chooses the folder; set to nothing, it switches the cache off."""
    chosen = os.environ.get("SWEEP_CACHE_DIR", platformdirs.user_cache_dir("gainsweep"))
    try:
        if not chosen:
            return None
        Path(chosen).mkdir(0o700, parents=True, exist_ok=True)
        status = Path(chosen).stat()
    except OSError:
        return None
    # What is loaded from here is run, so nobody else may be able to write here.
    return None if os.name == "posix" and (status.st_uid != os.getuid() or status.st_mode & 0o022) else Path(chosen)


@functools.cache
def _environment() -> str:
    """Everything besides a program's key on which its machine code depends."""
    roots = Path(sweep_kernels.__file__).parent, Path(__file__).parents[1]
    sources = [
        path.read_bytes() for root in roots for path in sorted(root.rglob("*.py")) if path.parent.name != "report"
    ]
    features = getattr(np._core._multiarray_umath, "__cpu_features__", platform.node())  # type: ignore[attr-defined]
    versions = jax.__version__, jaxlib.__version__, platform.python_version(), os.environ.get("XLA_FLAGS")
    return fingerprint(sources, features, platform.machine(), versions)


def _load(path: Path, device: Any) -> Any:
    try:
        code, inputs, outputs = pickle.loads(zlib.decompress(path.read_bytes()))
        program = serialize_executable.deserialize_and_load(
            code, inputs, outputs, backend=device.client, execution_devices=[device]
        )
        path.touch()
    except Exception:  # A missing or damaged entry is compiled again.
        return None
    return program


def _save(path: Path, program: Any) -> None:
    temporary = path.with_suffix(f".{uuid.uuid4().hex}")
    # The cache only saves time, so nothing that goes wrong with it may end a study.
    with contextlib.suppress(Exception):
        try:
            temporary.write_bytes(zlib.compress(pickle.dumps(serialize_executable.serialize(program)), 1))
            temporary.replace(path)
        finally:
            temporary.unlink(missing_ok=True)
        total = 0
        for entry in sorted(path.parent.glob("*.program"), key=lambda p: -p.stat().st_mtime):
            total += entry.stat().st_size
            if total > _ON_DISK_BYTES:
                entry.unlink()


def _compile(function: Callable[..., Any], arguments: Any, device: Any, matrix_products: bool) -> Any:
    sharding = jax.sharding.SingleDeviceSharding(device)
    shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(np.shape(x), x.dtype, sharding=sharding), arguments)
    lowered = jax.jit(function, out_shardings=sharding).lower(*shapes)
    if device.platform == "cpu":
        try:
            return lowered.compile(_WIDE_VECTORS | ({} if matrix_products else _OWN_LOOPS))
        except jax.errors.JaxRuntimeError as error:
            if "option" not in str(error):
                raise
    return lowered.compile()


def compiled(
    key: str,
    function: Callable[..., Any],
    arguments: Any,
    device: Any,
    *,
    matrix_products: bool = False,
    lasting: bool = True,
) -> Any:
    """The function, compiled for arguments like these. Equal keys must mean equal functions."""
    global seconds_compiling
    shapes = [(np.shape(x), str(x.dtype)) for x in jax.tree.leaves(arguments)]
    name = fingerprint(key, shapes, str(jax.tree.structure(arguments)), device.platform, device.device_kind, device.id)
    with _lock:
        if name not in _programs:
            started = time.perf_counter()
            folder = _folder() if lasting else None
            path = folder and folder / f"{fingerprint(name, _environment())}.program"
            program = path and _load(path, device)
            if not program:
                program = _compile(function, arguments, device, matrix_products)
                if path:
                    _save(path, program)
            _programs[name] = program
            seconds_compiling += time.perf_counter() - started
            if len(_programs) > _IN_MEMORY:
                _programs.popitem(last=False)
        _programs.move_to_end(name)
        return _programs[name]
