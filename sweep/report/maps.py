"""Pictures of a sweep: each outcome's region, the stored quantities, or the probability over pairs of parameters."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib import colors, ticker
from matplotlib.figure import Figure

from ..model.summaries import SweepFields
from .answers import percent
from .style import BLUE, OUTCOMES, legend_below, names_of, panels, swatches, wide_range

_QUANTITIES = {
    "beta_max": "largest certified β",
    "count": "number of real gains",
    "gain_norm": "size of the gain",
    "conditioning": "conditioning",
}
_MAPPED_PARAMETERS = 4
_RANKED = 12


def _edges(data: xr.Dataset, j: int) -> np.ndarray:
    edges = data["map_edges"].values[j]
    return edges[np.isfinite(edges)]


def _label(axes: Any, data: xr.Dataset, pair: Any) -> None:
    for axis, j in zip("xy", pair):
        scale = "log" if data["map_logarithmic"].values[j] else "linear"
        axes.set(**{f"{axis}label": names_of(data)[j], f"{axis}scale": scale, f"{axis}lim": _edges(data, j)[[0, -1]]})


def _mark_nominal(axes: Any, data: xr.Dataset, pair: Any) -> Any:
    point = data["nominal"].values[list(pair)]
    return axes.plot(*point, "o", color="white", markeredgecolor="black", label="nominal")[0]


def _shares(counts: np.ndarray) -> np.ndarray:
    totals = counts.sum(-1, keepdims=True)
    return counts / np.where(totals > 0, totals, np.nan)


def _one_or_two(title: str, data: xr.Dataset) -> Figure:
    quantities = {label: data[f"mean_{name}"].values for name, label in _QUANTITIES.items() if f"mean_{name}" in data}
    quantities = {label: values for label, values in quantities.items() if np.isfinite(values).any()}
    figure, (first, *others) = panels(1 + len(quantities))
    counts, outcomes = data["outcome_counts"].values, list(map(str, data["outcome"].values))
    shares, present = _shares(counts), [name for name, count in zip(outcomes, counts.sum((0, 1))) if count]
    handles, edges = swatches(present), [_edges(data, j) for j in range(data.sizes["parameter"])]
    if len(edges) == 1:
        tops = np.nan_to_num(shares[:, 0]).cumsum(1)
        for name, top in reversed(list(zip(outcomes, tops.T))):
            first.stairs(top, edges[0], fill=True, color=OUTCOMES[name], linewidth=0)
        first.set(ylabel="share of samples", ylim=(0, 1))
        handles.append(first.axvline(data["nominal"].values[0], color="black", linestyle=":", label="nominal"))
    else:
        # A cell is coloured by its mix of outcomes, in which even one failure is given enough weight to show.
        weights = np.where(shares > 0, np.maximum(shares, 0.25), shares)
        mixed = np.nan_to_num(_shares(weights) @ np.array([colors.to_rgb(OUTCOMES[name]) for name in outcomes]), nan=1)
        first.pcolormesh(*edges, mixed.clip(0, 1).swapaxes(0, 1))
        handles.append(_mark_nominal(first, data, (0, 1)))
    first.set_title(title)
    for axes, (label, values) in zip(others, quantities.items()):
        logarithmic = wide_range(values) and "β" not in label
        if len(edges) == 1:
            axes.stairs(values[:, 0], edges[0], baseline=None, color=BLUE)
            axes.set(ylabel=label, yscale="log" if logarithmic else "linear")
        else:
            mesh = axes.pcolormesh(*edges, values.T, norm="log" if logarithmic else None)
            figure.colorbar(mesh, ax=axes, ticks=ticker.MaxNLocator(integer=True) if "number" in label else None)
        axes.set_title(label)
    for axes in (first, *others):
        _label(axes, data, range(len(edges)))
    legend_below(figure, handles)
    return figure


def _pairs(title: str, summary: SweepFields, data: xr.Dataset) -> Figure:
    names = list(map(str, data["parameter"].values))
    ranked = [names.index(driver["parameter"]) for driver in summary["drivers"]]
    chosen = set([*ranked, *(j for j in range(len(names)) if j not in ranked)][:_MAPPED_PARAMETERS])
    maps = [
        (pair, _shares(counts)[..., 0])
        for pair, counts in zip(data["map_parameters"].values, data["map_counts"].values)
        if set(pair) <= chosen
    ]
    figure, axes = panels(
        len(maps) + bool(ranked), 4 if len(maps) > 3 else 2, (3.2, 2.9) if len(maps) > 3 else (4.4, 3.4)
    )
    highest = max(np.nanmax(failing) for _, failing in maps) or 1
    for panel, (pair, failing) in zip(axes, maps):
        x, y = (_edges(data, j) for j in pair)
        mesh = panel.pcolormesh(x, y, failing[: len(x) - 1, : len(y) - 1].T, vmin=0, vmax=highest, cmap="cividis")
        _mark_nominal(panel, data, pair)
        _label(panel, data, pair)
    figure.colorbar(mesh, ax=axes, label="probability of failure", shrink=0.7)
    if ranked:
        scores = [driver["score"] for driver in summary["drivers"][:_RANKED]]
        axes[-1].barh(range(len(scores)), scores, color=BLUE, tick_label=[names_of(data)[j] for j in ranked[:_RANKED]])
        axes[-1].set(xlabel="share of variance explained", title="what drives failure")
        axes[-1].invert_yaxis()
    figure.suptitle(title)
    return figure


def plot_sweep(summary: SweepFields, data: xr.Dataset) -> Figure:
    success = "stable" if "stable" in summary else "solved"
    title = f"{success} at {percent(summary['probability'])} of {summary['samples']:,} samples"
    if "map_edges" not in data:
        figure, (axes,) = panels(1)
        axes.bar(
            list(summary["counts"]), summary["counts"].values(), color=[OUTCOMES[name] for name in summary["counts"]]
        )
        axes.set(xlabel="outcome", ylabel="samples", title=title)
        return figure
    return _one_or_two(title, data) if "outcome_counts" in data else _pairs(title, summary, data)
