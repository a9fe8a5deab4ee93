"""The sample's part of the sandwich when few units, or a few heavy ones, carry an estimate.

Each unit's squared influence is divided by the share m of its noise that its residual keeps. With
ω its weight in the estimate, the variance has about m̄ (Σ ω²)² / Σ ω⁴ degrees of freedom.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from polars_nonprob.data.sampling import Nesting, Strata
from polars_nonprob.data.table import Chunk, Table
from polars_nonprob.inference.clustered import group_totals, narrow
from polars_nonprob.inference.degrees import (
    Combine,
    Correction,
    Stratified,
    by_estimate,
    of_strata,
    of_weighted,
    over,
    powers,
)
from polars_nonprob.inference.direct import Direct
from polars_nonprob.inference.donors import domain_of
from polars_nonprob.inference.influence import StackedEquations, through_models
from polars_nonprob.inference.leverage import Leverage, curvatures
from polars_nonprob.kernels.forms import times_by_group
from polars_nonprob.kernels.jit import Floats, Integers
from polars_nonprob.models.curves import Curve
from polars_nonprob.solve.solver import Solver

# A leverage below this changes a standard error by far less than is ever applied.
_NEGLIGIBLE = 0.01
# A residual that keeps less than this says nothing, so its unit is taken to be like the others.
_LEAST_KEPT = 0.02
_ESTIMATES_AT_ONCE = 32


def _tallies(u: Floats, weight: Floats, kept: Floats) -> list[Floats]:
    """u², u²/m and its square, and ω² of the units that show their noise and of all."""
    shown = kept > _LEAST_KEPT
    corrected = over(u * u, kept * shown, 0.0)
    return [u * u, corrected, corrected**2, weight**2 * shown, weight**2]


def _squares(tallies: Floats) -> tuple[Floats, Floats]:
    """Σ u², plain and corrected."""
    plain, corrected, _, shown, everyone = tallies[:5]
    return plain, np.maximum(corrected * over(everyone, shown, 1.0), plain)


class _Entries(NamedTuple):
    """Units within domains: how many are alike, their influence, weight and the models' m."""

    alike: Floats
    domain: Integers
    u: Floats
    weight: Floats
    kept: Floats

    def tallies(self, sums: Floats, centred: bool) -> Floats:
        """`_tallies` and Σ m by domain, given the domains' `powers`."""
        kept = self.kept
        if centred:
            share = over(self.weight, sums[1][self.domain], 0.0)
            kept = np.minimum(kept, 1 - 2 * share + over(sums[2], sums[1] ** 2, 0.0)[self.domain])
        counts = self.weight != 0
        values = [*_tallies(self.u * counts, self.weight, kept), kept * counts]
        return self.summed(values, sums.shape[1])

    def summed(self, values: Any, domains: int) -> Floats:
        return np.array([np.bincount(self.domain, self.alike * v, domains) for v in values])


@dataclass(frozen=True)
class SmallSample:
    """The corrections of one estimate, whose squares have a `factor`."""

    solver: Solver
    table: Table
    leverage: Leverage
    factor: Curve

    @property
    def _clusters(self) -> Nesting | None:
        return self.solver.data.sampling.clusters

    @property
    def _typical(self) -> float:
        return self.leverage.typical(self.solver)

    def of_weights(
        self, direct: Direct, b: Floats, sums: Floats | None, combine: Combine
    ) -> Correction:
        """For weighted sums over the sample, judged by each domain's own units.

        `b` is by domain, and `sums` are the `powers` of the rows' weights, unless in clusters.
        """
        count, clusters = direct.domains.count, self._clusters
        if (strata := self.solver.data.sampling.strata) is not None:
            return of_strata([self._stratified(direct, strata)], direct.centred, combine)
        if clusters is not None:
            entries = list(self._in_clusters(direct, b, clusters))
            sums = np.sum([part.summed(powers(part.weight), count) for part in entries], axis=0)
        assert sums is not None
        units, total, second, third, fourth = sums
        heaviest = over(third, second * total, 0.0)
        own, models = heaviest * direct.centred, self._typical * heaviest * units
        ratio: Floats | float = 1.0
        mean = 1 - np.maximum(over(0 * units + direct.centred, units, 0.0), self._mean)
        if clusters is not None or (own + models).max() > _NEGLIGIBLE:
            if clusters is None:
                kept = (
                    self.leverage.of_rows(self.table) if models.max() > _NEGLIGIBLE / 50 else None
                )
                found = self.table.sum(partial(_in_rows, direct, self.factor, b, kept, sums))
            else:
                found = np.sum([part.tallies(sums, direct.centred) for part in entries], axis=0)
            plain, corrected = _squares(found)
            ratio = over(combine(corrected, 1), combine(plain, 1), 1.0)
            mean = mean if clusters is None else over(found[5], units, 1.0)
        size = over(second, total**2, 0.0) if direct.centred else second
        degrees = by_estimate(combine, size, mean * of_weighted(total, second, fourth))
        return Correction(ratio, np.minimum(degrees, self.most))

    @property
    def most(self) -> float:
        """The degrees of freedom that the number of clusters allows."""
        return max(self.solver.data.sampling.degrees(np.inf), 1.0)

    @property
    def _mean(self) -> float:
        return self.leverage.mean(self.solver)

    def _stratified(self, direct: Direct, strata: Strata) -> Stratified:
        if (clusters := self._clusters) is None:
            terms, count = partial(_row_powers, direct), direct.domains.count
            (found,) = group_totals(self.table, strata.nesting, terms, 0, count)
            return Stratified(found.by_domain, strata.size, strata.factor)
        weights = direct.weights_by(clusters, self.table)
        return Stratified.of(weights, clusters.within(strata.nesting), strata.size, strata.factor)

    def _in_clusters(self, direct: Direct, b: Floats, clusters: Nesting) -> Iterator[_Entries]:
        kept, (basis, mix) = np.ones(clusters.count), narrow(b)
        if self._typical > _NEGLIGIBLE / 5:
            kept = self.leverage.of_clusters(self.table, clusters)
        terms = partial(_cluster_terms, direct, self.factor, basis)
        for span, dense, found in group_totals(
            self.table, clusters, terms, basis.shape[1], direct.domains.count
        ):
            own, weight = (part.tocoo() for part in found)
            through = np.zeros(own.nnz)
            if mix is None:
                through += dense[own.row, own.col]
            for column, row in () if mix is None else zip(dense.T, mix, strict=True):
                through += column[own.row] * row[own.col]
            u = own.data + through
            yield _Entries(np.ones(own.nnz), own.col, u, weight.data, kept[span][own.row])

    def of_models(self, b: Floats) -> Correction:
        """For estimates that depend on the sample through coefficients, with the slopes `b`."""
        stack, clusters = self.leverage.stack, self._clusters
        if not stack.width:
            return Correction(1.0, self.most)
        if clusters is None and self._typical < _NEGLIGIBLE and not self.leverage.instrumented:
            return Correction(1.0, max(c.columns.width for c in stack.spans) * (1 / self._mean - 1))
        parts = np.array_split(b, -(-b.shape[1] // _ESTIMATES_AT_ONCE), axis=1)
        if clusters is None:
            reader = self.leverage.of_rows(self.table)
            found = self.table.sum(partial(_through_rows, stack, self.factor, parts, reader))
        else:
            kept = self.leverage.of_clusters(self.table, clusters)
            found = np.hstack([self._through_clusters(part, clusters, kept) for part in parts])
        plain, corrected = _squares(found)
        degrees = over(found[4] * found[5], found[6], np.inf)
        if self.leverage.instrumented:
            # Weights that depend on the target cannot be told from noise, so u shows their tail.
            degrees = np.minimum(degrees, over(2 * found[1] ** 2, found[2], np.inf))
        return Correction(over(corrected, plain, 1.0), np.clip(degrees, 1.0, self.most))

    def _through_clusters(self, b: Floats, clusters: Nesting, kept: Floats) -> Floats:
        terms = partial(_model_terms, self.leverage.stack, self.factor, b)
        found = group_totals(self.table, clusters, terms, 2 * b.shape[1], 1)
        return np.sum([_model_tallies(t.dense.T, kept[t.span], 1.0) for t in found], axis=0)


def _in_rows(
    direct: Direct,
    factor: Curve,
    b: Floats,
    kept: Callable[[Chunk], Floats] | None,
    sums: Floats,
    chunk: Chunk,
) -> Floats:
    domain, u = domain_of(direct.domains, chunk), direct.effect(chunk)[0]
    for block, score in direct.stack.scores(chunk).items():
        u = u + score[0] * times_by_group(
            chunk[block.columns], b[direct.stack.spans[block]].T, domain
        )
    u, weight = u * np.sqrt(factor.at(chunk).value[0]), direct.weight(chunk)
    shares = np.ones(chunk.size) if kept is None else kept(chunk)
    return _Entries(chunk.count[0], domain, u, weight, shares).tallies(sums, direct.centred)


def _row_powers(direct: Direct, chunk: Chunk) -> tuple[Floats, Floats, Integers]:
    return np.zeros((0, chunk.size)), powers(direct.weight(chunk)), domain_of(direct.domains, chunk)


def _cluster_terms(
    direct: Direct, factor: Curve, basis: Floats, chunk: Chunk
) -> tuple[Floats, Floats, Integers]:
    root = np.sqrt(factor.at(chunk).value)
    own = np.vstack([root * direct.effect(chunk), direct.weight(chunk)])
    return (
        root * through_models(direct.stack, basis, chunk)[0],
        own,
        domain_of(direct.domains, chunk),
    )


def _model_terms(
    stack: StackedEquations, factor: Curve, b: Floats, chunk: Chunk
) -> tuple[Floats, Floats, Integers]:
    """u and ω of each estimate, one above the other. A score's variance goes with its slope."""
    u, squares = np.zeros((2, b.shape[1], chunk.size))
    slopes = chunk.memo("curvatures", lambda: curvatures(stack, chunk))
    for block, score in chunk.memo("scores", lambda: stack.scores(chunk)).items():
        pull = chunk[block.columns].times(b[stack.spans[block]].T)
        u += score * pull
        squares += np.abs(slopes.get(block, 0.0)) * pull**2
    terms = np.vstack([u, np.sqrt(squares)]) * np.sqrt(factor.at(chunk).value)
    return terms, np.zeros((0, chunk.size)), np.zeros(chunk.size, np.int64)


def _model_tallies(terms: Floats, kept: Floats, count: Floats | float) -> Floats:
    """`_tallies`, Σ m ω² and Σ ω⁴ of each estimate."""
    u, weight = np.split(terms, 2)
    values = [*_tallies(u, weight, kept), kept * weight**2, weight**4]
    return np.array([(count * v).sum(axis=1) for v in values])


def _through_rows(
    stack: StackedEquations,
    factor: Curve,
    parts: list[Floats],
    reader: Callable[[Chunk], Floats],
    chunk: Chunk,
) -> Floats:
    kept = reader(chunk)
    return np.hstack(
        [_model_tallies(_model_terms(stack, factor, b, chunk)[0], kept, chunk.count) for b in parts]
    )
