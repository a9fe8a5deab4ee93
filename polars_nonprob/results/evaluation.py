"""Evaluating a statistic by domain, with the variance that the fit asks for."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import nullcontext, suppress
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from polars_nonprob.caching import cached_property
from polars_nonprob.data.domains import Domains
from polars_nonprob.data.keys import RowKeys
from polars_nonprob.data.table import GivenWeights, Tables
from polars_nonprob.data.variables import Side, Variable
from polars_nonprob.errors import ResourceError, listing, warn
from polars_nonprob.inference.donors import UnlikeDonorsError
from polars_nonprob.inference.intervals import Spread
from polars_nonprob.inference.replicates import MOST_FAILURES, Replicated
from polars_nonprob.inference.sandwich import Pairs
from polars_nonprob.inference.statistics import Each, Estimation, Statistic
from polars_nonprob.inference.sums import Part, Quantity, Summand, Sums
from polars_nonprob.kernels.jit import Floats, Mask
from polars_nonprob.models.curves import Response
from polars_nonprob.models.fitter import Fitter
from polars_nonprob.options.variance import MiniBootstrap, Resampling

if TYPE_CHECKING:
    from polars_nonprob.results.study import Solved, Study


@dataclass(frozen=True)
class Grouping:
    """The columns of domains, and the sources that have them. The first gives their types.

    Attributes
    ----------
    observed
        Further variables that the result reads from the reference.
    """

    variables: list[Variable]
    sides: tuple[Side, ...]
    observed: tuple[Variable, ...] = ()

    @classmethod
    def of(cls, study: Study, variables: list[Variable]) -> Grouping:
        """Find the sources."""
        return cls(variables, tuple(study.inputs.sides_with(variables)))


class Evaluation:
    """The domains of one result, and the statistics computed on them.

    Attributes
    ----------
    values
        The further variables of the sample that the result asked for, as numbers or factors.
    """

    def __init__(self, solved: Solved, grouping: Grouping, values: Sequence[Variable] = ()) -> None:
        self.solved, data = solved, solved.data
        extra = {side: list(grouping.variables) for side in grouping.sides}
        extra["sample"] = [*extra.get("sample", ()), *values]
        if grouping.observed:
            extra["reference"] = [*extra.get("reference", ()), *grouping.observed]
        self.view = data.view(dict(extra))
        self.domains = Domains(grouping.variables, self.view, grouping.sides)
        self.values = [data.target(variable, self.view) for variable in values]
        self._further = solved.estimator.imputes and not data.base.readings["sample"].has(values)
        self.in_sample = "sample" in grouping.sides
        self.sums = Sums(self.view.tables, self.domains)
        self.full = self._estimation(solved.fitter, self.sums)
        self.rows = self._count("sample")
        self._warn_of_gaps()

    def _estimation(self, fitter: Fitter, sums: Sums) -> Estimation:
        pop_size = None if self.domains.factors else self.solved.study.pop_size

        def parts(response: Response) -> list[Part]:
            # A model of a column that the fit did not read needs the tables that have it.
            with fitter.holding(lambda: sums.tables) if self._further else nullcontext():
                return self.solved.estimator.parts(fitter, response)

        return Estimation(parts, sums, pop_size)

    def _count(self, side: Side) -> Floats:
        if not self.domains.factors:
            return np.array([self.solved.data.size[side]])
        if side not in self.domains.sides:
            return np.full(self.domains.count, np.nan)
        return self.sums[Summand(side)].value[0]

    @cached_property
    def _empty(self) -> dict[Side, Mask]:
        return {"sample": self.rows == 0, "reference": self._count("reference") == 0}

    @cached_property
    def unknown(self) -> Mask:
        """Domains that have no row in a source that the estimator averages over."""
        parts = self.solved.estimator.averaged
        return np.any([self._empty[side] for side in parts], axis=0)

    def _warn_of_gaps(self) -> None:
        for side, empty in self._empty.items():
            if empty.any():
                rest = "Their estimates are null"
                if side not in self.solved.estimator.averaged:
                    rest = "Their estimates rest on the model alone"
                warn(f"The {side} has no rows in {self.describe(empty)}. {rest}.")

    def describe(self, chosen: Mask) -> str:
        """Name some domains in a message."""
        if not self.domains.factors:
            return "the population"
        return f"these domains: {listing(self.domains.names(chosen))}"

    @cached_property
    def effective_size(self) -> Floats:
        """Kish's effective number of sample rows in each domain."""
        weight = self.solved.estimator.sampling_weight(self.solved.fitter, self.solved.first)
        if weight is None or not self.in_sample:
            return self.rows
        total = self.sums[Summand("sample", weight)].value[0]
        return total**2 / self.sums[Summand("sample", weight, weight)].value[0]

    def estimates(self, statistic: Statistic) -> Floats:
        """The (quantities, domains) values."""
        return self._values(statistic(self.full), None)[0]

    def naive(self, statistic: Statistic) -> Floats:
        """The statistic of the unweighted sample, where its rows can be given a domain."""
        if not self.in_sample:
            return np.full_like(self.estimates(statistic), np.nan)
        return np.concatenate([q.value for q in statistic(Estimation.naive(self.sums))])

    def naive_of(self, kind: str, responses: Sequence[Response]) -> Floats:
        """The unweighted means, or for the `kind` "total" those times the estimated sizes."""
        means = self.naive(Each("mean", responses))
        if kind != "total":
            return means
        sizes = [self.full.size(response).value for response in responses]
        return means * (self.full.pop_size or np.concatenate(sizes))

    def _values(self, quantities: list[Quantity], pairs: Pairs | None) -> Floats:
        """(replicates, quantities, domains or pairs)."""
        values = np.stack(np.broadcast_arrays(*(q.value for q in quantities)), axis=1)
        values = np.where(self.unknown, np.nan, values)
        return values if pairs is None else values[..., pairs.left] - values[..., pairs.right]

    def replicated(self, statistic: Statistic, pairs: Pairs | None = None) -> Replicated:
        """The statistic in each replicate, as (replicates, quantities × domains)."""

        def compute(fitter: Fitter, tables: Tables) -> Floats:
            sums = self.sums if fitter is self.solved.fitter else Sums(tables, self.domains)
            quantities = statistic(self._estimation(fitter, sums))
            values = self._values(quantities, pairs)
            return values.reshape(len(values), -1)

        parts = [*(self.domains.factors if self.in_sample else ()), *self.values]
        return self.solved.replicator.run(compute, self.view, RowKeys(parts), self._further)

    def spread(self, statistic: Statistic, pairs: Pairs | None = None) -> Spread:
        """The statistic with its variance."""
        value, method = self._values(statistic(self.full), pairs)[0], self.solved.study.variance
        unknown = np.full_like(value, np.nan)
        if method is None:
            return Spread(value, unknown, unknown, unknown)
        draws = None
        if isinstance(method, Resampling):
            variance, sample, reference, draws = self._resampled(statistic, pairs, value)
        else:
            sample, reference = self._analytic(statistic, pairs)
            variance = sample + reference
        hidden = np.where(np.isfinite(value) & ~self._lone(pairs), 0.0, np.nan)
        return Spread(value, variance + hidden, sample + hidden, reference + hidden, draws)

    def _resampled(
        self, statistic: Statistic, pairs: Pairs | None, value: Floats
    ) -> tuple[Floats, Floats, Floats, Floats]:
        """The variance, its two parts, and the replicates on the scale of the estimate's error."""
        replicated = self.replicated(statistic, pairs)
        deviations = replicated.values.reshape(-1, *value.shape) - value
        variance, share = self._over_replicates(replicated, deviations, np.isfinite(value))
        deviations = deviations / replicated.plan.shrink
        if isinstance(self.solved.study.variance, MiniBootstrap):
            reference = self._analytic(statistic, pairs)[1]
            return variance + reference, variance, reference, value + deviations
        matched = any(map(_rests_on_donors, statistic(self.full)))
        linear = np.full_like(value, np.nan)
        if share is None or matched:
            # Both of these errors send the user to the bootstrap.
            with suppress(UnlikeDonorsError, ResourceError):
                sample, reference = self._analytic(statistic, pairs)
                linear = sample + reference
                share = np.nan_to_num(sample / linear, nan=1.0)
        if share is None:
            share = np.full_like(value, np.nan)
        if matched:
            # Uneven weights spread a row over more donors, which hides their noise.
            least = np.where(variance < linear, linear, variance)
            deviations = deviations * np.sqrt(np.where(variance > 0, least / variance, 1))
            variance = least
        return variance, share * variance, (1 - share) * variance, value + deviations

    def _analytic(self, statistic: Statistic, pairs: Pairs | None) -> tuple[Floats, Floats]:
        sandwich, quantities = self.solved.sandwich(self.view), statistic(self.full)
        exact: Sequence[Floats | None] = [None] * len(quantities)
        design, tables = self.view.design, self.view.tables
        if design is not None and design.replicates is not None:
            # As in R's survey package, a ratio is recomputed in each replicate, not linearised.
            weights = GivenWeights.on(tables.reference, design.by_cell(design.replicates))
            sums = Sums(Tables(tables.sample, tables.reference.reweighted(weights)), self.domains)
            changed = self._values(statistic(replace(self.full, sums=sums)), pairs)
            exact = list((changed - self._values(quantities, pairs)).swapaxes(0, 1))
        found = [
            sandwich.of_quantity(quantity, self.domains, pairs, direct)
            for quantity, direct in zip(quantities, exact, strict=True)
        ]
        return np.array([v.sample for v in found]), np.array([v.reference for v in found])

    def _over_replicates(
        self, replicated: Replicated, deviations: Floats, known: Mask
    ) -> tuple[Floats, Floats | None]:
        """The variance, and the sample's share of it unless replicates change both sources."""
        parts = replicated.variances(deviations)
        lost = np.isnan(deviations[~replicated.failed]).mean(axis=0) > MOST_FAILURES
        if (lost & known).any():
            warn(
                f"{(lost & known).sum():,} estimates have no value in over {MOST_FAILURES:.0%} of "
                "the replicates, because their domains have few rows or clusters. Their standard "
                "errors are null: merge domains, or use variance='analytic'."
            )
        variance = np.where(lost, np.nan, sum(parts.values()))
        if "both" in parts:
            return variance, None
        return variance, np.nan_to_num(parts["sample"] / variance, nan=1.0)

    def _lone(self, pairs: Pairs | None) -> Mask:
        """A weighted mean of one row shows no spread, which must not pass for certainty."""
        lone = (self.rows <= 1) & ~self.unknown & ("sample" in self.solved.estimator.averaged)
        if lone.any():
            warn(f"The sample has a single row in {self.describe(lone)}. Their intervals are null.")
        return lone if pairs is None else lone[pairs.left] | lone[pairs.right]


def _rests_on_donors(quantity: Quantity) -> bool:
    curves = (summand.curve for summand in quantity.gradient)
    return any(s.kind == "matching" for curve in curves if curve for s in curve.smoothers)
