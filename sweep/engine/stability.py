"""Verdicts and abscissas for stacks of matrices, and for a closed loop at many parameter values."""

from collections.abc import Callable, Sequence
from functools import cached_property, reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sweep_kernels.linalg.basic import all_finite, highest
from sweep_kernels.linalg.eigen import eigenvalues
from sweep_kernels.linalg.entries import is_known, is_zero
from sweep_kernels.stability.region import Region, loop_verdict
from sweep_kernels.stability.rightmost_root import quick_abscissa
from sweep_kernels.stability.verdict import (
    DENSE_UNROLLED,
    SPARSE_UNROLLED,
    Verdict,
    can_unroll,
    unrolled_verdict,
    verdict,
)
from sweep_kernels.tracing.graph import Graph, Unsupported, in_jax

from ..model.feedback import Feedback
from ..model.laws import Gains
from ..model.precision import float64
from . import second_pass
from .batch import Batched, Layout, layout_for
from .runtime import find_devices, in_parallel

_QUICK_ABSCISSA = 8
"""Above this many states a CPU uses LAPACK, and a GPU the QR kernel."""
_SECOND_PASS_BYTES = 2**21


def verdict_layout(n: int) -> Layout:
    if n <= DENSE_UNROLLED:
        return Layout("leading", 2**14 if n <= 4 else 2**13)
    tile = max(1, min(32, 8192 // (n * n)))
    return Layout("leading", tile, max(1, 2**17 // (tile * n * n)))


def _small(n: int) -> int:
    return max(1, min(256, 2**16 // (n * n)))


def _on_threads(function: Callable[[np.ndarray], np.ndarray], A: np.ndarray) -> np.ndarray:
    parts = np.array_split(A, min(len(A), -(-A.nbytes // _SECOND_PASS_BYTES)) or 1)
    if len(parts) == 1:
        return function(A)
    return np.concatenate(list(in_parallel(lambda part, _: function(part), parts, find_devices("cpu"))))


def fast_verdicts(A: np.ndarray) -> np.ndarray:
    n = A.shape[-1]
    return Batched("verdict", lambda X, _: verdict(X), verdict_layout(n), _small(n), patience=2.0)(A)


def verdicts(A: np.ndarray) -> np.ndarray:
    codes = fast_verdicts(A)
    if (undecided := codes == Verdict.undecided).any():
        codes[undecided] = _on_threads(second_pass.careful_verdict, A[undecided])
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


def _for_each(theta: np.ndarray, gains: Gains) -> Gains:
    return {name: np.broadcast_to(gain, (len(theta), *np.shape(gain)[-2:])) for name, gain in gains.items()}


class Judge:
    """The stability of one closed loop, as a function of the parameters and the gains."""

    def __init__(self, feedback: Feedback, device: str | None = None) -> None:
        self.feedback, self.device = feedback, device
        self.devices = find_devices(device)

    def __reduce__(self) -> tuple[Any, ...]:
        return Judge, (self.feedback, self.device)

    def batched(self, name: str, function: Callable[[Any, Any], Any], layout: Layout, **options: Any) -> Batched:
        lasting = not self.feedback.family.calls_python
        return Batched(f"{name} {self.feedback.key}", function, layout, lasting=lasting, device=self.device, **options)

    @cached_property
    def _roundings(self) -> int:
        """How many operations may stand between the plant's entries and the loop's; 0 if they are the same."""
        feedback = self.feedback
        if feedback.controller is None and feedback.region == Region():
            return 0
        return feedback.family.inputs + feedback.family.outputs + feedback.order + 4

    @cached_property
    def _graph(self) -> Graph | None:
        """The loop entry by entry, if it is small or sparse enough for the unrolled test and needs no linear solve."""
        feedback = self.feedback
        if feedback.order > SPARSE_UNROLLED or feedback.region.damping:
            return None

        def entries(theta: jax.Array, gains: Gains) -> tuple[Any, ...]:
            wiring = feedback.wiring(theta, gains)
            loop = feedback.region.half_plane(wiring.loop())
            if loop.left is not None:
                raise Unsupported("a linear solve")
            return loop.right, loop.right_size, wiring.plant

        try:
            with float64():
                graph = Graph(entries, feedback.family.nominal, feedback.example_gains)
        except Unsupported:
            return None
        return graph if can_unroll([[not is_zero(x) for x in row] for row in graph.outputs[0]]) else None

    @cached_property
    def layout(self) -> Layout:
        if self._graph is not None:
            return Layout("leading", 2**16 if self.feedback.order <= 4 else 2**14)
        n = self.feedback.order * (2 if self.feedback.region.damping else 1)
        return Layout("lanes", 256, 16) if n <= DENSE_UNROLLED else verdict_layout(n)

    def fast(self, theta: Sequence[jax.Array], gains: Gains) -> jax.Array:
        """The kernel: a verdict code at one point."""
        if self._graph is None:
            wiring = self.feedback.wiring(jnp.stack(theta) if len(theta) else jnp.zeros(0), gains)
            code = loop_verdict(wiring.loop(), self.feedback.region, exact=not self._roundings)
            finite = all_finite(wiring.plant)
        else:
            flat = [gain.ravel() for gain in jax.tree.leaves(gains)]
            right, sizes, plant = self._graph.outputs
            outputs = [right, sizes if self._roundings else right, *jax.tree.leaves(plant)]
            closed, sizes, *plant = self._graph.evaluate(outputs, in_jax(theta, *flat))
            distinct = {id(x): x for matrix in plant for x in matrix.flat if not is_known(x) or not np.isfinite(x)}
            code = unrolled_verdict(closed.tolist(), sizes.tolist() if self._roundings else None, self._roundings)
            finite = reduce(jax.lax.bitwise_and, map(jax.lax.is_finite, distinct.values()), jnp.array(True))
        return jnp.where(finite, code, jnp.int8(Verdict.invalid))

    def matrices(self, theta: np.ndarray, gains: Gains) -> np.ndarray:
        """The closed-loop matrices, NaN where the plant is not finite. Gains have a leading axis or none."""
        return self._with_sizes(theta, gains)[:, 0]

    def _with_sizes(self, theta: np.ndarray, gains: Gains) -> np.ndarray:
        def closed(point: tuple[jax.Array, Gains], _: None) -> jax.Array:
            wiring = self.feedback.wiring(*point)
            return jnp.where(all_finite(wiring.plant), jnp.stack(wiring.loop().solved()), jnp.nan)

        # Always on the host, and in pieces of bounded size, so that a sample's path does not depend on its company.
        size = _small(self.feedback.order)
        kernel = self.batched("matrix", closed, Layout("leading", size), small=size)
        gains = _for_each(theta, gains)
        pieces = [slice(i, i + size) for i in range(0, max(len(theta), 1), size)]
        return np.concatenate([kernel(jax.tree.map(lambda x, at=at: x[at], (theta, gains))) for at in pieces])

    def careful(self, theta: np.ndarray, gains: Gains, *, confirm: bool = True) -> np.ndarray:
        closed, sizes = self._with_sizes(theta, gains).swapaxes(0, 1)
        return second_pass.careful_verdict(closed, self.feedback.region, sizes, confirm=confirm)

    @cached_property
    def _probe(self) -> Batched:
        layout = Layout(self.layout.kind, min(self.layout.tile, 2048), min(self.layout.tiles, 2))
        return self.batched("probe", lambda point, _: self.fast(list(point[0]), point[1]), layout, small=0)

    def verdicts(self, theta: np.ndarray, gains: Gains, *, confirm: bool = True) -> np.ndarray:
        """Both passes, at given points."""
        gains = _for_each(theta, gains)
        codes = self._probe((theta, gains))
        if (undecided := codes == Verdict.undecided.value).any():
            codes[undecided] = self.careful(
                theta[undecided], {name: K[undecided] for name, K in gains.items()}, confirm=confirm
            )
        return codes

    def poles(self, theta: np.ndarray, gains: Gains) -> np.ndarray:
        return second_pass.eigenvalues(self.matrices(theta, gains))

    def excess(self, theta: np.ndarray, gains: Gains) -> np.ndarray:
        """How far the worst pole is outside the region: the abscissa, if no region is given."""
        return self.feedback.region.excess(self.poles(theta, gains)).max(-1)
