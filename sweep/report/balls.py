"""Pictures of a radius: the ball inside the stable set, brackets in bulk, and the progress of a refinement."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure

from ..model.summaries import BracketFields, RadiusSummary, RefineSummary
from .style import BLUE, GREY, OUTCOMES, RED, YELLOW, legend_below, names_of, panels, swatches

_VERDICTS = ("unstable", "stable", "invalid")


def _slice(axes: Any, data: xr.Dataset, which: int, bracket: BracketFields, norm: Any) -> list[Any]:
    """Draw one loop's stable set, in the user's units where it can. Returns the legend's entries."""
    plane, axis, verdicts = data["slice_plane"].values, data["slice_axis"].values, data["slice_verdict"].values[which]
    nominal, scale = data["nominal"].values, data["scale"].values
    frames = []
    for direction in plane:
        j = int(abs(direction).argmax())
        alone = np.count_nonzero(direction) == 1
        frames.append(
            (nominal[j], scale[j] * direction[j], names_of(data)[j])
            if alone
            else (0, 1, "the others, towards the witness (distance)")
        )
    (x0, dx, x_label), (y0, dy, y_label) = frames if len(frames) > 1 else (frames[0], (0, 1, ""))
    heights = axis if len(plane) > 1 else np.array([-1.0, 1.0])
    palette = ListedColormap([OUTCOMES[name] for name in _VERDICTS])
    axes.pcolormesh(
        x0 + dx * axis,
        y0 + dy * heights,
        np.ma.masked_greater(np.broadcast_to(verdicts.T, (len(heights), len(axis))), len(_VERDICTS) - 1),
        cmap=palette,
        vmin=-0.5,
        vmax=2.5,
    )
    axes.set(
        xlabel=x_label, ylabel=y_label, xlim=sorted(x0 + dx * axis[[0, -1]]), ylim=sorted(y0 + dy * heights[[0, -1]])
    )
    axes.set(box_aspect=1) if len(plane) > 1 else axes.set(box_aspect=0.25, yticks=[])
    handles = swatches(name for code, name in enumerate(_VERDICTS) if code < 2 or (verdicts == code).any())

    if radius := bracket["lower"] or bracket["upper"]:
        angles = np.linspace(0, 2 * np.pi, 201)
        outline = np.array([np.cos(angles), np.sin(angles)])
        outline = (
            radius * outline / (1 if norm == 2 else abs(outline).max(0))
            if len(plane) > 1
            else np.array([[-radius, radius], [0, 0]])
        )
        style = (
            {"label": "proved stable"} if bracket["lower"] else {"label": "nearest failure found", "linestyle": "--"}
        )
        handles += axes.plot(x0 + dx * outline[0], y0 + dy * outline[1], color="black", **style)
    handles += axes.plot(x0, y0, "o", color="white", markeredgecolor="black", label="nominal")
    if bracket["witness"]:
        delta = (np.array(list(bracket["witness"].values())) - nominal) / scale
        place = np.linalg.lstsq(plane.T, delta)[0]
        if np.linalg.norm(place @ plane - delta) <= 0.01 * np.linalg.norm(delta):
            x, y = x0 + dx * place[0], y0 + dy * place[1:].sum()
            handles += axes.plot(x, y, "X", color=YELLOW, markeredgecolor="black", markersize=10, label="witness")
    return handles


def draw_brackets(axes: Any, x: np.ndarray, lower: np.ndarray, upper: np.ndarray, **style: Any) -> None:
    axes.plot(x, upper, color=RED, label="witness", **({"linestyle": "--"} | style))
    axes.plot(x, lower, color=BLUE, label="proved", **style)
    axes.set(ylabel="robust radius", ylim=(0, 1.08 * np.fmax.reduce(np.r_[lower, upper, 1e-9])))
    axes.legend(frameon=False)


def _design_points(axes: Any, data: xr.Dataset) -> None:
    theta, names = data["theta"].values, names_of(data)
    lower, upper = data["sample_lower"].values, data["sample_upper"].values
    if len(names) == 1:
        draw_brackets(axes, theta[:, 0], lower, upper, linestyle="none", marker=".")
    else:
        dots = axes.scatter(*theta[:, :2].T, c=np.where(np.isnan(lower), upper, lower), s=14)
        axes.figure.colorbar(dots, ax=axes, label="robust radius")
        axes.set_ylabel(names[1])
    axes.set(xlabel=names[0], title="each sample as the design point")


def plot_radius(summary: RadiusSummary, data: xr.Dataset) -> Figure:
    figure, (first, *second) = panels(1 + ("sample_lower" in data), size=(4.8, 4.4))
    if "controllers" in summary:
        lower, upper = data["lower"].values, data["upper"].values
        order = np.argsort(np.where(np.isnan(lower), upper, lower))[::-1]
        draw_brackets(
            first, np.arange(1, len(order) + 1), lower[order], upper[order], marker="." if len(order) < 60 else ""
        )
        first.set_xlabel("gains, in order of radius")
    else:
        legend_below(figure, _slice(first, data, 0, summary, summary["norm"]))
        first.set_title("the ball inside the stable set")
    for axes in second:
        _design_points(axes, data)
    return figure


def plot_refine(summary: RefineSummary, data: xr.Dataset) -> Figure:
    figure, (course, *sets) = panels(3, 3, (3.8, 3.9))
    progress, steps = data["progress"].values, np.arange(data.sizes["step"])
    known = np.isfinite(progress).any(1)
    course.plot(steps[known], progress[known], color=GREY, linewidth=0.5, alpha=0.4)
    middle = np.fmax.reduce(progress[known], axis=1)
    course.plot(steps[known], middle, color=BLUE)
    if len(middle) > 1 and np.ptp(middle) > 0:
        low, high = middle.min(), np.quantile(middle, 0.9)
        course.set_ylim(min(low - 0.3 * (high - low), 0.5 * low if low > 0 else low), high + 0.3 * (high - low) + 1e-9)
    label = {
        "radius": "radius along the rays searched",
        "share": "share of samples stable",
        "decay": "worst decay rate",
    }
    course.set(xlabel="step", ylabel=label[summary["objective"]], title="every start, and the best")
    handles: dict[str, Any] = {}
    for i, (axes, name, bracket) in enumerate(zip(sets, ("before", "after"), (summary["before"], summary["after"]))):
        handles |= {handle.get_label(): handle for handle in _slice(axes, data, i, bracket, summary["norm"])}
        axes.set_title(name)
    legend_below(figure, list(handles.values()))
    return figure
