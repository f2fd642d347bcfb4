"""Samples as a pure function of the seed and the index, so that any chunk can be made anywhere, in JAX or NumPy."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import jax.scipy.special
import numpy as np
import scipy

from ..inputs.errors import PlacedError
from ..inputs.plain_data import fingerprint
from ..model.parameters import Parameter
from ..model.samples import SamplesKeys

SCRAMBLINGS = 16
"""Sobol samples take turns among this many independently scrambled sequences."""
_SOBOL_BITS = 30
_u64, _u32 = np.uint64, np.uint32
_GOLDEN = _u64(0x9E3779B97F4A7C15)


def _mix(x: Any) -> Any:
    """The output function of SplitMix64 (Steele, Lea and Flood 2014)."""
    x = (x ^ (x >> _u64(30))) * _u64(0xBF58476D1CE4E5B9)
    x = (x ^ (x >> _u64(27))) * _u64(0x94D049BB133111EB)
    return x ^ (x >> _u64(31))


def _to_unit(bits: Any) -> Any:
    """The top 52 bits as a number strictly between 0 and 1."""
    return ((bits >> _u64(12)).astype(np.int64).astype(float) + 0.5) * 2.0**-52


def _reverse(x: Any) -> Any:
    for shift, mask in ((1, 0x55555555), (2, 0x33333333), (4, 0x0F0F0F0F), (8, 0x00FF00FF), (16, 0x0000FFFF)):
        x = ((x >> _u32(shift)) & _u32(mask)) | ((x & _u32(mask)) << _u32(shift))
    return x


def _scramble(x: Any, key: Any) -> Any:
    """Flip each of the reversed digits by a hash of those before it (Laine and Karras 2011)."""
    x = (x ^ (x * _u32(0x3D20ADEA))) + key.astype(_u32)
    x = x * ((key >> _u64(32)).astype(_u32) | _u32(1))
    x = x ^ (x * _u32(0x05526C56))
    return x ^ (x * _u32(0x53A22864))


def _direction_numbers(dimensions: int, points: int) -> np.ndarray:
    """Bit-reversed, as many as these points need. In Gray-code order, point 2^(b+1) - 1 is direction number b."""
    from scipy.stats import qmc

    engine = qmc.Sobol(dimensions, scramble=False, bits=_SOBOL_BITS)
    engine.random(1)
    numbers = np.zeros((dimensions, _SOBOL_BITS), _u32)
    for bit in range((points - 1).bit_length()):
        if skipped := 2 ** (bit + 1) - 1 - engine.num_generated:
            engine.fast_forward(skipped)
        numbers[:, bit] = _reverse((engine.random(1)[0] * 2.0**32).astype(_u32))
    return numbers


@dataclass(frozen=True, eq=False)
class Sampler:
    parameters: tuple[Parameter, ...]
    method: str
    """random, sobol, grid or listed."""
    count: int
    seed: int = 0
    ball: float | None = None
    axes: tuple[int, ...] = ()
    table: np.ndarray | None = None

    @property
    def key(self) -> str:
        """Determines `draw`. All else is in its arguments."""
        return fingerprint(self.method, self.ball is None, [(p.distribution, p.bounded) for p in self.parameters])

    @property
    def _dimensions(self) -> int:
        return len(self.parameters) + (self.ball is not None)

    @cached_property
    def box(self) -> np.ndarray:
        """(2, parameter): the range that maps cover."""
        nominal, scale, *ends = (
            np.array([getattr(p, name) for p in self.parameters], float) for name in ("nominal", "scale", "low", "high")
        )
        if self.table is not None:
            known = np.where(np.isfinite(self.table), self.table, nominal)
            margin = np.maximum(scale, 1e-9 * abs(known[0])) * (np.ptp(known, axis=0) == 0)
            return np.array([known.min(0) - margin, known.max(0) + margin])
        return np.array(ends) if self.ball is None else nominal + np.outer([-self.ball, self.ball], scale)

    @cached_property
    def arguments(self) -> dict[str, np.ndarray]:
        """A parameter is offset + factor * x, or its exponential; x is uniform, or normal between two quantiles."""
        rows = []
        for p in self.parameters:
            low, high = np.log([p.low, p.high]) if p.logarithmic else (p.low, p.high)
            centre, sigma = (math.log(p.nominal), p.scale / p.nominal) if p.logarithmic else (p.nominal, p.scale)
            if self.ball is not None:
                rows.append((p.nominal, self.ball * p.scale, 0.0, 1.0))
            elif not p.gaussian or self.method == "grid":
                rows.append((low, high - low, 0.0, 1.0))
            else:
                # Quantiles near 1 lose their digits, so a range in the upper tail is mirrored.
                sigma = -sigma if low > centre else sigma
                first, last = scipy.special.ndtr((np.array([low, high]) - centre) / sigma) if p.bounded else (0, 1)
                if first == last:
                    raise PlacedError(
                        f"parameters.{p.name}.range", "it is too far from the nominal value to draw from."
                    )
                rows.append((centre, sigma, first, last - first))
        arguments = {"shape": np.array(rows, float).reshape(-1, 4), "seed": _mix(np.array([self.seed], _u64) + _GOLDEN)}
        if self.method == "sobol":
            arguments["directions"] = _direction_numbers(self._dimensions, -(-self.count // SCRAMBLINGS))
        if self.method == "grid":
            arguments["axes"] = np.array([(size, math.prod(self.axes[i + 1 :])) for i, size in enumerate(self.axes)])
        return arguments

    def _uniform(self, index: Any, j: int, arguments: Any, xp: Any) -> Any:
        if self.method == "grid":
            size, stride = arguments["axes"][j]
            return xp.where(size > 1, (index // stride) % size / xp.maximum(size - 1, 1), 0.5)
        index, seed = index.astype(_u64), arguments["seed"][0]
        bits = _mix(seed + (index * _u64(self._dimensions) + _u64(j + 1)) * _GOLDEN)
        if self.method == "sobol":
            position, digits = (index // _u64(SCRAMBLINGS)).astype(_u32), _u32(0)
            for bit in range(_SOBOL_BITS):
                digits = digits ^ xp.where(position & _u32(1 << bit), arguments["directions"][j, bit], _u32(0))
            key = _mix(~seed + (index % _u64(SCRAMBLINGS) + _u64(SCRAMBLINGS * j + 1)) * _GOLDEN)
            bits = (_reverse(_scramble(digits, key)).astype(_u64) << _u64(32)) | (bits >> _u64(32))
        return _to_unit(bits)

    def draw(self, index: Any, arguments: Any, xp: Any) -> list[Any]:
        """The value of each parameter at these indices. `xp` is numpy or jax.numpy."""
        quantile = scipy.special.ndtri if xp is np else jax.scipy.special.ndtri
        uniform = [self._uniform(index, j, arguments, xp) for j in range(self._dimensions)]
        shape = arguments["shape"]
        if self.ball is not None:
            normal = [quantile(u) for u in uniform[:-1]]
            stretch = uniform[-1] ** (1 / len(normal)) / xp.sqrt(sum(x * x for x in normal))
            return [shape[j, 0] + shape[j, 1] * stretch * x for j, x in enumerate(normal)]
        values = []
        for j, (parameter, x) in enumerate(zip(self.parameters, uniform)):
            if parameter.gaussian and self.method != "grid":
                x = quantile(shape[j, 2] + shape[j, 3] * x)
            value = shape[j, 0] + shape[j, 1] * x
            values.append(xp.exp(value) if parameter.logarithmic else value)
        return values

    def points(self, indices: np.ndarray) -> np.ndarray:
        """(sample, parameter)."""
        if self.table is not None:
            return self.table[indices]
        return np.array(self.draw(np.asarray(indices), self.arguments, np)).T.reshape(
            len(indices), len(self.parameters)
        )

    def all_points(self) -> np.ndarray:
        return self.points(np.arange(self.count))

    def fewer(self, count: int) -> "Sampler":
        """No more than this many samples, spread like the whole."""
        if count >= self.count:
            return self
        if self.table is not None:
            return replace(
                self, count=count, table=self.table[np.linspace(0, self.count - 1, count).round().astype(int)]
            )
        if self.method == "grid":
            axes = tuple(map(min, _even_axes(count, len(self.axes)), self.axes))
            return replace(self, count=math.prod(axes), axes=axes)
        return replace(self, count=count)


def _even_axes(count: int, dimensions: int) -> tuple[int, ...]:
    side = round(count ** (1 / dimensions))
    return (side - (side**dimensions > count),) * dimensions


def make_sampler(parameters: tuple[Parameter, ...], keys: SamplesKeys, listed: np.ndarray | None = None) -> Sampler:
    if listed is not None:
        return Sampler(parameters, "listed", len(listed), table=listed)
    if not parameters:
        return Sampler(parameters, "listed", 1, table=np.zeros((1, 0)))
    if keys.method != "grid":
        return Sampler(parameters, keys.method, keys.total, keys.seed, keys.ball)
    axes = keys.count if isinstance(keys.count, tuple) else _even_axes(keys.total, len(parameters))
    if max(axes) == 1 and keys.total > 1:
        raise PlacedError(
            "samples.count",
            f"a grid over {len(parameters)} parameters needs at least 2^{len(parameters)} points. Use random or sobol.",
        )
    return Sampler(parameters, "grid", math.prod(axes), axes=axes)
