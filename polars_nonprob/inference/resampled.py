"""The variance from replicates, and the choice of a fit's variance."""

from __future__ import annotations

from abc import abstractmethod
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Protocol, runtime_checkable

import numpy as np

from polars_nonprob.data.keys import RowKeys
from polars_nonprob.data.table import Tables
from polars_nonprob.errors import ResourceError, warn
from polars_nonprob.inference.domain_estimates import DomainEstimates
from polars_nonprob.inference.donors import UnlikeDonorsError
from polars_nonprob.inference.intervals import Spread
from polars_nonprob.inference.replicates.replicator import MOST_FAILURES, Replicated, Replicator
from polars_nonprob.inference.replicates.sample import GammaBootstrap
from polars_nonprob.inference.sandwich import BySource, Pairs
from polars_nonprob.inference.solution import Solution
from polars_nonprob.inference.statistics import Statistic
from polars_nonprob.inference.sums import DomainSums
from polars_nonprob.inference.variance import Analytic, Combinations, NoVariance, Variance
from polars_nonprob.kernels.jit import Floats, Mask
from polars_nonprob.options.variance import (
    Jackknife,
    MiniBootstrap,
    Resampling,
    VarianceMethod,
    corrects,
)
from polars_nonprob.solve.solver import Solver


@dataclass(frozen=True)
class Resampled(Variance):
    """Refits under replicate weights.

    Attributes
    ----------
    analytic
        Divides the variance between the sources, and gives a mini-bootstrap the survey's.
    bootstrap
        How `Bootstrap` draws the sample, unless it has ``fpc=False``.
    """

    method: Resampling
    analytic: Analytic = field(default_factory=Analytic)
    bootstrap: type[GammaBootstrap] = GammaBootstrap

    @property
    def complete(self) -> bool:
        """Whether the replicates carry the survey's variance too."""
        return not isinstance(self.method, MiniBootstrap)

    def replicator(self, solution: Solution) -> Replicator:
        """The replicates of a fit."""

        def make() -> Replicator:
            solve = partial(solution.estimator.solve, responses=solution.responses)
            weight, progress = solution.sampling_weight(solution.first), solution.options.progress
            return Replicator(solution.solver, solve, weight, self.method, progress, self.bootstrap)

        return solution.kept("replicator", make)

    def failed(self, solution: Solution) -> Mask:
        """The replicates in which the fit's own models have no solution."""

        def nothing(solver: Solver, tables: Tables) -> Floats:
            return np.zeros((solver.replicates, 0))

        run = partial(self.replicator(solution).run, nothing, solution.data.base, RowKeys([]))
        return solution.kept("failed", lambda: run().failed)

    def replicated(
        self, estimates: DomainEstimates, statistic: Statistic, pairs: Pairs | None = None
    ) -> Replicated:
        """A statistic in each replicate, as (replicates, statistics × domains)."""
        solution, domains = estimates.solution, estimates.domains

        def compute(solver: Solver, tables: Tables) -> Floats:
            sums = estimates.sums if solver is solution.solver else DomainSums(tables, domains)
            values = estimates.values(statistic(estimates.under(solver, sums)), pairs)
            return values.reshape(len(values), -1)

        finer = RowKeys([*(domains.factors if estimates.in_sample else ()), *estimates.columns])
        return self.replicator(solution).run(compute, estimates.view, finer, estimates.further)

    def review_export(self, reference: object, result: str) -> None:
        """Warn if the replicates by themselves give another variance than `spread` does."""

    def spread(
        self, estimates: DomainEstimates, statistic: Statistic, pairs: Pairs | None = None
    ) -> Spread:
        value, replicated = (
            estimates.of(statistic, pairs),
            self.replicated(estimates, statistic, pairs),
        )
        deviations = replicated.values.reshape(-1, *value.shape) - value
        variance, share = _over_replicates(replicated, deviations, np.isfinite(value))
        draws = value + deviations / replicated.plan.shrink
        if self.complete:
            found = Spread(value, variance, share * variance, (1 - share) * variance, draws)
            found = self.divided(
                found, "both" in replicated.plan.sources, estimates, statistic, pairs
            )
        else:
            reference = self.analytic.by_source(estimates, statistic, pairs).reference
            found = Spread(value, variance + reference, variance, reference, draws)
        degrees = self.degrees(estimates, statistic, pairs, replicated) + 0 * value
        return estimates.shown(replace(found, degrees=degrees), pairs)

    def degrees(
        self,
        estimates: DomainEstimates,
        statistic: Statistic,
        pairs: Pairs | None,
        replicated: Replicated,
    ) -> Floats:
        """Those of the sandwich, less what a limited number of random replicates costs."""
        data = estimates.solution.data
        units, drawn = data.sampling.units(data.size["sample"]), (~replicated.failed).sum() - 1
        found = np.array(max(data.sampling.degrees(data.size["sample"]), 1.0))
        with suppress(UnlikeDonorsError, ResourceError):
            found = self.analytic.parts(estimates, statistic, pairs, True).degrees
        if isinstance(self.method, Jackknife):
            return np.minimum(found, drawn) if units > self.method.groups else found
        return np.maximum(1 / (1 / found + 1 / max(drawn, 1)), 1.0)

    def divided(
        self,
        found: Spread,
        together: bool,
        estimates: DomainEstimates,
        statistic: Statistic,
        pairs: Pairs | None,
    ) -> Spread:
        """The spread with each source's part, which replicates that change both do not show."""
        linear = self.linearised(estimates, statistic, pairs) if together else None
        return found if linear is None else in_proportion(found, found.variance, linear)

    def linearised(
        self, estimates: DomainEstimates, statistic: Statistic, pairs: Pairs | None
    ) -> BySource | None:
        """The analytic variance, if it can be had."""
        # Both of these errors send the user to the bootstrap.
        with suppress(UnlikeDonorsError, ResourceError):
            return self.analytic.by_source(estimates, statistic, pairs)
        return None

    def of_coefficients(self, solution: Solution, combinations: Combinations) -> Floats:
        if not self.complete:
            return self.analytic.of_coefficients(solution, combinations)
        estimate, base = combinations.values(solution.solver)[0], solution.data.base
        replicated = self.replicator(solution).run(combinations.values, base, RowKeys([]))
        return sum(replicated.variances(replicated.values - estimate).values(), 0 * estimate)


def in_proportion(found: Spread, variance: Floats, linear: BySource) -> Spread:
    """`found` with a variance that the sources share as they do in `linear`."""
    share = np.nan_to_num(linear.sample / (linear.sample + linear.reference), nan=1.0)
    return Spread(found.value, variance, share * variance, (1 - share) * variance, found.draws)


def _over_replicates(
    replicated: Replicated, deviations: Floats, known: Mask
) -> tuple[Floats, Floats]:
    """The variance, and the sample's share of it, which is NaN if replicates change both."""
    parts = replicated.variances(deviations)
    lost = np.isnan(deviations[~replicated.failed]).mean(axis=0) > MOST_FAILURES
    if (lost & known).any():
        warn(
            "small_domain",
            f"{(lost & known).sum():,} estimates have no value in over {MOST_FAILURES:.0%} of "
            "the replicates, because their domains have few rows or clusters. Their standard "
            "errors are null: merge domains, or use variance='analytic' if the fit allows it.",
        )
    variance = np.where(lost, np.nan, sum(parts.values()))
    if "both" in parts:
        return variance, np.full_like(variance, np.nan)
    return variance, np.nan_to_num(parts["sample"] / variance, nan=1.0)


@runtime_checkable
class OwnVariance(Protocol):
    """An estimator or a model that the standard variances do not serve as they are."""

    @abstractmethod
    def own_variance(self, method: VarianceMethod) -> Variance:
        """Its variance, for the argument ``variance``."""


def standard_variance(method: VarianceMethod, analytic: Analytic | None = None) -> Variance:
    """The variance that the argument ``variance`` asks for."""
    analytic = analytic or Analytic()
    if method is None:
        return NoVariance()
    if isinstance(method, Resampling):
        return Resampled(method, analytic)
    return replace(analytic, small_sample=corrects(method))
