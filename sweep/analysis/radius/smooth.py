"""The test for any smooth loop: enclose it on each box, and look for a Lyapunov matrix."""

from typing import Any

import numpy as np

from sweep_kernels.robust.affine import AffineMatrix
from sweep_kernels.robust.lyapunov_test import exclude_axis

from ...runtime.kernel import Kernel
from ...runtime.work import Work
from ..symbolic import Entries, SymbolicLoop, flat_inputs
from . import enclosures
from .balls import Balls
from .boxes import Boxes, beyond_ball

_WIDTH_SHARE = 0.15
"""Width itself is to blame too: a narrow feature between the samples shows in no slope."""


class LyapunovTest:
    highest_frequency = 0.0

    def __init__(self, formulas: SymbolicLoop, pencil: Entries, balls: Balls) -> None:
        self.formulas, self.pencil, self.balls = formulas, pencil, balls
        n, k = pencil[1].shape[1], balls.dimensions
        self.cost = 2e-5 + 1.5e-8 * n**3 * (n + k * k)
        self.batch = int(np.clip(4 ** int(np.log(0.3 / self.cost) / np.log(4)), 1, 1024))
        work = Work("eigenvalues", n, max(n, k * k, 2) // 2, in_search=True)
        self._kernel = Kernel("lyapunov test", lambda box, _: exclude_axis(*box), work, balls.verifier.device)

    def _enclose(self, boxes: Boxes) -> tuple[list[AffineMatrix], np.ndarray]:
        """The matrices of the pencil, and whether the whole plant is defined on each box."""
        count, k = boxes.middle.shape
        theta, *gains = flat_inputs(*self.balls.at(boxes.owner, boxes.middle))
        scale = self.balls.family.scale
        reach, offset = (boxes.half_width * scale).T, abs(boxes.middle * scale).T

        def operate(op: str, *arguments: Any) -> Any:
            if op != "input":
                return enclosures.apply(op, *arguments)
            i, j = arguments
            if i:
                return enclosures.constant(gains[i - 1][j], k)
            return enclosures.enclosure(theta[j], np.eye(k)[:, [j]] * reach[j], 0.0, abs(theta[j]) + offset[j])

        def stacked(entries: np.ndarray) -> AffineMatrix:
            matrix = AffineMatrix(*(np.zeros((count, *axes, *entries.shape)) for axes in ((), (k,), ())))  # type: ignore[arg-type]
            for (row, column), x in np.ndenumerate(entries):
                parts = (x.centre, x.slopes.T, x.radius) if isinstance(x, enclosures.Enclosure) else (x,)
                for target, part in zip(matrix, parts):
                    target[..., row, column] = part
            return matrix

        pencil = [X for X in self.pencil if X is not None]
        with np.errstate(all="ignore"):
            values = self.formulas.graph.evaluate([*pencil, *self.formulas.plant], operate)
        defined = np.ones(count, bool)
        for x in (x for matrix in values for x in matrix.flat if isinstance(x, enclosures.Enclosure)):
            defined &= np.isfinite(x.radius)
        return [stacked(X) for X in values[: len(pencil)]], defined

    def __call__(self, boxes: Boxes, radius: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        matrices, defined = self._enclose(boxes)
        rows = np.flatnonzero(defined)
        *left, right = (AffineMatrix(*(X[rows] for X in matrix)) for matrix in matrices)
        outside = beyond_ball(boxes.middle, boxes.half_width, radius)[rows] if self.balls.norm.euclidean else None
        proved, blame = np.zeros(len(defined), bool), np.zeros(boxes.low.shape)
        if len(rows):
            proved[rows], blame[rows, :-1] = self._kernel((left[0] if left else None, right, outside))
        widths = boxes.half_width * self.formulas.used
        rates = np.where(np.isfinite(blame), blame, 0)[:, :-1] / (boxes.half_width + 1e-300)
        blame[:, :-1] = widths * (rates / (rates.max(1, keepdims=True) + 1e-300) + _WIDTH_SHARE)
        return proved, blame
