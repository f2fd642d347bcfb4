"""A closed loop in float64, with a bound on the rounding of every entry."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sweep_kernels.loops.pencil import Pencil
from sweep_kernels.loops.system import System
from sweep_kernels.tracing.rounding import with_slack

from ...model.closed_loop import ClosedLoop
from ...model.laws import Gains

_ENTRY_ROUNDINGS = 64
"""Charged to each entry of the plant. Its size is raised until so many cover its formula's error."""
_FLOOR = 2.0**-474
"""Under the sizes of a gain and of C. Their product then covers its own underflow, which a large B could magnify."""


class Points(NamedTuple):
    """Each with a leading axis."""

    theta: np.ndarray
    gains: Mapping[str, np.ndarray]


def points_of(theta: np.ndarray, gains: Gains) -> Points:
    """Gains have a leading axis or none."""
    return Points(theta, {name: np.broadcast_to(K, (len(theta), *np.shape(K)[-2:])) for name, K in gains.items()})


def roundings(loop: ClosedLoop) -> int:
    """How many may stand between the plant's formulas and an entry of the loop, in any region."""
    # A term is a product of two entries of the plant at most.
    return 2 * _ENTRY_ROUNDINGS + loop.family.inputs + loop.family.outputs + loop.order + 8


def _are_finite(*arrays: Any) -> Any:
    """Zero times anything else is NaN. XLA sums a large array much faster than it tests one."""
    return jnp.isfinite(sum((0 * X).sum() for X in jax.tree.leaves(arrays)))


class Sized(NamedTuple):
    pencil: Pencil
    """Its sizes cover the rounding of the plant's own formulas."""
    plant: System
    sizes: System
    """Not finite where rounding leaves it open whether the plant is defined."""

    def soundness(self, gains: Gains) -> tuple[Any, Any]:
        """Whether the plant and the gains are finite, and whether the plant is sure to be defined."""
        return _are_finite(self.plant, gains), _are_finite(self.sizes)


def sized(loop: ClosedLoop, theta: Any, gains: Gains) -> Sized:
    plant, slack = with_slack(loop.family.system, theta)
    sizes = jax.tree.map(lambda X, bound: abs(X) + bound * (2 / _ENTRY_ROUNDINGS), plant, slack)
    # This is _FLOOR for every entry but a zero, which a sparse loop must keep.
    under_C = jnp.minimum(jnp.minimum(sizes.C, _FLOOR) * 2.0**600, _FLOOR)
    raised = sizes._replace(C=sizes.C + under_C), {name: abs(K) + _FLOOR for name, K in gains.items()}
    pencil, of_sizes = loop.connect(plant, gains).pencil(), loop.connect(*raised).pencil()
    left_size = of_sizes.left if of_sizes.left_size is None else of_sizes.left_size
    return Sized(pencil._replace(right_size=of_sizes.right_size, left_size=left_size), plant, sizes)
