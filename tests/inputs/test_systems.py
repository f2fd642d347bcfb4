"""Systems of python-control and scipy, compared with their exact poles and frequency responses."""

import warnings

import control
import numpy as np
import pytest
from flint import fmpq, fmpq_mat, fmpq_poly
from scipy import signal

import sweep
from sweep.inputs.systems import matrices_of

s = control.tf("s")


def exact(x):
    return fmpq(*float(x).as_integer_ratio())


def exact_matrix(X):
    return fmpq_mat(*np.shape(X), [exact(x) for x in np.ravel(X)])


def exact_polynomial(coefficients):
    return fmpq_poly([exact(x) for x in coefficients[::-1]])


def monic(coefficients):
    return exact_polynomial(coefficients) / exact(coefficients[0])


def with_roots(roots):
    product = fmpq_poly([1])
    for root in np.asarray(roots, complex):
        linear = fmpq_poly([-exact(root.real), 1])
        if root.imag >= 0:
            product *= linear**2 + exact(root.imag) ** 2 if root.imag else linear
    return product


def converted(system):
    M = matrices_of(system)[0]
    return M["A"], M["B"], M["C"], M["D"], M.get("E", np.eye(len(M["A"])))


def characteristic(system, gain=None):
    """Of the conversion, without rounding; with a gain, of its loop under u = -gain y, if it has no feedthrough."""
    A, B, C, _, E = map(exact_matrix, converted(system))
    return E.solve(A if gain is None else A - B * exact_matrix(gain) * C).charpoly()


def exact_response(system, point):
    """Of the conversion, at a real point."""
    A, B, C, D, E = map(exact_matrix, converted(system))
    return C * (E * exact(point) - A).solve(B) + D


def response(system, point):
    A, B, C, D, E = converted(system)
    return C @ np.linalg.solve(point * E - A, B) + D


def poles(system):
    A, *_, E = converted(system)
    return np.sort_complex(np.linalg.eigvals(np.linalg.solve(E, A)))


def matrix(rows):
    rows = [[entry + 0 * s for entry in row] for row in rows]
    return control.tf(*([[getattr(g, part)[0][0] for g in row] for row in rows] for part in ("num", "den")))


def over_characteristic_polynomial(plant):
    columns = [signal.ss2tf(plant.A, plant.B, plant.C, plant.D, input=j) for j in range(plant.ninputs)]
    numerators = [[numerator[i] for numerator, _ in columns] for i in range(plant.noutputs)]
    return control.tf(numerators, [[denominator for _, denominator in columns]] * plant.noutputs, plant.dt)


def random_roots(rng, count, decades):
    pairs = rng.integers(count // 2 + 1)
    sizes = 10 ** rng.uniform(-decades, decades, count - pairs)
    upper = sizes[:pairs] * np.exp(1j * rng.uniform(1.6, 3.1, pairs))
    return rng.permutation([*upper, *upper.conj(), *-sizes[pairs:]])


def is_stable(system):
    return sweep.verify(sweep.Plant.from_system(system), samples=sweep.Samples(count=1)).summary["stable"] == 1


def test_a_cancelled_unstable_pole_is_kept():
    loop = control.feedback(1 / (s - 2) * 3 * (s - 2) / (s + 4))
    assert characteristic(loop) == with_roots([2, -7]) and not is_stable(loop)


def test_widely_spread_poles_stay_where_they_are():
    denominator = np.poly([-300, -3, -0.1, -3e-4, -2e-4, -1e-4, -1e-5])
    system = control.tf(np.poly([-2] * 7), denominator)
    assert characteristic(system) == monic(denominator) and is_stable(system)


def test_poles_close_to_one_are_not_multiplied_out():
    given = np.exp(-1e-4 * np.arange(1, 7))
    system = signal.dlti([], given, 1, dt=1e-4)
    assert characteristic(system) == with_roots(given) and is_stable(system)


def test_a_transfer_function_keeps_its_coefficients_and_the_states_of_tf2ss(rng):
    for _ in range(30):
        n = rng.integers(1, 7)
        numerator, denominator = rng.standard_normal(rng.integers(1, n + 2)), rng.standard_normal(n + 1)
        system = control.tf(numerator, denominator)
        assert characteristic(system) == monic(denominator)
        A, B, C, D, E = converted(system)
        ours = np.linalg.solve(E, A), np.linalg.solve(E, B), C, D
        for X, Y in zip(ours, signal.tf2ss(numerator, denominator)):
            assert X.shape == Y.shape and np.allclose(X, Y, rtol=1e-12, atol=0)


def test_tiny_coefficients_count():
    assert converted(control.tf([1e-20, 3e-20], [1, 3, 2]))[2].tolist() == [[1e-20, 3e-20]]
    fast = control.tf(1, [3e-30, 1e-14, 1])
    assert characteristic(fast) == monic([3e-30, 1e-14, 1]) and is_stable(fast)


def test_a_factored_form_has_its_exact_poles_and_its_response(rng):
    for _ in range(150):
        n = rng.integers(1, 9)
        given, zeros = random_roots(rng, n, 1.5), random_roots(rng, rng.integers(n + 1), 1.5)
        unit, gain = 10.0 ** rng.integers(-9, 9), rng.standard_normal()
        system = signal.ZerosPolesGain(zeros * unit, given * unit, gain)
        assert characteristic(system) == with_roots(given * unit)
        for point in unit * np.array([1e-3, 1, 1e3]):
            right = exact(gain) * with_roots(zeros * unit)(exact(point)) / with_roots(given * unit)(exact(point))
            assert abs(float(exact_response(system, point)[0, 0] / right - 1)) < 1e-9


@pytest.mark.parametrize(
    "system",
    [
        signal.lti(*signal.butter(24, 1e9, analog=True, output="zpk")),
        signal.lti(*signal.ellip(9, 1, 60, 1e-6, analog=True, output="zpk")),
        signal.dlti(*signal.butter(12, 1e-3, output="zpk")),
    ],
)
def test_the_states_of_a_filter_are_of_like_size(system):
    A, B, *_ = converted(system)
    point = 1 if system.dt else 0
    states = abs(np.linalg.solve(point * np.eye(len(A)) - A, B))
    assert states.max() < 1e3 * np.median(states)
    assert response(system, point).item() == pytest.approx(1, rel=1e-11)


def test_a_factored_loop_on_the_boundary_stays_on_it():
    assert characteristic(signal.lti([], [0, -1024, -2048], 6 * 1024**3), [[1]]) == monic(
        [1, 3 * 1024, 2 * 1024**2, 6 * 1024**3]
    )
    cancelled = signal.lti([0.1, 0.1 + 0.01j, 0.1 - 0.01j], [0.1, -0.7, -3, -5], 1)
    assert characteristic(cancelled, [[0.3]])(exact(0.1)) == 0


def test_conjugates_may_differ_in_the_last_bit():
    system = signal.lti([], [-(0.1 + 0.2) + 1j, -2 + 1e-17j, -0.3 - 1j], 1)
    assert np.allclose(poles(system), [-2, -0.3 - 1j, -0.3 + 1j], rtol=1e-15, atol=0)


def test_scipy_systems_with_several_outputs():
    given = [1, -2 + 3j, -2 - 3j]
    factored = signal.ZerosPolesGain([[1, -4], [2j, -2j]], given, [2, 5])
    for system in (factored, signal.TransferFunction([[2, 6, -8], [5, 0, 20]], [1, 3, 9, -13])):
        assert characteristic(system) == with_roots(given)
        assert np.allclose(response(system, 2), [[12 / 25], [40 / 25]], rtol=1e-14, atol=0)


CANCELLED = (s - 1) / ((s - 1) * (s + 2))


@pytest.mark.parametrize(
    ("rows", "right"),
    [
        ([[1 / s, 1 / s]], [0]),
        ([[1 / (s - 1)], [1 / ((s - 1) * (s + 2))]], [-2, 1]),
        ([[1 / (s - 0.1)], [1 / ((3 * s - 0.3) * (s + 0.7))]], [-0.7, 0.1]),
        ([[1 / (s * (s + 0.3)), 1 / (s * (s + 0.7))]], [-0.7, -0.3, 0]),
        ([[1 / s, 2 / s], [3 / s, 6 / s]], [0]),
        ([[1 / s, 2 / s], [3 / s, 5 / s]], [0, 0]),
        ([[1 / s**2, 1 / s], [1 / s, 0]], [0, 0]),
        ([[1 / s**2, 1 / s], [1 / s, 1 / s]], [0, 0, 0]),
        ([[1 / (s - 0.1) ** 2, 0.3 / (s - 0.1) ** 2], [1 / (s - 0.1), 0.3 / (s - 0.1) + 2]], [0.1, 0.1]),
        ([[1 / (s**2 + 2), s / (s**2 + 2)], [s / (s**2 + 2), -2 / (s**2 + 2)]], [-(2**0.5) * 1j, 2**0.5 * 1j]),
        ([[1 / (s - 1), 0], [0, 1e-20 / (s - 1)]], [1, 1]),
        ([[1 / (s - 1), 1 / (s - 1.000001)]], [1, 1.000001]),
        ([[CANCELLED, 1 / (s + 3)]], [-3, -2, 1]),
        ([[CANCELLED, 0], [0, 1 / (s - 1)]], [-2, 1, 1]),
        ([[CANCELLED, 2 * CANCELLED], [3 * CANCELLED, 6 * CANCELLED]], [-2, 1]),
        ([[CANCELLED, 1 / (s + 2)], [1 / (s + 2), 1 / (s + 2)]], [-2, 1]),
        ([[CANCELLED, 0], [0, (s + 2) / ((s - 1) * (s + 2))]], [-2, 1]),
    ],
)
@pytest.mark.filterwarnings("error")
def test_each_pole_of_a_transfer_matrix_appears_as_often_as_it_must(rows, right):
    G = matrix(rows)
    found = poles(G)
    assert len(found) == len(right) and np.allclose(found, right, rtol=1e-13, atol=0)
    assert np.allclose(response(G, 0.5 + 1j), G(0.5 + 1j, squeeze=False), rtol=1e-12, atol=0)


@pytest.mark.parametrize("kind", ["plain", "integrator", "repeated", "discrete", "units"])
@pytest.mark.filterwarnings("error")
def test_a_plant_comes_back_from_its_transfer_matrix_with_its_closed_loops(rng, kind):
    for _ in range(12):
        n, m, p = rng.integers(2, 6), rng.integers(2, 4), rng.integers(2, 4)
        A, B, C, D, K = (rng.standard_normal(shape) for shape in ((n, n), (n, m), (p, n), (p, m), (m, p)))
        if kind == "integrator":
            A[:, 0] = 0
        if kind == "repeated":
            A = np.triu(A)
            A[0, 0] = A[1, 1] = 0.3
        plant = control.ss(A, B, C, D / 10)
        plant = plant.sample(0.3) if kind == "discrete" else plant
        G, inputs, outputs = over_characteristic_polynomial(plant), np.ones(m), np.ones(p)
        if kind == "units":
            inputs, outputs = 10.0 ** rng.integers(-9, 9, m), 10.0 ** rng.integers(-9, 9, p)
            G = control.tf([[G.num[i][j] * outputs[i] * inputs[j] for j in range(m)] for i in range(p)], G.den)
        A, B, C, D, E = converted(G)
        ours = control.ss(np.linalg.solve(E, A), np.linalg.solve(E, B) / inputs, (C.T / outputs).T, plant.D, plant.dt)
        assert ours.nstates == n and np.allclose(D, plant.D * np.outer(outputs, inputs), rtol=1e-12, atol=0)
        found, right = (np.poly(x.A - x.B @ np.linalg.solve(np.eye(m) + K @ x.D, K @ x.C)) for x in (ours, plant))
        assert np.allclose(found, right, rtol=1e-8, atol=1e-8)


def test_a_shared_integrator_can_be_stabilised():
    plant = sweep.Plant.from_system(matrix([[1 / s, 2 / s], [3 / s, 6 / s]]))
    loop = sweep.closed_loop(plant, sweep.Controller(law="output", gain=-np.eye(2)))
    assert np.allclose(loop.A, [[-7]])


def test_a_shared_pole_on_the_unit_circle_does_not_slip_inside():
    for cosine in np.linspace(-1.9, 1.9, 20):
        G = control.tf([[[1], [2]], [[3], [6]]], [[[1, cosine, 1]] * 2] * 2, 0.1)
        product, _, _ = characteristic(G).coeffs()
        assert 1 <= product < 1 + fmpq(1, 10**14)


def test_a_nearly_shared_pole_is_kept_twice_and_reported_if_it_is_unstable():
    with pytest.warns(UserWarning, match="nearly share a pole"):
        assert len(poles(matrix([[1 / (s - 1), 1 / (s - 1 - 1e-11)]]))) == 2
    with warnings.catch_warnings(action="error"):
        assert len(poles(matrix([[1 / (s + 1), 1 / (s + 1 + 1e-11)]]))) == 2


@pytest.mark.parametrize(
    "function",
    [
        lambda a: (s - a) / ((s - 1) * (a * s + 2)),
        lambda a: signal.lti([a], [1, -2], 1),
        lambda a: matrix([[(s - a) / ((s - 1) * (s + 2)), 0], [0, 1 / (s - 1)]]),
        lambda a: matrix([[(s - a) / ((s - 1) * (s + 0.3))], [1 / ((s + 0.3) * (s + 0.7))]]),
    ],
)
@pytest.mark.filterwarnings("ignore:JAX cannot trace")
def test_a_sample_that_cancels_a_factor_has_the_order_of_the_others(function):
    plant = sweep.Plant.from_function(function, {"a": {"nominal": 1, "scale": 1}})
    data = sweep.verify(plant, samples=sweep.Samples(points=[[0.5], [1], [3]])).data
    assert not data["invalid"].any() and not data["stable"].any()


@pytest.mark.filterwarnings("ignore:JAX cannot trace")
def test_a_leading_coefficient_that_is_one_only_at_the_nominal_point():
    plant = sweep.Plant.from_function(lambda a: control.tf(1, [a, 1, 2, 3]), {"a": {"nominal": 1, "scale": 1}})
    data = sweep.verify(plant, samples=sweep.Samples(points=[[0.6], [0.7], [1], [-0.1]])).data
    assert data["stable"].values.tolist() == [True, False, False, False]


def test_sampling_times():
    times = [matrices_of(control.tf(1, [1, 0.5], dt))[1] for dt in (0, None, True, 0.1)]
    assert times == [None, None, 1, 0.1] and matrices_of(signal.dlti([], [0.5], 1))[1] == 1


def test_a_zero_gain_keeps_the_poles():
    assert characteristic(signal.lti([-1], [2, -3], 0)) == with_roots([2, -3])
    with pytest.warns(signal.BadCoefficients):
        assert characteristic(signal.lti([0], [1, 1, -6])) == with_roots([2, -3])


@pytest.mark.parametrize(
    ("system", "message"),
    [
        (control.tf(2, 1), "static gain"),
        (signal.lti([2], [1]), "static gain"),
        (signal.lti([], [], 2), "static gain"),
        (control.ss([], [], [], [[1, 2]]), "static gain"),
        (matrix([[1, 2]]), "static gain"),
        (control.tf(0, [1, -1]), "numerator that is zero"),
        (s + 1, "more zeros than poles"),
        (signal.lti([1, 2], [3], 1), "more zeros than poles"),
        (matrix([[1 / s, s]]), "output 1, input 2: it has more zeros"),
        (control.frd([1, 2], [1, 2]), "frequency response data"),
        (control.nlsys(lambda t, x, u, params: -x, states=1, inputs=1), "linearize"),
        (signal.lti([1j], [1, 2]), "must be real"),
        (signal.lti([], [-1 + 1j, -2], 1), r"pole -1\+1j has no conjugate"),
        (control.tf(1, [1, np.nan]), "finite"),
        (control.tf(1, [1e-200, 1e200]), "float64"),
        (signal.cont2discrete((-np.eye(1), np.eye(1), np.eye(1), np.eye(1)), 0.1), "sampling time"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_has_no_state_space_form_gets_a_message(system, message):
    with pytest.raises(sweep.InputError, match=f"system.*{message}"):
        sweep.Plant.from_system(system)
