"""The frame of estimates from the sample and the survey together."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import polars as pl

from polars_nonprob.data.covariates import Number, require_number
from polars_nonprob.data.references import Survey, WeightedFile
from polars_nonprob.data.variables import Frame, Variable
from polars_nonprob.errors import InputError, OptionError, counted, warn
from polars_nonprob.inference.domain_estimates import DomainEstimates
from polars_nonprob.inference.solution import Solution
from polars_nonprob.inference.statistics import Estimation
from polars_nonprob.inference.sums import Linearised, WeightedMean, WeightedSum
from polars_nonprob.models.curves import Curve, Observed
from polars_nonprob.results.estimates.frames import EstimateOptions, EstimateRows


@dataclass(frozen=True)
class Pooled:
    """The pooled "mean" or "total" of targets, each as the sample and as the survey has it.

    Attributes
    ----------
    smoothing
        Gives the factor of the survey's weights that goes with a weight of the sample.
    """

    kind: str
    targets: Sequence[tuple[Number, Number]]
    share: float
    smoothing: Callable[[Curve | None], Curve | None] | None

    @property
    def responses(self) -> list[Number]:
        """The targets in the sample."""
        return [own for own, _ in self.targets]

    @property
    def in_reference(self) -> list[Number]:
        """The targets in the survey."""
        return [observed for _, observed in self.targets]

    def __call__(self, estimation: Estimation) -> list[Linearised]:
        estimation.prepare(self.responses)
        return [self._one(estimation, *pair) for pair in self.targets]

    def _one(self, estimation: Estimation, own: Number, observed: Number) -> Linearised:
        parts, sums = estimation.of(own), estimation.sums
        factor = None if self.smoothing is None else self.smoothing(parts[0].size.weight)
        survey = WeightedMean.of("reference", factor, Observed(observed)).among(
            observed.answers, "reference"
        )
        sums.compute([survey.total, survey.size])
        if self.kind == "total" or not (
            estimation.pop_size is None or own.answers or observed.answers
        ):
            total = self._mixed(estimation.total(own), sums[survey.total])
            return total if self.kind == "total" else total / (estimation.pop_size or 1.0)
        # Where a mean has several parts, each with its own size, it is not total over size.
        size = estimation.size(own)
        total = self._mixed(estimation.hajek(own) * size, sums[survey.total])
        return total / self._mixed(size, sums[survey.size])

    def _mixed(self, sample: Linearised, survey: Linearised) -> Linearised:
        return sample / (1 / self.share) + survey / (1 / (1 - self.share))


def pooled(
    asked: EstimateOptions,
    kind: str,
    share: float,
    smoothing: Callable[[Solution, Curve | None], Curve | None] | None,
) -> Frame:
    """The pooled mean or total of each target."""
    analysis, grouping = asked.analysis, asked.grouping
    inputs = analysis.inputs
    if analysis.weights is None:
        raise OptionError(
            f"pooled() needs weights, and this {analysis.estimator.name} fit has none. Use an "
            "estimator that weights the sample, such as ipw."
        )
    if isinstance(inputs.reference, WeightedFile):
        raise inputs.reference.refusal("pooled()")
    if not isinstance(inputs.reference, Survey):
        raise OptionError(
            "pooled() needs a Survey that has the targets too, and the reference is "
            f"{type(inputs.reference).__name__}. Use mean() or total()."
        )
    inputs.require_targets("pooled()")
    for variable in (*inputs.targets, *grouping.variables):
        try:
            variable.dtype(inputs.schemas["reference"], "reference")
        except InputError as error:
            raise InputError(
                f"{error} pooled() needs the targets and the columns of by= in both sources."
            ) from None

    def compute(estimates: DomainEstimates) -> EstimateRows:
        solution = estimates.solution
        responses = solution.numbers("pooled()")
        if kind == "total":
            solution.require_totals("statistic='total'")
        targets = [(y, _observed(estimates, y.variable)) for y in responses]
        factor = None if smoothing is None else partial(smoothing, solution)
        statistic = Pooled(kind, targets, share, factor)
        spread = asked.spread(estimates, statistic)
        lacking = estimates.sums[WeightedSum("reference")].value[0] == 0
        if kind == "total" and lacking.any():
            where = estimates.describe(lacking)
            warn(
                "empty_domain", f"Pooled totals need rows of both sources, and are null in {where}."
            )
            known = {k: v for k, v in vars(spread).items() if v is not None and k != "n"}
            spread = replace(spread, **{k: np.where(lacking, np.nan, v) for k, v in known.items()})
        naive = estimates.naive_of(kind, responses)
        return asked.estimated(
            estimates, [y.name for y in responses], statistic, naive, spread=spread
        )

    both = replace(asked, grouping=replace(grouping, observed=tuple(inputs.targets)))
    return both.frame({"target": pl.String}, compute)


def _observed(estimates: DomainEstimates, target: Variable) -> Number:
    """A target as the survey has it."""
    view = estimates.view
    reading = view.readings["reference"]
    count = reading.profile.nulls_kept[reading.query.field(target)]
    if count and not estimates.solution.options.target_nulls:
        raise InputError(
            f"{target.name!r} is null in {counted(count, 'row')} of the reference, and pooled() "
            "needs it in all. Impute them, or pass target_nulls='skip'."
        )
    return require_number(estimates.solution.data.observed(target, view), "pooled()")
