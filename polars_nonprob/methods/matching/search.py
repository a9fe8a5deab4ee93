"""From an index to each query's donors: the nearest k units of weight, and all their ties."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from polars_nonprob.caching import cached_property
from polars_nonprob.data.store import require_memory
from polars_nonprob.kernels.jit import Floats, Hashes, Integers, Mask
from polars_nonprob.methods.matching.indexes import Graph, Index, build_index, fixed_order
from polars_nonprob.methods.matching.kernels import share_among


class Points(NamedTuple):
    """(points, dimensions) coordinates, and a key that donors must share with their query."""

    at: Floats
    stratum: Hashes | None

    def take(self, chosen: Integers) -> Points:
        """Some of the points."""
        return Points(self.at[chosen], None if self.stratum is None else self.stratum[chosen])


@dataclass(frozen=True)
class Metric:
    """The L1 or L2 distance, and the difference in it that is only rounding."""

    power: int
    rounding: float


@dataclass(frozen=True)
class Candidates:
    """Each query's nearest points in order: query q has the entries ``starts[q]:starts[q + 1]``."""

    starts: Integers
    point: Integers
    distance: Floats
    weight: Floats
    points: int
    rounding: float

    @cached_property
    def query(self) -> Integers:
        """The query of each entry."""
        return np.repeat(np.arange(self.starts.size - 1), np.diff(self.starts))

    def shares(self, k: float, by_distance: bool = False) -> tuple[Floats, Mask, Mask]:
        """Each entry's share and whether it is tied at the limit, and which queries are settled."""
        share, tied = np.empty(self.point.size), np.empty(self.point.size, bool)
        complete = np.empty(self.starts.size - 1, bool)
        arrays = self.starts, self.distance, self.weight
        share_among(*arrays, float(k), self.rounding, by_distance, share, tied, complete)
        return share, tied, complete

    def matrix(self, values: Floats) -> sparse.csr_array:
        """The (queries, points) matrix with one value for each entry."""
        return sparse.csr_array(
            (values, self.point, self.starts), (self.starts.size - 1, self.points)
        )


class Searcher:
    """Donor points, with one index for each stratum."""

    def __init__(
        self, donors: Points, metric: Metric, approximate: bool = False, seed: int = 0
    ) -> None:
        self.donors, self.metric = donors, metric
        self._parts: dict[int, tuple[Integers | None, Index]] = {}
        for key, chosen in _strata(donors).items():
            points = donors.at if chosen is None else donors.at[chosen]
            self._parts[key] = chosen, build_index(points, metric.power, approximate, seed)

    @property
    def name(self) -> str:
        """How the points are searched."""
        return min(index.name for _, index in self._parts.values())

    def recall(self, queries: Points, k: int) -> float:
        """The share of true neighbours that the search finds, on a sample of the queries."""
        found, counts = [1.0], [0]
        for key, rows in _strata(queries).items():
            index = self._parts[key][1] if key in self._parts else None
            if isinstance(index, Graph):
                at = queries.at if rows is None else queries.at[rows]
                found.append(index.recall(at, min(k, len(index.exact.points))))
                counts.append(len(at))
        return 1 - float(np.dot(1 - np.array(found), counts)) / len(queries.at)

    def search(
        self, queries: Points, weight: Floats, k: float, own: tuple[Integers, Floats] | None = None
    ) -> Candidates:
        """The points that share in each query's nearest `k` units of `weight`.

        `own` gives for each query a point, and the weight that this point has for it instead.
        A query whose stratum has less weight gets all of it, which may be nothing.
        """
        none = np.zeros(0, np.int64)
        found: list[tuple[Integers, Integers, Floats, Floats]] = [
            (none, none, 1.0 * none, 1.0 * none)
        ]
        for key, rows in _strata(queries).items():
            if key not in self._parts:
                continue
            chosen, index = self._parts[key]
            size = len(self.donors.at) if chosen is None else chosen.size
            pending = np.arange(len(queries.at)) if rows is None else rows
            if isinstance(index, Graph):
                pending = pending[fixed_order(queries.at[pending])]
            count = int(k) + 1 + (own is not None)
            while pending.size:
                count, later = min(count, size), []
                for part in np.array_split(pending, 1 + pending.size * count // (1 << 21)):
                    distance, point = index.query(queries.at[part], count)
                    point = point if chosen is None else chosen[point]
                    units = weight[point]
                    if own is not None:
                        units = np.where(point == own[0][part, None], own[1][part, None], units)
                    block = self._block(point, distance, units)
                    share, _, complete = block.shares(k)
                    complete |= count == size
                    kept = (share > 0) & complete[block.query]
                    entries = part[block.query], block.point, block.distance, block.weight
                    found.append(tuple(array[kept] for array in entries))  # type: ignore[arg-type]
                    later.append(part[~complete])
                    entries_so_far = sum(entry[0].size for entry in found)
                    require_memory(64 * entries_so_far, "Matching with so many ties", "lower k")
                pending, count = np.concatenate(later), 4 * count
        query, point, distance, units = (
            np.concatenate(parts) for parts in zip(*found, strict=True)
        )
        order = np.argsort(query, kind="stable")
        starts = np.searchsorted(query[order], np.arange(len(queries.at) + 1))
        arrays = starts, point[order], distance[order], units[order]
        return Candidates(*arrays, len(self.donors.at), self.metric.rounding)

    def _block(self, point: Integers, distance: Floats, units: Floats) -> Candidates:
        starts = np.arange(len(point) + 1) * point.shape[1]
        arrays = starts, point.ravel(), distance.ravel(), units.ravel()
        return Candidates(*arrays, len(self.donors.at), self.metric.rounding)


def _strata(points: Points) -> dict[int, Integers | None]:
    if points.stratum is None:
        return {0: None}
    order = np.argsort(points.stratum, kind="stable")
    keys, starts = np.unique(points.stratum[order], return_index=True)
    return dict(zip(keys.tolist(), np.split(order, starts[1:]), strict=False))
