"""Reading batches of any frame for row-by-row results."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from polars_nonprob.data import labels
from polars_nonprob.data.covariates import Covariate, Factor
from polars_nonprob.data.query import BLANK, Query, source_query, transient_chunk
from polars_nonprob.data.table import Chunk
from polars_nonprob.data.variables import Side
from polars_nonprob.errors import InputError, listing
from polars_nonprob.kernels.jit import Mask
from polars_nonprob.results.study import Solved, Study


@dataclass(frozen=True)
class RowReader:
    """Reads the rows of any frame as the fit read its own.

    Attributes
    ----------
    fitted
        Whether these are the rows that the fit used, rather than new ones.
    """

    study: Study
    query: Query
    fitted: bool

    def expressions(self) -> list[pl.Expr]:
        """The columns that `usable` and the models need."""
        # Under any other policy, a blank row is null in some required field.
        blank = (
            [self.query.blank(everywhere=True)] if self.study.inputs.nulls == "indicator" else []
        )
        return [*self.query.expressions(), *blank]

    def usable(self, solved: Solved, batch: pl.DataFrame) -> tuple[Chunk, Mask]:
        """A batch as a chunk, and the rows of it that have results."""
        chunk, kept = transient_chunk(self.query, batch), np.ones(batch.height, bool)
        nulls = {
            name: _nulls(batch.get_column(str(i))) for i, name in enumerate(self.query.variables)
        }
        for name in self.query.required:
            kept &= ~nulls[name]
        if BLANK in batch.columns:
            kept &= ~batch.get_column(BLANK).to_numpy()
        for variable in self.study.inputs.covariates:
            found = solved.data.covariate(variable, solved.data.base)
            name = self.query.field(variable)
            unknown = _unknown(found, chunk, nulls[name])
            strict = not self.fitted and self.study.inputs.nulls == "error"
            if (wrong := unknown & (chunk.count[0] > 0) & (kept | strict)).any():
                values = batch.get_column(str(list(self.query.variables).index(name)))
                self._refuse(found, values.filter(pl.Series(wrong)).unique().to_list())
            kept &= ~unknown
        return chunk, kept

    def _refuse(self, found: Covariate, values: list[Any]) -> None:
        near = ""
        if isinstance(found, Factor):
            near = labels.near_misses([v for v in values if isinstance(v, str)], found.labels)
        remedy = "Recode these values, or filter their rows out."
        if self.fitted:
            remedy = (
                "Its rows changed since the fit. Collect the query or write it to a file first."
            )
        raise InputError(
            f"The {self.query.side if self.fitted else 'frame'} has values of {found.name!r} that "
            f"the fit has not seen or cannot use: {listing(values)}.{near} {remedy}"
        )


def _nulls(series: pl.Series) -> Mask:
    return np.isnan(series.to_numpy()) if series.dtype.is_float() else series.is_null().to_numpy()


def _unknown(found: Covariate, chunk: Chunk, nulls: Mask) -> Mask:
    """Rows whose value the models have no column for."""
    if isinstance(found, Factor):
        return chunk[found] == len(found.labels)
    return ~np.isfinite(chunk[found][0]) & ~(nulls & found.nulls)


def own_reader(study: Study, side: Side) -> RowReader:
    """The reader of one of the fit's own sources."""
    return RowReader(study, source_query(study.inputs, side), True)
