"""What all plots share. The colours are Okabe and Ito's, which colour-blind readers can tell apart."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Patch

BLUE, SKY, GREEN, YELLOW = "#0072B2", "#56B4E9", "#009E73", "#F0E442"
ORANGE, RED, PURPLE, GREY = "#E69F00", "#D55E00", "#CC79A7", "#777777"
OUTCOMES = {
    "stable": SKY,
    "unstable": RED,
    "solved": SKY,
    "ill_conditioned": YELLOW,
    "not_certified": ORANGE,
    "complex_only": RED,
    "impossible": "#332288",
    "not_found": PURPLE,
    "not_applicable": GREEN,
    "invalid": GREY,
}
SETTINGS: Any = {
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlesize": 11,
    "font.size": 10,
    "text.parse_math": True,
}


def panels(count: int, columns: int = 2, size: tuple[float, float] = (4.8, 3.9)) -> tuple[Figure, list[Any]]:
    columns = min(columns, count)
    rows = -(-count // columns)
    figure = Figure((max(size[0] * columns, 6.2), size[1] * rows + 0.5 * (count == 1) + 0.3), layout="constrained")
    return figure, [figure.add_subplot(rows, columns, i + 1) for i in range(count)]


def swatches(outcomes: Iterable[str]) -> list[Any]:
    return [Patch(color=OUTCOMES[name], label=name.replace("_", " ")) for name in outcomes]


def legend_below(figure: Figure, handles: list[Any]) -> None:
    figure.legend(
        handles=handles,
        loc="outside lower center",
        ncols=min(len(handles), 3 if figure.get_figwidth() < 8 else 6),
        frameon=False,
    )


def names_of(data: Any) -> list[str]:
    return [name if len(name) < 30 else name[:27] + "..." for name in map(str, data["parameter"].values)]


def wide_range(values: np.ndarray) -> bool:
    known = values[np.isfinite(values)]
    return bool(known.size and known.min() > 0 and known.max() > 50 * known.min())
