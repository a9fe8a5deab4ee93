"""The multiple-imputation variance, in which draws of the weights are the imputations."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from polars_nonprob.data.variables import Side, Variable
from polars_nonprob.errors import warn
from polars_nonprob.estimators.two_arm import Hierarchical
from polars_nonprob.inference.intervals import Confidence, Spread
from polars_nonprob.inference.sandwich import Pairs
from polars_nonprob.inference.statistics import Statistic
from polars_nonprob.inference.sums import Part, Summand, Sums
from polars_nonprob.kernels.jit import Floats
from polars_nonprob.models.curves import Curve, Observed, Response
from polars_nonprob.models.hierarchical.weights import PosteriorWeight, Smoothing
from polars_nonprob.results.estimates import Request
from polars_nonprob.results.evaluation import Evaluation, Grouping
from polars_nonprob.results.study import Solved, Study


class ImputedStudy(Study):
    """A study whose weights have a posterior."""

    def evaluation(
        self, solved: Solved, grouping: Grouping, values: Sequence[Variable] = ()
    ) -> Evaluation:
        return ImputedEvaluation(solved, grouping, values)


class ImputedRequest(Request):
    """A t interval has at most J − 1 degrees of freedom, the least that Rubin's rule can give."""

    def confidence(self, evaluation: Evaluation) -> Confidence:
        estimator, found = self.study.estimator, super().confidence(evaluation)
        assert isinstance(estimator, Hierarchical)
        return replace(found, degrees=min(found.degrees, estimator.imputations - 1))


class ImputedEvaluation(Evaluation):
    """Variances are U + (1 + 1/J) B over J draws of the weights.

    U is the mean of the linearised variances with each draw's weights held fixed, and B is the
    variance of the draws' estimates.
    """

    def _count(self, side: Side) -> Floats:
        """Rows below the threshold are not among a domain's rows."""
        estimator = self.solved.estimator
        assert isinstance(estimator, Hierarchical)
        threshold = estimator.posterior(self.solved.fitter).threshold
        if side != "sample" or threshold is None:
            return super()._count(side)
        return self.sums[Summand(side, threshold)].value[0]

    def spread(self, statistic: Statistic, pairs: Pairs | None = None) -> Spread:
        estimator = self.solved.estimator
        assert isinstance(estimator, Hierarchical)
        if self.solved.study.variance is None:
            return super().spread(statistic, pairs)
        posterior = estimator.posterior(self.solved.fitter)
        draws, one, found = posterior.spaced(estimator.imputations), copy.copy(self), []
        for draw in draws:
            parts = partial(_parts, posterior.weight_over(draw[None]))
            one.full = replace(self.full, parts=parts, sums=Sums(self.view.tables, self.domains))
            value = self._values(statistic(one.full), pairs)[0]
            found.append((value, *one._analytic(statistic, pairs)))
        estimates, of_sample, of_reference = np.stack(found, axis=1)
        between = (1 + 1 / len(draws)) * estimates.var(axis=0, ddof=1)
        share = posterior.reference_share(draws, estimates - estimates.mean(axis=0))
        value = self._values(statistic(self.full), pairs)[0]
        hidden = np.where(np.isfinite(value) & ~self._lone(pairs), 0.0, np.nan)
        if (np.isfinite(value) & ~np.isfinite(between)).any():
            warn(
                "Under some draws of the weights an estimate has no finite value, so its standard "
                "error is null. Use smooth=False, fewer terms or likelihood='exact'."
            )
        sample = of_sample.mean(axis=0) + (1 - share) * between + hidden
        reference = of_reference.mean(axis=0) + share * between + hidden
        return Spread(value, sample + reference, sample, reference)


def _parts(weight: Curve, response: Response) -> list[Part]:
    return [Part.of("sample", weight, Observed(response))]


def smoothing(solved: Solved, weight: Curve | None) -> Curve | None:
    """The factor that smooths the survey's weights, under the draws that gave `weight`."""
    assert isinstance(solved.estimator, Hierarchical) and isinstance(weight, PosteriorWeight)
    posterior = solved.estimator.posterior(solved.fitter)
    design_weight = posterior.design_weight
    if weight.survey is None or design_weight is None:
        return None
    if weight == posterior.weight and (misfit := posterior.describe_misfit()):
        message = (
            f"{misfit} Smoothed weights may bias the estimate. Add the variables of the survey's "
            "design to selection=, or use survey_weights='fixed'."
        )
        solved.fitter.once(message, lambda _: warn(message))
    return Smoothing(weight.survey, design_weight)
