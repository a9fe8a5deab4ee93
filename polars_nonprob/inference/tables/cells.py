"""The estimates of a sheet under one set of weights, and the sandwich of all of them at once.

The formulas are those of `sandwich` and `small_sample`, with a column of a banner as the domain.
Arrays lead with the columns, or with the *estimates*: the columns, and then the sheet's pairs.
"""

from __future__ import annotations

from functools import partial
from typing import Any, cast

import numpy as np

from polars_nonprob.caching import cached_property
from polars_nonprob.inference.automatic import two_values
from polars_nonprob.inference.clustered import stratum_contrasts
from polars_nonprob.inference.degrees import (
    Correction,
    Stratified,
    by_estimate,
    of_strata,
    of_weighted,
    over,
)
from polars_nonprob.inference.domain_estimates import DomainEstimates
from polars_nonprob.inference.influence import StackedEquations, meat_of
from polars_nonprob.inference.sandwich import BySource, Parts, Sandwich, _corrected
from polars_nonprob.inference.skewness import FEW_ROWS, _concern, _tail, uneven
from polars_nonprob.inference.small_sample import _NEGLIGIBLE, SmallSample, _squares
from polars_nonprob.inference.tables.sheet import Sheet
from polars_nonprob.inference.tables.sums import CellSums, Vector
from polars_nonprob.inference.tables.units import (
    Clustered,
    ClusterSums,
    Effects,
    Tallying,
    row_tallies,
)
from polars_nonprob.inference.tables.weighting import Weighting
from polars_nonprob.kernels.jit import Floats, Mask
from polars_nonprob.models.curves import Curve
from polars_nonprob.models.overlap import summarise
from polars_nonprob.options.config import settings


def room() -> float:
    """The bytes that one step of a table may take."""
    return float(np.clip(settings().memory_budget / 4, 1 << 24, 1 << 29))


def through_survey(sandwich: Sandwich) -> Correction:
    """The survey's correction for what depends on it only through the models."""
    return sandwich._with_margins(Correction(1.0, sandwich._survey_degrees))


class WeightedCells:
    """One sheet under one weighting. `whole` has the tables, and no domains.

    Attributes
    ----------
    n, kish, weight : (columns, items)
        The unweighted, the effective and the weighted base.
    centred : (columns, items)
        Whether a cell divides by its own sum of weights, rather than by ``pop_size``.
    value : (columns, answers)
    """

    def __init__(
        self, whole: DomainEstimates, sheet: Sheet, weighting: Weighting, linearised: bool
    ) -> None:
        """Only what is `linearised` has `parts`."""
        solution, self.table = whole.solution, whole.view.tables.sample
        self.whole, self.sheet, self.weighting = whole, sheet, weighting
        self.sampling, self.sandwich = solution.data.sampling, solution.sandwich(whole.view)
        term = weighting(solution.solver)
        blocks = cast(Curve, term.curve).blocks if linearised else ()
        self.vector = vector = Vector(
            sheet,
            term,
            whole._counted,
            cast(Curve, solution.sampling_weight(solution.first)),
            self.sandwich._factor(term.weight),
            StackedEquations.of(solution.solver, blocks),
            self.sampling.strata,
        )
        self.sums = CellSums.of(sheet, self.table.sum(vector.sums))
        base = self.sums.base
        self.n = base[..., vector.UNITS]
        self.kish = over(base[..., vector.KISH] ** 2, base[..., vector.KISH_SQUARES], 0.0)
        known = solution.options.pop_size is not None and sheet.base is None
        self._over_size = np.array([known and f is None for f in sheet.banners])[sheet.banner]
        self.centred: Mask = ~np.outer(self._over_size, [item.complete for item in sheet.items])
        weights = CellSums(*(self._powers(own)[..., 1].sum(axis=-1) for own in self.sums))
        self.value, self.weight = self.values(weights), weights.base
        self._means = np.where(
            np.isnan(self.value), 0.0, weights.chosen / weights.base[:, sheet.item]
        )
        size = np.where(self.centred, weights.base, solution.options.pop_size or 0.0)
        centre = np.where(self.centred[:, sheet.item], self._means, 0.0)
        self.effects = Effects(centre, np.where((size == 0) | (self.n == 0), np.inf, size))

    def _powers(self, sums: Floats) -> Floats:
        return sums[..., self.vector.powers].reshape(*sums.shape[:2], -1, 5)

    def values(self, weights: CellSums) -> Floats:
        """The estimates, from sums of weights that may have a last axis of replicates."""
        further = (..., *[None] * (weights.base.ndim - 2))
        size = np.where(self.centred[further], weights.base, self.whole.full.pop_size or 0.0)
        size = np.where((size == 0) | (self.n[further] == 0), np.nan, size)
        return weights.chosen / size[:, self.sheet.item]

    def both(self, by_column: Any, sign: int) -> Any:
        """An array by column as one by estimate: a `degrees.Combine`."""
        left, right = self.sheet.pairs
        return np.concatenate([by_column, by_column[left] + sign * by_column[right]])

    def _direct(self, sums: CellSums) -> Floats:
        """Σ (y − centre) / size times some places of the vector."""
        (centre, size), item = self.effects, self.sheet.item
        return (sums.chosen - centre[..., None] * sums.base[:, item]) / size[:, item, None]

    @cached_property
    def coding(self) -> tuple[Floats, Floats]:
        """The (columns, items) lower value and step of what has two values, and else NaN."""
        found = np.tile([[[0.0]], [[1.0]]], self.n.shape)
        for item, y in zip(np.flatnonzero(self.sheet.number >= 0), self.sheet.numbers, strict=True):
            found[:, :, item] = np.reshape((own := two_values(y)) or (np.nan, np.nan), (2, 1))
            if own != (0, 1) and y.moments["sample"].low != 0:
                # Over a fixed size, its mean follows the sum of the weights too.
                found[:, self._over_size, item] = np.nan
        return found[0], found[1]

    @cached_property
    def doubts(self) -> tuple[Floats, Floats, Mask]:
        """How far a number's skew, and uneven weights, may matter, and whether its shape does.

        Each is (columns, numbers).
        """
        numeric = self.sheet.number >= 0
        n, solver = self.n[:, numeric], self.whole.solution.solver
        concern = np.zeros(n.shape)
        for k, y in enumerate(self.sheet.numbers):
            concern[:, k] = _concern(y, n[:, k])
        heavy = uneven(summarise(solver, self.vector.kish).design_effect, n) if n.size else n
        matters = self.sheet.over_banner(np.logical_or, (concern + heavy > 0) | (n < FEW_ROWS))
        return concern, heavy, matters & np.isnan(self.coding[0][:, numeric])

    @cached_property
    def deviations(self) -> Floats:
        """The (numbers, columns, 8) sums of `add_deviations`."""
        centres = np.ascontiguousarray(self._means[:, self.sheet.means].T)
        if not self.sheet.numbers:
            return np.zeros((*centres.shape, 8))
        tails = [_tail(y)[1] for y in self.sheet.numbers]
        ends = np.where(self.doubts[2].any(axis=0), tails, np.nan)
        return self.table.sum(partial(self.vector.deviations, centres, ends))

    @cached_property
    def _clustered(self) -> Clustered | None:
        clusters = self.sampling.clusters
        return None if clusters is None else Clustered(self.vector, self.table, clusters, room())

    @cached_property
    def _of_clusters(self) -> ClusterSums:
        clusters, strata = self.sampling.clusters, self.sampling.strata
        assert self._clustered is not None and clusters is not None
        stratum = clusters.within(strata.nesting) if strata else np.zeros(clusters.count, np.int64)
        count, total = 1 if strata is None else strata.size.size, None
        for span, units in self._clustered:
            found = units.totals(self.sheet, self.effects, stratum[span], count)
            total = found if total is None else ClusterSums(*map(np.add, total, found))
        assert total is not None
        return total

    @cached_property
    def lone(self) -> Mask:
        """The (columns, items) bases of one row or one cluster, which show no spread."""
        few = self.n <= 1
        if self._clustered is not None:
            few |= self._of_clusters.powers[..., 5].sum(axis=-1) <= 1
        return few & (self.n > 0)

    def _of_rows(self) -> tuple[Floats, Floats, Floats]:
        """Σ (1 − π) a² by estimate, Σ (1 − π) a ψ by column, and the meat."""
        vector, (centre, size), item = self.vector, self.effects, self.sheet.item
        chosen, base = self.sums.part(vector.SQUARES)
        squares = chosen * (1 - centre) ** 2 + np.maximum(base[:, item] - chosen, 0) * centre**2
        # Numbers are summed around their means, so that one far from 0 loses no digits.
        means = self.sheet.means
        mean, shift = self._means[:, means], (self._means - centre)[:, means]
        whole = base[:, item[means]]
        linear = 2 * (chosen[:, means] - mean * whole) + shift * whole
        squares[:, means] = self.deviations[..., 0].T + shift * linear
        stack, meat = vector.stack, np.zeros((vector.stack.width,) * 2)
        if pairs := [(j, k) for j in stack.spans for k in stack.spans]:
            found = self.table.sum(partial(meat_of, stack, pairs, vector.factor))
            for (j, k), part in zip(pairs, found, strict=True):
                meat[stack.spans[j], stack.spans[k]] = part
        cross = self._direct(self.sums.part(vector.cross))
        return self.both(squares / size[:, item] ** 2, 1), cross, meat

    @cached_property
    def _slopes(self) -> Floats:
        """b, as (columns, answers, parameters)."""
        derivative = self._direct(self.sums.part(self.vector.derivative))
        flat = derivative.reshape(self.value.size, self.vector.stack.width)
        solved = np.linalg.solve(self._jacobian.T, flat.T)
        return -solved.T.reshape(derivative.shape)

    @cached_property
    def _jacobian(self) -> Floats:
        return self.sandwich._jacobian(self.vector.stack)

    @cached_property
    def plain(self) -> BySource:
        """What each source adds to the plain sandwich, as (estimates, answers)."""
        stack, b, columns = self.vector.stack, self.both(self._slopes, -1), len(self.value)
        if self._clustered is None:
            squares, cross, meat = self._of_rows()
        else:
            products, cross, _, meat = self._of_clusters
            squares = self.both(products[:columns], 1)
            squares[columns:] -= 2 * products[columns:]
        meat = meat.copy()
        for model in stack.models:
            if (scatter := model[0].equations.prior_scatter()) is not None:
                meat[stack.span(model), stack.span(model)] += scatter
        flat = b.reshape(squares.size, stack.width)
        through = 2 * self.both(cross, -1) + (flat @ meat).reshape(b.shape)
        sample = squares + np.einsum("eap,eap->ea", through, b)
        if (strata := self.sampling.strata) is not None:
            totals = self._direct(CellSums(*(self._powers(own)[..., 1] for own in self.sums)))
            if stack.width:
                totals += self._slopes @ self.table.sum(self.vector.by_stratum).T
            contrasts, signs = stratum_contrasts(strata)
            totals = contrasts @ self.both(totals, -1).reshape(sample.size, -1).T
            centred = sample + (signs @ totals**2).reshape(sample.shape)
            sample = np.where(centred > 1e-13 * sample, centred, 0.0)
        reference = self.sandwich._of_survey(stack, flat.T).reshape(sample.shape)
        return BySource(np.maximum(sample, 0.0), reference)

    def parts(self, corrected: bool) -> Parts:
        """The same, perhaps `corrected`, with the degrees of freedom."""
        if not corrected:
            return Parts(*self.plain, np.full_like(self.plain.sample, np.inf))
        return _corrected(self.plain, self._correction, through_survey(self.sandwich))

    @cached_property
    def _correction(self) -> Correction:
        sheet, centred, vector = self.sheet, self.centred, self.vector
        powers = self._of_clusters.powers if self._clustered else self._powers(self.sums.base)
        if self.sampling.strata is not None:
            return self._in_strata(powers)
        small = self.sandwich._small(
            vector.stack, self._jacobian, vector.term.weight, vector.factor
        )
        typical = small.leverage.typical(small.solver)
        units, total, second, third, fourth = np.moveaxis(powers[:, :, 0, :5], -1, 0)
        heaviest = over(third, second * total, 0.0)
        mean = 1 - np.maximum(over(centred * 1.0, units, 0.0), small.leverage.mean(small.solver))
        wanted = np.maximum.reduceat(heaviest * (centred + typical * units), sheet.edges[:-1])
        ratio: Floats | float = 1.0
        if (wanted := wanted > _NEGLIGIBLE).any():
            centring = [over(2.0 * centred, total, 0.0), over(centred * second, total**2, 0.0)]
            tallying = Tallying(wanted, self._slopes, np.stack(centring, axis=-1))
            found = np.moveaxis(self._tallies(small, tallying, typical), -1, 0)
            plain, corrected = _squares(found)
            ratio = over(self.both(corrected, 1), self.both(plain, 1), 1.0)
            if self._clustered:
                own = over(found[5][:, sheet.first[:-1]], units, 1.0)
                mean = np.where(wanted[sheet.banner], own, mean)
        size = np.where(centred, over(second, total**2, 0.0), second)
        degrees = by_estimate(self.both, size, mean * of_weighted(total, second, fourth))
        return Correction(ratio, np.minimum(degrees, small.most)[:, sheet.item])

    def _tallies(self, small: SmallSample, tallying: Tallying, typical: float) -> Floats:
        if self._clustered is None:
            reader = small.leverage.of_rows(self.table)
            return self.table.sum(partial(row_tallies, self.vector, self.effects, tallying, reader))
        clusters = self._clustered.clusters
        kept = ones = np.ones(clusters.count)
        if typical > _NEGLIGIBLE / 5:
            kept = small.leverage.of_clusters(self.table, clusters)
        found = (
            units.tallies(self.sheet, self.effects, tallying, ones[span], kept[span])
            for span, units in self._clustered
        )
        return sum(found, np.zeros(1))

    def _in_strata(self, powers: Floats) -> Correction:
        strata, shape = self.sampling.strata, self.n.shape
        assert strata is not None
        flat = powers[..., :5].reshape(self.n.size, -1, 5).T
        stages = [Stratified(list(flat), strata.size, strata.factor)]

        def combine(by_cell: Floats, sign: int) -> Floats:
            return self.both(by_cell.reshape(shape), sign)

        means, totals = (of_strata(stages, centred, combine) for centred in (True, False))
        centred = self.both(self.centred * 1, 1) > 0
        chosen = (np.where(centred, *own) for own in zip(means, totals, strict=True))
        return Correction(*(own[:, self.sheet.item] for own in chosen))
