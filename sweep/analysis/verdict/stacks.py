"""Verdicts and abscissas for stacks of matrices."""

from collections.abc import Callable

import numpy as np

from sweep_kernels.linalg.basic import highest
from sweep_kernels.linalg.eigen import eigenvalues
from sweep_kernels.loops.interconnection import Interconnection
from sweep_kernels.loops.system import System
from sweep_kernels.stability.region import Region
from sweep_kernels.stability.rightmost_root import quick_abscissa
from sweep_kernels.stability.routh import ONE_STAGE
from sweep_kernels.stability.verdict import DENSE_UNROLLED, Verdict, verdict
from sweep_kernels.tolerances import EPS

from ...runtime.batch import Batched, Layout, layout_for
from ...runtime.devices import find_devices, in_parallel
from ...runtime.guard import Comparison, compare_verdicts, verdict_rows
from . import second_pass
from .last_resort import exact_verdict

_QUICK_ABSCISSA = 8
"""Above this many states a CPU uses LAPACK, and a GPU the QR kernel."""
_SECOND_PASS_BYTES = 2**21


def verdict_layout(n: int) -> Layout:
    if n <= DENSE_UNROLLED:
        return Layout("leading", 2**14) if n <= ONE_STAGE else Layout("leading", 256, 32)
    tile = max(1, min(32, 8192 // (n * n)))
    return Layout("leading", tile, max(1, 2**17 // (tile * n * n)))


def small_stack(n: int) -> int:
    return max(1, min(256, 2**16 // (n * n)))


def _on_threads(function: Callable[[np.ndarray], np.ndarray], A: np.ndarray) -> np.ndarray:
    parts = np.array_split(A, min(len(A), -(-A.nbytes // _SECOND_PASS_BYTES)) or 1)
    if len(parts) == 1:
        return function(A)
    return np.concatenate(list(in_parallel(lambda part, _: function(part), parts, find_devices("cpu"))))


def _second_verdicts(A: np.ndarray) -> np.ndarray:
    """The error that is allowed for covers the difference between a float and the decimal that was typed."""
    codes = second_pass.second_verdicts(A, EPS * abs(A), Region())
    return np.where(np.isfinite(A).all((1, 2)), codes, np.int8(Verdict.invalid))


def _settled(A: np.ndarray) -> np.ndarray:
    codes = _second_verdicts(A)
    for i in np.flatnonzero(codes == Verdict.undecided):
        codes[i] = exact_verdict(Interconnection(System(A[i], None, None)))  # type: ignore[arg-type]
    return closed_verdicts(codes)


def closed_verdicts(codes: np.ndarray) -> np.ndarray:
    """What not even exact arithmetic shows to be stable is not called so."""
    return np.where(codes == Verdict.undecided, np.int8(Verdict.unstable), codes)


def fast_verdicts(A: np.ndarray) -> np.ndarray:
    n = A.shape[-1]

    def compare(A: np.ndarray, codes: np.ndarray) -> Comparison:
        def host(rows: np.ndarray) -> np.ndarray:
            # The fast test does not look for entries that are not finite. It only never calls them stable.
            return np.where((found := _second_verdicts(A[rows])) == Verdict.invalid, Verdict.unstable, found)

        return compare_verdicts(host, codes, verdict_rows(n))

    return Batched(
        "verdict", lambda X, _: verdict(X), verdict_layout(n), small_stack(n), patience=2.0, compare=compare
    )(A)


def verdicts(A: np.ndarray) -> np.ndarray:
    codes = fast_verdicts(A)
    if (undecided := codes == Verdict.undecided).any():
        codes[undecided] = _on_threads(_settled, A[undecided])
    return codes


def abscissas(A: np.ndarray) -> np.ndarray:
    def with_lapack(A: np.ndarray) -> np.ndarray:
        return second_pass.eigenvalues(A).real.max(-1)

    n = A.shape[-1]
    if len(A) < 4096 or (n > _QUICK_ABSCISSA and find_devices(None)[0].platform == "cpu"):
        return _on_threads(with_lapack, A)
    quick = n <= _QUICK_ABSCISSA
    layout = Layout("lanes", 256, 8) if quick else layout_for(n)
    result = Batched("abscissa", lambda X, _: quick_abscissa(X) if quick else highest(eigenvalues(X).real), layout)(A)
    if (failed := np.isnan(result)).any():
        result[failed] = _on_threads(with_lapack, A[failed])
    return result
