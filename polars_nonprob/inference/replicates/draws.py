"""Placing a scheme's draws on the stored rows of the sample."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from polars_nonprob.data.keys import RowKeys
from polars_nonprob.data.sampling import Nesting
from polars_nonprob.data.store import Store
from polars_nonprob.data.table import Chunk, Encoder, GivenWeights, Reweighting, Table
from polars_nonprob.inference.influence import sampling_factor
from polars_nonprob.inference.replicates.sample import Division, Scheme, Units
from polars_nonprob.kernels.hashing import hash_rows
from polars_nonprob.kernels.jit import Floats, Hashes, Integers
from polars_nonprob.models.curves import Curve


class SamplingFactor(Encoder[Floats]):
    """1 − π under the full fit, as (rows,)."""

    kept = True

    def __init__(self, weight: Curve | None) -> None:
        super().__init__()
        self.weight = weight

    def encode(self, chunk: Chunk) -> Floats:
        return sampling_factor(self.weight, chunk)[0]


class Cells:
    """The distinct rows of a collapsed sample, in the order of their keys."""

    def __init__(self, table: Table, keys: RowKeys, factor: SamplingFactor) -> None:
        found, counts, factors = table.gather(partial(_described, keys, factor))
        self.keys, firsts, cell = np.unique(found, return_index=True, return_inverse=True)
        totals = np.bincount(cell, counts)
        self.encoder = keys
        self.units = Units(totals, factors[firsts], 0, np.array([totals.sum()]))

    def locate(self, keys: Hashes) -> Integers:
        """The cell of each key, or −1."""
        found = np.minimum(self.keys.searchsorted(keys), self.keys.size - 1)
        return np.where(self.keys[found] == keys, found, -1)

    def division(self, parent: Integers, counts: Floats, used: Floats, stream: int) -> Division:
        """Finer cells sorted by `parent`, which follow `used` units of each cell."""
        before = np.cumsum(counts) - counts
        within = before - before[np.searchsorted(parent, parent)]
        starts = self.units.starts[parent] + used[parent] + within
        return Division(parent, counts, self.units.factor[parent], starts, stream)


def _described(keys: RowKeys, other: Encoder[Any], chunk: Chunk) -> tuple[Hashes, Floats, Any]:
    return chunk[keys], chunk.count[0], chunk[other]


class CellDraws:
    """Draws for cells, shared among a table's rows as far as `finer` tells them apart."""

    def __init__(self, cells: Cells, table: Table, finer: RowKeys) -> None:
        keys, counts, extra = table.gather(partial(_described, cells.encoder, finer))
        self.cells, self.table, self.division = cells, table, None
        self.place = cells.locate(keys)
        both = hash_rows([keys, extra], keys.size)
        _, firsts, child = np.unique(both, return_index=True, return_inverse=True)
        if firsts.size > cells.keys.size:
            order = np.argsort(self.place[firsts], kind="stable")
            parent, self.place = self.place[firsts][order], np.argsort(order)[child]
            totals = np.bincount(self.place, counts)
            self.division = cells.division(parent, totals, np.zeros(cells.keys.size), 0)
        self.share = counts / (self.division or cells.units).counts[self.place]

    def reweighting(self, scheme: Scheme, replicates: Sequence[int]) -> Reweighting:
        """The weights of a batch of replicates."""
        units, division = self.cells.units, self.division
        drawn = [scheme.draw(replicate, units) for replicate in replicates]
        if division is not None:
            pairs = zip(replicates, drawn, strict=True)
            drawn = [scheme.divide(r, units, amounts, division) for r, amounts in pairs]
        finest = division or units
        weights = scheme.weights(np.array(drawn), finest.counts, finest.factor)
        return GivenWeights.on(self.table, weights.take(self.place, axis=1) * self.share)


class RowDraws:
    """Draws made chunk by chunk, for a table that is not collapsed."""

    def __init__(self, table: Table, factor: SamplingFactor) -> None:
        found = list(table.map(_size))
        self.factor, self.sizes = factor, np.array([size for _, size in found])
        self.portions = {index: position for position, (index, _) in enumerate(found)}

    def units(self, chunk: Chunk) -> Units:
        """A chunk as a portion of the sample."""
        portion = self.portions[chunk.segment.index]
        return Units(chunk.count[0], chunk[self.factor], portion, self.sizes)

    def reweighting(self, scheme: Scheme, replicates: Sequence[int]) -> Reweighting:
        """The weights of a batch of replicates."""
        return _Drawing(self, scheme, replicates)


def _size(chunk: Chunk) -> tuple[Any, float]:
    return chunk.segment.index, float(chunk.count.sum())


class _Drawing:
    """Draws each chunk's weights when it is first seen, and keeps them for the batch's passes."""

    def __init__(self, draws: RowDraws, scheme: Scheme, replicates: Sequence[int]) -> None:
        self.draws, self.scheme, self.replicates = draws, scheme, replicates
        self._store = Store()

    def __reduce__(self) -> tuple[Any, ...]:
        return _Drawing, (self.draws, self.scheme, self.replicates)

    def __call__(self, chunk: Chunk) -> Floats:
        index = chunk.segment.index
        if index in self._store:
            return self._store.get(index)
        units = self.draws.units(chunk)
        drawn = np.array([self.scheme.draw(replicate, units) for replicate in self.replicates])
        weights = self.scheme.weights(drawn, units.counts, units.factor)
        self._store.put(index, weights)
        return weights


class ClusterDraws:
    """One draw for each cluster, which moves each of its rows by √(1 − π) times as much."""

    def __init__(self, clusters: Nesting, factor: SamplingFactor) -> None:
        self.clusters, self.factor, each = clusters, factor, np.ones(clusters.count)
        self._units = Units(each, each, 0, np.array([each.sum()]))

    def reweighting(self, scheme: Scheme, replicates: Sequence[int]) -> Reweighting:
        """The weights of a batch of replicates."""
        units = self._units
        drawn = np.array([scheme.draw(replicate, units) for replicate in replicates])
        changes = scheme.weights(drawn, units.counts, units.factor) - 1
        return partial(_moved, self.clusters, self.factor, changes)


def _moved(clusters: Nesting, factor: SamplingFactor, changes: Floats, chunk: Chunk) -> Floats:
    moves = np.sqrt(chunk[factor]) * changes.take(chunk[clusters], axis=1)
    return chunk.count * np.maximum(1 + moves, 0.0)
