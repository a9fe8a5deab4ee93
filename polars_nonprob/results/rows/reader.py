"""Reading batches of any frame for row-by-row results."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np
import polars as pl

from polars_nonprob.data import labels
from polars_nonprob.data.changes import Baseline, changed
from polars_nonprob.data.covariates import Covariate, Factor
from polars_nonprob.data.dataset import Dataset
from polars_nonprob.data.deferral import batches_of, project
from polars_nonprob.data.digest import Digest
from polars_nonprob.data.query import BLANK, Query, transient_chunk
from polars_nonprob.data.table import CHUNK_ROWS, Chunk
from polars_nonprob.data.threads import on_foreign_thread, ordered
from polars_nonprob.data.variables import Frame, Side, Variable, column, is_text, unreadable
from polars_nonprob.errors import InputError, listing
from polars_nonprob.kernels.jit import Floats, Mask

_Value = TypeVar("_Value")


class Batch(NamedTuple):
    """Some of a frame's own columns, the same rows as a chunk, and which rows have results."""

    rows: pl.DataFrame
    chunk: Chunk
    usable: Mask

    @property
    def counted(self) -> Mask:
        """The usable rows of positive weight."""
        return self.usable & (self.chunk.count[0] > 0)


@dataclass(frozen=True)
class RowReader:
    """Reads the rows of any frame as the fit read its own. It can be sent to a worker.

    Attributes
    ----------
    fitted
        Whether these are the rows that the fit used, rather than new ones.
    digest
        What is summed over the rows, if they may have changed.
    exact
        Whether the digest needs no waves.
    lenient
        Whether new rows with values that the fit cannot use get no results, and no error.
    misfit
        The frame's column of `Conformed.misfit`, if it has one.
    """

    query: Query
    nulls: str
    covariates: list[Covariate]
    fitted: bool = False
    digest: Digest | None = None
    exact: bool = True
    lenient: bool = False
    misfit: str | None = None

    @classmethod
    def of_new_rows(cls, data: Dataset, query: Query, lenient: bool = False) -> RowReader:
        """The reader of a frame that the fit has not seen."""
        covariates = [data.covariate(variable, data.base) for variable in data.inputs.covariates]
        return cls(query, data.inputs.options.nulls, covariates, lenient=lenient)

    @property
    def _where(self) -> str:
        return self.query.side if self.fitted else "frame"

    def map(
        self, frame: Frame, names: Sequence[str], work: Callable[[Batch], _Value]
    ) -> Iterator[tuple[_Value, Floats]]:
        """What `work` gives for each batch with the columns `names`, and the batch's digest."""
        # Otherwise a blank row is null in some required field, which leaves it out.
        flagged = self.nulls == "indicator" or not self.query.required or not self.fitted
        read = [*self.query.expressions(), *([self.query.blank(everywhere=True)] * flagged)]
        read += [pl.col(self.misfit)] if self.misfit else []
        batches = selected_batches(frame, read, names, self._where)
        # The work includes Polars' own, which must stay on a thread of Polars that asks for it.
        return (map if on_foreign_thread() else ordered)(partial(self._apply, names, work), batches)

    def _apply(
        self, names: Sequence[str], work: Callable[[Batch], _Value], read: pl.DataFrame
    ) -> tuple[_Value, Floats]:
        rows = own_columns(read, names)
        with np.errstate(all="ignore"):
            batch, sums = Batch(rows, *self._usable(read)), np.zeros(0)
            if self.digest is not None:
                sums = self.digest.sums(batch.chunk, batch.counted, waves=not self.exact)
            return work(batch), sums

    def _usable(self, batch: pl.DataFrame) -> tuple[Chunk, Mask]:
        query = self.query
        chunk, kept = transient_chunk(query, batch), np.ones(batch.height, bool)
        columns = {name: batch.get_column(str(i)) for i, name in enumerate(query.variables)}
        nulls = {name: is_missing(series) for name, series in columns.items()}
        for name in query.required:
            kept &= ~nulls[name]
        counted, strict = chunk.count[0] > 0, not self.fitted and self.nulls == "error"
        if BLANK in batch.columns:
            blank = batch.get_column(BLANK).to_numpy()
            kept, counted = kept & ~blank, counted & ~blank
        if self.misfit:
            fitting = fitting_rows(batch.get_column(self.misfit), counted, self.lenient)
            kept, counted = kept & fitting, counted & fitting
        for found in self.covariates:
            name = query.field(found.variable)
            unknown = _unknown(found, chunk, nulls[name])
            if not self.lenient and (wrong := unknown & counted & (kept | strict)).any():
                self._refuse(found, columns[name].filter(pl.Series(wrong)).unique().to_list())
            kept &= ~unknown
        return chunk, kept

    def _refuse(self, found: Covariate, values: list[Any]) -> None:
        if self.fitted:
            raise changed(self.query.side, f": {found.name!r} now has {listing(values)}")
        raise unusable(found.name, values, found.labels if isinstance(found, Factor) else ())


def unusable(name: str, values: list[Any], levels: Sequence[str]) -> InputError:
    """The error for values of new rows that a model has no column for."""
    near = labels.near_misses([value for value in values if isinstance(value, str)], levels)
    return InputError(
        f"The frame has values of {name!r} that the fit has not seen or cannot use: "
        f"{listing(values)}.{near} Recode them, filter their rows out, or pass unseen='null'."
    )


def fitting_rows(misfit: pl.Series, counted: Mask, lenient: bool) -> Mask:
    """The rows that `conformed` found nothing wrong with. Others that count may be an error."""
    fitting = misfit.is_null().to_numpy()
    if not lenient and (wrong := counted & ~fitting).any():
        shown = misfit.filter(pl.Series(wrong)).unique(maintain_order=True).head(5)
        raise InputError(
            "The frame has values that the fit's expressions have not seen or cannot use: "
            f"{'; '.join(text[:80] for text in shown)}. Recode them, filter their rows out, or "
            "pass unseen='null'."
        )
    return fitting


def kind_of(dtype: pl.DataType) -> str:
    """What values of a type are: ``text``, ``date``, ``duration`` or ``number``."""
    if dtype.is_temporal():
        return "date" if isinstance(dtype, pl.Date | pl.Datetime) else "duration"
    return "text" if is_text(dtype) or dtype == pl.Null else "number"


def require_kind(variable: Variable, fitted: str, dtype: pl.DataType) -> None:
    """Fail if new rows have numbers where the fit had dates, which count days, or the like."""
    kinds = {fitted, kind_of(dtype)}
    if (
        variable.role != "factor"
        and len(kinds) > 1
        and kinds != {"text", "number"}
        and dtype != pl.Null
    ):
        raise InputError(
            f"{variable.name!r} has type {dtype} in the frame, but was of the kind {fitted!r} in "
            "the fit's sample. Cast it to the type that it had there."
        )


@dataclass(frozen=True)
class RowSource:
    """A frame with its reader, and with the `baseline` that its rows must match, if any."""

    frame: Frame
    reader: RowReader
    baseline: Baseline | None = None

    @classmethod
    def own(cls, data: Dataset, side: Side) -> RowSource:
        """One of the fit's own sources."""
        source, baseline = data.sources[side], data.baselines[side]
        reader = replace(RowReader.of_new_rows(data, source.query), fitted=True)
        if source.origin.fixed:
            return cls(source.origin.frame, reader)
        reader = replace(reader, digest=baseline.digest, exact=baseline.exact)
        return cls(source.origin.frame, reader, baseline)

    def map(self, names: Sequence[str], work: Callable[[Batch], _Value]) -> Iterator[_Value]:
        """What `work` gives for each batch. The last comes only once the rows are found right."""
        held, digests = list[_Value](), []
        for value, sums in self.reader.map(self.frame, names, work):
            yield from held
            held = [value]
            digests.append(sums)
        self.require(digests)
        yield from held

    def batches(self, names: Sequence[str] = ()) -> Iterator[Batch]:
        """The batches themselves, for work that must take them in turn."""
        return self.map(names, lambda batch: batch)

    def require(self, digests: Sequence[Floats]) -> None:
        """Fail unless the digests of all batches add up to the fit's."""
        if self.baseline is not None:
            self.baseline.require_sums(np.sum(digests, axis=0) if digests else np.zeros(1))


def selected_batches(
    frame: Frame, read: Sequence[pl.Expr], names: Sequence[str], where: str, rows: int = CHUNK_ROWS
) -> Iterator[pl.DataFrame]:
    """Batches of some expressions, followed by what `own_columns` gives for `names`."""
    own = [column(name).alias(f"own{k}") for k, name in enumerate(names)]
    selected = frame.lazy().select(*read, *own)
    try:
        if isinstance(frame, pl.LazyFrame):
            yield from batches_of(selected, rows)
        else:
            yield from selected.collect(engine="in-memory").iter_slices(rows)
    except (pl.exceptions.PolarsError, OSError) as error:
        raise unreadable(error, where) from error


def own_columns(batch: pl.DataFrame, names: Sequence[str]) -> pl.DataFrame:
    """The frame's own columns in one of these batches."""
    rows = project(batch, batch.columns[batch.width - len(names) :])
    if names:
        rows.columns = list(names)
    return rows


def is_missing(series: pl.Series) -> Mask:
    """Where a column is null or NaN."""
    return np.isnan(series.to_numpy()) if series.dtype.is_float() else series.is_null().to_numpy()


def _unknown(found: Covariate, chunk: Chunk, nulls: Mask) -> Mask:
    """Rows whose value the models have no column for."""
    if isinstance(found, Factor):
        return chunk[found] == len(found.labels)
    return ~np.isfinite(chunk[found][0]) & ~(nulls & found.nulls)
