"""Between Polars' queries and Python's iterators, without working on Polars' threads.

Those threads have too little stack for OpenBLAS, so they only ever wait for ours.
"""

from __future__ import annotations

import queue
import threading
import weakref
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import polars as pl
from polars.io.plugins import register_io_source

from polars_nonprob.data.threads import Waiting, abandoned, check_cancelled, in_background
from polars_nonprob.data.variables import side_by_side
from polars_nonprob.errors import Audience

#: Makes batches that have at least the given columns.
Batches = Callable[[list[str]], Iterable[pl.DataFrame]]


def project(frame: pl.DataFrame, names: Sequence[str]) -> pl.DataFrame:
    """The columns with exactly these names. The height stays, also if there are none."""
    columns = dict(zip(frame.columns, frame.get_columns(), strict=True))
    return side_by_side((columns[name] for name in names), frame.height)


@dataclass(frozen=True)
class Deferred:
    """An IO source. Filters and slices apply to its rows, and never reach their making.

    While it waits, Polars gets empty batches, which let it act on Ctrl-C. It then drops the
    generator, and that cancels the work.

    Attributes
    ----------
    upstream
        The queries that the rows are computed from.
    audience
        Who gathers the warnings. Polars' threads do not know who collects.
    """

    schema: Mapping[str, Any]
    batches: Batches
    upstream: Sequence[pl.LazyFrame]
    audience: Audience = field(default_factory=Audience, compare=False)

    def __call__(
        self, wanted: list[str] | None, predicate: pl.Expr | None, rows: int | None, _: int | None
    ) -> Iterator[pl.DataFrame]:
        wanted = list(self.schema) if wanted is None else wanted
        tested = [] if predicate is None else predicate.meta.root_names()
        needed = list(dict.fromkeys([*wanted, *tested]))
        empty = pl.DataFrame(schema={name: self.schema[name] for name in wanted})
        for made in in_background(lambda: self.batches(needed), self.audience):
            if made is None:
                yield empty
                continue
            batch = project(made, needed)
            if rows is not None:
                batch, rows = batch.head(rows), max(0, rows - batch.height)
            yield project(batch if predicate is None else batch.filter(predicate), wanted)
            if rows == 0:
                return
        yield empty


def deferred(
    schema: Mapping[str, Any], batches: Batches, upstream: Sequence[pl.LazyFrame] = ()
) -> pl.LazyFrame:
    """A LazyFrame whose rows are made when it is collected."""
    return register_io_source(Deferred(schema, batches, upstream), schema=dict(schema))


def batches_of(frame: pl.LazyFrame, rows: int) -> Iterator[pl.DataFrame]:
    """Run a query, and yield it `rows` rows at a time. Dropping the iterator stops the query.

    Unlike `collect_batches`, this holds the query back while the caller is busy.
    """
    waiting, handed = Waiting(), queue.Queue[pl.DataFrame | BaseException | None](2)
    arguments = frame, rows, handed, weakref.ref(waiting)
    threading.Thread(target=_hand_over, args=arguments, name="nonprob-read").start()
    while True:
        check_cancelled()
        try:
            item = handed.get(timeout=0.1)
        except queue.Empty:
            continue
        if item is None:
            return
        if isinstance(item, BaseException):
            del waiting
            raise item
        yield item


def _hand_over(
    frame: pl.LazyFrame, rows: int, handed: queue.Queue[Any], waiting: weakref.ref[Waiting]
) -> None:
    def give(item: Any) -> bool:
        """Whether to stop."""
        while not abandoned(waiting):
            with suppress(queue.Full):
                handed.put(item, timeout=0.1)
                return False
        return True

    try:
        frame.sink_batches(give, chunk_size=rows, engine="streaming")
    except BaseException as error:
        give(error)
    else:
        give(None)
