"""Verdicts and abscissas for stacks of matrices."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from sweep_kernels.linalg.basic import highest
from sweep_kernels.linalg.eigen import eigenvalues
from sweep_kernels.loops.interconnection import Interconnection
from sweep_kernels.loops.system import System
from sweep_kernels.stability.region import Region
from sweep_kernels.stability.rightmost_root import quick_abscissa
from sweep_kernels.stability.squaring import squaring_test
from sweep_kernels.stability.verdict import Verdict, unrolled_verdict, verdict, verdict_code
from sweep_kernels.tolerances import EPS

from ...runtime.devices import find_devices, on_cores
from ...runtime.guard import Comparison, compare_verdicts, spread_rows, verdict_rows
from ...runtime.kernel import Kernel, Systems
from ...runtime.policy import most_unrolled
from ...runtime.work import Work
from . import second_pass
from .last_resort import exact_verdict
from .squarings import MODAL_COMPANY, frame_for, modal_verdicts, squaring_verdicts

_QUICK_ABSCISSA = 8
"""Above this many states a CPU uses LAPACK, and a GPU the QR kernel."""
_SECOND_PASS_BYTES = 2**21
_TRIAL, _WORTH_A_TRIAL, _LEAST_DECIDED = 16, 256, 0.2
"""Squaring costs about a fifth of the second pass."""


def _on_threads(function: Callable[[np.ndarray], np.ndarray], A: np.ndarray) -> np.ndarray:
    parts = np.array_split(A, min(len(A), -(-A.nbytes // _SECOND_PASS_BYTES)) or 1)
    if len(parts) == 1:
        return function(A)
    return np.concatenate(list(on_cores(function, parts)))


def _second_verdicts(A: np.ndarray) -> np.ndarray:
    """The error that is allowed for covers the difference between a float and the decimal that was typed."""
    codes = second_pass.second_verdicts(A, EPS * abs(A), Region())
    return np.where(np.isfinite(A).all((1, 2)), codes, np.int8(Verdict.invalid))


def _repays(test: Callable[[np.ndarray], np.ndarray], A: np.ndarray) -> bool:
    """Whether a test by squaring decides enough of a stack to be worth running before the second pass."""
    if len(A) < _WORTH_A_TRIAL:
        return len(A) >= MODAL_COMPANY
    with np.errstate(all="ignore"):
        return bool((test(A[spread_rows(len(A), _TRIAL)]) != Verdict.undecided).mean() >= _LEAST_DECIDED)


def _settled(A: np.ndarray) -> np.ndarray:
    codes = np.full(len(A), Verdict.undecided, np.int8)
    if _repays(partial(modal_verdicts, error=None), A):
        with np.errstate(all="ignore"):
            codes = modal_verdicts(A, None)
    codes[codes == Verdict.undecided] = _second_verdicts(A[codes == Verdict.undecided])
    if len(rows := np.flatnonzero(codes == Verdict.undecided)):
        distinct, which = np.unique(A[rows], axis=0, return_inverse=True)
        exact = [exact_verdict(Interconnection(System(X, None, None))) for X in distinct]  # type: ignore[arg-type]
        codes[rows] = np.array(exact)[which.ravel()]
    return closed_verdicts(codes)


def unrolled_verdicts(A: np.ndarray, sizes: np.ndarray | None = None, roundings: int = 0) -> Any:
    """Routh's test on a stack of small matrices, in NumPy."""

    def entries(X: np.ndarray) -> list[list[np.ndarray]]:
        return [list(row) for row in np.ascontiguousarray(np.moveaxis(X, 0, -1))]

    return unrolled_verdict(entries(A), None if sizes is None else entries(sizes), roundings)


def closed_verdicts(codes: np.ndarray) -> np.ndarray:
    """What not even exact arithmetic shows to be stable is not called so."""
    return np.where(codes == Verdict.undecided, np.int8(Verdict.unstable), codes)


def _compare(matrices: Systems, _: Any, codes: np.ndarray) -> Comparison:
    def host(rows: np.ndarray) -> np.ndarray:
        # The fast test does not look for entries that are not finite. It only never calls them stable.
        return np.where((found := _second_verdicts(matrices(rows))) == Verdict.invalid, Verdict.unstable, found)

    return compare_verdicts(host, codes, verdict_rows(matrices(np.array([0])).shape[-1]))


def fast_verdicts(A: np.ndarray) -> np.ndarray:
    n, devices = A.shape[-1], find_devices(None)
    if n <= most_unrolled(devices[0]):
        work = Work("entries", n, from_stacks=True)
        return Kernel(
            "verdict", lambda X, _: verdict(X), work, in_numpy=lambda X, _: unrolled_verdicts(X), compare=_compare
        )(A)
    frame = frame_for(A)
    if len(A) >= _WORTH_A_TRIAL and not _repays(partial(squaring_verdicts, error=None, frame=frame), A):
        return np.full(len(A), Verdict.undecided, np.int8)
    return Kernel(
        f"squaring verdict {frame is None}",
        lambda X, frame: verdict_code(*squaring_test(X, frame=frame)),
        Work("products", n, from_stacks=True),
        in_numpy=lambda X, frame: squaring_verdicts(X, None, frame),
        compare=_compare,
    )(A, frame)


def verdicts(A: np.ndarray) -> np.ndarray:
    codes = fast_verdicts(A)
    if (undecided := codes == Verdict.undecided).any():
        codes[undecided] = _on_threads(_settled, A[undecided])
    return codes


def abscissas(A: np.ndarray) -> np.ndarray:
    def with_lapack(A: np.ndarray) -> np.ndarray:
        return second_pass.eigenvalues(A).real.max(-1)

    def kernel(X: Any, _: None) -> Any:
        return quick_abscissa(X) if len(X) <= _QUICK_ABSCISSA else highest(eigenvalues(X).real)

    work = Work("eigenvalues", A.shape[-1], from_stacks=True)
    result = Kernel("abscissa", kernel, work, in_numpy=lambda X, _: with_lapack(X))(A)
    if (failed := np.isnan(result)).any():
        result[failed] = _on_threads(with_lapack, A[failed])
    return result
