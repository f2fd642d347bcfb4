"""Arrays in MATLAB's .mat files, v4 to v7.3, in NumPy's .npz and .npy files, and in Octave's text files."""

import io
import re
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import scipy

from . import limits, octave_files
from .errors import InputError, quoted, suggestion
from .numerals import check_size
from .text_files import read_bytes, table_text

SUFFIXES = (".mat", ".npz", ".npy")
_DEEPEST_FIELD = 6
_PLANT_KEYS = {"A", "B", "C", "D", "E", "mass", "damping", "stiffness"}
"""A file's only variable does not stand for one of these if it is named after another."""
_OBJECT = (
    "is a MATLAB object, which only MATLAB can decode. Save its matrices instead: "
    "[A, B, C, D] = ssdata(sys); save('plant.mat', 'A', 'B', 'C', 'D')"
)
_Loader = Callable[[], Any]
_TEXT = re.compile(rb"(?:\xef\xbb\xbf)?\s*(?:[#%]|[-+.0-9][-+.0-9eE,\s]*\Z)")
_HEADER_BYTES = 128


def is_text(data: bytes) -> bool:
    """Whether a file that is named like an archive starts with a comment or numerals, as after `save -ascii`."""
    return bool(_TEXT.match(data[:_HEADER_BYTES])) and b"\0" not in data[:_HEADER_BYTES]


class Archive:
    """The variables of a file, with fields of structs under dotted names. Each is decoded when it is asked for."""

    def __init__(self, path: Path, data: bytes | None = None) -> None:
        """`data` are the contents, if they have been read already."""
        data = read_bytes(path, limits.FILE_BYTES) if data is None else data
        self._opaque = False
        if path.suffix.lower() not in SUFFIXES or is_text(data):
            reader = self._octave
        elif path.suffix.lower() != ".mat":
            reader = self._numpy
        else:
            reader = self._hdf5 if b"\x89HDF" in data[:516] else self._classic
        self._loaders: dict[str, _Loader] = _decoded(lambda: dict(reader(io.BytesIO(data))))
        self.names = list(self._loaders)

    def _octave(self, file: io.BytesIO) -> Iterator[tuple[str, _Loader]]:
        if not octave_files.matches(text := table_text(file.read())):
            raise InputError("this is text without names of variables. Save it as a binary file, or as CSV.")
        return octave_files.variables(text)

    def _numpy(self, file: io.BytesIO) -> Iterator[tuple[str, _Loader]]:
        loaded = np.load(file, allow_pickle=False)
        if isinstance(loaded, np.ndarray):
            yield "array", lambda: loaded
            return
        if sum(member.file_size for member in loaded.zip.infolist()) > limits.FILE_BYTES:
            raise InputError(f"the file unpacks to more than the limit of {limits.FILE_BYTES // 10**6:,} MB.")
        for name in loaded.files:
            yield name, lambda name=name: loaded[name]  # type: ignore[misc]

    def _classic(self, file: io.BytesIO) -> Iterator[tuple[str, _Loader]]:
        from scipy.io import loadmat, matlab

        def walk(name: str, value: Any) -> Iterator[tuple[str, _Loader]]:
            if isinstance(value, matlab.MatlabOpaque):
                self._opaque = True
            elif getattr(value, "dtype", None) is not None and value.dtype.names and value.size == 1:
                if name.count(".") < _DEEPEST_FIELD:
                    for field in value.dtype.names:
                        yield from walk(f"{name}.{field}", value.flat[0][field])
            else:
                yield name, lambda: value

        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            variables = loadmat(file)
        for name, value in variables.items():
            if not name.startswith("__"):
                yield from walk(name, value)

    def _hdf5(self, file: io.BytesIO) -> Iterator[tuple[str, _Loader]]:
        import h5py

        def walk(group: Any, prefix: str) -> Iterator[tuple[str, _Loader]]:
            for name in group:
                if name.startswith("#") or not isinstance(group.get(name, getlink=True), h5py.HardLink):
                    continue
                item = group[name]
                if "MATLAB_object_decode" in item.attrs:
                    self._opaque = True
                elif isinstance(item, h5py.Dataset) or "MATLAB_sparse" in item.attrs:
                    yield prefix + name, lambda item=item: _from_hdf5(item)  # type: ignore[misc]
                elif prefix.count(".") < _DEEPEST_FIELD:
                    yield from walk(item, f"{prefix}{name}.")

        return walk(h5py.File(file), "")

    def read(self, name: str | None, default: str | None = None) -> np.ndarray:
        """A numeric variable. Without a name: the only one, or else the one called `default`."""
        if name is None and len(self.names) != 1 and default not in self.names and not self._opaque:
            raise InputError(
                f'say which variable to use, with name = "...". {suggestion("", self.names, "The file has")}'
            )
        if name is None and len(self.names) == 1 and {default, self.names[0]} <= _PLANT_KEYS:
            name = default
        name = name or (self.names[0] if len(self.names) == 1 and not self._opaque else default or "the variable")
        # The fields of MATLAB's older ss objects are a, b, c and d, but their users type sys.A.
        if name not in self.names and "." in name and (lower := name[:-1] + name[-1].lower()) in self.names:
            name = lower
        if name not in self.names:
            fields = [known for known in self.names if known.startswith(f"{name}.")]
            if fields:
                raise InputError(f"{quoted(name)} is a struct. {suggestion('', fields, 'Name one of its fields')}")
            hint = suggestion(name, self.names, "The file has")
            opaque = f" If it is there, it {_OBJECT}." if self._opaque else ""
            raise InputError(f"there is no matrix {quoted(name)}. {hint}".strip() + opaque)
        value = _decoded(self._loaders[name])
        if scipy.sparse.issparse(value):
            check_size(value.shape)
            value = value.toarray()
        if value.dtype == object and value.size == 1 and isinstance(value.flat[0], np.ndarray):
            value = value.flat[0]
        if value.dtype.kind not in "biufc" or value.size == 0:
            raise InputError(f"{quoted(name)} is {'empty' if value.size == 0 else 'not a matrix of numbers'}.")
        return np.array(value, complex if value.dtype.kind == "c" else float, order="C")


def _decoded(read: Callable[[], Any]) -> Any:
    try:
        return read()
    except InputError:
        raise
    except Exception as error:  # The readers raise all kinds of errors on damaged files.
        raise InputError(f"the file is damaged, or not of the kind that its name says ({quoted(error)}).") from None


def _from_hdf5(item: Any) -> Any:
    def numbers(dataset: Any) -> np.ndarray:
        check_size(dataset.shape)
        if dataset.external or dataset.is_virtual:
            raise InputError("the matrix is stored in another file, which MATLAB never does.")
        raw = dataset[()]
        return raw["real"] + 1j * raw["imag"] if raw.dtype.names else raw

    if "MATLAB_sparse" in item.attrs:
        starts = numbers(item["jc"]).astype(int)
        shape = int(item.attrs["MATLAB_sparse"]), len(starts) - 1
        check_size(shape)
        matrix = (
            scipy.sparse.csc_array((numbers(item["data"]), numbers(item["ir"]).astype(int), starts), shape)
            if "data" in item
            else scipy.sparse.csc_array(shape)
        )
        matrix.check_format()
        return matrix
    if item.attrs.get("MATLAB_empty"):
        return np.zeros((0, 0))
    if item.attrs.get("MATLAB_class") in (b"char", b"cell"):
        return np.array("")
    return numbers(item).T
