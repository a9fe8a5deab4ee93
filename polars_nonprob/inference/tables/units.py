"""The sums by cell that need whole units: clusters' totals, and the small-sample tallies."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from polars_nonprob.data.sampling import Nesting
from polars_nonprob.data.table import Chunk, Table
from polars_nonprob.inference.small_sample import _LEAST_KEPT
from polars_nonprob.inference.tables.sheet import Rows, Sheet
from polars_nonprob.inference.tables.sums import Vector, through_blocks
from polars_nonprob.kernels.cells import add_clusters, add_tallies
from polars_nonprob.kernels.jit import Floats, Integers, Mask

# Scores of more numbers than this stay sparse.
_MOST_DENSE = 1 << 24


class Effects(NamedTuple):
    """A row's direct effect is w (y − centre) / size: (columns, answers) and (columns, items)."""

    centre: Floats
    size: Floats


class Tallying(NamedTuple):
    """The further arguments of `add_tallies`."""

    wanted: Mask
    slopes: Floats
    centring: Floats


class ClusterSums(NamedTuple):
    """The outputs of `add_clusters`, and Σ ψ ψᵀ of the clusters' scores."""

    products: Floats
    cross: Floats
    powers: Floats
    meat: Floats


class Units(NamedTuple):
    """Rows of the base, unit by unit, with the units' sparse (units, parameters) scores."""

    starts: Integers
    rows: Rows
    weights: Floats
    scores: Any

    def arguments(self, sheet: Sheet, effects: Effects, *further: Any) -> tuple[Any, ...]:
        """What both kernels start with, and then their own."""
        columns, codes, values = self.rows
        scores = self.scores.indptr.astype(np.int64), self.scores.indices.astype(np.int64)
        rows = columns, codes, sheet.first, sheet.number, values, self.weights
        direct = map(np.ascontiguousarray, effects)
        return self.starts, *rows, *direct, *scores, self.scores.data, *further

    def tallies(
        self, sheet: Sheet, effects: Effects, tallying: Tallying, alike: Floats, kept: Floats
    ) -> Floats:
        """The (columns, answers, 6) sums of `add_tallies`."""
        out, further = np.zeros((*effects.centre.shape, 6)), map(np.ascontiguousarray, tallying)
        add_tallies(*self.arguments(sheet, effects, alike, kept, *further, _LEAST_KEPT, out))
        return out

    def totals(self, sheet: Sheet, effects: Effects, stratum: Integers, strata: int) -> ClusterSums:
        """The sums of clusters. `products` has a row for each column, and then for each pair."""
        (columns, answers), (left, right) = effects.centre.shape, sheet.pairs
        place = np.diag(np.arange(columns))
        place[left, right] = place[right, left] = columns + np.arange(left.size)
        out = (
            np.zeros((columns + left.size, answers)),
            np.zeros((columns, answers, self.scores.shape[1])),
            np.zeros((columns, len(sheet.items), strata, 6)),
        )
        add_clusters(*self.arguments(sheet, effects, stratum, place, *out))
        if np.prod(self.scores.shape) > _MOST_DENSE:
            return ClusterSums(*out, (self.scores.T @ self.scores).toarray())
        dense = self.scores.toarray()
        return ClusterSums(*out, dense.T @ dense)


def _terms(vector: Vector, chunk: Chunk, count: Floats | float) -> tuple[Floats, Any]:
    """The (3, rows) weights of `add_clusters`, and the sparse √(1 − π) ψ, for `count` units."""
    root, w = np.sqrt(vector.factor.at(chunk).value), count * vector.term.at(chunk).value
    entries = list(through_blocks(vector.stack, chunk, vector.scores(chunk), count * root))
    at, x = np.empty((chunk.size, len(entries)), np.int64), np.empty((chunk.size, len(entries)))
    for k, entry in enumerate(entries):
        at[:, k], x[:, k] = entry
    starts = np.arange(chunk.size + 1) * len(entries)
    scores = sparse.csr_array((x.ravel(), at.ravel(), starts), (chunk.size, vector.stack.width))
    return np.vstack([root * w, w, vector.units(chunk)]), scores


def row_tallies(
    vector: Vector,
    effects: Effects,
    tallying: Tallying,
    kept: Callable[[Chunk], Floats],
    chunk: Chunk,
) -> Floats:
    """`Units.tallies` of a chunk, each of whose rows stands for units of its own."""
    rows, (weights, scores) = vector.sheet.chosen(chunk), _terms(vector, chunk, 1.0)
    read, weights = vector.sheet.read(chunk, rows), weights.take(rows, axis=1)
    units = Units(np.arange(rows.size + 1), read, weights, scores[rows])
    return units.tallies(vector.sheet, effects, tallying, chunk.count[0][rows], kept(chunk)[rows])


class Clustered:
    """The sample's clusters, for as many at a time as fit in about `room` bytes."""

    def __init__(self, vector: Vector, table: Table, clusters: Nesting, room: float) -> None:
        self.vector, self.table, self.clusters = vector, table, clusters
        sheet = vector.sheet
        row = 8 * (len(sheet.items) + len(sheet.banners)) + 16 * len(sheet.numbers) + 256
        steps = int(min(np.ceil(table.rows * row / room), clusters.count))
        ends = np.linspace(0, clusters.count, steps + 1).round().astype(int)
        self._spans = list(map(slice, ends[:-1].tolist(), ends[1:].tolist()))
        self._whole = self._gathered(self._spans[0]) if steps == 1 else None

    def __iter__(self) -> Iterator[tuple[slice, Units]]:
        for span in self._spans:
            yield span, self._whole or self._gathered(span)

    def _gathered(self, span: slice) -> Units:
        count = span.stop - span.start
        found = list(self.table.map(partial(_in_chunk, self.vector, self.clusters, span)))
        parts, totals = [own[:-1] for own in found], sparse.hstack([own[-1][0] for own in found])
        scores = sparse.csr_array(totals @ sparse.vstack([own[-1][1] for own in found]))
        cluster, *arrays = (np.concatenate(own, axis=-1) for own in zip(*parts, strict=True))
        order = np.argsort(cluster, kind="stable")
        columns, codes, values, weights = (array.take(order, axis=1) for array in arrays)
        starts = np.searchsorted(cluster[order], np.arange(count + 1))
        return Units(starts, Rows(columns, codes, values), weights, scores)


def _in_chunk(vector: Vector, clusters: Nesting, span: slice, chunk: Chunk) -> tuple[Any, ...]:
    """The base's rows in some clusters, and the scores of all their rows."""
    cluster = chunk[clusters].astype(np.int64) - span.start
    inside = (cluster >= 0) & (cluster < span.stop - span.start)
    rows, (weights, scores) = vector.sheet.chosen(chunk), _terms(vector, chunk, chunk.count)
    rows, everyone = rows[inside[rows]], np.flatnonzero(inside)
    ones = np.ones(everyone.size), cluster[everyone], np.arange(everyone.size + 1)
    adding = sparse.csc_array(ones, (span.stop - span.start, everyone.size))
    read = vector.sheet.read(chunk, rows)
    return cluster[rows], *read, weights.take(rows, axis=1), (adding, scores[everyone])
