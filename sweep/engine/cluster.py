"""Chunks on several machines, through Dask's distributed scheduler."""

import itertools
import threading
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from importlib.metadata import version
from typing import Any

from ..model.errors import InputError, quoted
from ..model.precision import float64
from .runtime import find_devices, in_order

_CONNECT_SECONDS = 10
_WORKER_SECONDS = 60
_turns = itertools.count()
_received: dict[str, Any] = {}
_receiving = threading.Lock()


@contextmanager
def connected(scheduler: Any) -> Iterator[Any]:
    """A client for an address. A client, or None, is passed through."""
    if not isinstance(scheduler, str):
        if scheduler is not None and not hasattr(scheduler, "submit"):
            raise InputError(f"scheduler is {quoted(scheduler)}; it must be an address or a distributed.Client.")
        yield scheduler
        return
    try:
        from distributed import Client
    except ImportError:
        raise InputError(
            'scheduler: this needs the extra `cluster`: pip install ".[cluster]" in the gainsweep folder.'
        ) from None
    try:
        client = Client(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"scheduler: no Dask scheduler answers at {quoted(scheduler)}. Start one with `dask scheduler`."
        ) from error
    with client:
        yield client


def _run_chunk(token: str, package: bytes, number: int, kind: str | None, release: str) -> Any:
    import cloudpickle

    if version("gainsweep") != release:
        raise InputError(f"scheduler: a worker has gainsweep {version('gainsweep')}, but this machine has {release}.")
    devices = find_devices(kind)
    with float64():
        with _receiving:
            if token not in _received:
                _received.clear()
                _received[token] = cloudpickle.loads(package)
            sweep = _received[token]
        return sweep.run_chunk(number, devices[next(_turns) % len(devices)])


def on_cluster(client: Any, sweep: Any, numbers: Iterable[int], kind: str | None) -> Iterator[Any]:
    """The chunks, in order. The scheduler runs a chunk again if its worker dies."""
    import cloudpickle

    try:
        client.wait_for_workers(1, timeout=_WORKER_SECONDS)
    except TimeoutError:
        raise InputError("scheduler: it has no workers. Start some with `dask worker ADDRESS`.") from None
    # Sent as a task and not scattered, so that the scheduler can make it again after losing a worker.
    token, package = uuid.uuid4().hex, client.submit(bytes, cloudpickle.dumps(sweep), pure=False)
    release, window = version("gainsweep"), 2 + 2 * sum(client.nthreads().values())
    return in_order(
        lambda i: client.submit(_run_chunk, token, package, i, kind, release, pure=False, priority=-i), numbers, window
    )
