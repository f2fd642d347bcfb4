"""The [samples] table: which points of the parameter space a study visits."""

import math
import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Annotated, Any, Literal

import numpy as np
from numpy.typing import ArrayLike
from pydantic import BeforeValidator, Field, PrivateAttr

from ..inputs import csv_files, limits, mat_files
from ..inputs.errors import InputError, PlacedError, at, in_file, quoted, suggestion
from ..inputs.keywords import changed, keys_of
from ..inputs.matrices import locate
from ..inputs.plain_data import copied
from ..inputs.schema import Count, Flag, Positive, Share, Table, Whole, Word, to_whole
from ..inputs.text_files import read_bytes
from ..inputs.tokens import normal_name

DEFAULT_COUNT = 10_000


def _count(value: Any) -> Any:
    counts = tuple(map(to_whole, value)) if isinstance(value, list | tuple) else to_whole(value)
    if min(counts, default=0) < 1 if isinstance(counts, tuple) else counts < 1:
        raise InputError("it must be at least 1.")
    return counts


class SamplesKeys(Table):
    method: Annotated[Literal["random", "sobol", "grid"], Word] = "random"
    count: Annotated[Any, BeforeValidator(_count)] = None
    seed: Annotated[Whole, Field(ge=0, lt=2**64)] = 0
    keep: Flag = True
    accuracy: Share | None = None
    confidence: Share = 0.95
    ball: Positive | None = None
    chunk: Count | None = None
    file: Annotated[Path, BeforeValidator(locate)] | None = None
    name: str | None = None
    decimal: Literal[".", ","] | None = None
    points: Annotated[Any, BeforeValidator(copied)] = None
    _contents: bytes = PrivateAttr(b"")
    """Those of the file when the table was read. Which columns count is not known until there is a plant."""

    def check(self) -> None:
        sources = self.given("file", "points")
        for key in self.given("points" if self.file else "", "method", "count", "accuracy", "ball") if sources else ():
            raise PlacedError(key, f"it does not go with {sources[0]}, which lists the samples.")
        for key in self.given("name", "decimal") if self.file is None else ():
            raise PlacedError(key, "it goes with file.")
        if self.accuracy is not None and self.count is not None:
            raise PlacedError("accuracy", "it sets the count, so give only one of them.")
        for key in self.given("accuracy", "ball") if self.method == "grid" else ():
            raise PlacedError(key, "it does not go with a grid.")
        if isinstance(self.count, tuple) and self.method != "grid":
            raise PlacedError("count", 'a count for each parameter needs method = "grid".')
        limit = {"random": limits.SAMPLES, "sobol": limits.SOBOL_POINTS, "grid": limits.GRID_POINTS}[self.method]
        if self.total > limit:
            raise PlacedError(
                "accuracy" if self.accuracy else "count", f"the limit for {self.method} samples is {limit:.3g}."
            )
        if self.file is not None:
            with at("file"), in_file(self.file.name):
                self._contents = read_bytes(self.file, limits.FILE_BYTES)

    @property
    def total(self) -> int:
        """The count asked for. An accuracy gives Hoeffding's, which is enough whatever the probability is."""
        if self.accuracy is not None:
            return math.ceil(math.log(2 / (1 - self.confidence)) / 2 / max(self.accuracy, 1e-100) ** 2)
        return math.prod(self.count) if isinstance(self.count, tuple) else self.count or DEFAULT_COUNT

    def listed(self, names: list[str]) -> np.ndarray | None:
        """The (sample, parameter) table, if the user gave one."""
        if self.file is not None:
            with at("samples.file"), in_file(self.file.name), TemporaryDirectory() as folder:
                (file := Path(folder, self.file.name)).write_bytes(self._contents)
                if file.suffix.lower() in mat_files.SUFFIXES:
                    return _from_archive(mat_files.Archive(file), names, self.name)
                return _from_csv(file, names, self.decimal)
        if self.points is None:
            return None
        with at("samples.points"):
            if isinstance(self.points, Mapping) or hasattr(self.points, "columns"):
                labels = list(self.points)
                return _columns([self.points[labels[i]] for i in _find(names, list(map(str, labels)))])
            return _table(self.points, names)


def _find(names: list[str], headings: list[str]) -> list[int]:
    """The column of each parameter. Case, and a unit in brackets, count only where they tell columns apart."""
    bare = [normal_name(re.sub(r"\s*[(\[].*[)\]]$", "", heading).strip()) for heading in headings]
    wanted = [normal_name(name) for name in names]
    columns: list[int] = []
    for name in wanted:
        matches = [i for i, heading in enumerate(bare) if heading == name] or [
            i for i, heading in enumerate(bare) if heading.casefold() == name.casefold() and heading not in wanted
        ]
        if len(matches) > 1 or set(matches) & set(columns):
            raise InputError(f"the headings do not tell which column holds {quoted(name)}. Name each parameter once.")
        if not matches:
            raise InputError(
                f"no column is headed {quoted(name)}. {suggestion(name, filter(None, headings), 'The headings are')}"
            )
        columns += matches
    return columns


def _from_csv(path: Path, names: list[str], decimal: str | None) -> np.ndarray:
    lines, separator = csv_files.read_lines(path, decimal)
    start = next((i for i, line in enumerate(lines) if csv_files.has_number(line)), len(lines))
    if start == len(lines):
        raise InputError("the file holds no samples.")
    if start == 0:
        raise InputError(f"line {lines[0].number}: a row of headings must come first, naming {', '.join(names)}.")
    failures = []
    for row in reversed(range(start)):
        try:
            columns = _find(names, lines[row].cells)
        except InputError as error:
            failures.append(InputError(f"line {lines[row].number}: {error}"))
            continue
        heading = lines[row].cells
        body = [line for line in lines[start:] if line.cells != heading]
        for line in body:
            if any(line.cells[len(heading) :]):
                raise InputError(
                    f"line {line.number} has more cells than there are headings. Are its decimals written with commas?"
                )
        return csv_files.to_numbers(body, columns, separator, decimal)
    raise failures[0]


def _from_archive(archive: mat_files.Archive, names: list[str], name: str | None) -> np.ndarray:
    if (
        name is None
        and len(archive.names) > 1
        and "theta" not in archive.names
        or name is None
        and set(names) <= set(archive.names)
    ):
        return _columns([archive.read(archive.names[i]) for i in _find(names, archive.names)])
    return _table(archive.read(name, "theta"), names)


def _real(values: Any) -> np.ndarray:
    try:
        array = np.asarray(values)
    except ValueError:
        array = np.array(None)
    if array.dtype.kind not in "biuf" or array.size == 0:
        raise InputError("the samples must be a full table of real numbers.")
    return array.astype(float)


def _columns(columns: list[Any]) -> np.ndarray:
    arrays = [_real(column) for column in columns]
    if len({np.squeeze(array).shape for array in arrays}) != 1:
        raise InputError("the parameters have different numbers of samples.")
    return np.stack([array.ravel() for array in arrays], axis=1)


def _table(values: Any, names: list[str]) -> np.ndarray:
    table = _real(values)
    if len(names) == 1 and table.size == max(table.shape, default=1):
        return table.reshape(-1, 1)
    if table.ndim != 2 or table.shape[1] != len(names):
        raise InputError(
            f"the table has shape {table.shape}, but needs a row for each sample and the columns {', '.join(names)}."
        )
    return table


class Samples:
    """Which parameter values to visit. The keywords are the keys of a study's [samples] table.

    A sample depends on nothing but `seed` and its index.

    Args:
        method: How they are spread.
        count: How many; 10,000 if None. For a grid, the total, or a list of the sides.
        seed: Of the random or Sobol sequence.
        keep: If False, only totals and maps are kept, and not each sample.
        accuracy: In place of `count`: how close the share must be to the true probability.
        confidence: Of `accuracy`, and of the interval in the summary.
        ball: Draw uniformly from the 2-norm ball of this radius, in place of the parameters' distributions.
        chunk: How many samples are made and stored at once. It changes no result.
        file: A table or archive that lists the samples.
        name: The variable of that archive that holds them.
        decimal: The decimal mark of that table, where it is ambiguous.
        points: The samples themselves: an array with a row for each, or columns by name.

    Example:
        >>> import sweep
        >>> sweep.Samples(method="sobol", count=2**12)
        Samples(sobol, count=4,096)
    """

    @keys_of("samples")
    def __init__(
        self,
        *,
        method: Literal["random", "sobol", "grid"] = "random",
        count: int | Sequence[int] | None = None,
        seed: int = 0,
        keep: bool = True,
        accuracy: float | None = None,
        confidence: float = 0.95,
        ball: float | None = None,
        chunk: int | None = None,
        file: str | os.PathLike[str] | None = None,
        name: str | None = None,
        decimal: Literal[".", ","] | None = None,
        points: ArrayLike | Mapping[str, ArrayLike] | None = None,
    ) -> None:
        self._keys = SamplesKeys.read(changed(Samples.__init__, locals()), "samples")

    def __repr__(self) -> str:
        keys = self._keys
        return "Samples(listed)" if keys.given("file", "points") else f"Samples({keys.method}, count={keys.total:,})"
