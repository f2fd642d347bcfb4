"""The uncertain parameters: where they are, how far a unit of distance is, and how they are distributed."""

import re
from collections.abc import Mapping
from typing import Annotated, Any, Literal, NamedTuple

import numpy as np
from pydantic import BeforeValidator

from ..inputs import limits
from ..inputs.errors import InputError, PlacedError, at, quoted
from ..inputs.schema import Number, Numbers, Positive, Table
from ..inputs.tokens import is_name, normal_name

_SHOWN_SIGMAS = 3.5
_SPELLINGS = {
    "gaussian": "normal",
    "truncatednormal": "truncated-normal",
    "truncnormal": "truncated-normal",
    "loguniform": "log-uniform",
    "lognormal": "log-normal",
}


def _spelling(value: Any) -> Any:
    return _SPELLINGS.get(re.sub("[-_ ]", "", value.lower()), value.lower()) if isinstance(value, str) else value


class _Keys(Table):
    nominal: Number | None = None
    scale: Positive | None = None
    percent: Positive | None = None
    range: Numbers | None = None
    distribution: Annotated[
        Literal["uniform", "normal", "truncated-normal", "log-uniform", "log-normal"], BeforeValidator(_spelling)
    ] = "uniform"


class Parameter(NamedTuple):
    name: str
    nominal: float
    scale: float
    low: float
    high: float
    """With `low`, the range of the samples; for an unbounded distribution, of grids and plots only."""
    distribution: str
    bounded: bool

    @property
    def logarithmic(self) -> bool:
        return self.distribution.startswith("log")

    @property
    def gaussian(self) -> bool:
        return self.distribution.endswith("normal")


def _parameter(name: str, given: Any) -> Parameter:
    if not isinstance(given, Mapping):
        raise InputError(
            "give a table such as { nominal = 10, percent = 20 }. A fixed value belongs under [constants]."
        )
    keys = _Keys.read(given)
    nominal, scale = keys.nominal, keys.scale
    if keys.range is not None:
        if keys.range.size != 2 or not keys.range.flat[0] < keys.range.flat[1]:
            raise PlacedError("range", "give two numbers, the lower first.")
        low, high = map(float, keys.range.flat)
        nominal = low / 2 + high / 2 if nominal is None else nominal
    if nominal is None:
        raise InputError("give a range, or a nominal value with scale or percent.")
    if keys.percent is not None:
        if scale is not None:
            raise PlacedError("percent", "give scale or percent, not both.")
        if nominal == 0:
            raise PlacedError("percent", "any percentage of a nominal value of 0 is 0. Give scale instead.")
        scale = abs(nominal) * keys.percent / 100
    if scale is None and keys.range is None:
        raise InputError("give scale, percent or range. A fixed value belongs under [constants].")
    scale = high / 2 - low / 2 if scale is None else scale
    bounded = keys.range is not None or keys.distribution not in ("normal", "log-normal")
    if keys.range is None:
        reach = scale if bounded else _SHOWN_SIGMAS * scale
        low, high = nominal - reach, nominal + reach
        if keys.distribution == "log-normal" and nominal > 0:
            low, high = (nominal * float(np.exp(np.clip(sign * reach / nominal, -300, 300))) for sign in (-1, 1))
    if not (np.isfinite(high - low) and low < high and scale > 0):
        raise InputError("the range is too wide or too narrow for float64.")
    if keys.distribution.startswith("log") and min(low, nominal) <= 0:
        raise PlacedError("distribution", f"a {keys.distribution} parameter must be positive over its whole range.")
    return Parameter(name, nominal, scale, low, high, keys.distribution, bounded)


def checked_names(table: Any) -> dict[str, Any]:
    """The table, with each key checked to be usable in expressions."""
    if not isinstance(table, Mapping):
        raise InputError(f"this must be a table of names, not {quoted(table)}.")
    named, seen = {}, set()
    for key, value in table.items():
        name = str(key)
        if not is_name(name):
            raise InputError(f"{quoted(name)} cannot be a name. Use letters, digits and _, and start with a letter.")
        if normal_name(name) in seen:
            raise InputError(f"{quoted(name)} is given twice.")
        named[name] = value
        seen.add(normal_name(name))
    return named


def read_parameters(table: Any) -> tuple[Parameter, ...]:
    with at("parameters"):
        named = checked_names({} if table is None else table)
        if len(named) > limits.PARAMETERS:
            raise InputError(f"there are {len(named):,}, and the limit is {limits.PARAMETERS}.")
        parameters = []
        for name, given in named.items():
            with at(name):
                parameters.append(_parameter(name, given))
        return tuple(parameters)
