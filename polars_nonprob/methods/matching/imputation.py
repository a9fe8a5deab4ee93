"""The values that matches impute, and the weights that they give the donors."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from polars_nonprob.data import recipes
from polars_nonprob.data.groups import Directory, Groups, weight_of
from polars_nonprob.data.recipes import Recipe
from polars_nonprob.data.table import Chunk, Table
from polars_nonprob.errors import OptionError
from polars_nonprob.kernels.jit import Floats
from polars_nonprob.methods.matching.matches import Matches
from polars_nonprob.methods.matching.random_ties import RandomMatches
from polars_nonprob.models.curves import Curve, Difference, Observed, Response, Smoother, Values
from polars_nonprob.solve.equations import Block
from polars_nonprob.solve.solver import Solver


def group_means(groups: Groups, table: Table, curve: Curve, weight: Floats) -> Floats:
    """The (replicates, groups) weighted means of a curve, given the groups' weights."""
    groups = groups.on(table)
    totals = groups.sum(groups.rows(table, partial(_weighted, curve)))
    return np.divide(totals, weight, out=np.zeros_like(totals), where=weight > 0)


def _weighted(curve: Curve, chunk: Chunk) -> Floats:
    return chunk.weight * curve.at(chunk).value


def _applied(shares: list[sparse.csr_array | None], means: Floats, queries: int) -> Floats:
    """Each query's mean over its donors, or NaN if it has none."""
    values = np.full((len(shares), queries), np.nan)
    for row, matrix, mean in zip(values, shares, means, strict=True):
        if matrix is not None:
            row[:] = np.where(np.diff(matrix.indptr) > 0, matrix @ mean, np.nan)
    return values


@dataclass(frozen=True, eq=False)
class Donation(Smoother):
    """What the variance needs to know of a response's donors. It stays in the fit's process.

    Attributes
    ----------
    given
        What a donor gives: its response, or if `corrected` its residual from `model`.
    model
        The fitted model that the imputation moves with: the correction, or the one matched on.
    table
        The rows that `given` can be read from.
    means : (replicates, donors)
        Its mean at each donor point.
    """

    matches: Matches
    given: Curve
    corrected: bool
    model: Curve | None
    table: Table
    means: Floats


@dataclass(frozen=True, eq=False)
class Matched(Curve):
    """The donors' mean: looked up for the reference's rows, and searched for new ones.

    A row of the sample gets the mean of its nearest other units.

    Attributes
    ----------
    base
        A prediction that is added, when donors give residuals.
    follows
        A prediction whose slopes the imputation has, when it is matched to observed values.
    guide
        The prediction that was matched on. A donor gives about that prediction plus its own
        residual, so the estimate varies with the coefficients as a corrected one does.
    """

    donation: Donation
    token: int
    given: Curve
    queries: Directory
    values: Floats
    donors: Directory | None
    inner: tuple[Floats, Floats] | None
    base: Curve | None
    follows: Curve | None
    guide: Curve | None

    @classmethod
    def of(
        cls,
        solver: Solver,
        matches: Matches,
        drawn: RandomMatches | None,
        response: Response,
        base: Curve | None,
        follows: Curve | None,
        guide: Curve | None,
    ) -> Matched:
        """Impute a response."""
        neighbours, table = matches.neighbours, solver.tables.sample
        given = Observed(response) if base is None else Difference(Observed(response), base)
        means = group_means(neighbours.donors, table, given, neighbours.weight)
        queries, shares, values = neighbours.queries, matches.shares, means
        if drawn is not None:
            queries, shares = drawn.queries, drawn.shares
            values = group_means(drawn.donors, table, given, drawn.weight)
        values = _applied(shares, values, queries.count)
        donors, inner = None, None
        if matches.inner:
            # A point's share in itself is that of its other units, whose mean is
            # (n × mean − y) / (n − 1) = mean + (mean − y) / (n − 1).
            own = np.array(
                [np.zeros(means.shape[1]) if s is None else s.diagonal() for s in matches.inner]
            )
            pull = own / np.where(matches.counts > 1, matches.counts - 1, np.inf)
            donors = neighbours.donors.directory
            inner = _applied(matches.inner, means, means.shape[1]) + pull * means, pull
        donation = Donation(matches, given, base is not None, base or guide, table, means)
        return cls(
            donation,
            donation.token,
            given,
            queries.directory,
            values,
            donors,
            inner,
            base,
            follows,
            guide,
        )

    @property
    def blocks(self) -> tuple[Block, ...]:
        return tuple(
            block
            for curve in (self.base, self.follows, self.guide)
            if curve
            for block in curve.blocks
        )

    @property
    def smoothers(self) -> tuple[Smoother, ...]:
        return (self.donation,) if self.follows is None else self.follows.smoothers

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "donation"}

    def compute(self, chunk: Chunk) -> Values:
        if chunk.side == "sample":
            assert self.donors is not None and self.inner is not None
            level, pull = (array.take(self.donors(chunk), axis=1) for array in self.inner)
            value = level - pull * self.given.at(chunk).value
        elif not self.queries.encoder.found_in(chunk):
            # Random ties were drawn by row number. New rows have none, and get the ties' mean.
            value = self._of_new(chunk, np.arange(chunk.size))[None]
        else:
            query = self.queries(chunk)
            value = self.values.take(query, axis=1)
            if (query < 0).any():
                value[0, query < 0] = self._of_new(chunk, np.flatnonzero(query < 0))
        if self.follows is not None:
            return Values(value, self.follows.at(chunk).slopes)
        slopes: dict[Block | int, Floats] = {self.token: np.ones((1, chunk.size))}
        if self.base is None:
            return Values(value, {**(self.guide.at(chunk).slopes if self.guide else {}), **slopes})
        base = self.base.at(chunk)
        return Values(value + base.value, {**base.slopes, **slopes})

    def _of_new(self, chunk: Chunk, rows: Any) -> Floats:
        matches = self.donation.matches
        neighbours = matches.neighbours
        if not neighbours.whole:
            # Only the donors of the reference's own rows were kept.
            return np.full(rows.size, np.nan)
        points = neighbours.space.queries.of_chunk(chunk).take(rows)
        found = neighbours.searcher.search(points, neighbours.weight[0], matches.k)
        return _applied([matches.matrix(found)], self.donation.means, rows.size)[0]

    def recipe(self) -> Recipe:
        raise _unsaved()


@dataclass(frozen=True, eq=False)
class Carried(Curve):
    """The part of the population that each unit of the sample stands for as a donor."""

    donors: Directory
    weights: Floats
    correction: Block | None

    @classmethod
    def of(
        cls, solver: Solver, matches: Matches, drawn: RandomMatches | None, linear: Block | None
    ) -> Carried:
        """With a bias correction, a unit also carries its leverage in the regression."""
        source, tables = drawn or matches.neighbours, solver.tables
        queries = source.queries.on(tables.reference)
        asked = queries.sum(queries.rows(tables.reference, weight_of))
        carried = np.full(source.weight.shape, np.nan)
        for r, matrix in enumerate((drawn or matches).shares):
            if matrix is not None:
                units = source.weight[r]
                carried[r] = asked[r % len(asked)] @ matrix / np.where(units > 0, units, np.inf)
        plain = cls(source.donors.directory, carried, None)
        if linear is None:
            return plain
        gap = tables.reference.sum(partial(_totals, linear, None))[0]
        reached, gram = tables.sample.sum(partial(_totals, linear, plain))
        theta = np.linalg.solve(gram, (gap - reached)[..., None])[..., 0]
        return cls(plain.donors, carried, Block(linear.equations, 0, theta))

    def compute(self, chunk: Chunk) -> Values:
        donor = self.donors(chunk)
        value = np.where(donor >= 0, self.weights.take(donor, axis=1), 0.0)
        return Values(value if self.correction is None else value + self.correction.eta(chunk), {})

    def recipe(self) -> Recipe:
        raise _unsaved()


def _totals(linear: Block, weight: Curve | None, chunk: Chunk) -> tuple[Floats, Any]:
    x, one = chunk[linear.columns], np.ones((1, chunk.size))
    if weight is None:
        return x.gradient(chunk.weight, one), None
    return x.gradient(chunk.weight, weight.at(chunk).value), x.gram(chunk.weight, one)


def _unsaved() -> OptionError:
    return recipes.unsaved("matching", "the donors' rows", "Leave out model= to fit a GLM")
