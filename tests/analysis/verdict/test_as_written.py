"""What the exact tests start from: the plant before any division, and graphs that round nothing."""

import operator
import pickle
from fractions import Fraction

import jax.numpy as jnp
import numpy as np
import pytest

from sweep import Plant
from sweep.analysis.radius import enclosures
from sweep_kernels.linalg.eigen import eigenvalues
from sweep_kernels.tracing.graph import Graph
from sweep_kernels.tracing.host import on_host

pytestmark = pytest.mark.usefixtures("x64")
K = {"k": {"range": [1, 3]}}


@pytest.mark.parametrize(
    ("keys", "A", "B", "E"),
    [
        ({"A": "[0 1; -k -5]", "E": "diag([3 k])", "B": "[1; 7]"}, [[0, 1], [-2, -5]], [1, 7], [3, 2]),
        ({"mass": 49, "stiffness": "k", "damping": 5, "B": 7}, [[0, 1], [-2, -5]], [0, 7], [1, 49]),
        ({"polynomial": [49, 5, "k"], "B": [1, 7]}, [[0, 1], [-2, -5]], [1, 343], [1, 49]),
        ({"polynomial": ["k", 5], "B": 7}, [[-5]], [14], [2]),
    ],
)
def test_nothing_is_divided_out_of_the_plant_as_written(keys, A, B, E):
    family = Plant(**keys, parameters=K)._family
    written, divided = family.as_written(jnp.array([2.0])), family.at(np.array([2.0]))
    assert (written.A.tolist(), written.B.ravel().tolist(), written.E.tolist()) == (A, B, np.diag(E).tolist())
    assert divided.E is None
    assert np.linalg.solve(written.E, np.hstack(written[:2])) == pytest.approx(np.hstack(divided[:2]), rel=1e-15)


def test_literals_leave_out_what_was_folded():
    plant = Plant(A="M*0.1 + [k/3 pi; 0 -sqrt(2)]", constants={"M": np.array([[7, 0], [0, -0.3]])}, parameters=K)
    assert plant._family.literals.tolist() == [0, 0.1, 0.3, 1, 2, 3, 7]


def test_a_matrix_is_divided_with_one_rounding():
    assert Plant(A="[49 0; 0 -98]/49")._family.at(np.zeros(0)).A.tolist() == [[1, 0], [0, -2]]


def test_the_host_can_do_without_lapack(monkeypatch):
    A = np.array([[0, 1.0], [-6, -5]])
    monkeypatch.delattr(np.linalg, "eigvals")
    function = pickle.loads(pickle.dumps(on_host(eigenvalues, A, lapack=False)))
    assert np.sort(function(A).real) == pytest.approx([-3, -2])


def test_a_graph_that_does_not_fold_rounds_nothing():
    M, N = np.array([[0.1, 0.7], [0.5, 2.0]]), np.array([[0.3, 4.0], [1e-20, 0.0]])

    def function(x):
        product = jnp.asarray(M) @ N - 0.1 * jnp.eye(2)
        return jnp.where(jnp.sum(product) > 0, product.at[0, 0].add(0.2) / 3, x)

    exact = np.vectorize(Fraction)
    wanted = (exact(M) @ exact(N) - exact(0.1 * np.eye(2)) + exact([[0.2, 0], [0, 0]])) / 3
    graph = Graph(function, 0.0, fold=False)
    rules = {"add": operator.add, "mul": operator.mul, "neg": operator.neg, "div": operator.truediv}
    assert (graph.evaluate([graph.outputs], lambda op, *xs: rules[op](*map(Fraction, xs)))[0] == wanted).all()
    for x, value in zip(graph.evaluate([graph.outputs], enclosures.apply)[0].flat, wanted.flat):
        assert x.low.item() <= value <= x.high.item() < x.low.item() + 1e-12
    assert Graph(lambda x: jnp.sqrt(jnp.asarray(2.25)) * 3 + 0.5, 0.0, fold=False).outputs.item() == 5.0
