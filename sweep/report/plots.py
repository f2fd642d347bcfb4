"""The plot of each table."""

import io
import warnings
from collections.abc import Callable
from typing import Any

import matplotlib
import numpy as np
import xarray as xr
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from ..model.summaries import ControllerSummary, SimulateSummary, TuneSummary
from .answers import Summary
from .balls import draw_brackets, plot_radius, plot_refine
from .maps import plot_sweep
from .style import BLUE, GREEN, GREY, ORANGE, RED, SETTINGS, SKY, legend_below, panels

_SIGNALS = 4
_EXPERIMENTS = 4
_CURVES = 100


def _controller(summary: ControllerSummary, data: xr.Dataset) -> Figure:
    figure, (axes,) = panels(1, size=(4.8, 3.0))
    if "schedule" in data:
        schedule = data["schedule"].values
        for i, j in np.ndindex(schedule.shape[1:]):
            axes.plot(
                data["time"],
                schedule[:, i, j],
                color=(BLUE, RED, GREEN, ORANGE)[j % 4],
                linestyle=("-", "--", ":")[i % 3],
                label=f"K({i + 1},{j + 1})",
            )
        axes.set(xlabel="t", ylabel="gain", title=summary["equation"])
        figure.legend(loc="outside right center", frameon=False)
        return figure
    if data.attrs["dt"]:
        circle = np.exp(1j * np.linspace(0, 2 * np.pi, 200) - data.attrs["decay"] * data.attrs["dt"])
        axes.plot(circle.real, circle.imag, color=GREY, linewidth=1)
        axes.set_aspect("equal")
    else:
        axes.axvline(-data.attrs["decay"], color=GREY, linewidth=1)
    if "poles" in data:
        axes.plot(*data["poles"].values.T, "x", color=BLUE, markersize=9, markeredgewidth=2)
    axes.set(
        xlabel="real part",
        ylabel="imaginary part",
        title="nominal closed-loop poles" if "poles" in data else "no single closed loop",
    )
    return figure


def _tune(summary: TuneSummary, data: xr.Dataset) -> Figure:
    if "beta" not in data:
        figure, (axes,) = panels(1)
        axes.set(xlabel="β", ylabel="test value", title="the method does not apply")
        return figure
    beta = data["beta"].values
    figure, (test, share, decay, *radius) = panels(3 + ("lower" in data), size=(4.8, 2.9))
    test.plot(beta, data["test"], color=BLUE)
    test.axhline(1, color=GREY, linewidth=1)
    test.set(ylabel="Lunze's test (passes below 1)", yscale="log" if (data["test"] > 0).any() else "linear")
    share.plot(beta, data["share_stable"], color=BLUE)
    share.set(ylabel="share of samples stable", ylim=(-0.03, 1.03))
    decay.plot(beta, data["worst_decay"], color=BLUE, label="all samples")
    decay.plot(beta, data["worst_stable_decay"], color=RED, linestyle="--", label="the stable ones")
    decay.set_ylabel("worst decay rate")
    decay.legend(frameon=False)
    for axes in radius:
        draw_brackets(axes, beta, data["lower"].values, data["upper"].values)
    for axes in (test, share, decay, *radius):
        for intervals, alpha in ((summary["stable_intervals"], 0.15), (summary["certified_intervals"], 0.3)):
            for low, high in intervals:
                axes.axvspan(max(low, beta[0] / 2), high or 2 * beta[-1], color=SKY, alpha=alpha, linewidth=0)
        axes.set(xlabel="β", xscale="log", xlim=beta[[0, -1]])
        if summary["beta"]:
            axes.axvline(summary["beta"], color="black", linestyle=":")
    shades = [
        Patch(color=SKY, alpha=alpha, label=label)
        for alpha, label in ((0.4, "certified"), (0.15, "nominal loop really stable"))
    ]
    legend_below(figure, [*shades, Line2D([], [], color="black", linestyle=":", label="chosen β")])
    return figure


def _simulate(summary: SimulateSummary, data: xr.Dataset) -> Figure:
    names = list(map(str, data["signal"].values))
    signals = [i for kind in "yu" for i in [i for i, name in enumerate(names) if name[0] == kind][:_SIGNALS]]
    experiments = list(map(str, data["experiment"].values))[:_EXPERIMENTS]
    figure, axes = panels(len(signals) * len(experiments), len(experiments), (3.6, 1.7))
    time, nominal, response = data["time"].values, data["nominal_response"].values, data["response"][:_CURVES].values
    stable = data["stable"][:_CURVES].values if "stable" in data else np.ones(len(response), bool)
    drawstyle = "steps-post" if data.attrs["dt"] else "default"
    for panel, (row, column) in zip(axes, np.ndindex(len(signals), len(experiments))):
        curves, centre = (
            np.clip(response[:, :, signals[row], column].T, -1e150, 1e150),
            np.clip(nominal[:, signals[row], column], -1e150, 1e150),
        )
        for chosen, colour in ((stable, SKY), (~stable, RED)):
            if chosen.any():
                panel.plot(time, curves[:, chosen], color=colour, linewidth=0.7, alpha=0.7, drawstyle=drawstyle)
        panel.plot(time, centre, color="black", linewidth=1.3, drawstyle=drawstyle)
        # Unstable samples would flatten all the others.
        if 0 < 4 * (size := np.fmax.reduce(abs(centre))) < np.fmax.reduce(abs(curves), axis=None):
            panel.set_ylim(-4 * size, 4 * size)
        panel.set(
            ylabel=names[signals[row]],
            xlabel="t" if row == len(signals) - 1 else "",
            title="" if row else experiments[column],
        )
    colours = {"nominal": "black", "samples": SKY} | ({} if stable.all() else {"samples that fail": RED})
    legend_below(figure, [Line2D([], [], color=colour, label=label) for label, colour in colours.items()])
    return figure


_PLOTS: dict[str, Callable[[Any, xr.Dataset], Figure]] = {
    "controller": _controller,
    "tune": _tune,
    "refine": plot_refine,
    "radius": plot_radius,
    "verify": plot_sweep,
    "solvability": plot_sweep,
    "simulate": _simulate,
}


def plot(name: str, summary: Summary, data: xr.Dataset) -> Figure:
    with matplotlib.rc_context(SETTINGS):
        return _PLOTS[name](summary, data)


def as_png(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(buffer, format="png", dpi=110, metadata={"Software": None})
    return buffer.getvalue()
