"""Tables whose rows stay on the workers of a Dask cluster.

A partition is read by one task and kept as that task's result. Each pass is one further task for
each partition, so Dask places the work and redoes what a lost worker held.
"""

from __future__ import annotations

import math
import os
import threading
import uuid
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any, TypeVar

import numpy as np
import polars as pl

from polars_nonprob.data.answers import Outline
from polars_nonprob.data.changes import changed
from polars_nonprob.data.origin import Origin, read_batches
from polars_nonprob.data.plan import seeks
from polars_nonprob.data.profile import Profile
from polars_nonprob.data.query import Query
from polars_nonprob.data.scan import Scanned, scan
from polars_nonprob.data.sources import Reading, Source
from polars_nonprob.data.store import fits_in_memory
from polars_nonprob.data.table import Chunk, Reweighting, Segment, Table, add
from polars_nonprob.data.threads import check_cancelled, progress_bar, serially
from polars_nonprob.data.variables import Frame, Partitions, Side, column, unreadable
from polars_nonprob.errors import InputError, OptionError, ResourceError, require
from polars_nonprob.options.config import Settings, settings, using

_Value = TypeVar("_Value")
_PARTITION_ROWS = 4_000_000
# What a stored row takes, roughly.
_ROW_BYTES = 64
# Cells that are this much fewer than their rows are sums themselves, and go to the client.
_SHRINKAGE, _MOST_FETCHED = 20, 1 << 18


def on_worker(chosen: Settings, work: Callable[..., _Value], *arguments: Any) -> _Value:
    """Run `work` as a task: on its one thread, under the client's settings."""
    with using(chosen), serially():
        return work(*arguments)


def _require_running(client: Any) -> None:
    if client.status in ("closing", "closed"):
        raise ResourceError(
            "The client in engine= is closed, and the rows were on its workers. Collect the "
            "results while it is open, or use fit.update(engine=...)."
        )


@contextmanager
def _cancellations() -> Iterator[None]:
    try:
        yield
    except CancelledError as error:
        raise ResourceError(
            "The cluster cancelled the fit's tasks, as it does when it is closed or restarted, or "
            "loses its scheduler. Start again with fit.update(engine=...)."
        ) from error


def run_tasks(client: Any, work: Callable[..., _Value], *arguments: Sequence[Any]) -> list[Any]:
    """Submit one task for each set of arguments, and return their futures."""
    _require_running(client)
    task = partial(on_worker, settings(), work)
    name = getattr(getattr(work, "func", work), "__name__", "task").strip("_")
    # Dask takes a large group of tasks on few inputs for root tasks, and places those without
    # regard to where their rows are. So each call has a group of its own.
    group = f"nonprob-{name}-{uuid.uuid4().hex}"
    with _cancellations():
        keys = [(group, k) for k in range(len(arguments[0]))]
        return client.map(task, *arguments, pure=False, key=keys)


def results(futures: list[Any], progress: bool | None, label: str) -> Iterator[Any]:
    """The results of futures in order. What is still running is cancelled if the caller stops."""
    distributed = require("distributed", "dask")
    try:
        with _cancellations(), progress_bar(progress, label, "partition", len(futures)) as advance:
            for future in futures:
                finished = threading.Event()
                future.add_done_callback(lambda _, event=finished: event.set())
                while not finished.wait(0.1):
                    check_cancelled()
                advance(1)
                yield future.result()
    except distributed.KilledWorker as error:
        raise ResourceError(
            "Workers died repeatedly on one partition, most likely for lack of memory. Lower "
            "pn.Config(memory_budget=...), which applies to each worker, or give more partitions."
        ) from error
    finally:
        for future in futures:
            future.release()


def _digest(profile: Profile) -> list[float]:
    """Numbers that differ if a partition is read again and has other rows."""
    # Rounding is large beside a mean or an end of the range that is near 0, but not beside these.
    numbers = [
        value
        for m in profile.numbers.values()
        if m.weight
        for value in (m.sd, m.high - m.low, abs(m.mean) + m.sd)
    ]
    levels = [math.fsum(w**2 for w in weights.values()) for weights in profile.levels.values()]
    return [profile.rows, profile.weight, *numbers, *levels]


def _describe(scanned: Scanned) -> tuple[Profile, bool, list[Outline]]:
    return scanned.profile, scanned.collapsed, [Outline(s.index, s.size) for s in scanned.segments]


def _segments(scanned: Scanned, digest: list[float]) -> list[Segment]:
    """The rows of a partition, which must be those that were first read."""
    found = _digest(scanned.profile)
    if len(found) != len(digest) or not np.allclose(found, digest, rtol=1e-9, atol=0):
        side = scanned.segments[0].side if scanned.segments else "sample"
        raise changed(side, ", as a partition showed that was read again for a lost worker")
    return scanned.segments


def _pass(
    work: Callable[[Chunk], Any],
    reweighting: Reweighting | None,
    summed: bool,
    scanned: Scanned,
    digest: list[float],
) -> list[Any]:
    segments = _segments(scanned, digest)
    found = Table(segments[0].side, segments, 0, False, False, reweighting).map(work)
    if not summed:
        return list(found)
    total = reduce(add, found)
    # A result that has only been collecting rows thins them before it travels.
    return [total.compact() if hasattr(total, "compact") else total]


@dataclass(frozen=True)
class RemoteTable(Table):
    """A table whose `partitions` are futures."""

    client: Any = None
    partitions: Sequence[Any] = ()
    digests: Sequence[list[float]] = ()

    @property
    def local(self) -> bool:
        return False

    def _run(self, work: Callable[[Chunk], _Value], summed: bool) -> Iterator[_Value]:
        task = partial(_pass, work, self.reweighting, summed)
        futures = run_tasks(self.client, task, self.partitions, self.digests)
        for found in results(futures, self.progress, f"Pass over the {self.side}"):
            yield from found

    def map(self, work: Callable[[Chunk], _Value]) -> Iterator[_Value]:
        return self._run(work, summed=False)

    def sum(self, work: Callable[[Chunk], _Value]) -> _Value:
        return reduce(add, self._run(work, summed=True))


class ClusterSource(Source):
    """A sample or a population that workers read.

    Attributes
    ----------
    partitions
        The query of each, or None if the whole query runs here and the workers get its rows.
    """

    def __init__(self, origin: Origin, query: Query, progress: bool | None, client: Any) -> None:
        super().__init__(origin, query, progress)
        self.client, self.partitions = client, split(origin, query.side, client)

    def _shipped(self, query: Query) -> tuple[Query, list[Unread]]:
        """Partitions of the columns that `query` uses, and the query for them."""
        used = list(filter(None, [*query.variables.values(), query.weight]))
        if any(variable.part_of or not variable.roots for variable in used):
            # A selector may pick its columns by their position among the others.
            roots = dict.fromkeys(query.schema)
        else:
            roots = dict.fromkeys(root for variable in used for root in variable.roots)
        # This stands for the other columns, which matter only to whether a row is blank.
        rest = pl.when(~query.blank(everywhere=True)).then(True).alias(uuid.uuid4().hex)
        selected = self.origin.frame.lazy().select(*map(column, roots), rest)
        rows = pl.concat([selected.clear().collect(), *read_batches(selected, query.side)])
        return replace(query, schema=rows.schema), _ranges(rows, rows.height, self.client)

    def _read(self, query: Query) -> Reading:
        for variable in filter(None, [*query.variables.values(), query.weight]):
            if not variable.plain and not variable.expr.meta.is_row_separable(schema=query.schema):
                raise OptionError(
                    f"With engine=, {variable.name!r} may not depend on other rows, because each "
                    "partition would compute it apart. Add it to the frame as a column."
                )
        sent, parts = self._shipped(query) if self.partitions is None else (query, self.partitions)
        read, label = partial(_scan, sent), f"Reading the {query.side}"
        futures = run_tasks(self.client, read, parts, range(len(parts)))
        found = list(results(run_tasks(self.client, _describe, futures), self.progress, label))
        profile = reduce(add, (profile for profile, _, _ in found))
        outlines = [outline for _, _, own in found for outline in own]
        rows = sum(outline.size for outline in outlines)
        if all(collapsed for _, collapsed, _ in found) and rows <= min(
            profile.rows / _SHRINKAGE, _MOST_FETCHED
        ):
            segments = [s for scanned in results(futures, False, label) for s in scanned.segments]
            return Reading(query, Table(query.side, segments, rows, True, self.progress), profile)
        held = [
            (future, _digest(own[0])) for future, own in zip(futures, found, strict=True) if own[2]
        ]
        remote = self.client, [future for future, _ in held], [digest for _, digest in held]
        table = RemoteTable(query.side, outlines, rows, False, self.progress, None, *remote)
        return Reading(query, table, profile)


def _scan(query: Query, frame: Unread, part: int) -> Scanned:
    return scan(frame.query, query, False, part)


@dataclass(frozen=True)
class Unread:
    """A partition's query, wrapped so that Dask does not look into it."""

    query: pl.LazyFrame


def _height(side: Side, sizes: Mapping[str, int], frame: Unread) -> int:
    """Count the rows, on a worker that must have the files that the client has."""
    for path, size in sizes.items():
        if not os.path.isfile(path) or os.path.getsize(path) != size:
            raise InputError(
                f"A worker does not find the {side}'s file {path!r} as the client does. Scan it by "
                "an absolute path that all workers can reach."
            )
    try:
        return int(frame.query.select(pl.len()).collect().item())
    except (pl.exceptions.PolarsError, OSError) as error:
        raise unreadable(error, side) from error


def split(origin: Origin, side: Side, client: Any) -> list[Unread] | None:
    """Cut a frame into partitions, if that cannot change its rows."""
    _require_running(client)
    given = origin.given
    if isinstance(given, Partitions):
        return [Unread(frame.lazy()) for frame in given.frames]
    if isinstance(given, pl.DataFrame):
        return _ranges(given, given.height, client)
    if not origin.plan.sliceable:
        return None
    if not origin.plan.external:
        # Each slice of the query would take all of its rows in memory along.
        return None
    assert origin.watch is not None
    sizes = {path: stamp[0] for path, stamp in origin.watch.stamps.items()}
    (rows,) = results(run_tasks(client, partial(_height, side, sizes), [Unread(given)]), False, "")
    return _ranges(given, rows, client, seeks(given))


def _ranges(frame: Frame, rows: int, client: Any, many: bool = True) -> list[Unread]:
    """At least one slice for each worker thread. More pay only if they can skip to their rows."""
    _require_running(client)
    threads = max(1, sum(client.nthreads().values()))
    count = threads * (max(1, math.ceil(rows / (threads * _PARTITION_ROWS))) if many else 1)
    size = max(1, math.ceil(rows / count))
    starts = range(0, max(rows, 1), size)
    # The last is open, so that rows added later are noticed.
    return [Unread(frame.slice(k, None if k == starts[-1] else size).lazy()) for k in starts]


def brought_home(value: Any, fetched: dict[int, Any]) -> Any:
    """How to pickle a part of a fit so that it needs no cluster, or NotImplemented."""
    if isinstance(value, ClusterSource):
        return Source, (value.origin, value.query, value.progress)
    if not isinstance(value, RemoteTable):
        return NotImplemented
    if id(value.partitions) not in fetched:
        if not fits_in_memory(_ROW_BYTES * value.rows):
            raise ResourceError("its rows exceed the memory budget")
        futures = run_tasks(value.client, _segments, value.partitions, value.digests)
        fetched[id(value.partitions)] = [s for own in results(futures, False, "") for s in own]
    segments = fetched[id(value.partitions)]
    return Table, (value.side, segments, value.rows, False, value.progress, value.reweighting)
