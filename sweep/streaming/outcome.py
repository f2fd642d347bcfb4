"""What a table of a study gives: a summary, and labelled arrays."""

from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

if TYPE_CHECKING:
    import xarray as xr


class Arrays(NamedTuple):
    """The arguments of a dataset. xarray takes longer to import than many a study to run, so it waits until asked."""

    variables: dict[str, Any]
    coordinates: dict[str, Any]
    attributes: dict[str, Any]


class Outcome:
    def __init__(self, summary: dict[str, Any], data: "Arrays | xr.Dataset") -> None:
        self.summary, self._data = summary, data

    @cached_property
    def data(self) -> "xr.Dataset":
        import xarray as xr

        return xr.Dataset(*self._data) if isinstance(self._data, Arrays) else self._data
