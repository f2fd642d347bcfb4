"""A table's data as a Zarr group. Zarr reads a missing chunk as zeros, so every file is checked as it is read.

Zarr is always given a `LocalStore`: it would take a path for a URL, in which # and :: mean something.
"""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Protocol

import xarray as xr
import zarr
from zarr.storage import LocalStore

from ..inputs.errors import InputError, quoted
from .files import digest, size_in
from .record import plain

METADATA = "zarr.json"
CHECKED_ON_OPENING = 2**24
"""Bytes of a table. Beyond them, opening looks at the length of a file, and reading at its content."""
_LEAST_COST = 2**13
_ZARR_FORMAT: Any = 3
_ARRAY_CONFIG: Any = {"write_empty_chunks": True, "order": "C"}
_SETTINGS = {"buffer": "zarr.buffer.cpu.Buffer", "ndbuffer": "zarr.buffer.cpu.NDBuffer", "async.timeout": None}


class DamagedError(InputError):
    def __init__(self, path: Path, cause: str) -> None:
        super().__init__(f"{path}: {cause}, so the stored results are damaged. Run the same study again to mend them.")
        self.path, self.cause = path, cause

    def __reduce__(self) -> tuple[type, tuple[Path, str]]:
        return DamagedError, (self.path, self.cause)


class Inventory(Protocol):
    """What is known of the files of a group, by their paths within it."""

    @property
    def sizes(self) -> Mapping[str, int | None]:
        """Every file, with its length if that is known."""

    def holds(self, key: str, content: Any) -> bool:
        """Whether these bytes can be those of the file."""


class Checksums:
    def __init__(self, digests: Mapping[str, str]) -> None:
        self._digests, self.sizes = digests, {key: size_in(known) for key, known in digests.items()}

    def holds(self, key: str, content: Any) -> bool:
        return digest(content) == self._digests[key]


@contextmanager
def zarr_settings() -> Iterator[None]:
    """Override those of the user's settings that no argument can. They are global, so others are left as they are."""
    with zarr.config.set({name: value for name, value in _SETTINGS.items() if zarr.config.get(name) != value}):
        yield


def create_array(folder: Path, **options: Any) -> zarr.Array:
    return zarr.create_array(
        LocalStore(folder), zarr_format=_ZARR_FORMAT, overwrite=True, config=_ARRAY_CONFIG, **options
    )


def reopen_array(folder: Path) -> zarr.Array:
    array = zarr.open_array(LocalStore(folder), mode="r+", zarr_format=_ZARR_FORMAT)
    # `open_array` takes no config, and by default a chunk of zeros would be left unwritten.
    return zarr.Array(zarr.AsyncArray(array.metadata, array.store_path, config=_ARRAY_CONFIG))


def create_group(folder: Path, attributes: Mapping[str, Any]) -> None:
    """Make the folder a group, keeping the arrays that are in it."""
    (folder / METADATA).unlink(missing_ok=True)
    zarr.create_group(LocalStore(folder), zarr_format=_ZARR_FORMAT, attributes=plain(attributes))


def write_dataset(folder: Path, data: xr.Dataset) -> None:
    for name, variable in data.variables.items():
        values = variable.values
        array = create_array(
            folder / str(name),
            shape=values.shape,
            dtype=str if values.dtype.kind in "UO" else values.dtype,
            dimension_names=[str(dimension) for dimension in variable.dims],
            attributes=plain(variable.attrs),
        )
        array[...] = values.astype(object) if values.dtype.kind == "U" else values
    create_group(folder, data.attrs)


def check_files(folder: Path, inventory: Inventory, budget: float) -> bool:
    """Look for every file, and read them, the smallest first, up to `budget` bytes. Returns whether all were read."""
    sizes = {}
    for key, expected in inventory.sizes.items():
        try:
            sizes[key] = (folder / key).stat().st_size
        except (FileNotFoundError, NotADirectoryError, ValueError):
            raise DamagedError(folder / key, "the file is missing") from None
        except OSError as error:
            raise _unreadable(folder / key, error) from None
        if expected not in (None, sizes[key]):
            raise DamagedError(folder / key, f"the file has {sizes[key]:,} bytes in place of {expected:,}")
    for key in sorted(sizes, key=sizes.__getitem__):
        # Opening a file takes as long as reading a good many bytes.
        budget -= max(sizes[key], _LEAST_COST)
        if budget < 0:
            return False
        try:
            content = (folder / key).read_bytes()
        except OSError as error:
            raise _unreadable(folder / key, error) from None
        _check_content(folder, inventory, key, content)
    return True


def _unreadable(path: Path, error: OSError) -> InputError:
    if isinstance(error, PermissionError):
        return InputError(f"{path}: the file cannot be read: {error.strerror}. Ask its owner for access.")
    return DamagedError(path, f"the file cannot be read ({error.strerror})")


def _check_content(folder: Path, inventory: Inventory, key: str, content: Any) -> None:
    if content is None:
        raise DamagedError(folder / key, "the file is missing")
    if not inventory.holds(key, content):
        raise DamagedError(folder / key, "the file has changed since it was written")


class _CheckedStore(LocalStore):
    """Only sharded arrays are read by ranges of bytes, and a run has none."""

    def __init__(self, folder: Path, inventory: Inventory) -> None:
        # The data are read later, perhaps from another working directory.
        super().__init__(folder.absolute(), read_only=True)
        self._inventory = inventory

    def _checked(self, key: str, found: Any) -> Any:
        if key in self._inventory.sizes:
            _check_content(self.root, self._inventory, key, None if found is None else found.as_numpy_array())
        return found

    async def get(self, key: str, *arguments: Any, **options: Any) -> Any:
        return self._checked(key, await super().get(key, *arguments, **options))

    def get_sync(self, key: str, **options: Any) -> Any:
        return self._checked(key, super().get_sync(key, **options))


def open_dataset(folder: Path, inventory: Inventory) -> xr.Dataset:
    """The data, read and checked when they are used."""
    try:
        with zarr_settings():
            store = _CheckedStore(folder, inventory)
            return xr.open_zarr(store, consolidated=False, chunks=None, zarr_format=_ZARR_FORMAT)
    except InputError:
        raise
    except Exception as error:  # Metadata that no checksum vouches for can fail in any way.
        raise DamagedError(folder, f"the data cannot be opened ({quoted(error)})") from None
