"""Stored rows grouped by a key, for methods that work on distinct points."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from polars_nonprob.caching import cached_property
from polars_nonprob.data.keys import RowKeys
from polars_nonprob.data.table import Chunk, Table
from polars_nonprob.kernels.hashing import Interner
from polars_nonprob.kernels.jit import Floats, Hashes, Integers

#: The rows of each segment that take part, by the segment's index. None stands for all rows.
Members = Mapping[tuple[int, int], Integers] | None
#: Gives an array whose last axis runs over a chunk's rows.
Reader = Callable[[Chunk], Any]
_NONE = np.zeros(0, np.int64)


@dataclass(frozen=True, eq=False)
class Directory:
    """Finds the position of a row's key among `keys`."""

    encoder: RowKeys
    keys: Hashes

    @cached_property
    def _sorted(self) -> tuple[Integers, Hashes]:
        order = np.argsort(self.keys)
        return order, self.keys[order]

    def find(self, keys: Hashes) -> Integers:
        """The position of each key, or −1."""
        order, known = self._sorted
        at = np.minimum(known.searchsorted(keys), known.size - 1)
        return np.where(known[at] == keys, order[at], -1)

    def __call__(self, chunk: Chunk) -> Integers:
        return chunk.memo(self, lambda: self.find(chunk[self.encoder]))


@dataclass(frozen=True, eq=False)
class Groups:
    """Some or all rows of a table, in groups of equal key.

    Attributes
    ----------
    group
        The group of each member row, in the table's order.
    firsts
        The first member row of each group.
    """

    directory: Directory
    members: Members
    group: Integers
    firsts: Integers
    segments: Any

    @classmethod
    def of(cls, table: Table, encoder: RowKeys, members: Members = None) -> Groups:
        """Group the rows `members` of `table`."""
        (keys,) = table.gather(partial(_of_members, members, partial(encoded, encoder)))
        group = firsts = np.arange(keys.size)
        # Rows with continuous values all differ, which a sort shows much faster than a hash table.
        if (np.diff(np.sort(keys)) == 0).any():
            codes, firsts = Interner().add(keys)
            group = codes.astype(np.int64)
        return cls(Directory(encoder, keys[firsts]), members, group, firsts, table.segments)

    @property
    def count(self) -> int:
        """The number of groups."""
        return self.firsts.size

    def on(self, table: Table) -> Groups:
        """The same groups in a table that may have been read with further columns."""
        if table.segments is self.segments:
            return self
        found = list(table.map(partial(_lookup, self.directory)))
        members = {index: rows for index, rows, _ in found}
        group = np.concatenate([groups for _, _, groups in found])
        firsts = np.unique(group, return_index=True)[1]
        return Groups(self.directory, members, group, firsts, table.segments)

    def rows(self, table: Table, reader: Reader) -> Any:
        """What `reader` gives for the member rows."""
        return table.gather(partial(_of_members, self.members, reader))[0]

    def first(self, table: Table, reader: Reader) -> Any:
        """What `reader` gives for one row of each group."""
        values = self.rows(table, reader)
        return (
            values if self.count == self.group.size and self._in_order else values[..., self.firsts]
        )

    def at(self, table: Table, reader: Callable[[Chunk, Integers], Any], groups: Integers) -> Any:
        """What `reader` gives for one row of each of some groups, without computing the others."""
        chosen = np.sort(self.firsts[groups])
        sizes = [
            s.size if self.members is None else self.members.get(s.index, _NONE).size
            for s in table.segments
        ]
        starts, members = np.cumsum([0, *sizes]), {}
        for k, part in enumerate(np.split(chosen, chosen.searchsorted(starts[1:-1]))):
            index, rows = table.segments[k].index, part - starts[k]
            members[index] = rows if self.members is None else self.members.get(index, _NONE)[rows]
        (values,) = table.gather(partial(_at, members, reader))
        return values[..., chosen.searchsorted(self.firsts[groups])]

    def sum(self, values: Floats) -> Floats:
        """Sum (k, member rows) values to (k, groups)."""
        if self.count == self.group.size and self._in_order:
            return values
        return np.array([np.bincount(self.group, row, self.count) for row in values])

    @cached_property
    def _in_order(self) -> bool:
        return bool((self.firsts[1:] > self.firsts[:-1]).all())


def encoded(encoder: Any, chunk: Chunk) -> Any:
    """``chunk[encoder]``, as a reader."""
    return chunk[encoder]


def weight_of(chunk: Chunk) -> Floats:
    """The (replicates, rows) weights, as a reader."""
    return chunk.weight


def count_of(chunk: Chunk) -> Floats:
    """The data's own (1, rows) weights, as a reader."""
    return chunk.count


def _of_members(members: Members, reader: Reader, chunk: Chunk) -> tuple[Any]:
    values = reader(chunk)
    return (values if members is None else values[..., members.get(chunk.segment.index, _NONE)],)


def _lookup(directory: Directory, chunk: Chunk) -> tuple[tuple[int, int], Integers, Integers]:
    group = directory(chunk)
    return chunk.segment.index, np.flatnonzero(group >= 0), group[group >= 0]


def _at(
    members: Mapping[Any, Integers], reader: Callable[[Chunk, Integers], Any], chunk: Chunk
) -> tuple[Any]:
    return (reader(chunk, members[chunk.segment.index]),)
