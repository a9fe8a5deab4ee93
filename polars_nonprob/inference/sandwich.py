"""The analytic variance: one sandwich over the stacked equations of all models and sums.

For an estimate in domain g, row i has the influence

    u = a_i × [i in g] + ψ_iᵀ b_g,        b_g = −J⁻ᵀ D_g.

Here a_i is the row's direct effect through the sums, ψ_i its scores in the models, J their
Jacobian, and D_g the estimate's derivative in their coefficients. The sample adds
Σ (1 − π) u², and a survey the design variance of Σ d u. Both are expanded as quadratic forms, so
no array is as large as rows times domains.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from polars_nonprob.caching import cached_property
from polars_nonprob.data.answers import Answers
from polars_nonprob.data.dataset import View
from polars_nonprob.data.domains import Domains
from polars_nonprob.data.sampling import Nesting
from polars_nonprob.data.table import Chunk, GivenWeights, Table
from polars_nonprob.data.variables import SIDES
from polars_nonprob.inference.clustered import Gain, group_totals, stratum_contrasts
from polars_nonprob.inference.design_variance import DesignVariance, squares_and_size
from polars_nonprob.inference.donors import DonorTerms, DonorVariance, Exposure, domain_of
from polars_nonprob.inference.influence import (
    StackedEquations,
    Unsampled,
    coupling,
    meat_of,
    sampling_factor,
    through_models,
)
from polars_nonprob.inference.sums import Linearised, WeightedSum
from polars_nonprob.kernels.jit import Floats, Integers
from polars_nonprob.kernels.sums import weighted_sums
from polars_nonprob.models.curves import Curve, Slopes, Values, combined
from polars_nonprob.solve.equations import Block
from polars_nonprob.solve.newton import ridged
from polars_nonprob.solve.solver import Solver


class BySource(NamedTuple):
    """What each source adds to the variance of some estimates."""

    sample: Floats
    reference: Floats


class Pairs(NamedTuple):
    """Differences between domains: `left` less `right`."""

    left: Integers
    right: Integers


@dataclass(frozen=True)
class _Direct:
    """How an estimate depends on the sums: the (domains,) derivative in each."""

    gradient: dict[WeightedSum, Floats]
    domains: Domains
    stack: StackedEquations

    def _factors(self, chunk: Chunk) -> Iterator[tuple[Any, Values]]:
        domain = chunk[self.domains]
        for term, by_domain in self.gradient.items():
            if term.side == chunk.side:
                yield by_domain[0] if domain is None else by_domain.take(domain), term.at(chunk)

    def slopes(self, chunk: Chunk) -> Slopes:
        """The estimate's derivative in a unit's linear predictors and imputed values."""
        return combined(*((factor, values.slopes) for factor, values in self._factors(chunk)))

    def effect(self, chunk: Chunk) -> Floats:
        """Each row's a."""
        return sum(
            (f * values.value for f, values in self._factors(chunk)), np.zeros((1, chunk.size))
        )

    def derivative(self, chunk: Chunk) -> Floats:
        """The chunk's share of D, as (domains, parameters)."""
        domain, count = chunk[self.domains], self.domains.count
        derivative = np.zeros((count, self.stack.width))
        for block, slope in self.slopes(chunk).items():
            if isinstance(block, Block):
                found = chunk[block.columns].grouped_gradient(chunk.count * slope, domain, count)
                derivative[:, self.stack.spans[block]] = found
        return derivative

    def of_sample(
        self, pairs: Sequence[tuple[Block, Block]], factor: Curve, chunk: Chunk
    ) -> tuple[Floats, Floats, Floats, list[Floats]]:
        """D, Σ (1 − π) a² and Σ (1 − π) a ψ by domain, and the missing pieces of the meat."""
        meat, count = meat_of(self.stack, pairs, factor, chunk), self.domains.count
        cross = np.zeros((count, self.stack.width))
        if all(term.side != "sample" for term in self.gradient):
            return np.zeros_like(cross), np.zeros(count), cross, meat
        effect, derivative, domain = self.effect(chunk), self.derivative(chunk), chunk[self.domains]
        scaled = chunk.count * factor.at(chunk).value * effect
        for block, score in chunk.memo("scores", lambda: self.stack.scores(chunk)).items():
            found = chunk[block.columns].grouped_gradient(scaled * score, domain, count)
            cross[:, self.stack.spans[block]] = found
        return derivative, weighted_sums(scaled, effect, domain, count)[0], cross, meat

    def of_survey(self, chunk: Chunk) -> tuple[Floats, Any]:
        return self.effect(chunk)[0], domain_of(self.domains, chunk)


def _unit_terms(
    stack: StackedEquations,
    basis: Floats,
    direct: _Direct | None,
    factor: Curve | None,
    chunk: Chunk,
) -> tuple[Floats, Floats, Integers]:
    """ψᵀ basis and a, each times the root of the factor, and the domains."""
    root = 1.0 if factor is None else np.sqrt(factor.at(chunk).value)
    (through,) = through_models(stack, basis, chunk)
    if direct is None:
        return root * through, np.zeros((0, chunk.size)), np.zeros(chunk.size, np.int64)
    return root * through, root * direct.effect(chunk), domain_of(direct.domains, chunk)


def _narrow(b: Floats) -> tuple[Floats, Floats | None]:
    """b as a product, whose first factor has the fewer columns. None stands for the identity."""
    return (b, None) if b.shape[1] <= max(len(b), 1) else (np.eye(len(b)), b)


def _by_estimate(pairs: Pairs | None, by_domain: Any, sign: int) -> Any:
    return by_domain if pairs is None else by_domain[pairs.left] + sign * by_domain[pairs.right]


class Sandwich:
    """The analytic variance of anything estimated from one fit."""

    def __init__(self, solver: Solver, view: View) -> None:
        self.solver, self.tables, self.design = solver, view.tables, view.design
        self._sampling = solver.data.sampling
        self._survey = None if view.design is None else DesignVariance(view.design)
        self._meat: dict[tuple[Block, Block, Curve], Floats] = solver.memo("meat", dict)

    def of_estimate(
        self,
        estimate: Linearised,
        domains: Domains,
        pairs: Pairs | None,
        exact: Floats | None = None,
        donor_terms: DonorVariance | None = None,
    ) -> BySource:
        """The variance of an estimate in each domain, or of its differences between domains.

        `exact` is how the survey's own replicate weights change it while the models stay fixed.
        """
        known = np.isfinite(estimate.value[0])
        gradient = {s: np.where(known, slope[0], 0.0) for s, slope in estimate.gradient.items()}
        curves = [curve for term in gradient if (curve := term.curve) is not None]
        stack = StackedEquations.of(
            self.solver, (block for curve in curves for block in curve.blocks)
        )
        weight = next((s.weight for s in gradient if s.side == "sample"), None)
        factor = self._factor(weight)
        direct, missing = _Direct(gradient, domains, stack), self._missing(stack, factor)
        work = partial(direct.of_sample, missing, factor)
        derivative, squares, cross, meat = self.tables.sample.sum(work)
        self._meat.update({(*pair, factor): m for pair, m in zip(missing, meat, strict=True)})
        own = donors = None
        if any(term.side == "reference" for term in gradient):
            derivative = derivative + self.tables.reference.sum(direct.derivative)
            if self._survey is not None:
                effect, domain = self.tables.reference.gather(direct.of_survey)
                shape = (effect.size, domains.count)
                own = sparse.csc_array((effect, (np.arange(effect.size), domain)), shape)
        combine = partial(_by_estimate, pairs)
        derivative, cross, squares = (
            combine(derivative, -1),
            combine(cross, -1),
            combine(squares, 1),
        )
        own = None if own is None else combine(own.T, -1).T
        if smoothers := list(dict.fromkeys(s for curve in curves for s in curve.smoothers)):
            sides = tuple(s for s in SIDES if any(x.side == s for x in gradient))
            exposure = Exposure(
                self.tables,
                sides,
                domains,
                direct.slopes,
                partial(sampling_factor, weight),
                self._counted,
                combine,
                self._restricted,
                self._sampling.clusters,
            )
            assert donor_terms is not None
            donors = donor_terms(smoothers, exposure)
            squares = squares + donors.variance
            for block, span in stack.spans.items():
                derivative[:, span] += donors.derivative.get(block, 0.0)
                cross[:, span] += donors.cross.get(block, 0.0)
        b = self._solved(stack, derivative)
        sample = self._of_sample(stack, factor, b, squares, cross, direct, combine, donors)
        return BySource(sample, self._of_survey(stack, b, own, exact))

    def _factor(self, weight: Curve | None) -> Curve:
        """What multiplies a unit's square: 1 − π, or n/(n − 1) for draws with replacement."""
        strata = self._sampling.strata
        return Unsampled(weight) if strata is None else Gain(strata)

    def _restricted(self, answers: Answers) -> Table:
        if answers == self.solver.data.answers:
            return self.tables.sample
        return self.solver.data.among(answers).restricted(self.tables.sample)

    @cached_property
    def _counted(self) -> GivenWeights | None:
        if self.design is None:
            return None
        share = (
            sum(s.factor[s.group][s.unit] for s in self.design.stages) if self.design.stages else 1
        )
        squares = self.design.by_cell((share * self.design.weight**2)[None])
        return GivenWeights.on(self.tables.reference, squares)

    def of_coefficients(self, block: Block, combinations: Floats, weight: Curve | None) -> BySource:
        """The variance of ``combinations @ theta``."""
        stack, factor = StackedEquations.of(self.solver, [block]), self._factor(weight)
        if missing := self._missing(stack, factor):
            meat = self.tables.sample.sum(partial(meat_of, stack, missing, factor))
            self._meat.update({(*pair, factor): m for pair, m in zip(missing, meat, strict=True)})
        derivative = np.zeros((len(combinations), stack.width))
        derivative[:, stack.spans[block]] = combinations
        b = self._solved(stack, derivative)
        return BySource(self._of_sample(stack, factor, b), self._of_survey(stack, b))

    def _missing(self, stack: StackedEquations, factor: Curve) -> list[tuple[Block, Block]]:
        blocks = list(stack.spans)
        return [
            (j, k)
            for position, j in enumerate(blocks)
            for k in blocks[position:]
            if (j, k, factor) not in self._meat and (k, j, factor) not in self._meat
        ]

    def _solved(self, stack: StackedEquations, derivative: Floats) -> Floats:
        """b, as (parameters, estimates)."""
        return -np.linalg.solve(self._jacobian(stack).T, derivative.T)

    def _of_sample(
        self,
        stack: StackedEquations,
        factor: Curve,
        b: Floats,
        squares: Floats | float = 0.0,
        cross: Floats | float = 0.0,
        direct: _Direct | None = None,
        combine: Callable[[Any, int], Any] = partial(_by_estimate, None),  # noqa: B008
        donors: DonorTerms | None = None,
    ) -> Floats:
        meat = np.zeros((stack.width, stack.width))
        for j, rows in stack.spans.items():
            for k, columns in stack.spans.items():
                if (j, k, factor) in self._meat:
                    meat[rows, columns] = self._meat[j, k, factor]
                    meat[columns, rows] = self._meat[j, k, factor].T
        variance = by_row = squares + ((2 * cross + b.T @ meat) * b.T).sum(axis=1)
        (basis, mix), count = _narrow(b), direct.domains.count if direct else 1

        def totals(groups: Nesting, scale: Curve | None) -> Iterator[tuple[Any, Floats]]:
            terms = partial(_unit_terms, stack, basis, direct, scale)
            for found in group_totals(self.tables.sample, groups, terms, basis.shape[1], count):
                own = combine(found.by_domain[0].T, -1).T if direct else None
                yield own + donors.totals[found.span] if donors else own, found.dense

        if (clusters := self._sampling.clusters) is not None:
            variance = sum(
                squares_and_size(np.ones(len(dense)), own, dense, mix)[0]
                for own, dense in totals(clusters, factor)
            ) - (donors.twice if donors else 0.0)
        if (strata := self._sampling.strata) is not None:
            contrasts, signs = stratum_contrasts(strata)
            owns, dense = zip(*totals(strata.nesting, None), strict=True)
            own = contrasts @ sparse.vstack(owns) if direct else None
            centred = variance + squares_and_size(signs, own, contrasts @ np.vstack(dense), mix)[0]
            variance = np.where(centred > 1e-13 * variance, centred, 0.0)
        if believed := [model for model in stack.models if model[0].equations.posterior]:
            for model in believed:
                span = stack.span(model)
                meat[span, span] = -self.solver.roots[model[0].equations].jacobian[0]
            # A posterior takes the rows as independent, so it lacks what clusters add to that.
            variance = np.maximum(variance - by_row, 0.0)
            variance += squares + ((2 * cross + b.T @ meat) * b.T).sum(axis=1)
        for model in stack.models:
            if (scatter := model[0].equations.prior_scatter()) is not None:
                part = b[stack.span(model)]
                variance = variance + (part * (scatter @ part)).sum(axis=0)
        return np.maximum(variance, 0.0)

    def _of_survey(
        self,
        stack: StackedEquations,
        b: Floats,
        own: sparse.sparray | None = None,
        exact: Floats | None = None,
    ) -> Floats:
        if self._survey is None:
            return np.zeros(b.shape[1])
        basis, mix = _narrow(b)
        (through,) = self.tables.reference.gather(partial(through_models, stack, basis))
        return self._survey.of(own, through.T, mix, exact)

    def _jacobian(self, stack: StackedEquations) -> Floats:
        jacobian = np.zeros((stack.width, stack.width))
        if any(model[0].equations.given for model in stack.models):
            jacobian = sum((self.tables[s].sum(partial(coupling, stack)) for s in SIDES), jacobian)
        for model in stack.models:
            span = stack.span(model)
            root = self.solver.roots[model[0].equations]
            jacobian[span, span] = (
                ridged(root.jacobian) if root.drifting.any() else root.jacobian
            )[0]
        return jacobian
