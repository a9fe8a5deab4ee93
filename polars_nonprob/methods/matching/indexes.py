"""Ways to find the nearest points."""

from __future__ import annotations

import threading
from typing import Protocol

import numpy as np

from polars_nonprob.data.threads import ordered
from polars_nonprob.kernels.jit import Floats, Integers
from polars_nonprob.methods.matching.kernels import keep_smallest, nearest_on_line

# Past this many dimensions a tree visits most of its leaves, and brute force is faster.
_TREE_DIMENSIONS = 12
_QUERIES, _POINTS = 256, 2048
# Seconds, measured by ``python -m benchmarks.matching rule``.
_BRUTE_PAIR, _BRUTE_PAIR_DIMENSION = 2e-9, 4.3e-11
_GRAPH_POINT, _GRAPH_QUERY = 6e-5, 1.4e-5
# An allowance: pynndescent loads in two seconds, but compiles for minutes after it is installed.
_START_UP = 30.0
# pynndescent's parallel kernels may not be entered from two threads.
_graph_lock = threading.Lock()


class Index(Protocol):
    """Points that can be searched."""

    name: str

    def query(self, queries: Floats, count: int) -> tuple[Floats, Integers]:
        """The (queries, count) distances and positions of the nearest points, nearest first."""


class Line:
    """Points of one dimension, sorted."""

    name = "sort"

    def __init__(self, points: Floats) -> None:
        self._order, self._line = _sorted(points[:, 0])

    def query(self, queries: Floats, count: int) -> tuple[Floats, Integers]:
        # In order, the queries walk the line once instead of jumping about in memory.
        order, at = _sorted(queries[:, 0])
        distance, found = np.empty((at.size, count)), np.empty((at.size, count), np.int64)
        nearest_on_line(self._line, at, self._line.searchsorted(at), distance, found)
        back = np.empty_like(order)
        back[order] = np.arange(order.size)
        return distance.take(back, axis=0), self._order[found].take(back, axis=0)


def _sorted(values: Floats) -> tuple[Integers, Floats]:
    """The order of finite values, and the values in it.

    A plain sort is several times faster than `np.argsort`. So each value's position takes the
    place of its last bits, and the few that this leaves out of order are put right afterwards.
    """
    bits, mask = np.ascontiguousarray(values).view(np.int64), (1 << values.size.bit_length()) - 1
    # With the other bits of negative numbers flipped, the integers have the floats' order.
    packed = (bits ^ ((bits >> 63) & (2**63 - 1))) & ~mask
    packed |= np.arange(values.size)
    packed.sort()
    order = packed & mask
    line = values[order]
    if (line[1:] < line[:-1]).any():
        finer = np.argsort(line, kind="stable")
        order, line = order[finer], line[finer]
    return order, line


class Tree:
    """SciPy's k-d tree."""

    name = "tree"

    def __init__(self, points: Floats, power: int) -> None:
        from scipy.spatial import cKDTree

        self._tree = cKDTree(points, 32, compact_nodes=False, balanced_tree=False)
        self._power = power

    def query(self, queries: Floats, count: int) -> tuple[Floats, Integers]:
        def block(start: int) -> tuple[Floats, Integers]:
            return self._tree.query(queries[start : start + 8 * _QUERIES], count, p=self._power)

        distance, found = zip(*ordered(block, range(0, len(queries), 8 * _QUERIES)), strict=True)
        return np.concatenate(distance).reshape(-1, count), np.concatenate(found).reshape(-1, count)


class Brute:
    """All distances, a block at a time."""

    name = "brute force"

    def __init__(self, points: Floats, power: int) -> None:
        self.points, self.power = np.ascontiguousarray(points), power
        self._centre = self.points.mean(axis=0)
        self._centred = self.points - self._centre
        self._norms = (self._centred**2).sum(axis=1) * (power == 2)

    def query(self, queries: Floats, count: int) -> tuple[Floats, Integers]:
        blocks = [queries[start : start + _QUERIES] for start in range(0, len(queries), _QUERIES)]
        return self.measured(queries, np.concatenate([self._block(b, count) for b in blocks]))

    def _block(self, queries: Floats, count: int) -> Integers:
        from scipy.spatial.distance import cdist

        best, found = np.full((len(queries), count), np.inf), np.zeros((len(queries), count), int)
        centred = queries - self._centre
        for start in range(0, len(self.points), _POINTS):
            part = slice(start, start + _POINTS)
            # |x − q|² less |q|², which does not change the order.
            points = self._centred[part]
            block = (
                -2 * centred @ points.T if self.power == 2 else cdist(centred, points, "cityblock")
            )
            keep_smallest(block, self._norms[part], start, best, found)
        return found

    def measured(self, queries: Floats, found: Integers) -> tuple[Floats, Integers]:
        """Candidates sorted by their distances, computed to full precision."""
        distance = np.empty(found.shape)
        step = max(1, (1 << 20) // (found.shape[1] * queries.shape[1]))
        for start in range(0, len(queries), step):
            part = slice(start, start + step)
            gaps = self.points[found[part]] - queries[part, None]
            distance[part] = np.linalg.norm(gaps, self.power, axis=2)
        order = np.argsort(distance, axis=1, kind="stable")
        return np.take_along_axis(distance, order, 1), np.take_along_axis(found, order, 1)


def fixed_order(points: Floats) -> Integers:
    """An order of distinct points that does not depend on the one in which they came."""
    return np.argsort(points @ np.cos(np.arange(points.shape[1])), kind="stable")


class Graph:
    """pynndescent's neighbour graph. It runs on one thread, so that a seed fixes its results.

    They also depend on the order of the points, and of the queries in a call.
    """

    name = "approximate"

    def __init__(self, points: Floats, power: int, seed: int) -> None:
        from pynndescent import NNDescent

        self.exact = Brute(points, power)
        self._order = fixed_order(points)
        self._centre, self._scale = points.mean(axis=0), points.std(axis=0).max() or 1.0
        metric = "euclidean" if power == 2 else "manhattan"
        with _graph_lock:
            self._graph = NNDescent(
                self._single(points[self._order]), metric, random_state=seed % 2**32, n_jobs=1
            )
            self._graph.prepare()

    def _single(self, points: Floats) -> Floats:
        return np.ascontiguousarray((points - self._centre) / self._scale, np.float32)

    def query(self, queries: Floats, count: int) -> tuple[Floats, Integers]:
        if count > 200:
            return self.exact.query(queries, count)
        with _graph_lock:
            found, rough = self._graph.query(self._single(queries), max(count, 10), epsilon=0.15)
        found = self._order[found]
        # Where the graph leads to too few points, the rest are arbitrary, at an infinite distance.
        if (short := ~np.isfinite(rough).all(axis=1)).any():
            found[short] = self.exact.query(queries[short], found.shape[1])[1]
        distance, found = self.exact.measured(queries, found)
        return distance[:, :count], found[:, :count]

    def recall(self, queries: Floats, count: int) -> float:
        """The share of the true `count` nearest that are found, on up to 200 of the queries."""
        some = queries[fixed_order(queries)[:: max(1, len(queries) // 200)]]
        limit = self.exact.query(some, count)[0][:, -1:] * (1 + 1e-9)
        return float((self.query(some, count)[0] <= limit).mean())


def graph_is_faster(points: int, queries: int, dimensions: int) -> bool:
    """Whether the approximate search, with its start-up, should take under half the time.

    The start-up counts even if it has been paid, so that no result depends on earlier fits.
    """
    brute = points * queries * (_BRUTE_PAIR + _BRUTE_PAIR_DIMENSION * dimensions)
    graph = _START_UP + points * _GRAPH_POINT + queries * _GRAPH_QUERY
    return dimensions > _TREE_DIMENSIONS and 2 * graph < brute


def build_index(points: Floats, power: int, approximate: bool, seed: int) -> Index:
    """An index of (points, dimensions) coordinates under the L1 or L2 distance."""
    # A graph needs more points than it gives each neighbours.
    if approximate and len(points) > 64:
        return Graph(points, power, seed)
    if points.shape[1] == 1:
        return Line(points)
    return Tree(points, power) if points.shape[1] <= _TREE_DIMENSIONS else Brute(points, power)
