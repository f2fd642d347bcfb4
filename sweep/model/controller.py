"""A controller: a control law, with either a target to design for or a gain."""

from typing import Any

from ..inputs.errors import PlacedError, at, quoted, suggestion
from .controller_keys import TARGETS, ControllerKeys
from .laws import LAWS


def read_controller(table: Any) -> ControllerKeys:
    """The keys, after checking that they suit their law."""
    with at("controller"):
        keys = ControllerKeys.read(table)
        if keys.law not in LAWS:
            raise PlacedError("law", f"unknown law {quoted(keys.law)}. {suggestion(keys.law, LAWS, 'Laws')}")
        options, targets = LAWS[keys.law].targets, keys.targets
        if len(targets) > 1:
            raise PlacedError(targets[1], f"it cannot be given beside {targets[0]}. Keep one of them.")
        if keys.target not in options or (not targets and keys.law != "integral"):
            place = targets[0] if targets else "law"
            raise PlacedError(place, f"the {keys.law} law needs one of: {', '.join(options)}.")
        for key in sorted(keys.model_fields_set - {"law", *TARGETS, *options[keys.target]}):
            raise PlacedError(key, f"it does not go with the {keys.law} law and {keys.target}.")
        if keys.law == "pd" and keys.target == "gain" and keys.derivative_gain is None:
            raise PlacedError("derivative_gain", "a supplied pd controller needs it beside gain.")
    return keys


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
        self._keys = read_controller({"law": law, **keys})

    def __repr__(self) -> str:
        return f"Controller({self._keys.law}, {self._keys.target})"
