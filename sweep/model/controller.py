"""A controller: a control law, with either a target to design for or a gain."""

from typing import Any, Literal

from numpy.typing import ArrayLike

from ..inputs.errors import PlacedError, at, quoted, suggestion
from ..inputs.keywords import FileKeys, changed, keys_of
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

    Args:
        law: One of those above.
        gain: K, or F for the pd law, in place of a target. A leading axis stands for many gains, for `radius`.
        derivative_gain: D, beside the `gain` of the pd law.
        poles: Numbers, or text such as "-5±2j".
        tolerance: The largest relative pole error of a solved design; 1e-6 if None.
        method: "robust" or "frobenius" for the derivative law; "state" or "transformed" for the pd law.
        horizon: The time span of a design for a plant that depends on t.
        X: The free matrix of the pd law, as in `place_pd`.
        S: [B, *], which chooses the left inverse of B in the pd law.
        select: Which of several output gains to use: the "smallest", the most "robust", or an index from 0.
        coefficients: The block coefficients to assign, as in `assign_blocks`.
        solvents: Matrix roots that give those coefficients.
        block_size: With `poles`, asks for block coefficients of this size.
        vectors: With `poles`, the first block of each pole's eigenvector.
        stabilize: True for any stabilising output gain, or "family" for one that suits the samples too.
        beta: The size of Lunze's gain: a number, or "auto".
        modes: How many modes Lunze's output law moves.
        proportional: P of u = P y + K z, for the integral law.
        frequencies: In rad/s, those that the integral law rejects; 0 is a step.

    Example:
        >>> import sweep
        >>> sweep.Controller(law="state", poles=[-1, -2])
        Controller(state, poles)
    """

    @keys_of("controller")
    def __init__(
        self,
        law: Literal["state", "output", "derivative", "pd", "integral"] | None = None,
        *,
        gain: ArrayLike | FileKeys | None = None,
        derivative_gain: ArrayLike | FileKeys | None = None,
        poles: ArrayLike | None = None,
        tolerance: float | None = None,
        method: Literal["robust", "frobenius", "state", "transformed"] | None = None,
        horizon: float | None = None,
        X: ArrayLike | None = None,
        S: ArrayLike | None = None,
        select: Literal["smallest", "robust"] | int = "smallest",
        coefficients: ArrayLike | None = None,
        solvents: ArrayLike | None = None,
        block_size: int | None = None,
        vectors: ArrayLike | None = None,
        stabilize: bool | Literal["family"] = False,
        beta: float | Literal["auto"] | None = None,
        modes: int | None = None,
        proportional: ArrayLike | None = None,
        frequencies: ArrayLike | None = None,
    ) -> None:
        self._keys = read_controller({"law": law, **changed(Controller.__init__, locals())})

    def __repr__(self) -> str:
        return f"Controller({self._keys.law}, {self._keys.target})"
