"""How a loop's abscissa changes with its gain and its parameters."""

from typing import Any, NamedTuple

import jax
import numpy as np

from sweep_kernels.robust.gradient import abscissa_and_slope

from ...runtime.kernel import Kernel
from ...runtime.work import Work
from ..verdict.verifier import Verifier
from .gain_space import GainSpace


class Slope(NamedTuple):
    """One row for each point."""

    abscissa: np.ndarray
    """Of the loop in its region; infinite where there is no loop."""
    by_theta: np.ndarray
    by_x: np.ndarray


class Slopes:
    """The abscissa, with its smoothed gradients, at about `total` points in all."""

    def __init__(self, verifier: Verifier, space: GainSpace, total: int) -> None:
        self.space, loop, self._coefficients = space, verifier.loop, verifier.loop.family.coefficients

        def at_point(point: Any, coefficients: Any) -> Any:
            (theta, gains, smoothing), loop = point, verifier.loop.with_coefficients(coefficients)
            matrix, pull_back = jax.vjp(lambda *x: loop.region.matrix(loop.pencil(*x)), theta, gains)
            abscissa, by_entries = abscissa_and_slope(matrix, smoothing)
            return abscissa, *pull_back(by_entries)

        order = loop.order * (1 + 2 * bool(loop.region.damping))
        work = Work("eigenvalues", order, 2, in_search=True, calls_python=loop.family.calls_python)
        self._kernel = Kernel(f"slopes {loop.form}", at_point, work, verifier.device, total)

    def __call__(self, theta: np.ndarray, x: np.ndarray, smoothing: Any) -> Slope:
        abscissa, by_theta, by_gains = self._kernel(
            (theta, self.space.gains(x), np.broadcast_to(smoothing, len(x))), self._coefficients
        )
        slopes = by_theta, self.space.flat(by_gains) * self.space.units
        return Slope(np.nan_to_num(abscissa, nan=np.inf), *(np.where(np.isfinite(y), y, 0) for y in slopes))
