"""Weighted tables, and the passes that run over them.

A pass is a function of one `Chunk`. `Table.sum` adds its results over fixed chunks in a fixed
order, so the caller cannot tell how many threads ran, or where the rows live.
"""

from __future__ import annotations

import uuid
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial, reduce
from typing import Any, Generic, Protocol, TypeVar

import numpy as np
import polars as pl

from polars_nonprob.caching import cached_property
from polars_nonprob.data.store import Store
from polars_nonprob.data.threads import check_cancelled, on_own_thread, ordered, progress_bar
from polars_nonprob.data.variables import Field, Side
from polars_nonprob.kernels.jit import Floats

_Value = TypeVar("_Value")
CHUNK_ROWS = 1 << 15
_ONES = np.ones((1, CHUNK_ROWS))
_ONES.flags.writeable = False


def ones(size: int) -> Floats:
    """A read-only (1, size) array of ones."""
    return _ONES[:, :size] if size <= CHUNK_ROWS else np.ones((1, size))


class Encoder(Generic[_Value]):
    """A rule that turns a chunk's stored columns into arrays, read as ``chunk[encoder]``.

    Encoders are equal if one is a copy of the other, also in another process.
    """

    #: Whether results are worth keeping between passes.
    kept = False

    def __init__(self) -> None:
        self.token: Hashable = uuid.uuid4().int

    def encode(self, chunk: Chunk) -> _Value:
        """Compute the arrays."""
        raise NotImplementedError

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Encoder) and self.token == other.token

    def __hash__(self) -> int:
        return hash(self.token)


@dataclass
class Dictionary:
    """The distinct values of a coded field, in the order of their codes."""

    values: pl.Series
    #: Tables from these codes to an encoder's values, by the encoder's token.
    lookups: dict[Hashable, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Segment:
    """Stored rows or cells: one chunk between passes."""

    index: tuple[int, int]
    size: int
    side: Side
    fields: frozenset[Field]
    dictionaries: Mapping[Field, Dictionary]
    store: Store


class Reweighting(Protocol):
    """Other weights for the rows of a table, for several replicates at once."""

    def __call__(self, chunk: Chunk) -> Floats:
        """The (replicates, rows) weights of a chunk."""


class Chunk:
    """One segment as a pass sees it. What it has read or computed is shared within the pass."""

    def __init__(self, segment: Segment, reweighting: Reweighting | None = None) -> None:
        self.segment, self._reweighting = segment, reweighting
        self.size, self.side = segment.size, segment.side
        self._memo: dict[Hashable, Any] = {}

    def memo(self, key: Hashable, compute: Callable[[], _Value]) -> _Value:
        """Compute something once in this pass."""
        if key not in self._memo:
            self._memo[key] = compute()
        return self._memo[key]

    def column(self, name: Field) -> Any:
        """A stored column: unsigned codes, or floats with NaN for null."""
        return self.memo(name, lambda: self.segment.store.get((self.segment.index, name)))

    @cached_property
    def count(self) -> Floats:
        """The (1, rows) weights of the data: frequencies, or design weights."""
        key = (self.segment.index, "count")
        return self.segment.store.get(key)[None] if key in self.segment.store else ones(self.size)

    @cached_property
    def weight(self) -> Floats:
        """The (replicates, rows) weights that sums use. Outside replicates, `count`."""
        return self.count if self._reweighting is None else self._reweighting(self)

    def __getitem__(self, encoder: Encoder[_Value]) -> _Value:
        if encoder not in self._memo:
            self._memo[encoder] = self._encoded(encoder)
        return self._memo[encoder]

    def _stored_as(self, encoder: Encoder[Any]) -> Hashable:
        return self.segment.index, encoder.token

    def _encoded(self, encoder: Encoder[_Value]) -> _Value:
        store, key = self.segment.store, self._stored_as(encoder)
        if key in store:
            return store.get(key)
        value = encoder.encode(self)
        if encoder.kept:
            store.put(key, value)
        return value


@dataclass(frozen=True)
class Table:
    """The rows or cells of one source.

    Attributes
    ----------
    rows
        How many rows or cells are stored.
    collapsed
        Whether each distinct row is stored once.
    """

    side: Side
    segments: Sequence[Segment]
    rows: int
    collapsed: bool
    progress: bool | None = False
    reweighting: Reweighting | None = None

    def map(self, work: Callable[[Chunk], _Value]) -> Iterator[_Value]:
        """The result of `work` on each chunk, in order."""

        def run(segment: Segment) -> _Value:
            with np.errstate(all="ignore"):
                return on_own_thread(partial(work, Chunk(segment, self.reweighting)))

        if len(self.segments) == 1:
            check_cancelled()
            yield run(self.segments[0])
            return
        shown = self.progress if len(self.segments) > 64 else False
        with progress_bar(shown, f"Pass over the {self.side}", "chunk", len(self.segments)) as step:
            for result in ordered(run, self.segments):
                step(1)
                yield result

    def sum(self, work: Callable[[Chunk], _Value]) -> _Value:
        """The sum of `work` over the chunks. It may return arrays in tuples, lists and dicts."""
        return reduce(add, self.map(work))

    def gather(self, work: Callable[[Chunk], Sequence[Any]], axis: int = -1) -> list[Any]:
        """Join the per-row arrays that `work` returns for each chunk."""
        return [np.concatenate(parts, axis=axis) for parts in zip(*self.map(work), strict=True)]

    @property
    def local(self) -> bool:
        """Whether the rows are in this process."""
        return True

    def reweighted(self, reweighting: Reweighting | None) -> Table:
        """The same rows under other weights."""
        return replace(self, reweighting=reweighting, progress=False)


@dataclass(frozen=True)
class GivenWeights:
    """Weights for a whole table, cut to its chunks."""

    weights: Floats
    spans: Mapping[Any, slice]

    @classmethod
    def on(cls, table: Table, weights: Floats) -> GivenWeights:
        """Place (replicates, rows) weights on `table`."""
        ends = np.cumsum([0] + [segment.size for segment in table.segments])
        spans = {s.index: slice(ends[k], ends[k + 1]) for k, s in enumerate(table.segments)}
        return cls(weights, spans)

    def __call__(self, chunk: Chunk) -> Floats:
        return np.ascontiguousarray(self.weights[:, self.spans[chunk.segment.index]])


@dataclass(frozen=True)
class Tables:
    """The two sources."""

    sample: Table
    reference: Table

    def __getitem__(self, side: Side) -> Table:
        return self.sample if side == "sample" else self.reference


def add(left: Any, right: Any) -> Any:
    """Add two results of a pass."""
    if isinstance(left, dict):
        return {key: add(value, right[key]) for key, value in left.items()}
    if isinstance(left, tuple | list):
        return type(left)(add(*pair) for pair in zip(left, right, strict=True))
    return None if left is None else left + right
