"""Several fits side by side."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, cast

import polars as pl

from polars_nonprob.data.frames import as_frame
from polars_nonprob.data.variables import ColumnList, Frame
from polars_nonprob.errors import OptionError, require
from polars_nonprob.options import checks
from polars_nonprob.options.variance import Interval
from polars_nonprob.results.display.plots import intervals
from polars_nonprob.results.fit import Fit
from polars_nonprob.results.fit.base import FrameT


def compare(
    fits: Mapping[str, Fit[FrameT]],
    *,
    by: ColumnList | None = None,
    level: float = 0.95,
    interval: Interval = "auto",
    details: bool = False,
) -> FrameT:
    """Stack the means of several fits, with their names in a first column ``fit``.

    The groups of ``over=`` come next, and are null for a fit without them. The result is lazy if
    any of the fits is. `by`, `level`, `interval` and `details` are as in `Fit.mean`.
    """
    if (
        not isinstance(fits, Mapping)
        or not fits
        or not all(isinstance(f, Fit) for f in fits.values())
    ):
        raise OptionError('fits must be a dict of at least one fit by name, such as {"IPW": fit}.')
    frames: list[Frame] = [
        fit.mean(by=by, level=level, interval=interval, details=details) for fit in fits.values()
    ]
    if any("fit" in frame.collect_schema() for frame in frames):
        raise OptionError(
            "by='fit' or over='fit' has the name of a column of the result. Use .alias() on it."
        )
    types = [
        (frame.collect_schema(), fit._over)
        for frame, fit in zip(frames, fits.values(), strict=True)
    ]
    keys = {"fit": pl.String(), **{name: schema[name] for schema, over in types for name in over}}
    named = [pl.LazyFrame(schema=keys)] + [
        f.lazy().select(pl.lit(str(name)).alias("fit"), pl.all())
        for name, f in zip(fits, frames, strict=True)
    ]
    stacked = pl.concat(named, how="diagonal_relaxed")
    lazy = any(isinstance(frame, pl.LazyFrame) for frame in frames)
    return cast(FrameT, stacked if lazy else stacked.collect())


def plot_comparison(
    fits: Mapping[str, Fit[Any]] | Frame,
    *,
    by: ColumnList | None = None,
    level: float | None = None,
    interval: Interval | None = None,
) -> Any:
    """An Altair chart of `compare`, from its arguments or from its result.

    `level` is 0.95 by default, and `interval` is ``"auto"``.
    """
    require("altair", "plot")
    fits = as_frame(fits, "frame of estimates")
    if isinstance(fits, pl.DataFrame | pl.LazyFrame):
        checks.unused("to a frame of estimates", by=by, level=level, interval=interval)
        return intervals(fits.lazy().collect(), None)
    level = 0.95 if level is None else level
    means = compare(fits, by=by, level=level, interval="auto" if interval is None else interval)
    return intervals(means.lazy().collect(), level)
