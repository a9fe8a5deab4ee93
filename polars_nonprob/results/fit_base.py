"""What the groups of a fit's methods share."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, Generic, Literal, TypeVar, cast

import polars as pl

from polars_nonprob.data.variables import ColumnList, Frame
from polars_nonprob.options.variance import Interval

if TYPE_CHECKING:
    from polars_nonprob.results.estimates import Request
    from polars_nonprob.results.study import Study

FrameT = TypeVar("FrameT", pl.DataFrame, pl.LazyFrame)
MeanOrTotal = Literal["mean", "total"]


class FitBase(Generic[FrameT]):
    """A study, and the call that made it."""

    def __init__(
        self, study: Study, function: Callable[..., Any], arguments: Mapping[str, Any]
    ) -> None:
        self._study, self._function, self._arguments = study, function, dict(arguments)

    def _own(self, frame: Frame) -> FrameT:
        return cast(FrameT, frame)

    def _request(self, by: ColumnList | None, level: float, interval: Interval) -> Request:
        from polars_nonprob.results.estimates import Request

        return Request.of(self._study, by, level, interval)
