"""Where a fit gets the rows of a frame, each time that it needs them.

A join, a window or `unique` may give other rows, another order or other last digits in every run.
Such a query runs once, and the fit keeps what it gave.
"""

from __future__ import annotations

import io
import os
import pickle
import uuid
import zlib
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import polars as pl

from polars_nonprob.data.deferral import batches_of, deferred
from polars_nonprob.data.plan import QueryPlan, stamps
from polars_nonprob.data.query import Query
from polars_nonprob.data.store import Store
from polars_nonprob.data.table import CHUNK_ROWS
from polars_nonprob.data.threads import progress_bar
from polars_nonprob.data.variables import Frame, Partitions, Schema, side_by_side, unreadable

# The copy is read far less often than the arrays of the passes.
_BUDGET_SHARE = 1 / 4
_MOST_CHECKSUMMED = 1 << 30


def read_batches(frame: pl.LazyFrame, where: str) -> Iterator[pl.DataFrame]:
    """The rows of a user's query, a chunk at a time."""
    try:
        yield from batches_of(frame, CHUNK_ROWS)
    except (pl.exceptions.PolarsError, OSError) as error:
        raise unreadable(error, where) from error


class Watch:
    """Notices when the files of a query have been written."""

    def __init__(self, frame: pl.LazyFrame, by_content: bool = False) -> None:
        """With `by_content`, files of moderate size may be written again with the same bytes."""
        self.frame, self.stamps = frame, stamps(frame)
        small = sum(stamp[0] for stamp in self.stamps.values()) <= _MOST_CHECKSUMMED
        self._sums = list(map(_checksum, self.stamps)) if by_content and small else None

    def later(self) -> Watch | None:
        """A new watch if some file is not as it was. Files that are all gone have not changed."""
        if not any(map(os.path.exists, self.stamps)) or stamps(self.frame) == self.stamps:
            return None
        now = Watch(self.frame, self._sums is not None)
        if self._sums is None or self._sums != now._sums:
            return now
        self.stamps = now.stamps
        return None


def _checksum(path: str) -> tuple[str, int]:
    found = 0
    with suppress(OSError), open(path, "rb") as file:
        while block := file.read(1 << 22):
            found = zlib.crc32(block, found)
    return path, found


@dataclass(frozen=True)
class _Column:
    """Part of a column, which a store can spill."""

    series: pl.Series

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        data = side_by_side([self.series]).serialize()
        return _column, (pickle.PickleBuffer(data) if protocol >= 5 else data,)


def _column(data: Any) -> _Column:
    return _Column(pl.DataFrame.deserialize(io.BytesIO(data)).to_series())


class Copy:
    """Rows that are kept within the memory budget, or on disk."""

    def __init__(self, schema: Schema, store: Store, tag: int = 0) -> None:
        """Copies that share a `store` have different tags."""
        self.schema, self.store, self._tag, self._heights = schema, store, tag, list[int]()

    @classmethod
    def of(cls, frame: pl.LazyFrame, where: str, progress: bool | None) -> Copy:
        """One run of a query."""
        copy = cls(frame.collect_schema(), Store())
        with progress_bar(progress, f"Running the {where}'s query", "row") as advance:
            for batch in read_batches(frame, where):
                copy.append(batch)
                advance(batch.height)
        return copy

    def append(self, batch: pl.DataFrame) -> None:
        """Keep further rows."""
        for series in batch.get_columns():
            # Python objects cannot be written, so they stay in memory.
            size = 0 if series.dtype == pl.Object else int(series.estimated_size())
            key = self._tag, len(self._heights), series.name
            self.store.put(key, _Column(series), _BUDGET_SHARE, size)
        self._heights.append(batch.height)

    def batches(self, names: list[str]) -> Iterator[pl.DataFrame]:
        """Some columns, in the order in which the rows came."""
        for number, height in enumerate(self._heights):
            columns = [self.store.get((self._tag, number, name)).series for name in names]
            yield side_by_side(columns, height)


class Origin:
    """One of a fit's frames.

    Attributes
    ----------
    kept
        For expressions whose last digits may differ between runs, the column of the copy that
        holds their values, by their source.
    """

    def __init__(
        self, given: Frame | Partitions, query: Query, progress: bool | None, spread: bool
    ) -> None:
        """With `spread`, the rows go to a cluster."""
        self.given, self._query, self._progress, self._spread = given, query, progress, spread
        eager = isinstance(given, pl.DataFrame)
        self.plan = QueryPlan() if eager else QueryPlan.of(given.lazy())
        self.watch = None if eager else Watch(given.lazy(), not self.plan.repeatable)
        noisy = {} if spread else _noisy(query)
        self.kept = {source: uuid.uuid4().hex for source in noisy}
        self._copy = None
        # A user's own partitions are there to be run by the workers.
        if noisy or not (self.plan.repeatable or (spread and isinstance(given, Partitions))):
            further = (expr.alias(self.kept[source]) for source, expr in noisy.items())
            self._copy = Copy.of(given.lazy().with_columns(further), query.side, progress)

    @property
    def frame(self) -> Frame:
        """The rows."""
        if self._copy is not None:
            return deferred(self._copy.schema, self._copy.batches)
        return self.given.lazy() if isinstance(self.given, Partitions) else self.given

    @property
    def fixed(self) -> bool:
        """Whether the fit holds the rows itself, so that no later read can differ."""
        return self._copy is not None or isinstance(self.given, pl.DataFrame)

    @property
    def exact(self) -> bool:
        """Whether two runs of the query agree to the bit unless the data have changed."""
        return self.plan.repeatable and not self.plan.opaque and not self.kept

    def again(self) -> Origin:
        """The frame as it is now."""
        given = self.given
        if isinstance(given, Partitions):
            given = Partitions(map(afresh, given.frames))
        return Origin(afresh(given), self._query, self._progress, self._spread)


def afresh(given: Any) -> Any:
    """A LazyFrame remembers its files' sizes and footers. Its copy looks at them again."""
    if isinstance(given, pl.LazyFrame):
        # A query with Python code in it may not serialise.
        with suppress(pl.exceptions.PolarsError):
            return given.deserialize(io.BytesIO(given.serialize()))
    return given


def _noisy(query: Query) -> Mapping[str, pl.Expr]:
    """The expressions that give floats from other rows, as a centred target does."""
    return {
        variable.source: variable.expr
        for variable in query.variables.values()
        if not variable.plain
        and not variable.expr.meta.is_row_separable(schema=query.schema)
        and variable.dtype(query.schema, query.side).is_float()
    }
