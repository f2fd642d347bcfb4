"""A run's samples as a table for other programs. From solvability it is a gain schedule."""

import csv
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from sweep_kernels import Status

from ..inputs.errors import InputError, quoted, suggestion
from ..streaming.datasets import zarr_settings
from ..streaming.files import partial_beside, save_arrays
from ..streaming.outcome import Outcome
from .receipts import replace_export

_ROWS_AT_ONCE = 50_000
_MAT_BYTES = 2**31 - 2**10
_FIRST = ("theta", "stable", "invalid", "status", "ok", "gain", "derivative_gain")


def _choose(outcomes: Mapping[str, Outcome], table: str | None) -> xr.Dataset:
    """The data to export, with a `sample` axis."""
    usable = {
        name: data
        for name in ("solvability", "verify", "radius", "simulate")
        if name in outcomes and "theta" in (data := outcomes[name].data)
    }
    designs = [
        name
        for name in ("refine", "tune", "controller")
        if name in outcomes and np.ndim(outcomes[name].summary["gain"]) == 2
    ]
    for name in designs:
        gains = {
            key: outcomes[name].data[key].expand_dims("sample")
            for key in ("gain", "derivative_gain", "proportional")
            if key in outcomes[name].data
        }
        usable[name] = outcomes[name].data.assign(
            gains | {"theta": outcomes[name].data["nominal"].expand_dims("sample")}
        )
    sweeps = [name for name in ("solvability", "verify") if name in outcomes]
    table = table or next(iter([*sweeps, *usable]), "")
    if table in sweeps and table not in usable:
        raise InputError(f"[{table}] kept no samples. Run it with samples.keep = true, or choose another --table.")
    if table not in usable:
        raise InputError(
            f"the run has no samples or gain {'under ' + quoted(table) if table else 'at all'}. "
            f"{suggestion(table, usable, 'It has')}".strip()
        )
    data = usable[table]
    if table == "solvability" and "verify" in usable and usable["verify"].sizes["sample"] == data.sizes["sample"]:
        data = data.assign(stable=usable["verify"]["stable"])
    return data


def _fields(data: xr.Dataset) -> list[str]:
    names = [str(name) for name, variable in data.items() if variable.dims[:1] == ("sample",)]
    return sorted(names, key=lambda name: (_FIRST.index(name) if name in _FIRST else len(_FIRST), name))


def _write_csv(data: xr.Dataset, path: Path) -> None:
    fields = [name for name in _fields(data) if "time" not in data[name].dims]
    # Names are identifiers, so none can start with a character that a spreadsheet takes for a formula.
    headings = list(map(str, data["parameter"].values))
    has_gain = "gain" in fields
    for name in [*fields[1:], *["equation"] * has_gain]:
        for index in np.ndindex(data[name].shape[1:] if name in fields else ()):
            heading = "_".join([name, *(str(i + 1) for i in index)])
            while heading.casefold() in map(str.casefold, headings):
                heading = f"result_{heading}"
            headings.append(heading)
    with path.open("x", newline="", encoding="utf-8" if "".join(headings).isascii() else "utf-8-sig") as file:
        writer = csv.writer(file)
        writer.writerow(headings)
        for start in range(0, data.sizes["sample"], _ROWS_AT_ONCE):
            columns: list[Any] = []
            for name in fields:
                values = data[name][start : start + _ROWS_AT_ONCE].values
                values = np.array([status.name for status in Status])[values] if name == "status" else values
                columns += (values.astype(int) if values.dtype == bool else values).reshape(len(values), -1).T.tolist()
            writer.writerows(zip(*columns, *[[data.attrs["equation"]] * len(values)] if has_gain else ()))


def _arrays(data: xr.Dataset, outcomes: Mapping[str, Outcome]) -> dict[str, np.ndarray]:
    arrays = {
        name: data[name].values for name in (*_fields(data), "nominal", *(["time"] if "response" in data else []))
    }
    arrays |= {"parameters": data["parameter"].values} | (
        {"equation": np.array(data.attrs["equation"])} if "equation" in data.attrs else {}
    )
    arrays |= {"status_names": np.array([status.name for status in Status])} if "status" in arrays else {}
    for outcome in (outcomes[name] for name in ("controller", "tune", "refine") if name in outcomes):
        gains = {key: outcome.summary.get(key) for key in ("gain", "derivative_gain", "proportional")}
        arrays |= {f"nominal_{key}": np.array(gain) for key, gain in gains.items() if gain is not None}
    return {name: np.array(x.tolist(), str) if x.dtype.kind in "OT" else x for name, x in arrays.items()}


def _write_mat(arrays: Mapping[str, np.ndarray], path: Path) -> None:
    from scipy.io import savemat

    with path.open("xb") as file:
        cells = {name: x.astype(object) if x.dtype.kind == "U" and x.ndim else x for name, x in arrays.items()}
        savemat(file, cells, oned_as="column")


def export(outcomes: Mapping[str, Outcome], path: Path, table: str | None) -> int:
    """Write the file, and return its number of samples. An existing file is replaced only by a complete one."""
    suffix = path.suffix.lower()
    if suffix not in (".csv", ".npz", ".mat"):
        raise InputError(f"{path}: the name must end in .csv, .npz or .mat.")
    if not path.parent.is_dir() or path.is_dir():
        raise InputError(f"{path}: " + ("this is a folder." if path.is_dir() else "there is no such folder."))
    with zarr_settings(), partial_beside(path) as partial:
        data = _choose(outcomes, table)
        if suffix == ".csv":
            _write_csv(data, partial)
        elif suffix == ".npz":
            with partial.open("xb") as file:
                save_arrays(file, _arrays(data, outcomes))
        elif max(data[name].nbytes for name in _fields(data)) > _MAT_BYTES:
            raise InputError(f"{path}: a .mat variable holds at most 2 GB. Export to .npz or .csv.")
        else:
            _write_mat(_arrays(data, outcomes), partial)
        replace_export(partial, path)
    return data.sizes["sample"]
