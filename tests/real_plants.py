"""Stiff loops of 9 to 30 states with parameters of low rank, made from plants that are given as (A, B)."""

from typing import NamedTuple

import numpy as np
from scipy import linalg

import sweep

UNSTABLE_SHARE = 0.2


class Loop(NamedTuple):
    """A + sum t[j] layers[j] under u = -K x, where t[-1] scales the first column of B instead."""

    name: str
    A: np.ndarray
    B: np.ndarray
    K: np.ndarray
    layers: np.ndarray
    column: np.ndarray

    @property
    def count(self):
        return len(self.layers) + 1

    def closed(self, t):
        """(sample, n, n)."""
        B = self.B + t[:, -1, None, None] * self.column
        return self.A + np.tensordot(t[:, :-1], self.layers, 1) - B @ self.K

    def points(self, count, seed=0):
        return np.random.default_rng(seed).uniform(-1, 1, (count, self.count))

    def plant(self):
        names = [f"t{j}" for j in range(self.count)]
        constants = {"A0": self.A, "B0": self.B, "B1": self.column}
        constants |= {f"A{j + 1}": layer for j, layer in enumerate(self.layers)}
        return sweep.Plant(
            A=" + ".join(["A0", *(f"{name}*A{j + 1}" for j, name in enumerate(names[:-1]))]),
            B=f"B0 + {names[-1]}*B1",
            constants=constants,
            parameters={name: {"range": [-1, 1]} for name in names},
        )

    def controller(self):
        return sweep.Controller(law="state", gain=self.K)


def uncertain_loop(name, A, B, parameters):
    """Under its LQR gain. Some entries of A and the first column of B are each multiplied by 1 + c t, with c raised
    until a fifth of the box is unstable. None if the plant has no such gain.
    """
    A, B = np.array(A, float), np.array(B, float)
    try:
        K = B.T @ linalg.solve_continuous_are(A, B, np.eye(len(A)), np.eye(B.shape[1]))
    except (ValueError, linalg.LinAlgError):
        return None
    if np.linalg.eigvals(A - B @ K).real.max() >= -1e-9:
        return None
    chosen = np.random.default_rng(len(A)).choice(np.flatnonzero(A), parameters - 1, replace=False)
    layers = np.array([A * (np.arange(A.size) == i).reshape(A.shape) for i in chosen])
    for c in 0.05 * 1.25 ** np.arange(60):
        loop = Loop(name, A, B, K, c * layers, c * B * (np.arange(B.shape[1]) == 0))
        if (np.linalg.eigvals(loop.closed(loop.points(100))).real.max(1) >= 0).mean() >= UNSTABLE_SHARE:
            break
    return loop


def compleib_loops(plants, parameters):
    """Of the plants above 8 states in a list of dicts with `name`, `A` and `B`."""
    loops = (uncertain_loop(p["name"], p["A"], p["B"], parameters) for p in plants if len(p["A"]) > 8)
    return [loop for loop in loops if loop is not None]


def _with_actuators(A, B, rates):
    """A second-order actuator before each input."""
    (n, m), lags = B.shape, [np.array([[0, 1], [-(w**2), -1.4 * w]]) for w in rates]
    whole = linalg.block_diag(A, *lags)
    whole[:n, n::2] = B
    return whole, np.vstack([np.zeros((n, m)), linalg.block_diag(*([[0], [w**2]] for w in rates))])


def _shaft(inertias, stiffnesses, damping):
    """Bodies in a row, the first tied to the ground. The state is their angles and then their speeds."""
    n, links = len(inertias), np.eye(len(inertias)) - np.eye(len(inertias), k=-1)
    K = links.T @ np.diag(stiffnesses) @ links / np.array(inertias)[:, None]
    return np.block([[np.zeros((n, n)), np.eye(n)], [-K, -damping * K]])


def own_plants():
    """Models from first principles, with round figures of our own."""
    drive = _shaft([0.02, 0.005, 0.4, 2.5], [5, 8e3, 2e4, 1.5e3], 2e-4)
    yield "geared drive", *_with_actuators(drive, 50 * np.eye(8)[:, [4]], [3000])

    # A converter feeds a load through a ladder of six LC sections.
    inverse = 1 / np.ravel([(4.7e-4 / 1.6**k, 2.2e-4 / 1.9**k) for k in range(6)])
    ladder = inverse[:, None] * (np.eye(12, k=-1) - np.eye(12, k=1) - np.diag([0.02, 0] * 5 + [0.02, 0.1]))
    yield "LC ladder", *_with_actuators(ladder, inverse[0] * np.eye(12, 1), [2e5])

    # Heat flows through a wall whose layers grow thicker inwards.
    capacities, links = 0.02 * 1.5 ** np.arange(16), np.eye(16) - np.eye(16, k=-1)
    wall = -links.T @ np.diag(4 / 1.2 ** np.arange(16)) @ links / capacities[:, None]
    yield "heated wall", *_with_actuators(wall, np.eye(16)[:, [0, 7]] / capacities[:, None], [40, 25])

    mast = _shaft(np.linspace(3, 1, 12), np.linspace(4e3, 9e2, 12), 3e-4)
    yield "flexible mast", *_with_actuators(mast, 30 * np.eye(24)[:, [14, 19, 23]], [300, 400, 500])


def own_loops(parameters):
    return [uncertain_loop(*plant, parameters) for plant in own_plants()]


def chain(masses):
    """Masses in a row under an LQR gain, driven at the first. Three springs and three masses are uncertain."""
    inertia, stiffness = np.linspace(1, 2, masses), np.linspace(3, 1.5, masses)
    links = np.eye(masses) - np.eye(masses, k=-1)
    A, B = _with_actuators(_shaft(inertia, stiffness, 0.02), np.eye(2 * masses)[:, [masses]], [10])
    places = np.linspace(0, masses - 1, 3).round().astype(int)
    springs = [f"k{i}" if i in places else str(k) for i, k in enumerate(stiffness)]
    entries = A.astype(object)
    for i, j in zip(*np.nonzero(links.T @ links)):
        pull = " + ".join(f"{-a * b}*{k}" for a, b, k in zip(links[:, i], links[:, j], springs) if a * b)
        mass = f"m{i}" if i in places else inertia[i]
        entries[masses + i, j], entries[masses + i, masses + j] = f"({pull})/{mass}", f"0.02*({pull})/{mass}"
    entries[masses, 2 * masses] = "1/m0"
    parameters = {f"k{i}": {"nominal": stiffness[i], "percent": 10} for i in places}
    parameters |= {f"m{i}": {"nominal": inertia[i], "percent": 10} for i in places}
    K = B.T @ linalg.solve_continuous_are(A, B, np.eye(len(A)), np.eye(1))
    return sweep.Plant(A=entries.tolist(), B=B, parameters=parameters), sweep.Controller(law="state", gain=K)
