"""The [controller] table: a control law, with either a target to design for or a gain."""

from typing import Annotated, Any, Literal

import numpy as np
from pydantic import BeforeValidator

from .errors import InputError, PlacedError, quoted, suggestion
from .matrices import to_number
from .schema import Count, Numbers, Poles, Positive, Table, Word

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
        return (self._targets() or ["beta"])[0]

    def _targets(self) -> list[str]:
        return [key for key in self.given(*TARGETS) if getattr(self, key) is not False]

    def check(self) -> None:
        from .laws import LAWS

        if self.law not in LAWS:
            raise PlacedError("law", f"unknown law {quoted(self.law)}. {suggestion(self.law, LAWS, 'Laws')}")
        options, targets = LAWS[self.law].targets, self._targets()
        if len(targets) > 1:
            raise PlacedError(targets[1], f"it cannot be given beside {targets[0]}. Keep one of them.")
        if self.target not in options or (not targets and self.law != "integral"):
            place = targets[0] if targets else "law"
            raise PlacedError(place, f"the {self.law} law needs one of: {', '.join(options)}.")
        for key in self.model_fields_set - {"law", *TARGETS, *options[self.target]}:
            raise PlacedError(key, f"it does not go with the {self.law} law and {self.target}.")
        if self.law == "pd" and self.target == "gain" and self.derivative_gain is None:
            raise PlacedError("derivative_gain", "a supplied pd controller needs it beside gain.")
        if self.frequencies is not None and (
            (self.frequencies < 0).any() or len(np.unique(self.frequencies)) < self.frequencies.size
        ):
            raise PlacedError("frequencies", "give distinct frequencies in rad/s, none negative; 0 is a step.")

    def options(self, *keys: str) -> dict[str, Any]:
        return {key: getattr(self, key) for key in self.given(*keys)}


class Controller:
    """A control law, and a target to design for at the nominal point or a gain to use as it is.

    The keywords are the keys of a study's [controller] table.

    | law        | equation               | targets                                                |
    |------------|------------------------|--------------------------------------------------------|
    | state      | u = -K x               | poles                                                  |
    | output     | u = K y                | poles, coefficients, solvents, stabilize, beta         |
    | derivative | u = -K dx/dt           | poles                                                  |
    | pd         | u = -F x + D dx/dt     | poles                                                  |
    | integral   | u = K z, dz/dt = y - v | beta                                                   |

    >>> Controller(law="state", poles=[-1, -2])
    Controller(state, poles)
    """

    def __init__(self, law: str | None = None, **keys: Any) -> None:
        self._keys = ControllerKeys.read({"law": law, **keys}, "controller")

    def __repr__(self) -> str:
        return f"Controller({self._keys.law}, {self._keys.target})"
