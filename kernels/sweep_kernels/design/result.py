"""The one result type of every design method."""

from dataclasses import dataclass, field, fields, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..linalg.basic import Scalar
from .status import EQUATIONS, FRAGILITY_WARNINGS, Reason, Status

_GAINS = ("gain", "derivative_gain", "gains", "similarity")
_LISTED = 6


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False)
class Design:
    """A gain and what is known about it. Batch axes lead every field; a field that a method lacks is None.

    Print it for the reason behind each status and what to try.

    Attributes:
        gain: NaN unless one was computed.
        status: A `Status` code.
        ok: Whether that is `solved`.
        error: For placement, the distance of the poles from those wanted, relative to the largest.
        conditioning: An estimate of how much the design amplifies relative errors in the plant.
        equation: The control law, with its signs.

    Example:
        >>> import sweep
        >>> sweep.place([[1]], [1], [-2]).equation
        'u = -K x'
    """

    gain: Any
    """NaN unless a gain was computed."""
    _reason: Any
    error: Any
    """For placement, the distance from the wanted poles to those of the gain, relative to the largest pole."""
    conditioning: Any
    """An estimate of the factor by which the design amplifies relative errors in the plant."""
    equation: str = field(metadata={"static": True})
    """The control law, with its signs."""
    derivative_gain: Any = None
    fixed_poles: Any = None
    """The modes that no input can move, padded with NaN."""
    fragility: Any = None
    """2 if any small actuator lag makes the loop unstable, 1 if only a delay does, else 0."""
    gains: Any = None
    count: Any = None
    complete: Any = None
    """Whether `gains` is known to hold every real gain."""
    similarity: Any = None
    rank: Any = None
    _block: Any = None
    """Where a plant breaks the block structure that its method needs."""
    beta: Any = None
    beta_max: Any = None
    test: Any = None
    """The value of Lunze's test at `beta`. Below 1 it certifies stability."""
    _notes: Any = None
    """Arrays, by name, that the method leaves for a host that can settle its doubts in exact arithmetic."""

    @property
    def status(self) -> Any:
        """A `Status` code."""
        return self._reason // 10

    @property
    def ok(self) -> Any:
        """Whether the status is `solved`."""
        return self._reason == Reason.checked.value

    @property
    def _conclusive(self) -> Any:
        """Whether a design made in a first pass needs no second. Once all gains are found, only their check is left."""
        found = self.ok if self.complete is None else (self._notes or {})["all_found"]
        return found | (self.status == Status.invalid.value)

    def __repr__(self) -> str:
        if not isinstance(self._reason, np.ndarray | np.generic | jax.Array) or isinstance(
            self._reason, jax.core.Tracer
        ):
            return f"Design({self.equation})"
        lines = [self.equation, *map(": ".join, reasons(self)), *(f"warning: {text}" for text in design_warnings(self))]
        if np.ndim(self._reason) == 0 and np.isfinite(self.gain).all():
            shown = ("gain", "derivative_gain", "count", "complete", "beta", "beta_max", "error", "conditioning")
            for name in shown:
                if (value := getattr(self, name)) is not None:
                    text = np.array2string(np.asarray(value), precision=5, prefix=f"{name} = ")
                    lines.append(f"{name} = {text}")
        return "\n".join(lines)


def reasons(design: Design) -> list[tuple[str, str]]:
    """For each reason that occurs: the status with its share of the batch, and the advice."""
    codes = np.asarray(design._reason)
    found = []
    for code, count in zip(*np.unique(codes, return_counts=True)):
        advice, of_which = Reason(code).advice, " of the first" if count > 1 else ""
        if code in (Reason.fixed_mode, Reason.unstable_fixed_mode) and design.fixed_poles is not None:
            modes = np.asarray(design.fixed_poles)[codes == code][0]
            named = [f"{z.real:+.6g}" if z.imag == 0 else f"{z:+.6g}" for z in modes[np.isfinite(modes)][:_LISTED]]
            advice += f" Fixed modes{of_which}: {', '.join(named)}."
        if design._block is not None and (block := np.asarray(design._block)[codes == code][0]).all():
            advice += f" The block{of_which} is at row {block[0]}, column {block[1]}, counted in blocks."
        if code in (Reason.equations_unsolvable, Reason.too_few_channels):
            advice += f" The equations{of_which} have rank {np.asarray(design.rank)[codes == code][0]}."
        found.append((Status(code // 10).name + (f" ({count:,} of {codes.size:,})" if codes.ndim else ""), advice))
    return found


def design_warnings(design: Design) -> list[str]:
    if design.fragility is None:
        return []
    return [text for level, text in FRAGILITY_WARNINGS.items() if (np.asarray(design.fragility) == level).any()]


def first_reason(*cases: tuple[Scalar, Reason | Scalar], otherwise: Reason | Scalar = Reason.checked) -> Scalar:
    """The reason of the first case whose condition holds."""
    reason = jnp.asarray(otherwise, jnp.int8)
    for condition, code in reversed(cases):
        reason = jnp.where(condition, jnp.asarray(code, jnp.int8), reason)
    return reason


def conclude(law: str, reason: Scalar, *, keep_gain: Scalar | bool = False, **values: Any) -> Design:
    """The design, with NaN for whatever its status says does not exist."""
    return withhold(Design(_reason=reason, equation=EQUATIONS[law], **values), keep_gain)


def withhold(design: Design, keep_gain: Scalar | bool = False) -> Design:
    exists = (design.status <= Status.ill_conditioned) | keep_gain
    blanks = dict.fromkeys((*_GAINS, "error", "conditioning"), jnp.nan) | {"fragility": 0, "count": 0}
    present = [f.name for f in fields(design) if f.name in blanks and getattr(design, f.name) is not None]
    kept: dict[str, Any] = {name: jnp.where(exists, getattr(design, name), blanks[name]) for name in present}
    return replace(design, **kept)
