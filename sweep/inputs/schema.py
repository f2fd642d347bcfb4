"""The base of every table of a study: pydantic's checks, with messages in the product's words."""

import typing
from collections.abc import Mapping
from typing import Annotated, Any, Self

import numpy as np
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError

from .errors import InputError, PlacedError, at, quoted, suggestion
from .matrices import to_array, to_number, to_poles


def to_whole(value: Any) -> int:
    if isinstance(value, int | np.integer) and not isinstance(value, bool):
        return int(value)
    number = to_number(value)
    if not number.is_integer():
        raise InputError(f"{number:g} is not a whole number.")
    return int(number)


def _flag(value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{quoted(value)} must be true or false, without quotation marks.")
    return bool(value)


def _word(value: Any) -> Any:
    return value.strip().lower() if isinstance(value, str) else value


Number = Annotated[float, BeforeValidator(to_number)]
Positive = Annotated[Number, Field(gt=0)]
Share = Annotated[Number, Field(gt=0, lt=1)]
Whole = Annotated[int, BeforeValidator(to_whole)]
Count = Annotated[Whole, Field(gt=0)]
Flag = Annotated[bool, BeforeValidator(_flag)]
Numbers = Annotated[np.ndarray, BeforeValidator(to_array)]
Poles = Annotated[np.ndarray, BeforeValidator(to_poles)]
Word = BeforeValidator(_word)


class Table(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, arbitrary_types_allowed=True)

    @classmethod
    def read(cls, keys: Any, place: str | None = None) -> Self:
        """The table from its keys. A key that is None counts as absent."""
        if place is not None:
            with at(place):
                return cls.read(keys)
        if not isinstance(keys, Mapping):
            raise InputError(f"this must be a table of keys, not {quoted(keys)}.")
        for key in keys:
            if key not in cls.model_fields:
                hint = suggestion(str(key), cls.model_fields, "Its keys are") or "This table has no keys."
                raise PlacedError(quoted(key).strip('"'), f"unknown key. {hint}")
        try:
            table = cls.model_validate({key: value for key, value in keys.items() if value is not None})
        except ValidationError as error:
            raise cls._translate(error.errors()[0]) from None
        table.check()
        return table

    @classmethod
    def _translate(cls, error: Any) -> InputError:
        key = str(error["loc"][0])
        cause = error.get("ctx", {}).get("error")
        if isinstance(cause, PlacedError):
            return PlacedError(f"{key}, {cause.place}", cause.cause)
        if error["type"] == "missing":
            return PlacedError(key, "this key is required.")
        if cause is None:
            cause = f"{quoted(error['input'])} {error['msg'].replace('Input should', 'should', 1)}.".replace("'", '"')
            words = [word for word in typing.get_args(cls.model_fields[key].annotation) if isinstance(word, str)]
            cause += f" {hint}" if "mean" in (hint := suggestion(str(error["input"]), words)) else ""
        return PlacedError(key, str(cause))

    def check(self) -> None:
        """Raise if the keys do not fit together."""

    def as_given(self) -> dict[str, Any]:
        return {key: value for key, value in self if key in self.model_fields_set}

    def given(self, *keys: str) -> list[str]:
        return [key for key in keys if key in self.model_fields_set]
