"""The keys of the [controller] table. Which of them go together is up to each law."""

from typing import Annotated, Any, Literal

import numpy as np
from pydantic import BeforeValidator

from ..inputs.errors import InputError, PlacedError, quoted
from ..inputs.matrices import to_number
from ..inputs.schema import Count, Numbers, Poles, Positive, Table, Word

TARGETS = ("gain", "poles", "coefficients", "solvents", "stabilize", "beta")


def _beta(value: Any) -> Any:
    if isinstance(value, str) and value.strip().lower() == "auto":
        return "auto"
    if (beta := to_number(value)) <= 0:
        raise InputError('give a positive number, or "auto".')
    return beta


def _select(value: Any) -> Any:
    if value in ("smallest", "robust") or (
        isinstance(value, int | np.integer) and not isinstance(value, bool) and value >= 0
    ):
        return value if isinstance(value, str) else int(value)
    raise InputError(f'{quoted(value)} must be "smallest", "robust", or an index from 0.')


def _stabilize(value: Any) -> Any:
    if isinstance(value, bool) or (isinstance(value, str) and value == "family"):
        return value
    raise InputError(f'{quoted(value)} must be true, or "family" for one gain that suits every sample.')


class ControllerKeys(Table):
    law: Annotated[str, Word]
    gain: Numbers | None = None
    derivative_gain: Numbers | None = None
    poles: Poles | None = None
    tolerance: Positive | None = None
    method: Annotated[Literal["robust", "frobenius", "state", "transformed"], Word] | None = None
    horizon: Positive | None = None
    X: Numbers | None = None
    S: Numbers | None = None
    select: Annotated[Any, BeforeValidator(_select)] = "smallest"
    coefficients: Numbers | None = None
    solvents: Numbers | None = None
    block_size: Count | None = None
    vectors: Numbers | None = None
    stabilize: Annotated[Any, BeforeValidator(_stabilize)] = False
    beta: Annotated[Any, BeforeValidator(_beta)] = None
    modes: Count | None = None
    proportional: Numbers | None = None
    frequencies: Numbers | None = None

    @property
    def target(self) -> str:
        """The key that says what to design for; "gain" if there is nothing to design."""
        return (self.targets or ["beta"])[0]

    @property
    def targets(self) -> list[str]:
        return [key for key in self.given(*TARGETS) if getattr(self, key) is not False]

    def check(self) -> None:
        if self.frequencies is not None and (
            (self.frequencies < 0).any() or len(np.unique(self.frequencies)) < self.frequencies.size
        ):
            raise PlacedError("frequencies", "give distinct frequencies in rad/s, none negative; 0 is a step.")

    def options(self, *keys: str) -> dict[str, Any]:
        return {key: getattr(self, key) for key in self.given(*keys)}
