"""The analytic variance: one sandwich over the stacked equations of all models and sums.

For an estimate in domain g, row i has the influence

    u = a_i × [i in g] + ψ_iᵀ b_g,        b_g = −J⁻ᵀ D_g.

Here a_i is the row's direct effect through the sums, ψ_i its scores in the models, J their
Jacobian, and D_g the estimate's derivative in their coefficients. The sample adds
Σ (1 − π) u², and a survey the design variance of Σ d u. Both are expanded as quadratic forms, so
no array is as large as rows times domains. `small_sample` and `degrees` correct them.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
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
from polars_nonprob.inference.clustered import Gain, group_totals, narrow, stratum_contrasts
from polars_nonprob.inference.degrees import (
    Combine,
    Correction,
    Stratified,
    of_design,
    of_strata,
    over,
    satterthwaite,
)
from polars_nonprob.inference.design_variance import DesignVariance, squares_and_size
from polars_nonprob.inference.direct import Direct
from polars_nonprob.inference.donors import DonorTerms, DonorVariance, Exposure, domain_of
from polars_nonprob.inference.finite_population import imputing, own_noise
from polars_nonprob.inference.influence import (
    StackedEquations,
    Unsampled,
    coupling,
    meat_of,
    sampling_factor,
    through_models,
)
from polars_nonprob.inference.leverage import Leverage
from polars_nonprob.inference.small_sample import SmallSample
from polars_nonprob.inference.sums import DomainSums, Linearised, WeightedSum
from polars_nonprob.kernels.jit import Floats, Integers
from polars_nonprob.models.curves import Curve
from polars_nonprob.solve.equations import Block
from polars_nonprob.solve.newton import ridged
from polars_nonprob.solve.solver import Solver

#: A standard error that the corrections would change by less than this share stays as it is.
LEAST_CORRECTION = 0.03


class BySource(NamedTuple):
    """What each source adds to the variance of some estimates."""

    sample: Floats
    reference: Floats


class Parts(NamedTuple):
    """The same, with the degrees of freedom of their sum."""

    sample: Floats
    reference: Floats
    degrees: Floats


class Pairs(NamedTuple):
    """Differences between domains: `left` less `right`."""

    left: Integers
    right: Integers


def _unit_terms(
    stack: StackedEquations,
    basis: Floats,
    direct: Direct | None,
    factor: Curve | None,
    chunk: Chunk,
) -> tuple[Floats, Floats, Integers]:
    """ψᵀ basis and a, each times the root of the factor, and the domains."""
    root = 1.0 if factor is None else np.sqrt(factor.at(chunk).value)
    (through,) = through_models(stack, basis, chunk)
    if direct is None:
        return root * through, np.zeros((0, chunk.size)), np.zeros(chunk.size, np.int64)
    return root * through, root * direct.effect(chunk), domain_of(direct.domains, chunk)


def _by_estimate(pairs: Pairs | None, by_domain: Any, sign: int) -> Any:
    return by_domain if pairs is None else by_domain[pairs.left] + sign * by_domain[pairs.right]


def _both(
    work: Callable[[Chunk], Any], also: Callable[[Chunk], Any] | None, chunk: Chunk
) -> tuple[Any, Any]:
    return work(chunk), also and also(chunk)


def _domains(domains: Domains, chunk: Chunk) -> tuple[Integers]:
    return (domain_of(domains, chunk),)


def _solved(jacobian: Floats, derivative: Floats) -> Floats:
    """b, as (parameters, estimates)."""
    return -np.linalg.solve(jacobian.T, derivative.T)


def _squares(meat: Floats, b: Floats, squares: Floats | float, cross: Floats | float) -> Floats:
    """Σ u² over rows, from Σ ψ ψᵀ, Σ a² and Σ a ψ."""
    return squares + ((2 * cross + b.T @ meat) * b.T).sum(axis=1)


def _believed(stack: StackedEquations) -> list[tuple[Block, ...]]:
    """The models whose variance is a posterior's."""
    return [model for model in stack.models if model[0].equations.posterior]


def _corrected(plain: BySource, *corrections: Correction) -> Parts:
    parts = [part * found.ratio for part, found in zip(plain, corrections, strict=True)]
    change = np.sqrt(over(parts[0] + parts[1], plain.sample + plain.reference, 1.0)) - 1
    sample, reference = np.where(np.abs(change) >= LEAST_CORRECTION, parts, plain)
    degrees = satterthwaite([sample, reference], [found.degrees for found in corrections])
    return Parts(sample, reference, degrees)


class Sandwich:
    """The analytic variance of anything estimated from one fit."""

    def __init__(self, solver: Solver, view: View) -> None:
        self.solver, self.tables, self.design = solver, view.tables, view.design
        self._sampling = solver.data.sampling
        self._stages: tuple[Domains, list[Stratified]] | None = None
        self._survey = None if view.design is None else DesignVariance(view.design)
        self._meat: dict[tuple[Block, Block, Curve], Floats] = solver.memo("meat", dict)

    def of_estimate(
        self,
        estimate: Linearised,
        domains: Domains,
        pairs: Pairs | None,
        exact: Floats | None = None,
        donor_terms: DonorVariance | None = None,
        small_sample: bool = False,
    ) -> Parts:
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
        direct, missing = Direct(gradient, domains, stack), self._missing(stack, factor)
        weighs = direct.sums_over("sample") and weight is not None
        work = partial(direct.of_sample, missing, factor)
        plain_rows = self._sampling.clusters is None and self._sampling.strata is None
        also = direct.powers if small_sample and weighs and plain_rows else None
        (derivative, squares, cross, meat), sums = self.tables.sample.sum(
            partial(_both, work, also)
        )
        self._meat.update({(*pair, factor): m for pair, m in zip(missing, meat, strict=True)})
        own = donors = domain = None
        if any(term.side == "reference" for term in gradient):
            derivative = derivative + self.tables.reference.sum(direct.derivative)
            if self._survey is not None:
                effect, domain = self.tables.reference.gather(direct.of_survey)
                shape = (effect.size, domains.count)
                own = sparse.csc_array((effect, (np.arange(effect.size), domain)), shape)
        combine, jacobian = partial(_by_estimate, pairs), self._jacobian(stack)
        by_domain = derivative.copy()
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
        b = _solved(jacobian, derivative)
        plain = BySource(
            self._of_sample(stack, factor, b, squares, cross, direct, combine, donors),
            self._of_survey(stack, b, own, exact),
        )
        if not small_sample:
            return Parts(*plain, np.full_like(plain.sample, np.inf))
        small = self._small(stack, jacobian, weight, factor)
        slopes = b if pairs is None and donors is None else _solved(jacobian, by_domain)
        if weighs:
            of_sample = small.of_weights(direct, slopes, sums, combine)
        elif donors or _believed(stack):
            of_sample = Correction(1.0, small.most)
        else:
            ratio, degrees = small.of_models(b)
            if imputing(direct):
                by_row = _squares(self._meat_of(stack, factor), b, squares, cross)
                ratio = ratio * self._against_truth(direct, slopes, combine, plain.sample, by_row)
            of_sample = Correction(ratio, degrees)
        return _corrected(plain, of_sample, self._survey_correction(direct, domain, combine))

    def _small(
        self, stack: StackedEquations, jacobian: Floats, weight: Curve | None, factor: Curve
    ) -> SmallSample:
        leverage = Leverage.of(stack, jacobian, weight)
        return SmallSample(self.solver, self.tables.sample, leverage, factor)

    def _against_truth(
        self, direct: Direct, b: Floats, combine: Combine, plain: Floats, by_row: Floats
    ) -> Floats | float:
        """The factor for the noise that an imputed estimate shares with the truth, or lacks."""
        units = DomainSums(self.tables, direct.domains)[WeightedSum("reference")].value[0]
        if self.solver.data.size["sample"] < LEAST_CORRECTION / 3 * units[units > 0].min():
            return 1.0
        table, clusters = self.tables.sample, self._sampling.clusters
        added, effect = own_noise(direct, table, clusters, b, units, combine)
        # A survey only estimates the sampling fraction, and its own error outweighs the gain.
        less = np.maximum(1 + over(added, by_row, 0.0), 0.0) if self.design is None else 1.0
        return np.where(added > 0, 1 + over(added * effect, plain, 0.0), less)

    def _survey_correction(
        self, direct: Direct, domain: Integers | None, combine: Combine
    ) -> Correction:
        """Sums over the survey rest on their domain's units, and models on all of them."""
        if self.design is None or domain is None:
            return self._with_margins(Correction(1.0, self._survey_degrees))
        stages = self.stages(direct.domains)
        ratio, degrees = of_strata(stages, direct.divides_by("reference"), combine)
        # Replicate weights give a ratio its variance without any linearisation to correct.
        found = Correction(ratio if self.design.stages else 1.0, np.minimum(degrees, self._most))
        return self._with_margins(found)

    def _with_margins(self, found: Correction) -> Correction:
        """A survey's own margins take some of its noise, and of its degrees of freedom."""
        kept = 1.0 if self._survey is None else self._survey.kept
        return Correction(found.ratio / kept, np.maximum(found.degrees * kept, 1.0))

    def stages(self, domains: Domains) -> list[Stratified]:
        """The survey's units in some domains."""
        assert self.design is not None
        if not domains.factors:
            return self._whole
        if self._stages is None or self._stages[0] != domains:
            (domain,) = self.tables.reference.gather(partial(_domains, domains))
            self._stages = domains, of_design(self.design, domain, domains.count)
        return self._stages[1]

    @cached_property
    def _whole(self) -> list[Stratified]:
        assert self.design is not None
        return of_design(self.design, None, 1)

    @cached_property
    def _most(self) -> float:
        assert self.design is not None
        varying = [(s.size - ~s.centred)[s.factor > 0].sum() for s in self.design.stages]
        return max(sum(varying) if varying else self.design.degrees, 1)

    @cached_property
    def _survey_degrees(self) -> float:
        if self.design is None:
            return np.inf
        found = of_strata(self._whole, False, partial(_by_estimate, None)).degrees
        return min(float(np.min(found)), self._most)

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

    def of_coefficients(
        self, block: Block, combinations: Floats, weight: Curve | None, small_sample: bool = False
    ) -> Parts:
        """The variance of ``combinations @ theta``."""
        stack, factor = StackedEquations.of(self.solver, [block]), self._factor(weight)
        if missing := self._missing(stack, factor):
            meat = self.tables.sample.sum(partial(meat_of, stack, missing, factor))
            self._meat.update({(*pair, factor): m for pair, m in zip(missing, meat, strict=True)})
        derivative = np.zeros((len(combinations), stack.width))
        derivative[:, stack.spans[block]] = combinations
        b = _solved(jacobian := self._jacobian(stack), derivative)
        plain = BySource(self._of_sample(stack, factor, b), self._of_survey(stack, b))
        if not small_sample or _believed(stack) or not len(combinations):
            return Parts(*plain, np.full_like(plain.sample, np.inf))
        of_sample = self._small(stack, jacobian, None, factor).of_models(b)
        return _corrected(
            plain, of_sample, self._with_margins(Correction(1.0, self._survey_degrees))
        )

    def _missing(self, stack: StackedEquations, factor: Curve) -> list[tuple[Block, Block]]:
        blocks = list(stack.spans)
        return [
            (j, k)
            for position, j in enumerate(blocks)
            for k in blocks[position:]
            if (j, k, factor) not in self._meat and (k, j, factor) not in self._meat
        ]

    def _meat_of(self, stack: StackedEquations, factor: Curve) -> Floats:
        meat = np.zeros((stack.width, stack.width))
        for j, rows in stack.spans.items():
            for k, columns in stack.spans.items():
                if (j, k, factor) in self._meat:
                    meat[rows, columns] = self._meat[j, k, factor]
                    meat[columns, rows] = self._meat[j, k, factor].T
        return meat

    def _of_sample(
        self,
        stack: StackedEquations,
        factor: Curve,
        b: Floats,
        squares: Floats | float = 0.0,
        cross: Floats | float = 0.0,
        direct: Direct | None = None,
        combine: Combine = partial(_by_estimate, None),  # noqa: B008
        donors: DonorTerms | None = None,
    ) -> Floats:
        meat = self._meat_of(stack, factor)
        by_row = _squares(meat, b, squares, cross)
        variance: Any = by_row
        (basis, mix), count = narrow(b), direct.domains.count if direct else 1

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
        if believed := _believed(stack):
            for model in believed:
                span = stack.span(model)
                meat[span, span] = -self.solver.roots[model[0].equations].jacobian[0]
            # A posterior takes the rows as independent, so it lacks what clusters add to that.
            variance = np.maximum(variance - by_row, 0.0)
            variance += _squares(meat, b, squares, cross)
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
        basis, mix = narrow(b)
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
