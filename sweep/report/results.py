"""What the studies return."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..streaming.outcome import Outcome
from ..streaming.record import RECORD
from .answers import ANSWERS, Answer
from .terminal import as_text

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.figure import Figure


def read_outcomes(folder: Path) -> dict[str, Outcome]:
    """What a run stored. A summary that has no checksum must at least make an answer."""
    from ..streaming.datasets import DamagedError
    from ..streaming.store import Store

    outcomes = Store.read(folder).outcomes()
    for name, outcome in outcomes.items():
        try:
            ANSWERS[name](outcome.summary)
        except (LookupError, TypeError, ValueError, AttributeError, ArithmeticError):
            raise DamagedError(folder / RECORD, f"the summary of [{name}] is not valid") from None
    return outcomes


class Result:
    """The result of one study. Printed, or shown in a notebook, it reads as an answer.

    Attributes:
        summary: The answer, as a dict of plain values.
        data: The arrays behind it, as an xarray dataset.

    Example:
        >>> import sweep
        >>> sweep.verify(sweep.Plant(A=-1)).summary["probability"]
        1.0
    """

    def __init__(self, name: str, outcome: Outcome) -> None:
        self._name, self._outcome = name, outcome

    @property
    def summary(self) -> dict[str, Any]:
        """The study's object in summary.json."""
        return self._outcome.summary

    @property
    def data(self) -> "xr.Dataset":
        """Per-sample data, maps and curves. From a folder they are read when they are used."""
        return self._outcome.data

    def plot(self) -> "Figure":
        """A new matplotlib figure. It is not registered with pyplot: call its `savefig`, or display it."""
        from .plots import plot

        return plot(self._name, self.summary, self.data)

    def _answer(self) -> Answer:
        return ANSWERS[self._name](self.summary)

    def __repr__(self) -> str:
        return as_text([self._answer()])

    def _repr_html_(self) -> str:
        from .page import fragment

        return fragment([self._answer()])


class Results(Mapping[str, Result]):
    """The results of a study's tables, by name and in running order.

    Example:
        >>> import sweep
        >>> sweep.run({"plant": {"A": -1}, "verify": {}})["verify"].summary["stable"]
        1
    """

    def __init__(self, outcomes: Mapping[str, Outcome]) -> None:
        self._results = {name: Result(name, outcome) for name, outcome in outcomes.items()}

    def __getitem__(self, name: str) -> Result:
        return self._results[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._results)

    def __len__(self) -> int:
        return len(self._results)

    def __repr__(self) -> str:
        return as_text(result._answer() for result in self.values())

    def _repr_html_(self) -> str:
        from .page import fragment

        return fragment([result._answer() for result in self.values()])
