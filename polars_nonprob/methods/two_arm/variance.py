"""The multiple-imputation variance, in which draws of the weights are the imputations."""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from polars_nonprob.errors import warn
from polars_nonprob.inference.domain_estimates import DomainEstimates
from polars_nonprob.inference.intervals import Spread
from polars_nonprob.inference.sandwich import Pairs
from polars_nonprob.inference.solution import Solution
from polars_nonprob.inference.statistics import Statistic
from polars_nonprob.inference.sums import DomainSums, WeightedMean
from polars_nonprob.inference.variance import Analytic, Combinations, Variance
from polars_nonprob.kernels.jit import Floats
from polars_nonprob.methods.two_arm.posterior import Posterior
from polars_nonprob.methods.two_arm.weights import PosteriorWeight
from polars_nonprob.models.curves import Response
from polars_nonprob.solve.solver import Solver


@dataclass(frozen=True)
class MultipleImputation(Variance):
    """U + (1 + 1/J) B over J draws of the weights.

    U is the mean of the linearised variances with each draw's weights held fixed, and B is the
    variance of the draws' estimates.
    """

    posterior: Callable[[Solver], Posterior]
    imputations: int

    @property
    def most_degrees(self) -> float:
        """J − 1, the least that Rubin's rule can give."""
        return self.imputations - 1

    def spread(
        self, estimates: DomainEstimates, statistic: Statistic, pairs: Pairs | None = None
    ) -> Spread:
        posterior = self.posterior(estimates.solution.solver)
        draws, one, found = posterior.spaced(self.imputations), copy.copy(estimates), []
        for draw in draws:
            means = partial(_means, posterior.weight_over(draw[None]))
            sums = DomainSums(estimates.view.tables, estimates.domains)
            one.full = replace(estimates.full, means=means, sums=sums)
            found.append((one.of(statistic, pairs), *Analytic().by_source(one, statistic, pairs)))
        values, of_sample, of_reference = np.stack(found, axis=1)
        between = (1 + 1 / len(draws)) * values.var(axis=0, ddof=1)
        share = posterior.reference_share(draws, values - values.mean(axis=0))
        value = estimates.of(statistic, pairs)
        sample = of_sample.mean(axis=0) + (1 - share) * between
        reference = of_reference.mean(axis=0) + share * between
        spread = estimates.shown(Spread(value, sample + reference, sample, reference), pairs)
        if (np.isfinite(value) & ~np.isfinite(between)).any():
            warn(
                "failed_replicates",
                "Under some draws of the weights an estimate has no finite value, so its standard "
                "error is null. Use smooth=False, fewer terms or likelihood='exact'.",
            )
        return spread

    def of_coefficients(self, solution: Solution, combinations: Combinations) -> Floats:
        raise AssertionError("The coefficients are draws, not solved blocks.")


def _means(weight: PosteriorWeight, response: Response) -> list[WeightedMean]:
    return [weight.mean(response)]
