"""Who may write to the folder of a run, and what becomes of the results that are there already."""

import errno
import itertools
import os
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import filelock

from ..inputs.errors import InputError
from ..model.recorded import changed_tables, same_transfer_function
from .datasets import METADATA, zarr_settings
from .files import meant_to_become, write_whole
from .record import DATA, ORDER, RECORD, REPORT, SUMMARY, WITHOUT_CHECKSUMS, Record, read_record, release
from .store import Store, Warn, remove
from .unchecked_runs import recognise_written

_LOCK = ".lock"
_IGNORED = (_LOCK, f"{RECORD}.partial", ".DS_Store", "Thumbs.db")
_RESULTS = (
    DATA,
    SUMMARY,
    REPORT,
    *(name + ending for name in ORDER for ending in (".png", ".progress.npz", ".tally.npz")),
)
_NO_LOCKS = (errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOTSUP, errno.ENOSYS)
_VACANT = ""
"""The key in a folder that any study may take."""


def _has_locks(folder: Path) -> bool:
    """Asked of the file system itself, since each release of filelock answers their absence differently."""
    if sys.platform != "win32":
        import fcntl

        with tempfile.TemporaryFile(dir=folder) as file:
            try:
                fcntl.flock(file.fileno(), fcntl.LOCK_EX | fcntl.LOCK_NB)
            except OSError as error:
                return error.errno not in _NO_LOCKS
    return True


@contextmanager
def _locked(path: Path, warn: Warn) -> Iterator[None]:
    lock = None
    try:
        path.mkdir(parents=True, exist_ok=True)
        if _has_locks(path):
            lock = filelock.FileLock(path.absolute() / _LOCK, timeout=0)
            lock.acquire()
    except filelock.Timeout:
        raise InputError(
            f"{path}: another run is using this folder. Wait for it, or choose another with --out."
        ) from None
    except OSError as error:
        raise InputError(f"{path}: the folder cannot be written: {error.strerror}.") from None
    if lock is None:
        warn(f"{path}: this file system has no locks. Take care that no other run uses the folder at the same time.")
    try:
        yield
    finally:
        if lock is not None:
            lock.release()


def _is_leftover(path: Path) -> bool:
    return meant_to_become(path) in (RECORD, *_RESULTS)


def _holds_other_files(path: Path) -> bool:
    return any(entry.name not in (RECORD, *_IGNORED) and not _is_leftover(entry) for entry in path.iterdir())


@contextmanager
def claim(path: Path, record: Record, warn: Warn, *, replace: bool = False) -> Iterator[Store]:
    """The folder, for this run alone. It may exist if it is empty or holds the same study, or one to replace."""
    if path.exists() and not path.is_dir():
        raise InputError(f"{path}: this is a file; the results need a folder.")
    if os.path.lexists(path / RECORD):
        read_record(path)  # So that not even a lock is put into a folder that is somebody else's.
    elif path.exists() and _holds_other_files(path):
        raise InputError(f"{path}: the folder holds other files. Choose an empty or new one with --out.")
    with _locked(path, warn), zarr_settings():
        store = Store(path, record, warn)
        if (path / RECORD).exists():
            _take_over(store, Store.read(path), replace=replace)
        for leftover in filter(_is_leftover, list(path.iterdir())):
            leftover.unlink()
        store.save()
        try:
            yield store
        except InputError:
            _discard(store)
            raise


def _take_over(store: Store, earlier: Store, *, replace: bool) -> None:
    old, new = earlier.record, store.record
    same_release, same_key = release(old) == release(new), old["key"] == new["key"]
    if same_release and same_key:
        new |= {name: old[name] for name in ("finished", "complete", "checksums", "written", "versions", "devices")}
        return
    if old["key"] == _VACANT:
        return
    # Keys differ from release to release, so there the recorded tables must tell.
    changed = [] if same_key else changed_tables(old["study"], new["study"])
    realised_anew = not same_release and changed == ["plant"] and same_transfer_function(old["study"], new["study"])
    same_study = not same_release and (not changed or realised_anew)
    if not same_study and not replace:
        what = ", ".join(f"[{name}]" for name in changed) or "a file that it reads, or a function that it calls,"
        raise InputError(
            f"{store.path}: the folder holds a different study ({what} changed). "
            "Choose another with --out, or give up its results with --replace."
        )
    if replace:
        _clear(earlier)
        fate = "The old ones are deleted."
    else:
        fate = f"The old ones are kept in {_move_aside(earlier)}."
    store.save()
    if same_study:
        store.warn(
            f"{store.path}: the results here were from gainsweep {release(old)}, "
            f"so {release(new)} computes every table again. {fate}"
        )


def _move_aside(earlier: Store) -> Path:
    """Move a run into a folder within its own, where it still loads. The tables do not show what a file or a function
    held, so it may be another study's.
    """
    record = (earlier.path / RECORD).read_bytes()
    names = [name for name in _RESULTS if os.path.lexists(earlier.path / name)]

    def is_usable(target: Path) -> bool:
        """Free, or begun by a move of this run that was interrupted."""
        begun = (target / RECORD).is_file() and (target / RECORD).read_bytes() == record
        return not os.path.lexists(target) or (begun and not any(os.path.lexists(target / name) for name in names))

    stem = f"gainsweep-{release(earlier.record)}"
    targets = (earlier.path / (stem if number == 1 else f"{stem}-{number}") for number in itertools.count(1))
    target = next(filter(is_usable, targets))
    target.mkdir(exist_ok=True)
    write_whole(target / RECORD, record)
    for name in names:
        (earlier.path / name).rename(target / name)
    return target


def _clear(store: Store) -> None:
    """Delete what a run wrote, and nothing else."""
    if release(store.record) == WITHOUT_CHECKSUMS and not store.record["written"]:
        store.record["written"] = recognise_written(store.path, store.record)
    store.forget(ORDER)
    remove(store.path / DATA / METADATA)
    with suppress(OSError):
        (store.path / DATA).rmdir()


def _discard(store: Store) -> None:
    """Free the folder of a study that turned out to be faulty, unless it holds more than a nominal design."""
    swept = any(store.progress_path(name).exists() for name in ORDER)
    if swept or store.record["complete"] or set(store.record["finished"]) - {"controller"}:
        return
    _clear(store)
    if _holds_other_files(store.path):
        # Without a record, the next study would be refused for those files.
        store.record["key"] = _VACANT
        store.save()
    else:
        (store.path / RECORD).unlink()
