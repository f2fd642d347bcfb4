"""The values of beta at which a loop whose gain is affine in beta may gain or lose stability, found exactly."""

from collections.abc import Sequence
from typing import Any

import flint
import numpy as np
from flint import fmpq_mat, fmpq_poly

from sweep_kernels.tracing.deadline import check_time

from ..model.laws import Gains
from .exact import rational
from .exact.readings import Reading
from .exact.roots import precision
from .verdict.enclosure import points_of
from .verdict.last_resort import Source, half_plane_polynomials
from .verdict.verifier import Verifier

_HIGHEST_DEGREE = 64
"""In beta, of the polynomial whose roots are sought. That search cannot be cut short."""


def _hurwitz_determinant(coefficients: Sequence[flint.fmpq]) -> flint.fmpq:
    """It vanishes where two roots add up to zero, or one is zero. The coefficients come highest power first."""
    n = len(coefficients) - 1
    rows = [[coefficients[k] if 0 <= (k := 2 * j - i + 1) <= n else 0 for j in range(n)] for i in range(n)]
    return fmpq_mat(rows).det()


def _crossings(polynomials: Sequence[fmpq_poly]) -> list[float]:
    """The positive beta at which p(s, beta) has a root on the axis or at infinity, and perhaps some more.

    `polynomials` are p(s, 1), p(s, 2), ...: one more than its degree in beta.
    """
    n = max(p.degree() for p in polynomials)
    by_power = [rational.interpolated([p[k] for p in polynomials]) for k in range(n, -1, -1)]
    determinants = []
    for beta in range(1, n * max(c.degree() for c in by_power) + 2):
        check_time()
        determinants.append(_hurwitz_determinant([c(beta) for c in by_power]))
    guardian = rational.interpolated(determinants) * by_power[0]
    if guardian.degree() < 1:
        return []
    with precision(64):
        roots: Any = guardian.numer().complex_roots()
    return sorted(float(root.real) for root, _ in roots if root.imag == 0 and root.real > 0)


def crossings(verifier: Verifier, gains: Gains, constant: np.ndarray, slope: np.ndarray) -> list[float] | None:
    """For the nominal loop under the gain constant + beta slope. None if it is too large, or ill posed."""
    region, doubling = verifier.loop.region, 1 + bool(verifier.loop.region.damping)
    degree = min(slope.shape) * doubling
    if degree * verifier.loop.order * doubling > _HIGHEST_DEGREE:
        return None

    def along_beta(source: Source) -> list[list[fmpq_poly]]:
        connection, rows = source(Reading()), []
        # The gain is the last columns of the loop's output gain, after any proportional part.
        fixed = np.asarray(connection.output)
        step = np.frompyfunc(rational.fraction, 1, 1)(np.pad(slope, ((0, 0), (fixed.shape[1] - slope.shape[1], 0))))
        for beta in range(1, degree + 2):
            matrix = rational.solved(*rational.pencil(connection._replace(output=fixed + beta * step)))
            if matrix is None:
                return []
            rows.append(list(half_plane_polynomials(matrix.charpoly(), region, Reading())))
        return rows

    (rows,) = verifier.written.exactly(
        along_beta, points_of(verifier.loop.family.nominal[None], {**gains, "gain": constant})
    )
    return sorted(beta for polynomials in zip(*rows) for beta in _crossings(polynomials)) if rows else None
