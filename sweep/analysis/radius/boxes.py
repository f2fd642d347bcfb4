"""Branch and bound: cover a ball with boxes on each of which a test succeeds."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from sweep_kernels.tolerances import EPS
from sweep_kernels.tracing.deadline import OutOfTime, time_left

from .balls import Norm
from .witness import Witnesses

_NARROWEST = 1e-9
_OPEN_END = 16.0
_MOST_PENDING = 4_000_000


class Boxes(NamedTuple):
    owner: np.ndarray
    low: np.ndarray
    """(box, parameter and then frequency), in distances from the owner's centre."""
    high: np.ndarray

    def take(self, rows: np.ndarray) -> "Boxes":
        return Boxes(*(x[rows] for x in self))

    @property
    def nearest(self) -> np.ndarray:
        """The size of each coordinate at the point of the box nearest the centre."""
        return np.maximum(np.maximum(self.low, -self.high), 0)[:, :-1]

    @property
    def middle(self) -> np.ndarray:
        return (self.low[:, :-1] + self.high[:, :-1]) / 2

    @property
    def half_width(self) -> np.ndarray:
        """Rounded up, so that middle +- half_width covers the box."""
        return np.maximum(self.high[:, :-1] - self.middle, self.middle - self.low[:, :-1]) * (1 + 2 * EPS)


class Test(Protocol):
    """Proves that something which would end stability does not happen on a box."""

    batch: int
    cost: float
    """Roughly the seconds that a box takes. It divides the work between tests, whatever the machine."""
    highest_frequency: float

    def __call__(self, boxes: Boxes, radius: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Whether each box is proved, as far as it lies in its ball; and the blame of each axis if not."""


def beyond_ball(middle: np.ndarray, half_width: np.ndarray, radius: np.ndarray) -> np.ndarray:
    """Slopes and constant of a linear function of e, with delta = middle + half_width e, that is <= 0 in the ball.

    It is the tangent at the middle to |delta|^2 - radius^2, lowered by its rounding error.
    """
    slopes, squares = 2 * middle * half_width, (middle * middle).sum(1)
    slack = 8 * (middle.shape[1] + 2) * EPS * (squares + radius**2 + abs(slopes).sum(1))
    return np.column_stack([slopes, squares - radius**2 - slack])


def _clip(norm: Norm, boxes: Boxes, radius: np.ndarray) -> Boxes:
    """The boxes that meet their ball, cut down to the part that does."""
    boxes = boxes.take(np.flatnonzero(norm.length(boxes.nearest) <= radius[boxes.owner] * (1 + 1e-12)))
    reach = np.broadcast_to(radius[boxes.owner, None], boxes.nearest.shape)
    if norm.euclidean:
        squares = boxes.nearest**2
        reach = np.sqrt(np.maximum(reach**2 * (1 + 1e-11) - squares.sum(1, keepdims=True) + squares, 0))
    reach = np.column_stack([reach, np.full(len(reach), np.inf)])
    return Boxes(boxes.owner, np.clip(boxes.low, -reach, reach), np.clip(boxes.high, -reach, reach))


def _split(boxes: Boxes, blame: np.ndarray, radius: np.ndarray) -> tuple[Boxes, np.ndarray]:
    """The halves of each box across its most blamed axis, and which boxes were too small to halve."""
    low, high = boxes.low[:, -1], boxes.high[:, -1]
    with np.errstate(invalid="ignore"):
        frequency = np.select(
            [np.isinf(high), low == 0], [np.maximum(_OPEN_END * low, low == 0), high / _OPEN_END], np.sqrt(low * high)
        )
    wide = np.column_stack(
        [
            boxes.half_width > _NARROWEST * radius[:, None],
            (low < high * (1 - _NARROWEST)) & (high > 1e-40) & (low < 1e40),
        ]
    )
    blame = np.where(wide, np.nan_to_num(blame, nan=1, posinf=1), 0)
    stuck = blame.max(1, initial=0) <= 0
    cut = np.arange(blame.shape[1]) == blame.argmax(1)[:, None]
    middle = np.column_stack([boxes.middle, frequency])
    halves = (
        boxes._replace(high=np.where(cut, middle, boxes.high)),
        boxes._replace(low=np.where(cut, middle, boxes.low)),
    )
    return Boxes(*(np.concatenate([a[~stuck], b[~stuck]]) for a, b in zip(*halves))), stuck


class Covering:
    """An attempt to prove one test on a ball for each loop. What it has reached is true at every moment."""

    def __init__(self, test: Test, witnesses: Witnesses, radius: np.ndarray) -> None:
        self.test, self.witnesses, self.norm = test, witnesses, witnesses.balls.norm
        self.radius = radius
        self.blocked = np.full(len(radius), np.inf)
        """The distance of the nearest box that is too small to split."""
        owner = np.flatnonzero(radius > 0)
        reach = np.repeat(radius[owner, None], witnesses.balls.dimensions, axis=1)
        ends = (
            np.column_stack([sign * reach, np.full(len(owner), end)])
            for sign, end in ((-1, 0), (1, test.highest_frequency))
        )
        self.boxes = Boxes(owner, *ends)

    @property
    def reached(self) -> np.ndarray:
        """No box within this distance is unproved."""
        nearest = self.blocked.copy()
        np.minimum.at(nearest, self.boxes.owner, self.norm.length(self.boxes.nearest))
        return np.minimum(nearest * (1 - 1e-12), self.radius)

    def advance(self, allowance: float, ceiling: Callable[[], np.ndarray], spend: Callable[[int], None]) -> None:
        """Test about this many boxes, nearest first. The balls shrink to ceiling() as witnesses turn up."""
        while allowance > 0 and len(self.boxes.owner) < _MOST_PENDING:
            self.radius = np.minimum(self.radius, np.minimum(ceiling(), self.blocked))
            self.boxes = pending = _clip(self.norm, self.boxes, np.where(self.radius > 0, self.radius, -1))
            if not len(pending.owner):
                return
            # Sorting the queue is paid for once a round, so a long queue is worked through in long rounds.
            affordable = time_left() / self.test.cost
            if affordable < 1:
                raise OutOfTime
            size = self.test.batch * int(np.clip(min(len(pending.owner), affordable) / 8 / self.test.batch, 1, 64))
            order = np.argsort(self.norm.length(pending.nearest) / self.radius[pending.owner], kind="stable")
            chosen, rest = pending.take(order[:size]), pending.take(order[size:])
            proved, blame = self.test(chosen, self.radius[chosen.owner])
            failed = chosen.take(np.flatnonzero(~proved))
            halves, stuck = _split(failed, blame[~proved], self.radius[failed.owner])
            np.minimum.at(self.blocked, failed.owner[stuck], self.norm.length(failed.nearest[stuck]))
            self.boxes = Boxes(*(np.concatenate(parts) for parts in zip(rest, halves)))
            self.witnesses.offer(failed.owner, failed.middle)
            self.witnesses.offer(*self.witnesses.rounded(failed.owner[stuck], failed.middle[stuck]))
            allowance -= len(chosen.owner)
            spend(len(chosen.owner))
