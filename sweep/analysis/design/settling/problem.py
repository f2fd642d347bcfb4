"""What a batch of designs was asked to do, and the means to change some of its rows."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from sweep_kernels import Design
from sweep_kernels.design.status import Reason
from sweep_kernels.loops.system import System
from sweep_kernels.tolerances import PLACEMENT

from ....runtime.kernel import take

if TYPE_CHECKING:
    from ....model.laws import Method

Given = dict[str, np.ndarray]
"""The arguments of a kernel by name, and E, each with a leading axis."""


@dataclass(frozen=True)
class Problem:
    method: "Method"
    given: Callable[[np.ndarray], Given]
    """For these rows of the batch."""
    design: Callable[[Given], Design]
    """Runs the kernel on other plants, which have no E."""
    tolerance: float = PLACEMENT
    discrete: bool | None = None
    """None if the kind of time is not known."""
    implicit: bool = False
    """Whether the kernel saw inv(E) A and inv(E) B, rounded, so that it can have proved nothing impossible."""
    fewer_poles: bool = False
    """Whether poles were given for the controllable modes alone."""


def put(batch: Any, rows: Any, values: Any) -> None:
    for whole, part in zip(jax.tree.leaves(batch), jax.tree.leaves(values), strict=True):
        whole[rows] = part


def each(problem: Problem, chosen: np.ndarray) -> Iterator[tuple[int, Given]]:
    """The rows in a mask, each with its own arguments."""
    rows = np.flatnonzero(chosen)
    given = problem.given(rows) if len(rows) else {}
    return ((row, take(given, i)) for i, row in enumerate(rows.tolist()))


def plant_of(given: Mapping[str, Any]) -> System:
    return System(*(given.get(name) for name in System._fields))  # type: ignore[arg-type]


def has_reason(design: Design, *reasons: Reason) -> np.ndarray:
    return np.logical_or.reduce([design._reason == reason.value for reason in reasons])


def refuse(design: Design, rows: Any, reason: Reason, modes: np.ndarray | None = None) -> None:
    """Give these rows a reason under which there is no gain, and the fixed modes behind it."""
    design._reason[rows] = reason
    for values in (design.gain, design.derivative_gain, design.gains, design.error, design.conditioning):
        if values is not None:
            values[rows] = np.nan
    for counts in (design.fragility, design.count):
        if counts is not None:
            counts[rows] = 0
    if modes is not None:
        name_modes(design.fixed_poles, rows, modes)


def name_modes(fixed_poles: np.ndarray, row: Any, modes: np.ndarray) -> None:
    fixed_poles[row] = np.append(modes, np.full(fixed_poles.shape[-1] - len(modes), np.nan))
