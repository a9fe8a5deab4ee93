"""Who is matched to whom, under one set of weights or a batch of them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from polars_nonprob.data.groups import Groups, count_of, weight_of
from polars_nonprob.data.keys import RowKeys
from polars_nonprob.data.store import require_memory
from polars_nonprob.errors import InputError, warn
from polars_nonprob.kernels.jit import Floats, Integers
from polars_nonprob.methods.matching.indexes import graph_is_faster
from polars_nonprob.methods.matching.screening import most_rows, screen
from polars_nonprob.methods.matching.search import Candidates, Points, Searcher
from polars_nonprob.methods.matching.spaces import Space
from polars_nonprob.solve.solver import Solver

_GOOD_RECALL = 0.95


@dataclass(frozen=True)
class Rule:
    """How donors are chosen.

    Attributes
    ----------
    most
        The largest k that will be asked for.
    on_sample
        Whether the sample's own rows are imputed too, each from the others.
    """

    most: int
    by_distance: bool
    search: str
    on_sample: bool


def groups_of(solver: Solver, side: str, keys: RowKeys) -> Groups:
    """All rows of one source, grouped once for the fit."""
    tables = solver.data.base.tables
    table = tables.sample if side == "sample" else tables.reference
    return solver.once(("groups", side, keys), lambda full: Groups.of(table, keys))


class Neighbours:
    """One search, which serves every response and every k up to the rule's largest.

    Attributes
    ----------
    weight : (replicates, donors)
        The units at each donor point.
    whole
        Whether `donors` has all rows of the sample, not only those that can be matched.
    """

    def __init__(self, solver: Solver, space: Space, rule: Rule, full: Neighbours | None) -> None:
        self.space, self.rule, self.answers = space, rule, solver.data.answers
        solver.data.recognise_rows()
        tables, base = solver.tables, solver.data.base.tables
        size = base.reference.rows * 8 * (3 * space.dimensions + 8 * rule.most)
        require_memory(size, "Matching to this reference", "give the population as cells")
        self.queries = groups_of(solver, "reference", space.queries.keys)
        asked = space.queries.points(self.queries, base.reference)
        self.whole = rule.on_sample or (base.sample.local and base.sample.rows <= most_rows(space))
        if self.whole:
            if rule.on_sample:
                size = base.sample.rows * 8 * (3 * space.dimensions + 10 * rule.most)
                require_memory(size, "Matching within the sample", "leave out model=")
            self.donors = groups_of(solver, "sample", space.donors.keys)
        else:
            self.donors = self._screened(solver, asked, full is None)
        own = self.donors.on(tables.sample)
        self.weight = own.sum(own.rows(tables.sample, weight_of))
        self.asked = asked
        self._others: tuple[Integers, Candidates] | None = None
        fixed = full is not None and full.space is space and self.whole
        self.searchers: list[Searcher | None] = (
            full.searchers if full is not None and fixed else self._indexed(solver)
        )
        self.recall = 1.0
        if full is None:
            self._check(solver)
        self.found = [self._search(r, asked[r % len(asked)], None) for r in range(len(self.weight))]

    def _screened(self, solver: Solver, asked: list[Points], with_variance: bool) -> Groups:
        sample, space, k = solver.data.base.tables.sample, self.space, self.rule.most
        weighted = solver.tables.sample
        table = weighted if weighted.segments is sample.segments else sample
        # Weights that belong to other rows cannot guide the screening, so it keeps a margin.
        k = k if table is weighted or with_variance else 4 * k + 20
        donors = Groups.of(sample, space.donors.keys, screen(table, space, asked, k))
        if not with_variance:
            return donors
        # The variance compares each donor with its own nearest neighbour.
        (used,) = space.donors.points(donors, sample)
        strata = None if used.stratum is None else np.concatenate([asked[0].stratum, used.stratum])
        both = Points(np.vstack([asked[0].at, used.at]), strata)
        return Groups.of(sample, space.donors.keys, screen(table, space, [both], max(k, 2)))

    def _indexed(self, solver: Solver) -> list[Searcher | None]:
        points = self.space.donors.points(self.donors, solver.data.base.tables.sample)
        queries = self.queries.count + self.rule.on_sample * self.donors.count
        approximate = self.rule.search == "approximate" or (
            self.rule.search == "auto"
            and self.whole
            and graph_is_faster(self.donors.count, queries, self.space.dimensions)
        )
        if approximate and not self.whole:
            raise InputError(
                "search='approximate' needs the whole sample in one process's memory. Use "
                "search='exact', or raise pn.Config(memory_budget=...) and leave out engine=."
            )
        metric, seed = self.space.metric, solver.control.seed
        return [
            Searcher(p, metric, approximate, seed) if np.isfinite(p.at).all() else None
            for p in points
        ]

    @property
    def searcher(self) -> Searcher:
        """The index of the full fit."""
        assert self.searchers[0] is not None
        return self.searchers[0]

    def _check(self, solver: Solver) -> None:
        if self.rule.most > solver.data.size["sample"]:
            raise InputError(
                f"k={self.rule.most} is above the number of donors, "
                f"{solver.data.size['sample']:,.6g}. Lower k."
            )
        self.recall = self.searcher.recall(self.asked[0], self.rule.most)
        if self.recall < _GOOD_RECALL and self.rule.search == "auto":
            self.searchers, self.recall = [Searcher(self.searcher.donors, self.space.metric)], 1.0
        elif self.recall < _GOOD_RECALL:
            warn(
                "low_recall",
                f"The approximate search finds only {self.recall:.0%} of the true neighbours, "
                "which adds to the matching bias. Use search='exact'.",
            )

    def _search(
        self, r: int, queries: Points, own: tuple[Integers, Floats] | None
    ) -> Candidates | None:
        searcher = self.searchers[r % len(self.searchers)]
        if searcher is None or not np.isfinite(queries.at).all():
            return None
        return searcher.search(queries, self.weight[r], self.rule.most, own)

    def nearest_others(self, points: Integers) -> Candidates:
        """The nearest other unit of each of some donor points. The last answer is kept."""
        kept = self._others
        if kept is None or not np.array_equal(kept[0], points):
            queries, own = self.searcher.donors.take(points), (points, 0.0 * points)
            kept = self._others = points, self.searcher.search(queries, self.weight[0], 1, own)
        return kept[1]

    def among_themselves(self, counts: Floats) -> list[Candidates | None]:
        """Each donor point's neighbours without one of its own units, of which it has `counts`."""
        rest, own = np.maximum(1 - 1 / counts, 0), np.arange(counts.size)
        return [
            None
            if (searcher := self.searchers[r % len(self.searchers)]) is None
            else self._search(r, searcher.donors, (own, weight * rest))
            for r, weight in enumerate(self.weight)
        ]


class Matches:
    """The donors' shares for one k.

    Attributes
    ----------
    shares
        For each replicate, the (queries, donors) matrix with ties averaged, or None if it failed.
    """

    def __init__(self, solver: Solver, neighbours: Neighbours, k: int) -> None:
        self.neighbours, self.k = neighbours, k
        self.shares = [self.matrix(found) for found in neighbours.found]
        self.inner: list[sparse.csr_array | None] = []
        self.counts = neighbours.weight[0]
        if neighbours.rule.on_sample:
            donors = neighbours.donors
            self.counts = donors.sum(donors.rows(solver.data.base.tables.sample, count_of))[0]
            self.inner = [self.matrix(found) for found in neighbours.among_themselves(self.counts)]

    def matrix(self, found: Candidates | None) -> sparse.csr_array | None:
        """The shares of candidates."""
        if found is None:
            return None
        return found.matrix(found.shares(self.k, self.neighbours.rule.by_distance)[0])
