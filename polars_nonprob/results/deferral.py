"""A LazyFrame that computes its rows when collected, and stops doing so when interrupted."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import polars as pl
from polars.io.plugins import register_io_source

from polars_nonprob.data.threads import in_background


def deferred(
    schema: Mapping[str, Any], batches: Callable[[], Iterable[pl.DataFrame]]
) -> pl.LazyFrame:
    """The frame of `batches`. Filters and slices apply to its rows, and never reach their making.

    The work runs on a thread of its own, because Polars' threads have too little stack for
    OpenBLAS. Meanwhile Polars gets empty batches, which let it act on Ctrl-C. It then drops the
    generator, and that cancels the work.
    """
    empty = pl.DataFrame(schema=schema)

    def source(
        wanted: list[str] | None, predicate: pl.Expr | None, rows: int | None, _: int | None
    ) -> Iterator[pl.DataFrame]:
        for made in in_background(batches):
            batch = empty if made is None else made
            if rows is not None:
                batch, rows = batch.head(rows), max(0, rows - batch.height)
            batch = batch if predicate is None else batch.filter(predicate)
            yield batch if wanted is None else batch[:, [batch.get_column_index(n) for n in wanted]]
            if rows == 0 and made is not None:
                return

    return register_io_source(source, schema=dict(schema))
