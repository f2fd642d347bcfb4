"""Whole studies drawn from a seed, each with its own closed loop in floats and in exact arithmetic."""

from dataclasses import dataclass, replace

import control
import jax.numpy as jnp
import mpmath
import numpy as np

import sweep
from oracles import exactly_stable, fraction

PARAMETERS = {"a": {"nominal": 0.5, "scale": 1}, "b": {"nominal": 0.25, "scale": 1}}
UNARY = ["sqrt", "exp", "log", "sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh", "abs"]
FORMULAS = [
    *(f"{name}({{}})" for name in UNARY),
    *("min({}, b)", "max({}, 0.25)", "({})**3", "({})**1.5", "2**({})", "1/({})", "({})**-2", "{}"),
]
ARGUMENTS = ["a", "a*b + 0.5", "a - b/2", "a/(2 + b*b)"]
KINDS = ["text", "diagonal E", "dense E", "mass", "polynomial", "jax", "numpy", "control"]
LAWS = [None, "state", "output", "derivative", "pd", "integral"]
STUDIES_OF_A_PLANT = 4
"""Consecutive seeds share a plant, since tracing it is most of the work. Each has its own gains and samples."""
ROUNDED_KINDS = ("numpy", "control")
"""Their entries are known only as float64 computes them."""
exact = np.frompyfunc(fraction, 1, 1)


def _evaluate(formula, module, a, b):
    aliases = {} if module is mpmath else {"min": module.minimum, "max": module.maximum}
    names = {name: getattr(module, name, abs) for name in UNARY} | aliases
    return eval(formula, names | {"a": a, "b": b})


def _value(x):
    """None where a real formula is undefined."""
    if not isinstance(x := mpmath.mpmathify(x), mpmath.mpf) or not mpmath.isfinite(x):
        return None
    return int(mpmath.sign(x)) * abs(int(x.man)) * fraction(2) ** int(x.exp)


def _solve(left, right):
    """By Gauss and Jordan, in whatever arithmetic the entries have."""
    table = np.hstack([left, right])
    for k in range(n := len(left)):
        pivot = k + np.argmax(abs(table[k:, k]))
        if table[pivot, k] == 0:
            raise ZeroDivisionError
        table[[k, pivot]] = table[[pivot, k]]
        table[k] = table[k] / table[k, k]
        others = np.arange(n) != k
        table[others] -= np.outer(table[others, k], table[k])
    return table[:, n:]


@dataclass(frozen=True)
class Study:
    kind: str
    formulas: list
    layers: dict
    """For each matrix: its constant part, and then its coefficient of each formula."""
    law: str | None
    gains: dict
    region: dict
    dt: float | None

    def matrices(self, values, number=np.asarray):
        return {
            name: sum((number(layer) * value for layer, value in zip(X[1:], values)), number(X[0]))
            for name, X in self.layers.items()
        }

    def plant(self):
        if self.kind in ("jax", *ROUNDED_KINDS):
            return sweep.Plant.from_function(self._function, PARAMETERS, dt=self.dt)
        layers, n = dict(self.layers), self.layers["A"].shape[1]
        if self.kind == "mass":
            A, E, half = layers.pop("A")[:, n // 2 :], layers.pop("E"), n // 2
            layers |= {"mass": E[:, half:, half:], "stiffness": -A[..., :half], "damping": -A[..., half:]}
            layers["B"] = layers["B"][:, half:]
        if self.kind == "polynomial":
            layers = {"polynomial": np.concatenate([layers["E"][:, -1:, -1:], -layers["A"][:, -1:, ::-1]], axis=2)}
        texts = {name: [list(map(self._text, row)) for row in X.transpose(1, 2, 0)] for name, X in layers.items()}
        return sweep.Plant(**texts, parameters=PARAMETERS, dt=self.dt)

    def _text(self, coefficients):
        terms = [f"{c!r}*({formula})" for c, formula in zip(coefficients[1:].tolist(), self.formulas) if c]
        return " + ".join([repr(float(coefficients[0])), *terms])

    def _function(self, a, b):
        module = jnp if self.kind == "jax" else np
        point = (a, b) if self.kind == "jax" else (np.float64(float(a)), np.float64(float(b)))
        found = self.matrices([_evaluate(formula, module, *point) for formula in self.formulas])
        if self.kind == "control" and all(np.isfinite(X).all() for X in found.values()):
            return control.ss(*(found[name] for name in "ABCD"), self.dt or 0)
        return found

    def controller(self):
        return self.law and sweep.Controller(law=self.law, **self.gains)

    def _closed(self, found, number):
        A, B, C = (found[name] for name in "ABC")
        (n, m), p = B.shape, len(C)
        E, D = found.get("E", number(np.eye(n))), found.get("D", number(np.zeros((p, m))))
        K = number(self.gains.get("gain", 0.0))
        if self.law == "state":
            A = A - B @ K
        if self.law == "output":
            A = A + B @ _solve(number(np.eye(m)) - K @ D, K @ C)
        if self.law == "derivative":
            E = E + B @ K
        if self.law == "pd":
            A, E = A - B @ K, E - B @ number(self.gains["derivative_gain"])
        if self.law == "integral":
            return np.vstack([_solve(E, np.hstack([A, B @ K])), np.hstack([C, D @ K])])
        return _solve(E, A)

    @property
    def circle(self):
        return np.exp(-self.region.get("decay", 0) * self.dt)

    def rough_poles(self, point):
        with np.errstate(all="ignore"):
            try:
                found = self.matrices([_evaluate(formula, np, *point) for formula in self.formulas])
                return np.linalg.eigvals(self._closed(found, np.array))
            except (ZeroDivisionError, np.linalg.LinAlgError):
                return np.array([np.nan])

    def roughly_stable(self, point):
        """In floats: good enough to find the border."""
        poles = self.rough_poles(point)
        if self.dt:
            return (abs(poles) < self.circle).all()
        return (
            poles.real < np.minimum(-self.region.get("decay", 0), -self.region.get("damping", 0) * abs(poles))
        ).all()

    @mpmath.workprec(200)
    def truth(self, point):
        """Stable, unstable or invalid, in rational arithmetic on the formulas' values to 200 bits."""
        try:
            values = [_value(_evaluate(formula, mpmath, *map(mpmath.mpf, point))) for formula in self.formulas]
            if None in values:
                return "invalid"
            closed = self._closed(self.matrices(values, exact), exact)
        except ZeroDivisionError:
            return "invalid"
        identity = exact(np.eye(len(closed)))
        if self.dt:
            try:
                tests = [_solve(closed + fraction(self.circle) * identity, closed - fraction(self.circle) * identity)]
            except ZeroDivisionError:
                return "unstable"
        else:
            tests = [closed + fraction(self.region.get("decay", 0)) * identity]
        if sine := self.region.get("damping"):
            sine, cosine = fraction(sine), _value(mpmath.sqrt(1 - mpmath.mpf(sine) ** 2))
            tests.append(np.kron(closed, np.array([[cosine, -sine], [sine, cosine]])))
        return "stable" if all(map(exactly_stable, tests)) else "unstable"

    def in_other_units(self, rng, spread):
        """The same loop with its states shuffled, and every unit changed by a power of two, which rounds nothing."""
        (_, n, m), p = self.layers["B"].shape, self.layers["C"].shape[1]
        x, rows, u, y, (t,) = (2.0 ** rng.integers(-spread, spread + 1, size) for size in (n, n, m, p, 1))
        order, t = np.eye(n)[rng.permutation(n)], 1.0 if self.dt else t
        T, U, Y = order * x, np.diag(u), np.diag(1 / y)
        back = np.diag(1 / (rows if "E" in self.layers else x)) @ order.T
        sides = {"A": (t * back, T), "B": (t * back, U), "C": (Y, T), "D": (Y, U), "E": (back, T)}
        columns = {"state": T, "output": np.diag(y), "derivative": T / t, "pd": T, "integral": t * np.diag(y)}
        gains = {
            name: np.diag(1 / u) @ K @ (T / t if name == "derivative_gain" else columns[self.law])
            for name, K in self.gains.items()
        }
        return replace(
            self,
            kind=self.kind if self.kind in ("jax", *ROUNDED_KINDS) else "text",
            layers={name: sides[name][0] @ X @ sides[name][1] for name, X in self.layers.items()},
            gains=gains,
            region={key: value * (t if key == "decay" else 1) for key, value in self.region.items()},
        )


def _short(X):
    """With few binary digits, so that every way of giving a number gives the same one."""
    return np.round(np.asarray(X) * 256) / 256


def _layers(rng, kind, n, m, p, count, *, discrete):
    def drawn(constant, share=0.3):
        varying = rng.standard_normal((count, *constant.shape)) * (rng.random((count, *constant.shape)) < share) / 3
        return _short([constant, *varying])

    A = rng.standard_normal((n, n)) * (rng.random((n, n)) < rng.choice([0.4, 1])) / n**0.5
    modes = np.linalg.eigvals(A)
    A = 0.6 * A / max(abs(modes).max(), 1) if discrete else A - (modes.real.max() + 0.8) * np.eye(n)
    layers = {"A": drawn(A, min(0.3, 1 / n)), "B": drawn(rng.standard_normal((n, m)), 0.1)}
    layers["C"] = drawn(rng.standard_normal((p, n)), 0.1)
    if kind == "control" or rng.random() < 0.3:
        layers["D"] = drawn(rng.standard_normal((p, m)) / 2, 0.1)
    if kind in ("diagonal E", "polynomial"):
        layers["E"] = drawn(np.diag(rng.uniform(0.8, 1.5, n))) * np.eye(n)
    if kind in ("dense E", "mass") or (kind in ("jax", "numpy") and rng.random() < 0.3):
        layers["E"] = drawn(np.eye(n) + rng.standard_normal((n, n)) / 4 / n**0.5, 0.1)
    if kind in ("mass", "polynomial"):
        chain = n // 2 if kind == "mass" else n - 1
        for name in "ABE":
            layers[name][:, :chain] = 0
        layers["E"][:, chain:, :chain] = 0
        layers["E"][0, :chain], layers["A"][0, :chain] = np.eye(chain, n), np.eye(chain, n, n - chain)
        roots = rng.uniform(-0.6, 0.6, n) - (not discrete)
        rest = np.tile(np.eye(n - chain), 2) if kind == "mass" else np.poly(roots)[:0:-1]
        layers["A"][0, chain:] = _short(-rest)
    # Every formula is used, so that each one's domain matters.
    layers["A"][1:, -1, rng.integers(n)] = rng.choice([-0.25, 0.375], count)
    return layers


def draw(seed):
    """Kinds, laws and formulas take turns, so that a few dozen plants cover them all."""
    own, seed = np.random.default_rng([seed, 2]), seed // STUDIES_OF_A_PLANT
    rng = np.random.default_rng(seed)
    kind, law = KINDS[seed % len(KINDS)], LAWS[(seed + seed // 24) % len(LAWS)]
    law = None if kind == "polynomial" else law
    discrete = law in (None, "state", "output") and kind != "mass" and rng.random() < 0.5
    n = int(rng.choice([1, 2, 3, 4, 5, 9], p=[0.15, 0.35, 0.28, 0.12, 0.03, 0.07]))
    n, m, p = n + n % 2 * (kind == "mass"), *map(int, rng.integers(1, 3, 2))
    p = min(p, m, n) if law == "integral" else p
    formulas = [FORMULAS[seed % len(FORMULAS)].format(rng.choice(ARGUMENTS)), str(rng.choice(["b", "a*b", "b*b"]))]
    layers = _layers(rng, kind, n, m, p, len(formulas), discrete=discrete)
    if kind == "polynomial":
        layers = {name: layers[name] for name in "ABCE"}

    shape = (m, p if law in ("output", "integral") else n)
    names = ["gain"] * bool(law) + ["derivative_gain"] * (law == "pd")
    gains = {name: _short(own.standard_normal(shape) / 4 / n**0.5) for name in names}
    if law == "integral":
        static = layers.get("D", [0])[0] - layers["C"][0] @ np.linalg.pinv(layers["A"][0]) @ layers["B"][0]
        gains["gain"] = _short(-own.uniform(0.1, 0.4) * np.linalg.pinv(static).clip(-50, 50))
    regions = [{}, {}, {"decay": 0.125}, {"damping": 0.375}, {"decay": 0.0625, "damping": 0.25}]
    region = regions[rng.integers(3 if discrete or n > 4 else 5)]
    study = Study(kind, formulas, layers, law, gains, region, 0.5 if discrete else None)
    is_plain = kind in ("mass", "polynomial") or rng.random() < 0.6
    return study if is_plain else study.in_other_units(rng, 20)
