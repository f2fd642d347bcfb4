"""Chunks on several machines, through Dask's distributed scheduler."""

import itertools
import queue
import threading
import time
import uuid
from collections.abc import Iterable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from importlib.metadata import version
from typing import Any

from sweep_kernels.tracing.precision import float64

from ..inputs.errors import InputError, printable, quoted
from ..runtime.devices import find_devices, in_order

_CONNECT_SECONDS = 10
_WORKER_SECONDS = 60
"""For the first worker, which a batch system may have yet to start."""
_RETURN_SECONDS = 20
"""For a worker after all were lost. A nanny restarts one in a few seconds."""
_POLL_SECONDS = 1.0
_REPLY_SECONDS = 5
_CAUSE_CHARACTERS = 300
_GO_ON = "A run with a folder goes on from where it stopped."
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


def _cause(error: BaseException) -> str:
    text = " ".join(str(error).split())
    return printable(f"{type(error).__name__}: {text}")[:_CAUSE_CHARACTERS].rstrip(": .")


def pack(value: Any) -> bytes:
    """The value as it is sent to workers. Of a study, only the user's function can stand in the way."""
    import cloudpickle

    try:
        return bytes(cloudpickle.dumps(value))
    except Exception as error:  # Each object has its own way to refuse.
        raise InputError(
            f"scheduler: the plant cannot be pickled, so it cannot be sent to the workers ({_cause(error)}). "
            "Let its function use no open file or connection, or run without a scheduler."
        ) from None


def _unpack(token: str, package: bytes) -> Any:
    import cloudpickle

    with _receiving:
        if token not in _received:
            _received.clear()
            try:
                _received[token] = cloudpickle.loads(package)
            except InputError:
                raise
            except Exception as error:  # Unpickling imports the user's modules.
                raise InputError(
                    f"scheduler: a worker cannot load the plant ({_cause(error)}). Install the modules that its "
                    "function needs on every worker, or run without a scheduler."
                ) from None
        return _received[token]


def _run_chunk(token: str, package: bytes, number: int, kind: str | None, release: str) -> Any:
    """The chunk, or an `InputError`. If that were raised, Dask would log a traceback for every chunk under way."""
    if version("gainsweep") != release:
        return InputError(
            f"scheduler: a worker has gainsweep {version('gainsweep')}, but this machine has {release}. "
            "Install the same release everywhere."
        )
    try:
        devices = find_devices(kind)
        with float64():
            return _unpack(token, package).run_chunks(range(number, number + 1), devices[next(_turns) % len(devices)])[
                0
            ]
    except InputError as error:
        return error


class _Watched:
    """A future that is not waited for without workers. Dask's own would wait for ever."""

    def __init__(self, client: Any, future: Any) -> None:
        self._client, self._future = client, future

    def cancel(self) -> None:
        # Unlike `cancel`, this does not wait for a scheduler that may be gone.
        self._future.release()

    def result(self) -> Any:
        arrived: queue.SimpleQueue[Any] = queue.SimpleQueue()

        def fetch() -> None:
            try:
                arrived.put(self._future.result())
            except BaseException as error:
                arrived.put(error)

        # A timeout on `result` itself would abort the transfer of a large chunk again and again.
        threading.Thread(target=fetch, daemon=True).start()
        try:
            found = self._wait(arrived)
        finally:
            self.cancel()
        if isinstance(found, BaseException):
            raise found
        return found

    def _wait(self, arrived: queue.SimpleQueue[Any]) -> Any:
        staffed = time.monotonic()
        while True:
            try:
                return arrived.get(timeout=_POLL_SECONDS)
            except queue.Empty:
                # A scheduler that hangs would never reply.
                with suppress(TimeoutError):
                    if self._client.nthreads(callback_timeout=_REPLY_SECONDS):
                        staffed = time.monotonic()
            if time.monotonic() - staffed > _RETURN_SECONDS:
                raise InputError(
                    f"scheduler: every worker was lost, or out of reach, for {_RETURN_SECONDS:g} seconds. "
                    f"Start some with `dask worker ADDRESS`, and run again. {_GO_ON}"
                )


@contextmanager
def _in_own_words(client: Any) -> Iterator[None]:
    from distributed import KilledWorker

    try:
        yield
    except InputError:
        raise
    except KilledWorker:
        raise InputError(
            "scheduler: one worker after another died on the same chunk, perhaps for lack of memory. "
            f"See their logs; give them more memory, or lower samples.chunk. {_GO_ON}"
        ) from None
    except Exception as error:
        if isinstance(error, CancelledError) or client.status != "running":
            raise InputError(
                f"scheduler: the connection was lost, or the work was cancelled. Check it, and run again. {_GO_ON}"
            ) from None
        raise InputError(
            f"scheduler: the cluster could not run a chunk ({_cause(error)}). The scheduler and every worker need "
            f"this release of gainsweep, and the workers whatever the plant uses. {_GO_ON}"
        ) from error


def on_cluster(client: Any, sweep: Any, numbers: Iterable[int], kind: str | None) -> Iterator[Any]:
    """The chunks, in order. The scheduler runs a chunk again if its worker dies."""
    packed, token, release = pack(sweep), uuid.uuid4().hex, version("gainsweep")
    with _in_own_words(client):
        try:
            client.wait_for_workers(1, timeout=_WORKER_SECONDS)
        except TimeoutError:
            raise InputError("scheduler: it has no workers. Start some with `dask worker ADDRESS`.") from None
        # Sent as a task and not scattered, so that the scheduler can make it again after losing a worker.
        package = client.submit(bytes, packed, pure=False)

        def submit(number: int) -> _Watched:
            future = client.submit(_run_chunk, token, package, number, kind, release, pure=False, priority=-number)
            return _Watched(client, future)

        yield from in_order(submit, numbers, 2 + 2 * sum(client.nthreads().values()))
