"""The kernels under a user's own transformations, and the two other ways in which the engine runs them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg, optimize

import sweep
import sweep_kernels as kernels
from sweep.runtime.layout import Layout
from sweep_kernels.design.check import check_poles
from sweep_kernels.linalg.exponential import expm
from sweep_kernels.measures.response import constant_response
from sweep_kernels.robust.affine import AffineMatrix
from sweep_kernels.robust.bernstein import exclude_zero
from sweep_kernels.robust.gradient import abscissa_and_slope, smoothed_gradient
from sweep_kernels.robust.lyapunov_test import exclude_axis
from sweep_kernels.robust.ridge import along_ridge
from sweep_kernels.stability.rightmost_root import quick_abscissa
from sweep_kernels.stability.verdict import stable_by_eigenvalues
from sweep_kernels.tracing.host import on_host

pytestmark = pytest.mark.usefixtures("x64")
_random = np.random.default_rng(3)
A, B, C = (
    _random.standard_normal((3, 3)) - 2 * np.eye(3),
    _random.standard_normal((3, 2)),
    _random.standard_normal((3, 3)),
)
A4, B4, C4 = _random.standard_normal((4, 4)), _random.standard_normal((4, 2)), _random.standard_normal((2, 4))
POLES, POLES4 = np.array([-1 + 1j, -1 - 1j, -3]), np.linalg.eigvals(A4 + B4 @ C4)
DESIGNS = {
    "place": (lambda A: kernels.place(A, B, POLES), A),
    "place_derivative": (lambda A: kernels.place_derivative(A, B[:, :1], POLES), A),
    "place_pd": (lambda A: kernels.place_pd(A, B[:, :1], POLES), A),
    "place_output": (lambda A: kernels.place_output(A, B4, C4, POLES4), A4),
    "assign_blocks": (
        lambda A: kernels.assign_blocks(A, np.eye(4, 2, -2), np.eye(4), [3 * np.eye(2), np.diag([2, 1])]),
        A4,
    ),
    "tune_beta": (lambda A: kernels.tune_beta(A, B, C[:2]), A - 2 * np.eye(3)),
}
BOX = AffineMatrix(A, np.ones((2, 3, 3)) / 100, np.zeros((3, 3)))
OTHERS = {
    "is_stable": (kernels.is_stable, A),
    "is_stable, large": (kernels.is_stable, -np.eye(12)),
    "abscissa": (kernels.abscissa, A),
    "quick abscissa": (quick_abscissa, A),
    "stabilize": (lambda A: kernels.stabilize(A, B, C), A),
    "homotopy": (lambda A: kernels.place_output(A, np.eye(6, 2), np.eye(3, 6), -np.arange(1, 7)), np.ones((6, 6))),
    "servo": (lambda A: kernels.tune_beta(A, B, C[:1], F=[[0, 1], [-1, 0]], G=[0, 1]), A),
    "bernstein": (lambda X: exclude_zero(X[None], X[None], 1, np.array([[0, 1.0]]), np.array([0, 1.0]), np.ones(2)), A),
    "lyapunov": (lambda A: exclude_axis(BOX, BOX._replace(centre=A), np.ones(3)), A),
    "slopes": (lambda A: abscissa_and_slope(A, 0.1), A),
    "ridge": (lambda A: along_ridge(A[0], A, 0.1, A[1]), A),
    "response": (
        lambda A: constant_response(kernels.loops.system.System(A, B, C, B), A[0], 0.1, 5, discrete=False),
        A,
    ),
}


@pytest.mark.parametrize("name", [*DESIGNS, *OTHERS])
@pytest.mark.slow
def test_exports_for_cuda_without_host_callbacks(name):
    function, example = (DESIGNS | OTHERS)[name]
    stack = jax.ShapeDtypeStruct((8, *example.shape), float)
    batched = Layout("lanes", 8).apply(lambda A, _: function(A))
    text = jax.export.export(jax.jit(lambda A: jax.tree.leaves(batched(A, None))), platforms=["cuda"])(
        stack
    ).mlir_module()
    # Callbacks and library routines both lower to custom calls.
    assert "stablehlo.custom_call" not in text


@pytest.mark.parametrize("name", DESIGNS)
@pytest.mark.slow
def test_jit_vmap_grad_matches_finite_differences(name, rng):
    function, example = DESIGNS[name]
    direction = rng.standard_normal(example.shape)
    direction[:2] *= name != "assign_blocks"
    design = on_host(function, example)
    assert design(example).ok
    weights = rng.standard_normal(design(example).gain.shape)
    batched, stack = (
        jax.vmap(jax.grad(lambda A: (weights * function(A).gain).sum())),
        np.stack([example, np.nan * example]),
    )
    # Compiling takes most of a minute for each, so all but one are only traced, and then interpreted.
    gradients = (jax.jit(batched) if name == "place_pd" else on_host(jax.jit(batched), stack))(stack)
    difference = (design(example + 1e-6 * direction).gain - design(example - 1e-6 * direction).gain) / 2e-6
    assert (gradients[0] * direction).sum() == pytest.approx((weights * difference).sum(), rel=1e-5)


@pytest.mark.slow
def test_one_bad_plant_does_not_end_a_users_batch():
    stack = np.stack([A - 2 * np.eye(3), np.nan * A, A + 9 * np.eye(3)])
    assert jax.jit(jax.vmap(kernels.is_stable))(stack).tolist() == [True, False, False]
    design = jax.jit(jax.vmap(lambda A: kernels.place(A, B[:, 0], POLES)))(stack)
    assert design.status.tolist() == [kernels.Status.solved, kernels.Status.invalid, kernels.Status.solved]
    assert design.gain[2] == pytest.approx(sweep.place(stack[2], B[:, 0], POLES).gain)


@pytest.mark.slow
def test_a_loop_that_is_not_finite_passes_no_check_in_a_large_batch():
    def checks(closed):
        return check_poles(closed, abs(closed), jnp.array([-1.0, -2]), 1e-6).passed, stable_by_eigenvalues(closed)

    stack = np.tile(np.diag([-1.0, -2]), (5000, 1, 1))
    stack[::2] = np.nan
    for passed in jax.jit(jax.vmap(checks))(stack):
        assert passed.tolist() == [False, True] * 2500


@pytest.mark.parametrize("matrix", [[[0, 10.5], [-10.5, 0]], [[-1, 0], [0, -1e6]], [[-1, 1e3], [0, -1e-3]]])
def test_exponential(matrix):
    matrix = np.array(matrix, float)
    assert on_host(expm, matrix)(matrix) == pytest.approx(linalg.expm(matrix), rel=1e-12, abs=1e-14)


@pytest.mark.parametrize("split", [0, 1e-8, -1e-8, 0.1])
def test_smoothed_gradient_is_right_at_and_near_a_jordan_block(rng, split):
    matrix, shift = np.array([[-1, 1, 0], [split, -1, 1], [0, 0, -1.0]]), -0.5

    def energy(X, s):
        return np.trace(linalg.solve_continuous_lyapunov(X - s * np.eye(3), -np.eye(3)))

    def smoothed_abscissa(X):
        return optimize.brentq(lambda s: energy(X, s) - energy(matrix, shift), -0.6, 0, xtol=1e-15)

    direction = rng.standard_normal((3, 3))
    difference = (smoothed_abscissa(matrix + 1e-6 * direction) - smoothed_abscissa(matrix - 1e-6 * direction)) / 2e-6
    gradient = on_host(lambda X: smoothed_gradient(X, jnp.array(shift)), matrix)(matrix)
    assert (gradient * direction).sum() == pytest.approx(difference, rel=1e-6)


def test_channels_through_a_loop_with_feedthrough_match_python_control(x64, rng):
    import control

    from sweep_kernels.loops.interconnection import Channels, Interconnection
    from sweep_kernels.loops.system import System

    A, B, C, D, K = (rng.standard_normal(shape) for shape in ((3, 3), (3, 2), (2, 3), (2, 2), (2, 2)))
    Bw, Cz, Dzu, Dyw, Dzw = (rng.standard_normal(shape) for shape in ((3, 1), (1, 3), (1, 2), (2, 1), (1, 1)))
    closed = Interconnection(System(A, B, C, D), output=K).closed(Channels(Bw, np.zeros((2, 1)), Cz, Dzu, Dyw, Dzw))
    plant = control.ss(A, np.hstack([Bw, B]), np.vstack([Cz, C]), np.block([[Dzw, Dzu], [Dyw, D]]))
    assert control.ss(*map(np.asarray, closed[:4]))(0.7j) == pytest.approx(plant.lft(control.ss([], [], [], K))(0.7j))
