"""Tell a study from the tables that a run has recorded of it, where its key cannot be made again."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from sweep_kernels.loops.system import System

from ..inputs.errors import InputError
from ..inputs.plain_data import fingerprint
from ..inputs.schema import Table
from .closed_loop import RegionKeys
from .controller_keys import ControllerKeys
from .from_expressions import family_from_expressions
from .identity import chosen, chosen_samples
from .parameters import read_parameters
from .samples import SamplesKeys
from .study import STAGES, TABLES

_KEYS: dict[str, type[Table]] = {"controller": ControllerKeys, "region": RegionKeys, **STAGES}
_PRESENCE_MATTERS = ("controller", *STAGES)
_FAMILY = ("constants", "plant")
_PROBES = 2 * np.exp(1j * np.array([0.4, 0.9, 1.3]))
"""Outside the stable region of either kind of time, where rounding matters least."""
_SAME_RESPONSE = 1e-6


def _spelling(value: Any) -> Any:
    """Without absent keys, and without the addresses that a record shows for functions."""
    if isinstance(value, Mapping):
        return {key: _spelling(item) for key, item in value.items() if item is not None}
    if isinstance(value, list):
        return [_spelling(item) for item in value]
    return re.sub(" at 0x[0-9a-fA-F]+", "", value) if isinstance(value, str) else value


def _meaning(name: str, tables: Mapping[str, Any]) -> str:
    """A digest of the table as it is read today. It raises if the record holds too little for that."""
    table = tables.get(name) or {}
    if name == "parameters":
        return fingerprint(read_parameters(table))
    if name in _FAMILY:
        parameters = read_parameters(tables.get("parameters"))
        return family_from_expressions(tables.get("plant"), parameters, tables.get("constants")).key
    if name == "samples":
        keys = SamplesKeys.read(table)
        return fingerprint(chosen_samples(keys), [table.get(key) for key in ("file", "points", "name", "decimal")])
    return fingerprint(chosen(_KEYS[name].read(table)))


def _is_same(name: str, old: Mapping[str, Any], new: Mapping[str, Any]) -> bool:
    if name in _PRESENCE_MATTERS and (name in old) != (name in new):
        return False
    before, now = old.get(name) or {}, new.get(name) or {}
    # The order of the parameters decides which samples are drawn.
    if before == now and (name != "parameters" or list(before) == list(now)):
        return True
    try:
        return _meaning(name, old) == _meaning(name, new)
    except InputError:
        return False


def changed_tables(old: Mapping[str, Any], new: Mapping[str, Any]) -> list[str]:
    """The tables that differ in more than spelling. Files and functions are known only by their names."""
    old, new = _spelling(old), _spelling(new)
    return [name for name in TABLES if name != "title" and not _is_same(name, old, new)]


def same_transfer_function(old: Mapping[str, Any], new: Mapping[str, Any]) -> bool:
    """Whether two plants without parameters realise one system. A record holds the matrices that `Plant.from_system`
    made of a transfer function, and releases choose different states.
    """
    try:
        before, now = (family_from_expressions(tables.get("plant"), (), None) for tables in (old, new))
        if not now.inputs or (before.dt, before.inputs, before.outputs) != (now.dt, now.inputs, now.outputs):
            return False
        plants = [family.at(family.nominal) for family in (before, now)]
        poles = abs(np.linalg.eigvals(plants[0].A))
        # Faster than the middle pole, since a conversion that rounds spoils the slowest ones first.
        rate = 1.0 if now.dt or not poles.any() else np.sqrt(np.median(poles[poles > 0]) * poles.max())
        first, second = (np.array([_response(plant, s) for s in rate * _PROBES]) for plant in plants)
    except (InputError, np.linalg.LinAlgError):
        return False
    return bool(abs(first - second).max() < _SAME_RESPONSE * abs(second).max())


def _response(plant: System, s: complex) -> np.ndarray:
    E = np.eye(len(plant.A)) if plant.E is None else plant.E
    return np.asarray(plant.C @ np.linalg.solve(s * E - plant.A, plant.B) + (0 if plant.D is None else plant.D))
