"""What the groups of a fit's methods share."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, Generic, Literal, Self, TypeVar, cast

import polars as pl

from polars_nonprob.data.variables import ColumnList, Frame
from polars_nonprob.errors import OptionError
from polars_nonprob.options.variance import Interval

if TYPE_CHECKING:
    from polars_nonprob.results.analysis import Analysis
    from polars_nonprob.results.estimates.frames import EstimateOptions
    from polars_nonprob.results.groups.fits import Groups

FrameT = TypeVar("FrameT", pl.DataFrame, pl.LazyFrame)
MeanOrTotal = Literal["mean", "total"]


class FitBase(Generic[FrameT]):
    """An analysis, and the call that made it."""

    #: The public function and its arguments, which `estimator_function` records.
    _function: Callable[..., Any]
    _arguments: dict[str, Any]
    #: With ``over=``, the groups and their fits. The analysis then only stands in for theirs.
    _groups: Groups | None = None

    def __init__(self, analysis: Analysis) -> None:
        self._analysis = analysis

    def _called(self, function: Callable[..., Any], arguments: Mapping[str, Any]) -> Self:
        self._function, self._arguments = function, dict(arguments)
        return self

    @property
    def _over(self) -> list[str]:
        """The names of the columns that tell the groups apart."""
        return [] if self._groups is None else list(self._groups.schema)

    def _own(self, frame: Frame) -> FrameT:
        return cast(FrameT, frame)

    def _asked(
        self, by: ColumnList | None, level: float, interval: Interval, details: bool = False
    ) -> EstimateOptions:
        from polars_nonprob.results.estimates.frames import EstimateOptions

        return EstimateOptions.of(self._analysis, by, level, interval, details)


def no_quantiles(name: str) -> OptionError:
    """The error for an estimator that has no distribution function."""
    return OptionError(
        f"quantile() does not apply to {name}, which models means. For the share below a value, "
        "give a target such as pl.col(...) <= value, with family='binomial'."
    )
