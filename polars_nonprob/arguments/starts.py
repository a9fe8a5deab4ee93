"""The argument `start`."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import polars as pl

from polars_nonprob.data.variables import Frame, require_column, schema_of
from polars_nonprob.errors import OptionError, listing
from polars_nonprob.options import checks
from polars_nonprob.options.common import Start

if TYPE_CHECKING:
    from polars_nonprob.solve.solver import Starts


def read_starts(start: Start, models: Sequence[str]) -> Callable[[], Starts]:
    """Check `start` as far as it can be without reading rows, and return a way to read it."""
    if start is None:
        return dict
    if not models:
        raise OptionError("start= does not apply: this fit has no coefficients. Leave it out.")
    if isinstance(start, pl.DataFrame | pl.LazyFrame):
        for name in ("model", "target", "term", "estimate"):
            require_column(name, schema_of(start, "start frame"), "start frame")
        return functools.partial(_starts_in_frame, start, models)
    if not isinstance(start, Mapping):
        raise OptionError("start must be a dict by column name, or a frame from coefficients().")
    nested = any(isinstance(value, Mapping) for value in start.values())
    by_model: Mapping[str, Any] = start if nested else {models[0]: start}
    if not by_model.keys() <= set(models) or (not nested and len(models) > 1):
        raise OptionError(f"start must have a dict of coefficients under any of {listing(models)}.")
    starts = _checked({(model, None): values for model, values in by_model.items()})
    return functools.partial(dict, starts)


def _starts_in_frame(frame: Frame, models: Sequence[str]) -> Starts:
    starts: dict[tuple[str, str | None], dict[str, float]] = {}
    rows = frame.lazy().select("model", "target", "term", "estimate").collect().rows()
    for model, target, term, estimate in rows:
        if model in models and not (term == "Intercept" and estimate is None):
            starts.setdefault((model, target if model == "outcome" else None), {})[term] = estimate
    if not starts:
        raise OptionError(f"start has no rows for the models {listing(models)}. Leave it out.")
    return _checked(starts)


def _checked(starts: Starts) -> Starts:
    for values in starts.values():
        if not isinstance(values, Mapping) or not all(map(checks.is_number, values.values())):
            raise OptionError(f"start must give a finite number for each column, not {values!r}.")
    return starts
