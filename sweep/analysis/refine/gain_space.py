"""The gains that refinement may choose from, as scaled vectors x."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sweep_kernels.linalg.basic import generic

from ...inputs.errors import PlacedError
from ...model.laws import Gains
from ...model.study import RefineKeys
from ...runtime.kernel import Kernel
from ...runtime.work import Work
from ..verdict.second_pass import balancing_scales, eigenvalues
from ..verdict.verifier import Verifier

_DEFAULT_BOUND = 10.0
"""Times the largest entry of the start. Without a bound the radius often grows without limit."""
_POLES_KEPT = 1e-10
_NEWTON_STEPS = 10


class GainSpace:
    def __init__(self, verifier: Verifier, start: Gains, keys: RefineKeys) -> None:
        self.shapes, self.device = dict(sorted(verifier.loop.gain_shapes.items())), verifier.device
        loop, nominal = verifier.loop, verifier.loop.family.nominal

        def matrix_and_slopes(gains: Gains, theta: jax.Array) -> tuple[jax.Array, jax.Array]:
            slopes = jax.jacfwd(lambda gains: loop.pencil(theta, gains).matrix)(gains)
            flat = [X.reshape(*X.shape[:2], -1) for X in jax.tree.leaves(slopes)]
            return loop.pencil(theta, gains).matrix, jnp.concatenate(flat, axis=2)

        kernel = Kernel(f"gain slopes {loop.key}", matrix_and_slopes, Work("aside", loop.order))
        self._linearised = lambda K: kernel(self._unflat(K), nominal)
        given = self.flat({name: gain[None] for name, gain in start.items()})[0]
        A, slopes = (X[0] for X in self._linearised(given[None]))
        poles = eigenvalues(A[None])[0]
        self.rate = float(np.nan_to_num(abs(poles).mean())) or 1.0
        """A typical size of the poles."""
        d = balancing_scales(A) if np.isfinite(A).all() else np.ones(len(A))
        effect = np.linalg.norm(np.nan_to_num(slopes) * (d / d[:, None])[..., None], axis=(0, 1))
        natural = self.rate / np.where(effect > 0, effect, self.rate)

        default = _DEFAULT_BOUND * (abs(given).max() or np.median(natural))
        self.bound = self._entrywise("max_gain", keys.max_gain, default)
        allowed = self._entrywise("structure", keys.structure, True)
        self.free = allowed & ~self._entrywise("fixed", keys.fixed, False) & (self.bound > 0)
        if (abs(given) > self.bound)[allowed & ~self.free & (self.bound > 0)].any():
            raise PlacedError("fixed", "an entry that is held fixed exceeds max_gain.")
        origin = np.clip(given, -self.bound, self.bound) * allowed
        self.moved = not np.array_equal(origin, given)
        """Whether the start itself breaks the constraints."""
        units = np.minimum(np.maximum(abs(origin), 3 * natural), np.where(self.bound > 0, self.bound, 1))
        self.units = 2.0 ** np.round(np.log2(units))
        self.origin = origin / self.units

        self._points: np.ndarray | None = None
        if keys.keep_poles:
            if not np.isfinite(poles).all():
                raise PlacedError("keep_poles", "the nominal loop is ill posed, so it has no poles to keep.")
            # Two polynomials agree if they do at n points. These are among the poles in size, and clear of them all.
            sizes = np.sort(np.maximum(abs(poles), 1e-6 * self.rate))
            self._points = max(poles.real.max(), 0) + sizes * np.exp(1j * np.linspace(0.1, 1.3, len(poles)))
            self._kept = np.log(self._points[:, None] - poles).sum(1)
            if self.moved:
                self.origin = self.restore(self.origin[None], np.full((1, len(origin)), np.nan))[0]
            if np.isnan(self.origin).any():
                raise PlacedError("keep_poles", "no gain with these poles was found within max_gain and structure.")

    def _entrywise(self, key: str, value: Any, default: Any) -> np.ndarray:
        """One value for all entries, a matrix like the gain, or for PD feedback a list of two: for F and for D."""
        value = np.asarray(default if value is None else value)
        shape = self.shapes["gain"]
        if value.ndim == 1 and min(shape) == 1 and value.size == max(shape):
            value = value.reshape(shape)
        layers = (
            dict(zip(("gain", "derivative_gain"), value))
            if value.shape == (2, *shape) and "derivative_gain" in self.shapes
            else {}
        )
        if not layers and value.size > 1 and value.shape != shape:
            raise PlacedError(key, f"it must be one value, or {shape[0]} x {shape[1]} like the gain.")
        parts = {}
        for name, own in self.shapes.items():
            part = layers.get(name, value if value.size == 1 or own == shape else default)
            parts[name] = np.broadcast_to(part, own)[None]
        return self.flat(parts)[0]

    def flat(self, gains: Gains) -> np.ndarray:
        return np.concatenate([gains[name].reshape(len(gains[name]), -1) for name in self.shapes], axis=1)

    def _unflat(self, K: Any) -> dict[str, Any]:
        ends = np.cumsum([0, *(rows * columns for rows, columns in self.shapes.values())])
        return {
            name: K[..., a:b].reshape(*K.shape[:-1], *shape)
            for (name, shape), a, b in zip(self.shapes.items(), ends, ends[1:])
        }

    def gains(self, x: Any) -> dict[str, Any]:
        """For x with any leading axes, in NumPy or JAX."""
        return self._unflat(x * self.units)

    def typical_gains(self) -> dict[str, Any]:
        """The start, and others round it. Every entry that is free differs among them."""
        return self.gains(self.origin + self.free * np.vstack([0 * self.origin, generic(15, len(self.origin)) / 2]))

    def clip(self, x: Any, xp: Any = np) -> Any:
        return xp.where(self.free, xp.clip(x, -self.bound / self.units, self.bound / self.units), self.origin)

    def walls(self, x: np.ndarray) -> np.ndarray:
        """The sign of each entry that is at its bound, and 0 for the others."""
        return np.sign(x) * (abs(x * self.units) >= self.bound)

    def _pole_equations(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Residuals that vanish if the nominal poles are kept, and their Jacobians by the free entries."""
        assert self._points is not None
        A, slopes = map(np.nan_to_num, self._linearised(x * self.units))
        shifted = self._points[:, None, None] * np.eye(A.shape[1]) - A[:, None]
        phase, size = np.linalg.slogdet(shifted)
        ratio = phase * np.exp(np.minimum(size - self._kept.real, 50) - 1j * self._kept.imag)
        jacobian = (
            -ratio[..., None] * np.einsum("spab,sbag->spg", np.linalg.inv(shifted), slopes) * self.units * self.free
        )
        return np.hstack([(ratio - 1).real, ratio.imag]), np.hstack([jacobian.real, jacobian.imag])

    def along_constraints(self, x: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        """The part of each slope that the fixed entries and kept poles allow."""
        slopes = slopes * self.free
        if self._points is None:
            return slopes
        jacobian = self._pole_equations(x)[1]
        return slopes - slopes @ np.linalg.pinv(jacobian, rtol=1e-11) @ jacobian

    def restore(self, x: np.ndarray, fallback: np.ndarray) -> np.ndarray:
        """Nearby points that meet every constraint; the fallback where none is found."""
        x = self.clip(x)
        if self._points is None:
            return x
        for _ in range(_NEWTON_STEPS):
            residual, jacobian = self._pole_equations(x)
            if (met := abs(residual).max(1) < _POLES_KEPT).all():
                break
            inside = abs(x * self.units) < self.bound
            step = (np.linalg.pinv(jacobian * inside[:, None], rtol=1e-11) @ residual[..., None])[..., 0]
            x = np.where(met[:, None], x, self.clip(x - step))
        return np.where(met[:, None], x, fallback)

    def scatter(self, centre: np.ndarray, count: int, random: np.random.Generator) -> np.ndarray:
        """Starts: the centre, then points ever further from it."""
        spread = np.append(0, np.geomspace(0.05, 3, count - 1))[:, None]
        return self.restore(centre + spread * random.standard_normal((count, len(centre))), np.tile(centre, (count, 1)))
