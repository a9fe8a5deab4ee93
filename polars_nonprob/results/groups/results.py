"""The groups' frames put together: stacked under their keys, or row by row in the input's order."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import polars as pl

from polars_nonprob.data.deferral import deferred, project
from polars_nonprob.data.variables import Frame, Schema, gathered, side_by_side
from polars_nonprob.errors import InputError, OptionError, listing
from polars_nonprob.results.groups.fits import Failure, Groups
from polars_nonprob.results.groups.held import Held, taken
from polars_nonprob.results.groups.keys import Split

#: Columns that say what a row is of. A group that failed has the other groups' values in them.
_LABELS = ("target", "numerator", "denominator", "quantile")
#: Gives a frame or a `Failure` for each group.
Parts = Callable[[], Sequence[Any]]


@dataclass(frozen=True)
class Asked:
    """A call of a fit's method, which gives the columns `names` for one group."""

    method: str
    args: tuple[Any, ...] = ()
    kwargs: Mapping[str, Any] = field(default_factory=dict)
    names: Sequence[str] | None = None

    def of(self, fit: Any) -> Any:
        """The method's own result."""
        return getattr(fit, self.method)(*self.args, **self.kwargs)

    def __call__(self, fit: Any, group: int) -> pl.DataFrame:
        frame = self.of(fit)
        frame = frame.collect() if isinstance(frame, pl.LazyFrame) else frame
        if self.names is None:
            return frame
        return project(frame, [name for name in self.names if name in frame.schema])


def of_kind(
    groups: Groups,
    schema: Schema,
    batches: Callable[[list[str]], Iterator[pl.DataFrame]],
    upstream: Sequence[pl.LazyFrame] = (),
) -> Frame:
    """A result that is deferred if the sample is lazy."""
    if groups.lazy:
        return deferred(schema, batches, [*groups.upstream, *upstream])
    found = list(batches(list(schema)))
    return pl.concat(found) if found else pl.DataFrame(schema=schema)


def keyed_schema(groups: Groups, schema: Schema, method: str) -> dict[str, pl.DataType]:
    """The keys, and then the columns of a result, none of which may have a key's name."""
    if clash := [name for name in groups.schema if name in schema]:
        raise OptionError(
            f"over={listing(clash)} has the name of a column of {method}(). If that is by=, leave "
            "it out there: every result is by group already, and only a fit without over= "
            f"compares groups. Otherwise use over=pl.col({clash[0]!r}).alias(...)."
        )
    return {**groups.schema, **schema}


def filled(given: pl.DataFrame, schema: Schema) -> pl.DataFrame:
    """A frame in a schema, with nulls in the columns that it lacks."""
    if given.schema == schema and given.columns == list(schema):
        return given
    have = dict(zip(given.columns, given.get_columns(), strict=True))
    nulls = pl.Series([None]).new_from_index(0, given.height)
    return side_by_side(
        (have.get(name, nulls).alias("").cast(to).alias(name) for name, to in schema.items()),
        given.height,
    )


def _checked(part: pl.DataFrame, schema: Schema) -> pl.DataFrame:
    """A cast could change values, as of a column that is whole numbers in the first reference."""
    if differ := [name for name, dtype in part.schema.items() if schema.get(name, dtype) != dtype]:
        raise InputError(
            f"The references in the dict differ in the type of {listing(differ)}, and a result "
            "has one type for each column. Cast them alike."
        )
    return filled(part, schema)


def stacked(
    groups: Groups, schema: Schema, parts: Sequence[Any], targets: Sequence[str] = ()
) -> pl.DataFrame:
    """The groups' frames one below the other, after the keys that they do not have themselves.

    A group that failed has a row of nulls for each of the `targets`, or for each label.
    """
    done = {k: _checked(p, schema) for k, p in enumerate(parts) if not isinstance(p, Failure)}
    if len(done) < len(parts):
        nulls = pl.DataFrame({"target": pl.Series(list(targets) or [None], dtype=pl.String)})
        labels = [name for name in _LABELS if name in schema]
        if labels and not targets and any(part.height for part in done.values()):
            nulls = project(pl.concat(done.values()), labels).unique(maintain_order=True)
        nulls = filled(nulls, schema)
        done = {k: done.get(k, nulls) for k in range(len(parts))}
    rows = pl.concat(done.values(), rechunk=True)
    keys = taken(groups.keys, np.repeat(list(done), [part.height for part in done.values()]))
    leading = (series for series in keys.get_columns() if series.name not in schema)
    return side_by_side([*leading, *rows.get_columns()])


def scattered(
    groups: Groups,
    held: Held,
    split: Split,
    outputs: Schema,
    parts: Sequence[Any],
    names: list[str],
) -> Iterator[pl.DataFrame]:
    """The columns `names` of a frame, among them the keys and the groups' `outputs` for its rows.

    Rows of a group that failed, or of none, have nulls.
    """
    done = {k: filled(p, outputs) for k, p in enumerate(parts) if isinstance(p, pl.DataFrame)}
    none = pl.DataFrame(height=1)
    values = pl.concat([*done.values(), filled(none, outputs)], rechunk=True)
    place = np.full(split.part.size, values.height - 1)
    if done:
        place[np.concatenate([split.rows(group) for group in done])] = np.arange(values.height - 1)
    keys, start = pl.concat([groups.keys, filled(none, groups.schema)]), 0
    for batch in held.batches([name for name in names if name in held.schema]):
        span = slice(start, start := start + batch.height)
        columns = {series.name: series for series in batch.get_columns()}
        for name in (name for name in names if name not in held.schema):
            source, rows = (values, place) if name in outputs else (keys, split.part)
            position = source.columns.index(name)
            columns[name] = gathered(source.to_series(position), rows[span])
        yield side_by_side((columns[name] for name in names), batch.height)
