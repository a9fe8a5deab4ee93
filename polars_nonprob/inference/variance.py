"""The interface of a variance, and the linearised one."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from polars_nonprob.data.table import GivenWeights, Tables
from polars_nonprob.inference.domain_estimates import DomainEstimates
from polars_nonprob.inference.donors import DonorVariance
from polars_nonprob.inference.intervals import Spread
from polars_nonprob.inference.sandwich import BySource, Pairs, Parts
from polars_nonprob.inference.solution import Solution
from polars_nonprob.inference.statistics import Statistic
from polars_nonprob.inference.sums import DomainSums
from polars_nonprob.kernels.jit import Floats
from polars_nonprob.models.curves import Curve
from polars_nonprob.solve.equations import Block
from polars_nonprob.solve.solver import Solver


@dataclass(frozen=True)
class Combinations:
    """Linear combinations of solved coefficients.

    Attributes
    ----------
    matrices
        For each block, a matrix with a column for each of its layout's, because a replicate that
        repeats a variable selection keeps others.
    weights
        For each block, the weight behind its factor 1 − π.
    """

    blocks: Callable[[Solver], Sequence[Block]]
    matrices: Sequence[Floats]
    weights: Sequence[Curve | None]

    def kept(self, solver: Solver) -> list[tuple[Block, Floats]]:
        """Each block, with its matrix on the columns that it has."""
        pairs = zip(self.blocks(solver), self.matrices, strict=True)
        return [(block, matrix[:, block.columns.positions]) for block, matrix in pairs]

    def values(self, solver: Solver, tables: Tables | None = None) -> Floats:
        """The (replicates, combinations) values."""
        return np.hstack([block.theta @ matrix.T for block, matrix in self.kept(solver)])


class Variance(ABC):
    """How a fit's estimates get their variances. It holds no state."""

    @abstractmethod
    def spread(
        self, estimates: DomainEstimates, statistic: Statistic, pairs: Pairs | None = None
    ) -> Spread:
        """A statistic in each domain, or its differences between domains, with the variance."""

    @abstractmethod
    def of_coefficients(self, solution: Solution, combinations: Combinations) -> Floats:
        """The variance of each combination."""

    @property
    def most_degrees(self) -> float:
        """A limit on the degrees of freedom of a t interval."""
        return math.inf


@dataclass(frozen=True)
class NoVariance(Variance):
    """Estimates alone."""

    def spread(
        self, estimates: DomainEstimates, statistic: Statistic, pairs: Pairs | None = None
    ) -> Spread:
        value = estimates.of(statistic, pairs)
        unknown = np.full_like(value, np.nan)
        return Spread(value, unknown, unknown, unknown)

    def of_coefficients(self, solution: Solution, combinations: Combinations) -> Floats:
        return np.full(sum(map(len, combinations.matrices)), np.nan)


@dataclass(frozen=True)
class Analytic(Variance):
    """The sandwich.

    Attributes
    ----------
    donors
        What the noise of donors adds, for a model that imputes straight from their responses.
    small_sample
        Whether it is corrected for few units and high leverage, and has degrees of freedom.
    """

    donors: DonorVariance | None = None
    small_sample: bool = True

    def spread(
        self, estimates: DomainEstimates, statistic: Statistic, pairs: Pairs | None = None
    ) -> Spread:
        value = estimates.of(statistic, pairs)
        sample, reference, degrees = self.parts(estimates, statistic, pairs, self.small_sample)
        found = Spread(value, sample + reference, sample, reference)
        return estimates.shown(replace(found, degrees=degrees), pairs)

    def by_source(
        self, estimates: DomainEstimates, statistic: Statistic, pairs: Pairs | None
    ) -> BySource:
        """What each source adds to the plain sandwich, as (statistics, domains or pairs)."""
        return BySource(*self.parts(estimates, statistic, pairs, False)[:2])

    def parts(
        self, estimates: DomainEstimates, statistic: Statistic, pairs: Pairs | None, corrected: bool
    ) -> Parts:
        """The same, perhaps `corrected`, with the degrees of freedom."""
        view, domains, full = estimates.view, estimates.domains, statistic(estimates.full)
        exact: Sequence[Floats | None] = [None] * len(full)
        design, tables = view.design, view.tables
        if design is not None and design.replicates is not None:
            # As in R's survey package, a ratio is recomputed in each replicate, not linearised.
            weights = GivenWeights.on(tables.reference, design.by_cell(design.replicates))
            sums = DomainSums(Tables(tables.sample, tables.reference.reweighted(weights)), domains)
            changed = estimates.values(statistic(replace(estimates.full, sums=sums)), pairs)
            exact = list((changed - estimates.values(full, pairs)).swapaxes(0, 1))
        sandwich = estimates.solution.sandwich(view)
        found = [
            sandwich.of_estimate(estimate, domains, pairs, direct, self.donors, corrected)
            for estimate, direct in zip(full, exact, strict=True)
        ]
        return Parts(*map(np.array, zip(*found, strict=True)))

    def of_coefficients(self, solution: Solution, combinations: Combinations) -> Floats:
        sandwich = solution.sandwich(solution.data.base)
        each = zip(combinations.kept(solution.solver), combinations.weights, strict=True)
        found = [
            sandwich.of_coefficients(*kept, weight, self.small_sample) for kept, weight in each
        ]
        return np.concatenate([part.sample + part.reference for part in found])
