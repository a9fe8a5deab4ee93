"""Breaking ties between donors at random."""

from __future__ import annotations

from functools import partial

import numpy as np
from scipy import sparse

from polars_nonprob.caching import cached_property
from polars_nonprob.data.groups import Groups, encoded, weight_of
from polars_nonprob.kernels.hashing import hash_rows
from polars_nonprob.kernels.jit import Floats, Hashes, Integers
from polars_nonprob.methods.matching.matches import Matches, groups_of
from polars_nonprob.methods.matching.search import Candidates
from polars_nonprob.solve.solver import Solver


class RandomMatches:
    """Matches in which each reference row draws its own donors among those tied.

    Attributes
    ----------
    queries, donors
        The rows of the two sources, told apart by all that the fit read of them.
    entries
        For each replicate: the query, donor, share and distance of each match.
    """

    def __init__(self, solver: Solver, matches: Matches) -> None:
        neighbours, data, base = matches.neighbours, solver.data, solver.data.base.tables
        self.queries = groups_of(solver, "reference", data.keys["reference"])
        self.donors = Groups.of(base.sample, data.keys["sample"], neighbours.donors.members)
        own = self.donors.on(solver.tables.sample)
        self.weight = own.sum(own.rows(solver.tables.sample, weight_of))
        asks, gives = (
            points.directory.find(rows.first(table, partial(encoded, points.directory.encoder)))
            for points, rows, table in (
                (neighbours.queries, self.queries, base.reference),
                (neighbours.donors, self.donors, base.sample),
            )
        )
        order = np.lexsort((self.donors.directory.keys, gives))
        keys, seed = self.queries.directory.keys, solver.control.seed
        self.entries = [
            None
            if found is None
            else _draw(
                matches,
                found,
                asks,
                (order, gives[order], weight[order]),
                _uniform(keys, seed, weight),
            )
            for found, weight in zip(neighbours.found, self.weight, strict=True)
        ]

    @cached_property
    def shares(self) -> list[sparse.csr_array | None]:
        """For each replicate, the (queries, donors) matrix."""
        shape = (self.queries.count, self.donors.count)
        return [e and sparse.csr_array((e[2], (e[0], e[1])), shape) for e in self.entries]


def _uniform(keys: Hashes, seed: int, weight: Floats) -> Floats:
    """A number in 0 to 1 for each key. Other weights, as in a replicate, give other numbers."""
    salt = int(np.sort(weight)[:: max(1, weight.size // 64)].cumsum().sum() * 1e6) % 2**63
    columns = [
        keys,
        np.full(keys.size, seed % 2**64, np.uint64),
        np.full(keys.size, salt, np.uint64),
    ]
    return (hash_rows(columns, keys.size) >> np.uint64(11)) / 2.0**53


def spans(starts: Integers, counts: Integers) -> tuple[Integers, Integers]:
    """For runs of `counts` from `starts`: the run of each element, and the element."""
    run = np.repeat(np.arange(counts.size), counts)
    return run, starts[run] + np.arange(run.size) - (np.cumsum(counts) - counts)[run]


def _draw(
    matches: Matches,
    found: Candidates,
    asks: Integers,
    donors: tuple[Integers, Integers, Floats],
    uniform: Floats,
) -> tuple[Integers, Integers, Floats, Floats]:
    """Keep the closer donors, and pick among the ties at equal steps from a random start."""
    order, point, weight = donors
    share, tied, _ = found.shares(matches.k, matches.neighbours.rule.by_distance)
    first = np.searchsorted(point, np.arange(found.points + 1))
    count = found.starts.size - 1

    closer = np.flatnonzero(~tied & (share > 0))
    bounds = np.searchsorted(found.query[closer], np.arange(count + 1))
    query, entry = spans(bounds[asks], np.diff(bounds)[asks])
    entry = closer[entry]
    run, donor = spans(first[found.point[entry]], np.diff(first)[found.point[entry]])
    entry = entry[run]
    sure = (
        query[run],
        order[donor],
        share[entry] * weight[donor] / found.weight[entry],
        found.distance[entry],
    )

    units = found.weight * tied
    line, total = np.cumsum(units), np.bincount(found.query, units, count)
    need = matches.k - np.bincount(
        found.query, found.weight * ~tied * (found.shares(matches.k)[0] > 0), count
    )
    picks = np.where(total > 0, np.ceil(need - 1e-9), 0).astype(np.int64)[asks]
    query, step = spans(np.zeros(asks.size, np.int64), picks)
    own = asks[query]
    along = np.clip((step + uniform[query]) / picks[query], 1e-9, 1 - 1e-9) * total[own]
    place = (np.cumsum(total) - total)[own] + along
    entry = np.searchsorted(line, place, side="right")
    below = np.cumsum(weight)
    start = first[found.point[entry]]
    donor = np.searchsorted(
        below, below[start] - weight[start] + place - (line - units)[entry], "right"
    )
    donor = np.clip(donor, start, first[found.point[entry] + 1] - 1)
    portion = np.bincount(found.query, share * tied, count)[own] / picks[query]
    drawn = query, order[donor], portion, found.distance[entry]
    return tuple(np.concatenate(pair) for pair in zip(sure, drawn, strict=True))  # type: ignore[return-value]
