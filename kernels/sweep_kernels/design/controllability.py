"""Which modes feedback can move."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from ..boundary import kernel
from ..linalg.basic import (
    Matrix,
    Scalar,
    Vector,
    all_finite,
    generic,
    in_first_pass,
    nonzero,
    norm,
    power_of_two,
    ranks,
    when,
)
from ..linalg.eigen import eigenvalues_in_place
from ..linalg.factor import solve
from ..linalg.hessenberg import Staircase, staircase
from ..linalg.units import balanced_units, natural_rate, natural_units
from ..stability.verdict import Verdict, verdict
from ..tolerances import CLEAR, EPS, RANK, ROUNDING, STABILITY_BAND

_NOISE = 1e-10
"""Entries of an orthonormal basis below this may be zeros that rounding has filled in."""
_HURRIED_FLOOR = 4.0
"""In a first pass, balancing leaves alone what is below this many times the rate, which saves sweeps."""
_SURE = 1e3
"""A link is real if it is this many times what rounding the pair would change it by."""


def leak(A: Any, B: Any, W: Any, xp: Any = jnp) -> Any:
    """By what share of their entries A and B must change for no input to reach W' x, about. W is orthonormal.

    Entry by entry, so that neither a small unit nor a slow mode beside a fast one passes for rounding.
    """

    def share(W: Any) -> Any:
        rows, sizes = W.T @ A, abs(W.T) @ abs(A)
        residual = xp.concatenate([rows - rows @ W @ W.T, W.T @ B], axis=1)
        terms = xp.concatenate([sizes + sizes @ abs(W) @ abs(W.T), abs(W.T) @ abs(B)], axis=1).max(0)
        return (abs(residual).max(0) / xp.where(terms == 0, 1, terms)).max()

    return xp.minimum(share(W), share(xp.where(abs(W) < _NOISE, 0, W)))


class Split(NamedTuple):
    """A pair in natural units and staircase form: x = diag(states) Q z, and u = inputs * v."""

    A: Matrix
    B: Matrix
    """In natural units, before the staircase."""
    form: Staircase
    states: Vector
    inputs: Vector
    reached: Vector
    fixed_poles: Vector
    """The uncontrollable modes, in the positions of their states; NaN elsewhere."""
    leak: Scalar

    @property
    def evident(self) -> Scalar:
        """Whether those modes are out of reach up to the rounding of each entry. If not, nothing is claimed of them."""
        return self.leak <= ROUNDING * len(self.A)

    @property
    def fixed(self) -> Vector:
        return jnp.arange(len(self.A)) >= self.form.order

    @property
    def weakest_link(self) -> Scalar:
        """Relative to A."""
        return jnp.where(self.form.links, abs(self.form.A) / nonzero(norm(self.form.A)), 1).min()

    def fixed_stability(self, *, discrete: bool = False) -> tuple[Scalar, Scalar]:
        """Whether the fixed modes are surely all stable, and whether one is surely both fixed and not stable."""
        fixed, modes = self.fixed, self.fixed_poles
        if in_first_pass():
            return ~fixed.any(), jnp.array(False)
        identity, W = jnp.eye(len(fixed)), lax.stop_gradient(abs(self.form.Q) * fixed)
        block = lax.stop_gradient(jnp.where(fixed[:, None] & fixed, self.form.A, 0))
        size = lax.stop_gradient(norm(W.T @ abs(self.A) @ W))

        def moved(margin: Scalar) -> Scalar:
            if discrete:
                X = (1 + margin * (1 + size)) * block
                return verdict(solve(X + identity, X - identity))
            return verdict(block + identity * jnp.where(fixed, margin * size, -nonzero(size)))

        margins = STABILITY_BAND * len(fixed) * jnp.array([1.0, -1.0])
        codes = when(fixed.any(), lambda: jax.vmap(moved)(margins), jnp.full(2, Verdict.stable, jnp.int8))
        on_border = (abs(modes) == 1 if discrete else modes.real == 0).any()
        return codes[0] == Verdict.stable, self.evident & ((codes[1] == Verdict.unstable) | on_border)

    def original(self, gain: Matrix) -> Matrix:
        """A state feedback of the staircase form, for the pair as it was given."""
        return (gain @ self.form.Q.T) / self.states * self.inputs[:, None]


def _reached_first(A: Matrix, B: Matrix, reached: Vector, threshold: Scalar | float) -> Staircase:
    """With the states that nothing reaches put last, no reflection touches them, and their zeros stay exact."""
    P = (ranks(~reached)[:, None] == jnp.arange(len(A))).astype(float)
    form = staircase(P.T @ A @ P, P.T @ B, threshold)
    return form._replace(Q=P @ form.Q)


def _first_pass_split(A: Matrix, B: Matrix, rate: Scalar) -> Split:
    """NaN unless the pair is controllable and its inputs independent. Its gain is then the same in any units."""
    n, units = len(A), balanced_units(A, B, None, _HURRIED_FLOOR * rate)
    units = units._replace(inputs=1 / power_of_two(abs(B / units.states[:, None]).max(0)))
    A, B = units.pair(A, B)
    form = staircase(A, B, RANK)
    whole = (form.order == n) & (form.inputs == B.shape[1])
    form, modes = form._replace(Q=jnp.where(whole, form.Q, jnp.nan)), jnp.full(n, jnp.nan, complex)
    return Split(A, B, form, units.states, units.inputs, units.reached, modes, jnp.where(whole, 0, jnp.inf))


def split(A: Matrix, B: Matrix, rate: Scalar | None = None, harmless: Callable[[Split], Any] = lambda _: True) -> Split:
    """`rate` is that of the motion which matters; by default the plant's own.

    A link that is small beside A is taken for none if that is evident, or nearly so and `harmless`.
    """
    n = len(A)
    rate = natural_rate(A) if rate is None else rate
    if in_first_pass():
        return _first_pass_split(A, B, rate)
    units = natural_units(A, B, None, rate)
    (A, B), (states, inputs, _, reached) = units.pair(A, B), units

    def attempt(state: tuple[Scalar, Split]) -> tuple[Scalar, Split]:
        form = _reached_first(A, B, reached, jnp.where(state[0] == 0, RANK, 0))
        fixed = jnp.arange(n) >= form.order
        block = lax.stop_gradient(jnp.where(fixed[:, None] & fixed, form.A, 0))
        modes = when(fixed.any(), lambda: eigenvalues_in_place(block), jnp.zeros(n, complex))
        leaked = leak(*lax.stop_gradient((A, B, form.Q * fixed)))
        return state[0] + 1, Split(A, B, form, states, inputs, reached, jnp.where(fixed, modes, jnp.nan), leaked)

    def unsettled(state: tuple[Scalar, Split]) -> Scalar:
        count, pair = state
        kept = pair.evident | ((pair.leak <= CLEAR) & harmless(pair)) | jnp.isnan(pair.leak)
        return (count == 0) | ((count == 1) & ~kept)

    empty = Staircase(A, B, A, jnp.array(0), jnp.array(0), jnp.zeros((n, n), bool))
    nothing = Split(A, B, empty, states, inputs, reached, jnp.zeros(n, complex), jnp.zeros(()))
    return lax.while_loop(unsettled, attempt, (jnp.array(0), nothing))[1]


def _links_are_real(pair: Split) -> Scalar:
    """Each small link magnifies the rounding in those after it, until a zero can look like a link."""
    A, B = lax.stop_gradient((pair.A, pair.B))

    def links(A: Matrix, B: Matrix) -> Vector:
        form = _reached_first(A, B, pair.reached, 0.0)
        return jnp.where(form.links & ~pair.fixed[:, None], form.A, 0).sum(1)

    allowed = pair.reached[:, None] & pair.reached
    changes = allowed * norm(A * allowed) * generic(*A.shape), pair.reached[:, None] * generic(*B.shape, seed=1)
    sizes, slopes = jax.jvp(links, (A, B), (changes[0], changes[1] * abs(B).max(0)))
    return (abs(sizes) >= _SURE * EPS * abs(slopes)).all()


class Controllability(NamedTuple):
    order: Any
    """The dimension of the controllable subspace."""
    fixed_poles: Any
    """The modes that no input can move, padded with NaN."""
    stabilizable: Any


def controllability_and_doubt(A: Matrix, B: Matrix) -> tuple[Controllability, Scalar]:
    """The result, and whether float64 leaves any of it in doubt."""
    pair, finite = split(A, B), all_finite(A, B)
    (stable, unstable), real = pair.fixed_stability(), _links_are_real(pair)
    sure = real & pair.evident & (stable | unstable) & ~(pair.fixed_poles.real == 0).any()
    return Controllability(pair.form.order, pair.fixed_poles[::-1], finite & real & stable), finite & ~sure


@kernel(A="nn", B="nm")
def controllability(A: Matrix, B: Matrix) -> Controllability:
    """The controllable order, the fixed modes, and whether state or PD feedback can stabilise the pair.

    Decided by an orthogonal staircase, not by the rank of [B, AB, ...]. A mode is fixed if it is so up to the rounding
    of each entry. Where float64 cannot tell, the kernel's `stabilizable` is False, and `sweep.controllability` goes on
    in exact arithmetic.

    Args:
        A: (n, n).
        B: (n, m); a vector is one column.

    Returns:
        `order`, `fixed_poles` padded with NaN, and `stabilizable`.

    Example:
        >>> import jax, sweep_kernels
        >>> with jax.enable_x64():
        ...     int(sweep_kernels.controllability([[1, 0], [0, -2]], [1, 0]).order)
        1
    """
    return controllability_and_doubt(A, B)[0]
