"""The test that one polynomial has no zero on a box, or that two have no common one, by their Bernstein form."""

import math
from typing import NamedTuple

import numpy as np
from flint import fmpq_mpoly

from sweep_kernels.robust.bernstein import exclude_zero
from sweep_kernels.tolerances import EPS
from sweep_kernels.tracing.deadline import check_time

from ...runtime.kernel import Kernel
from ...runtime.work import Work
from ..exact.functions import TooHard
from .balls import Balls
from .boxes import Boxes, beyond_ball

_LARGEST_TENSOR, _LARGEST_TABLE = 3_000_000, 60_000_000
"""In coefficients: of one loop, and of all the monomials in the gains."""
_SMALLEST_COEFFICIENT = 1e-200
"""Relative to the largest. Products with a smaller one could underflow."""
_BOX_SECONDS, _COEFFICIENT_SECONDS = 4e-6, 2e-7
_ROUND_COEFFICIENTS = 2**21
"""Boxes are tested in rounds of about so many."""


class _Terms(NamedTuple):
    """One row for each term of the polynomials."""

    polynomial: np.ndarray
    powers: np.ndarray
    values: np.ndarray
    """Rounded once, relative to the largest of their polynomial."""


def _terms(polynomials: list[fmpq_mpoly]) -> _Terms:
    if not 0 < sum(map(len, polynomials)) <= _LARGEST_TENSOR:
        raise TooHard
    powers, values = [], []
    for p in filter(None, polynomials):
        largest = max(map(abs, p.coeffs()))
        for monomial, c in (p / largest).terms():
            check_time()
            powers.append(list(map(int, monomial)))
            values.append(int(c.p) / int(c.q))
    if min(map(abs, values)) < _SMALLEST_COEFFICIENT:
        raise TooHard
    return _Terms(np.repeat(range(len(polynomials)), list(map(len, polynomials))), np.array(powers), np.array(values))


class ZeroExclusion:
    """The variables are the frequency, the parameters, and the columns of `gain_entries`, which has a row a ball."""

    def __init__(self, polynomials: list[fmpq_mpoly], balls: Balls, gain_entries: np.ndarray) -> None:
        self.balls, terms = balls, _terms(polynomials)
        of_frequency, of_parameters, of_gains = np.split(terms.powers, [1, 1 + balls.dimensions], axis=1)
        # Only the parameters that occur get an axis, since an array has no more than 64.
        self._occurring = of_parameters.max(0) > 0
        self._occurring[0] |= not self._occurring.any()
        axes = np.hstack([of_parameters[:, self._occurring], of_frequency])
        shape = (len(polynomials), *(axes.max(0) + 1).tolist())
        gain_monomials, which = np.unique(of_gains, axis=0, return_inverse=True)
        size = math.prod(shape)
        if size > _LARGEST_TENSOR or size * len(gain_monomials) > _LARGEST_TABLE:
            raise TooHard

        self._weights = np.prod(gain_entries[:, None] ** gain_monomials, axis=2)
        """(ball, monomial in the gains). A ball's coefficients are the sum of the tables with these weights."""
        self._coefficients = np.zeros((len(gain_monomials), *shape))
        self._coefficients[which.ravel(), terms.polynomial, *axes.T] = terms.values
        degrees = of_parameters.sum(1)
        self._magnitudes = np.zeros((len(gain_monomials), shape[0], degrees.max() + 1, shape[-1]))
        np.add.at(self._magnitudes, (which.ravel(), terms.polynomial, degrees, of_frequency[:, 0]), abs(terms.values))
        roundings = len(gain_monomials) + 4 * int(gain_monomials.sum(1).max()) + 2

        self.highest_frequency = np.inf if shape[-1] > 1 else 0.0
        self.cost = _BOX_SECONDS + size * _COEFFICIENT_SECONDS
        self.batch = int(np.clip(4 ** int(math.log(_ROUND_COEFFICIENTS / size, 4)), 1, 1024))
        self._kernel = Kernel(
            f"zero exclusion {roundings}",
            lambda box, _: exclude_zero(box[0], box[1], roundings, *box[2:]),
            Work("tensors", 1, size),
            balls.verifier.device,
        )

    def _beyond_ball(
        self, middle: np.ndarray, half_width: np.ndarray, reach: np.ndarray, radius: np.ndarray
    ) -> np.ndarray:
        """A linear function of the parameters that occur, which is positive only outside the 2-norm ball."""
        outside = beyond_ball(middle, half_width, radius)
        outside[:, -1] -= 16 * EPS * (abs(middle) * reach).sum(1)
        # Along the other parameters the function is taken at its least. Its slack covers the rounding of this sum.
        outside[:, -1] -= abs(outside[:, :-1][:, ~self._occurring]).sum(1)
        return outside[:, np.append(self._occurring, True)]

    def __call__(self, boxes: Boxes, radius: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        family, middle = self.balls.family, boxes.middle
        offset = (self.balls.centres[boxes.owner] - family.nominal) / family.scale
        # The margin covers the rounding of the offset and of the box's ends.
        half_width = boxes.half_width + 4 * EPS * (abs(offset) + abs(middle) + boxes.half_width)
        ends = (offset + middle)[:, :, None] + half_width[:, :, None] * [-1, 1]
        reach = abs(offset) + abs(middle) + half_width
        outside = self._beyond_ball(middle, half_width, reach, radius) if self.balls.norm.euclidean else None
        frequencies = np.column_stack([boxes.low[:, -1] * (1 - 4 * EPS), boxes.high[:, -1] * (1 + 4 * EPS)])
        weights = self._weights[boxes.owner]
        coefficients = np.tensordot(weights, self._coefficients, 1)
        magnitudes = np.tensordot(abs(weights), self._magnitudes, 1)
        blame = np.zeros(boxes.low.shape)
        proved, blame[:, np.append(self._occurring, True)] = self._kernel(
            (coefficients, magnitudes, ends[:, self._occurring], frequencies, outside)
        )
        return proved, blame
