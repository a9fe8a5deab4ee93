"""Reading batches of any frame for row-by-row results."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from polars_nonprob.data import labels
from polars_nonprob.data.covariates import Covariate, Factor
from polars_nonprob.data.keys import Sketch
from polars_nonprob.data.query import BLANK, Query, source_query, transient_chunk
from polars_nonprob.data.table import Chunk
from polars_nonprob.data.variables import Side
from polars_nonprob.errors import InputError, listing
from polars_nonprob.kernels.jit import Mask
from polars_nonprob.results.study import Solved, Study

_PIN = "Collect the query or write it to a file first."


@dataclass(frozen=True)
class RowReader:
    """Reads the rows of any frame as the fit read its own.

    Attributes
    ----------
    fitted
        Whether these are the rows that the fit used, rather than new ones.
    """

    query: Query
    nulls: str
    fitted: bool

    def expressions(self) -> list[pl.Expr]:
        """The columns that `RowChecker` and the models need."""
        # Under any other policy, a blank row is null in some required field.
        needed = self.nulls == "indicator" or not self.query.variables
        return [*self.query.expressions(), *([self.query.blank(everywhere=True)] if needed else [])]

    def checker(self, solved: Solved) -> RowChecker:
        """What turns batches into chunks for the solved fit."""
        data, side = solved.data, self.query.side
        covariates = [data.covariate(variable, data.base) for variable in data.inputs.covariates]
        sketch = None
        if self.fitted and not isinstance(data.inputs.given[side], pl.DataFrame):
            sketch = solved.fitter.once(
                ("sketch", side), lambda full: Sketch.of(data.base.tables[side], data.keys[side])
            )
        return RowChecker(self, covariates, sketch)


def own_reader(study: Study, side: Side) -> RowReader:
    """The reader of one of the fit's own sources."""
    return RowReader(source_query(study.inputs, side), study.inputs.nulls, True)


@dataclass(frozen=True)
class RowChecker:
    """A reader with what the fit found in its variables. It can be sent to a worker."""

    reader: RowReader
    covariates: list[Covariate]
    sketch: Sketch | None

    def usable(self, batch: pl.DataFrame) -> tuple[Chunk, Mask]:
        """A batch as a chunk, and the rows of it that have results."""
        query = self.reader.query
        chunk, kept = transient_chunk(query, batch), np.ones(batch.height, bool)
        columns = {name: batch.get_column(str(i)) for i, name in enumerate(query.variables)}
        nulls = {name: _nulls(series) for name, series in columns.items()}
        for name in query.required:
            kept &= ~nulls[name]
        if BLANK in batch.columns:
            kept &= ~batch.get_column(BLANK).to_numpy()
        counted, strict = (
            chunk.count[0] > 0,
            not self.reader.fitted and self.reader.nulls == "error",
        )
        for found in self.covariates:
            name = query.field(found.variable)
            unknown = _unknown(found, chunk, nulls[name])
            if (wrong := unknown & counted & (kept | strict)).any():
                self._refuse(found, columns[name].filter(pl.Series(wrong)).unique().to_list())
            kept &= ~unknown
        if self.sketch is not None and self.sketch.has_strangers(chunk, kept & counted):
            raise InputError(
                f"The rows of the {query.side} changed since the fit read them. {_PIN}"
            )
        return chunk, kept

    def _refuse(self, found: Covariate, values: list[Any]) -> None:
        near, fitted = "", self.reader.fitted
        if isinstance(found, Factor):
            near = labels.near_misses([v for v in values if isinstance(v, str)], found.labels)
        remedy = (
            f"Its rows changed since the fit. {_PIN}"
            if fitted
            else "Recode them, or filter their rows out."
        )
        raise InputError(
            f"The {self.reader.query.side if fitted else 'frame'} has values of {found.name!r} "
            f"that the fit has not seen or cannot use: {listing(values)}.{near} {remedy}"
        )


def _nulls(series: pl.Series) -> Mask:
    return np.isnan(series.to_numpy()) if series.dtype.is_float() else series.is_null().to_numpy()


def _unknown(found: Covariate, chunk: Chunk, nulls: Mask) -> Mask:
    """Rows whose value the models have no column for."""
    if isinstance(found, Factor):
        return chunk[found] == len(found.labels)
    return ~np.isfinite(chunk[found][0]) & ~(nulls & found.nulls)
