"""What a caller says of a kernel's work, and what such work costs. `benchmarks/paths.py` measures these figures."""

import math
from dataclasses import dataclass
from typing import Literal

from sweep_kernels.stability.expanded import is_unrolled
from sweep_kernels.stability.routh import ONE_STAGE

from .layout import Layout

Kind = Literal["entries", "products", "loops", "eigenvalues", "design", "tensors", "formulas", "table", "aside"]
_CACHED_ENTRIES = 2**13
"""The entries of a tile's matrices, so that its working set stays in a core's own cache."""
_HOST_ENTRIES = 2**17
"""The same for NumPy, which needs longer arrays to repay each of its calls."""
_LAPACK_STATES = 8
"""Above this many states LAPACK, which the host can call, finds eigenvalues faster than compiled loops do."""
_BLAS_STATES = 32
"""And above this many, BLAS forms products faster."""
_SMALL_TENSOR = 1500
_TILED_STATES = 4
"""Above this many, JAX 0.12 runs the unrolled test of a sweep several times more slowly in a loop over tiles."""
_STRIDED_STATES = 6
"""Up to this many, unrolled code reads a stack faster as it lies than from a transposed copy."""
_ODD_TILE = 136
"""Columns whose length is a power of two would compete for a few lines of the cache."""
_SEARCH_TILE, _SEARCH_TILES = 2048, 2
_FIRST_PASS_TILE, _FIRST_PASS_TILES = 256, 8
"""A tile without rare branches is done so soon that starting a call for each would add a third."""
_GPU_BYTES, _GPU_CALL = 2**29, 2**24
"""The most working memory and the most systems of one call on a GPU."""


def power_of_two(x: float) -> int:
    """The largest that is at most x, or else 1."""
    return 2 ** int(math.log2(max(x, 1)))


@dataclass(frozen=True)
class Work:
    """The work on one system.

    - "entries": unrolled arithmetic on single entries.
    - "products": matrix products.
    - "loops": loops over the rows or columns of small matrices.
    - "eigenvalues": such loops, most of them for eigenvalues.
    - "design": many such loops, and so much to compile.
    - "tensors": sums along the axes of an array, which has states^2 * matrices entries.
    - "formulas": a plant's matrices, from its parameters.
    - "table": a polynomial of degree `states` from so many monomials as `matrices` says, and Routh's table of it.
    - "aside": little or rare work beside another kernel, which never repays compiling.
    """

    kind: Kind
    states: int
    matrices: int = 1
    """How many of that size are worked on at once."""
    repeats: int = 1
    """How many times over, in an iteration."""
    serial_steps: int = 0
    """Long steps that must follow one another. Each costs the host many calls of NumPy, however few the systems."""
    from_stacks: bool = False
    """Whether each system's matrix is read from memory, not made from a few parameters."""
    in_search: bool = False
    """Whether the kernel is called again and again, mostly with few systems."""
    calls_python: bool = False

    @property
    def entries(self) -> int:
        return self.states**2 * self.matrices

    @property
    def is_unrolled(self) -> bool:
        return self.kind == "entries" or (self.kind == "table" and is_unrolled(self.matrices, self.states))

    @property
    def gains_by_compiling(self) -> bool:
        """On a CPU."""
        by_library = {
            "eigenvalues": self.states > _LAPACK_STATES,
            "tensors": self.entries > _SMALL_TENSOR,
            "products": self.states > _BLAS_STATES,
        }
        return self.kind != "aside" and not by_library.get(self.kind, False)

    @property
    def suits_gpu(self) -> bool:
        """Formulas are evaluated for the host's own use, and a function in Python would keep the GPU waiting."""
        return self.kind not in ("aside", "formulas") and not self.calls_python

    @property
    def gpu_call(self) -> int:
        """The most systems that a GPU is given at once. `make gpu-check` shows the memory that they take."""
        n = self.states
        if self.kind == "table":
            floats = 4 * n if self.is_unrolled else 4 * self.matrices + 8 * n
        elif self.kind == "entries":
            floats = 8 + 2 * n**2
        else:
            floats = (32 if self.kind == "design" else 8) * self.entries
        return min(power_of_two(_GPU_BYTES / (8 * floats)), _GPU_CALL)

    @property
    def compile_seconds(self) -> float:
        """The wait for a compiled program, with its tracing and its trial against the host."""
        if self.kind == "entries":
            return 0.4 + min(self.states, 8) ** 4 / 1000
        return 6.0 if self.kind == "design" else 1.2

    @property
    def host_seconds(self) -> float:
        """What NumPy takes for one system among many, as far as can be said before it has been tried."""
        n = self.states
        if self.kind == "table":
            return 1e-7 + 2.5e-9 * n**2 + (2e-9 + 1e-10 * n) * self.matrices
        each = {
            "formulas": 2e-8 * n**2,
            "entries": 1e-7 + 1.2e-9 * min(n, 8) ** 4,
            "products": 3e-8 * n**2 + 5e-10 * n**3,
            "tensors": 1e-7 * n**2,
            "design": 4e-6 * n**2,
        }
        return each.get(self.kind, 1e-6 * n**2) * self.matrices * self.repeats

    @property
    def host_overhead(self) -> float:
        """What NumPy takes besides, for any number of systems."""
        return 5e-3 * self.serial_steps

    @property
    def host_piece(self) -> int:
        """How many systems NumPy is given at once."""
        if self.kind == "entries":
            return 2**12
        if self.kind == "table":
            return min(power_of_two(2 * _HOST_ENTRIES / self.matrices), 2**12)
        if self.kind == "products":
            return max(_HOST_ENTRIES // self.entries, 1)
        return min(power_of_two(_HOST_ENTRIES / self.entries), 1024)

    def layout(self, *, first_pass: bool = False) -> Layout:
        """On a CPU."""
        layout = self._plain_layout()
        if first_pass:
            return Layout(layout.kind, min(layout.tile, _FIRST_PASS_TILE), _FIRST_PASS_TILES)
        if self.in_search:
            return Layout(layout.kind, min(layout.tile, _SEARCH_TILE), min(layout.tiles, _SEARCH_TILES))
        return layout

    def _plain_layout(self) -> Layout:
        n = self.states
        if self.kind == "entries" and self.from_stacks:
            if n > _STRIDED_STATES:
                return Layout("columns", _ODD_TILE, 60)
            return Layout("leading", 2**14) if n <= ONE_STAGE else Layout("leading", 256, 32)
        if self.kind == "entries" and n > _TILED_STATES:
            return Layout("leading", 2**14)
        if self.is_unrolled:
            return Layout("leading", _SEARCH_TILE) if self.in_search else Layout("leading", 2**12, 16)
        if self.kind == "table":
            return Layout("lanes", min(power_of_two(32 * _CACHED_ENTRIES / self.matrices), 512), 32)
        if self.kind in ("products", "formulas"):
            tile = max(1, min(64, _CACHED_ENTRIES // self.entries))
            entries = _HOST_ENTRIES * (4 if self.kind == "products" and n <= _BLAS_STATES else 1)
            return Layout("leading", tile, max(1, entries // (tile * self.entries)))
        if self.kind == "tensors" and self.entries <= _SMALL_TENSOR:
            return Layout("lanes", 64, 4)
        tile = power_of_two(_CACHED_ENTRIES / self.entries)
        if tile < 8:
            return Layout("leading", tile)
        return Layout("lanes", min(tile, 512)) if self.kind == "design" else Layout("lanes", min(tile, 256), 8)
