"""What each fast route says by itself, whether or not a job of this size would choose it."""

from contextlib import suppress

import jax
import numpy as np

from sweep.analysis.exact.functions import TooHard
from sweep.analysis.verdict.enclosure import points_of
from sweep.analysis.verdict.polynomial_route import ByPolynomial
from sweep.analysis.verdict.routes import ByEntries, ByMatrices
from sweep.analysis.verdict.verifier import Verifier
from sweep.model.closed_loop import close_loop
from sweep.runtime.kernel import take
from sweep.runtime.policy import forced
from sweep_kernels.stability.verdict import Verdict
from sweep_kernels.tracing.graph import Unsupported


def verifier_of(plant, controller=None, region=None):
    return Verifier(close_loop(plant._family, controller and controller._keys, region))


def routes_of(verifier, gains):
    typical, device = verifier.typical(gains), jax.devices()[0]
    routes = {"matrices": ByMatrices(verifier.loop, device, typical), "modes": ByMatrices(verifier.loop, device, None)}
    with suppress(Unsupported):
        routes["entries"] = ByEntries(verifier.loop, 8)
    with suppress(TooHard):
        expanded = ByPolynomial(verifier.written, typical, 1000)
        routes["powers"] = expanded.about(None)
        routes["polynomial"] = expanded.about(take(typical, slice(1)))
    return routes


def by_each_route(plant, controller, region, theta, *, only=None, path="host"):
    """The name of each route that suits the loop, with its verdicts by name."""
    verifier, found = verifier_of(plant, controller, region), {}
    gains = verifier.loop.supplied
    with jax.enable_x64():
        for name, route in routes_of(verifier, gains).items():
            if only is None or name in only:
                with forced(path):
                    codes = verifier._by_route(route, points_of(theta, gains))
                found[name] = np.array([Verdict(code).name for code in codes])
    return found
