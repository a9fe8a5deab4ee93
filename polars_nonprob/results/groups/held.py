"""A frame of a fit by group, which is read once and then cut into the groups' rows."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NoReturn

import numpy as np
import polars as pl

from polars_nonprob.caching import cached_property
from polars_nonprob.data.changes import changed
from polars_nonprob.data.deferral import deferred, project
from polars_nonprob.data.origin import Copy, Watch, afresh, read_batches
from polars_nonprob.data.plan import FAILURES, QueryPlan
from polars_nonprob.data.store import Store
from polars_nonprob.data.variables import (
    Frame,
    Partitions,
    Schema,
    Variable,
    column,
    require_rowwise,
    side_by_side,
    unreadable,
)
from polars_nonprob.errors import InputError, OptionError, listing, warn
from polars_nonprob.results.groups.keys import Coded, Keys, Split

# Rows on disk are sorted by group in blocks of this size, so that a group has few pieces.
_BLOCK_BYTES = 1 << 26


def _refuse(names: list[str]) -> NoReturn:
    raise OptionError(
        "This does not apply to a fit with over=. Fit the group's rows by themselves for it."
    )


def stand_in(schema: Schema) -> pl.LazyFrame:
    """A frame with a schema, which refuses to be read."""
    return deferred(schema, _refuse)


def taken(frame: pl.DataFrame, rows: Any) -> pl.DataFrame:
    """Some rows of a frame, whatever its columns are called."""
    positions = pl.Series(rows).cast(pl.get_index_type())
    return side_by_side(
        (series.alias("").gather(positions).alias(series.name) for series in frame.get_columns()),
        len(positions),
    )


class Held:
    """One frame among the arguments of a call.

    Attributes
    ----------
    rows
        All of it, once it has been read and if it fits in memory.
    """

    def __init__(self, given: Frame | Partitions, schema: Schema, where: str) -> None:
        self.given, self.schema, self.where = given, schema, where
        self.eager = isinstance(given, pl.DataFrame)
        self.rows = given.clone() if isinstance(given, pl.DataFrame) else None
        self.stand_in = stand_in(schema)
        self._copy: Copy | None = None
        self._watch: Watch | None = None

    def holds(self, given: Any, *, by_value: bool = False) -> bool:
        """Whether `given` is this frame, or a DataFrame with its rows."""
        if given is self.given and not by_value:
            return True
        if not (self.eager and isinstance(given, pl.DataFrame) and self.rows is not None):
            return False
        comparable = given.schema == self.schema and pl.Object not in self.schema.values()
        return comparable and given.equals(self.rows)

    def read(self, progress: bool | None) -> None:
        """Run the query, unless that is done."""
        if self.rows is not None or self._copy is not None:
            return
        query = self.given.lazy()
        watch = Watch(query, not QueryPlan.of(query).repeatable)
        self._copy, self._watch = Copy.of(query, self.where, progress), watch
        if not self._copy.store.spilled:
            batches = list(self._copy.batches(list(self.schema)))
            self.rows = pl.concat(batches) if batches else pl.DataFrame(schema=self.schema)

    @property
    def frame(self) -> Frame:
        """The rows as they were read."""
        return deferred(self.schema, self.batches) if self.rows is None else self.rows

    def batches(self, names: list[str]) -> Iterator[pl.DataFrame]:
        """Some columns of those."""
        if self.rows is not None:
            return iter([project(self.rows, names)])
        assert self._copy is not None
        return self._copy.batches(names)

    def columns(self, expressions: Sequence[pl.Expr]) -> list[pl.Series]:
        """The values of some expressions in each row."""
        named = [expr.alias(str(k)) for k, expr in enumerate(expressions)]
        query = self.frame.lazy().select(*named, pl.repeat(False, pl.len()).alias("height"))
        try:
            return query.collect().get_columns()[:-1]
        except pl.exceptions.PolarsError as error:
            raise unreadable(error, self.where) from error

    def parts(self, split: Split) -> list[Frame]:
        """The rows of each part."""
        if self.rows is not None:
            rows, starts = taken(self.rows, split.order[: split.starts[-1]]), split.starts
            return [rows.slice(starts[k], starts[k + 1] - starts[k]) for k in range(split.count)]
        store, done = Store(), 0
        copies = [Copy(self.schema, store, part) for part in range(split.count)]
        for block in self._blocks():
            within = Split(split.part[done : done + block.height], split.of_group, split.count)
            for part in np.flatnonzero(np.diff(within.starts)):
                rows_of = within.order[within.starts[part] : within.starts[part + 1]]
                copies[part].append(taken(block, rows_of))
            done += block.height
        return [deferred(self.schema, copy.batches) for copy in copies]

    def _blocks(self) -> Iterator[pl.DataFrame]:
        waiting, size = [], 0.0
        for batch in self.batches(list(self.schema)):
            waiting.append(batch)
            if (size := size + batch.estimated_size()) > _BLOCK_BYTES:
                yield pl.concat(waiting, rechunk=True)
                waiting, size = [], 0.0
        if waiting:
            yield pl.concat(waiting, rechunk=True)

    def require_unchanged(self) -> None:
        """Fail if the query's files were written, and now give other rows."""
        if self._watch is None or (watch := self._watch.later()) is None:
            return
        try:
            now = _digest(read_batches(afresh(self.given.lazy()), self.where))
        except (InputError, *FAILURES) as error:
            raise changed(self.where, ", and cannot be read as before") from error
        if now != _digest(self.batches(list(self.schema))):
            raise changed(self.where)
        self._watch = watch

    def state(self) -> dict[str, Any]:
        """What a pickle holds of the frame, in plain values."""
        rows = None if self.holds(self.given, by_value=True) else self.rows
        stamps = None if self._watch is None or rows is None else self._watch.stamps
        return {"schema": self.schema, "rows": rows, "stamps": stamps}

    def restore(self, state: dict[str, Any]) -> None:
        """Take the rows from `state`, if it has them."""
        if state["rows"] is not None:
            self.rows = state["rows"]
        if state["rows"] is not None and state["stamps"]:
            self._watch = Watch(self.given.lazy())
            self._watch.stamps = state["stamps"]


def key_columns(variables: Sequence[Variable], held: Held) -> dict[int, pl.Expr]:
    """The keys that another frame has, by position: computed as in the sample, or by their name."""
    found = {}
    for position, variable in enumerate(variables):
        if variable.roots and variable.found_in(held.schema):
            variable.dtype(held.schema, held.where)
            require_rowwise(variable, held.schema, "over")
            found[position] = variable.expr
        elif variable.name in held.schema:
            found[position] = column(variable.name)
    return found


def review_shared(variables: Sequence[Variable], columns: Sequence[str]) -> None:
    """Point out a key that a reference with these columns nearly has, but is not split by."""
    for variable in variables:
        lacking = [root for root in variable.roots if root not in columns]
        if variable.name in columns or not lacking:
            continue
        if len(lacking) < len(variable.roots):
            raise OptionError(
                f"over= computes {variable.name!r} from {listing(variable.roots)}, and the "
                f"reference has all but {listing(lacking)}. To split it by the rest, give over= "
                "a list of the columns. To share it, add the key to the sample as a column."
            )
        for name in dict.fromkeys([variable.name, *lacking]):
            folded = name.casefold().strip()
            for other in (other for other in columns if other.casefold().strip() == folded):
                warn(
                    "shared_reference",
                    f"The reference has a column {other!r} but none called {name!r}, so it is not "
                    "split by it. Rename that column to split the reference, or drop it.",
                )


class Divided:
    """A frame's rows by group."""

    def __init__(self, held: Held, keys: Keys, by: Mapping[int, pl.Expr] | None) -> None:
        """Without `by`, the frame is the sample."""
        self._held = held
        values = held.columns(list(by.values())) if by else []
        self.columns = dict(zip(by or (), map(Coded.of, values), strict=True))
        self.split: Split = keys.match(self.columns) if by else keys.split

    @cached_property
    def _parts(self) -> list[Frame]:
        return self._held.parts(self.split)

    def frame(self, group: int) -> Frame:
        """One group's rows."""
        return self._parts[self.split.of_group[group]]


def _digest(batches: Iterator[pl.DataFrame]) -> tuple[int, int]:
    """The number of rows, and the sum of their hashes."""
    height = total = 0
    for batch in batches:
        height += batch.height
        if hashed := [series for series in batch.get_columns() if series.dtype != pl.Object]:
            total += int(side_by_side(hashed).hash_rows().to_numpy().sum())
    return height, total % 2**64
