"""The results of a multilevel fit, whose variances include the error of shrinking."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import polars as pl
from scipy.linalg import block_diag

from polars_nonprob.data.domains import Domains
from polars_nonprob.data.layout import Columns
from polars_nonprob.data.table import Chunk
from polars_nonprob.data.variables import Variable
from polars_nonprob.estimators.mrp import Mrp
from polars_nonprob.inference.intervals import Spread
from polars_nonprob.inference.sandwich import Pairs
from polars_nonprob.inference.statistics import Each, Shares, Statistic
from polars_nonprob.inference.sums import Quantity
from polars_nonprob.kernels.jit import Floats
from polars_nonprob.models.curves import Curve, Response
from polars_nonprob.models.multilevel import Fitted, Multilevel
from polars_nonprob.options.variance import Resampling
from polars_nonprob.results import parameters
from polars_nonprob.results.estimates import Request, Rows
from polars_nonprob.results.evaluation import Evaluation, Grouping
from polars_nonprob.results.parameters import Parameters
from polars_nonprob.results.study import Solved, Study


class MultilevelStudy(Study):
    """A study whose estimator is `Mrp`."""

    def evaluation(
        self, solved: Solved, grouping: Grouping, values: Sequence[Variable] = ()
    ) -> Evaluation:
        return MultilevelEvaluation(solved, grouping, values)


def _model(solved: Solved) -> Multilevel:
    assert isinstance(solved.estimator, Mrp)
    return solved.estimator.outcome


def _missed(solved: Solved, fitted: Fitted, derivative: Floats, resampled: bool) -> Floats:
    """What the fit's variance method misses of the estimates with these derivatives in θ."""
    if solved.study.variance is None:
        return np.zeros(len(derivative))
    if not resampled:
        return ((derivative @ fitted.posterior.added) * derivative).sum(axis=1)
    beyond = fitted.posterior.beyond_resampling(fitted.mode)
    return np.maximum(((derivative @ beyond) * derivative).sum(axis=1), 0.0)


class MultilevelEvaluation(Evaluation):
    """Adds the uncertainty of the SDs, and to replicates that of the varying intercepts."""

    def spread(self, statistic: Statistic, pairs: Pairs | None = None) -> Spread:
        if isinstance(statistic, Shares):
            # The levels' intercepts are correlated, which their separate models do not know. So
            # a share is scaled, but keeps the variance that its own model gives it.
            own = self.spread(Each("mean", statistic.responses))
            value = self.estimates(statistic)
            draws = None if own.draws is None else own.draws + value - own.value
            return replace(own, value=value, draws=draws)
        assert isinstance(statistic, Each)
        found, each = super().spread(statistic, pairs), statistic(self.full)
        pieces = zip(statistic.responses, each, strict=True)
        sample = np.maximum(found.sample + [self._more(y, q, pairs) for y, q in pieces], 0.0)
        variance, draws = sample + found.reference, found.draws
        if draws is not None:
            draws = found.value + (draws - found.value) * np.sqrt(variance / found.variance)
        return Spread(found.value, variance, sample, found.reference, draws)

    def _more(self, response: Response, quantity: Quantity, pairs: Pairs | None) -> Floats:
        fitted = _model(self.solved).fitted(self.solved.fitter, response)
        total = self.full.parts(response)[0].total
        assert total.value is not None
        work = partial(_derivative, total.value, fitted.structure.columns, self.domains)
        derivative = self.view.tables.reference.sum(work) * quantity.gradient[total].T
        if pairs is not None:
            derivative = derivative[pairs.left] - derivative[pairs.right]
        resampled = isinstance(self.solved.study.variance, Resampling)
        return _missed(self.solved, fitted, derivative, resampled)


def _derivative(prediction: Curve, columns: Columns, domains: Domains, chunk: Chunk) -> Floats:
    (slope,) = prediction.at(chunk).slopes.values()
    return chunk[columns].grouped_gradient(chunk.count * slope, chunk[domains], domains.count)


class ShareRequest(Request):
    """Means of a binomial model, whose error is closer to normal on the logit scale."""

    def rows(
        self, evaluation: Evaluation, names: Sequence[str], spread: Spread, naive: Floats
    ) -> Rows:
        rows = super().rows(evaluation, names, spread, naive)
        if evaluation.full.pop_size is not None:
            return rows
        return replace(rows, bounds=self.confidence(evaluation).share_bounds(spread, rows.n))


def coefficients(solved: Solved) -> pl.DataFrame:
    """The fixed effects, the varying intercepts and the SDs of each target."""
    return parameters.frame([entry for y in solved.responses for entry in _parameters(solved, y)])


def _parameters(solved: Solved, response: Response) -> list[Parameters]:
    model, name = _model(solved), response.name
    fitted = model.fitted(solved.fitter, response)
    structure, mode = fitted.structure, fitted.mode
    terms, fixed = parameters.conversion(structure.fixed)
    matrix, count = block_diag(fixed, np.eye(mode.each.size)), len(terms)
    ((estimate, variance),) = parameters.combinations(
        solved, partial(model.blocks, response=response), [matrix]
    )
    resampled = parameters.is_resampled(solved)
    variance = variance + _missed(solved, fitted, matrix[:, structure.columns.positions], resampled)
    (plain,) = solved.fitter.solve(fitted.plain)
    variance[:count][parameters.infinite(solved, plain, fixed)] = np.nan
    names, sds, errors = list(structure.names), np.sqrt(mode.variances), fitted.posterior.sd_errors
    if fitted.plain.family == "gaussian":
        names, sds = [*names, "Residual"], np.append(sds, np.sqrt(mode.dispersion))
        errors = np.append(errors, mode.dispersion / 2 / (solved.data.size["sample"] - mode.fixed))
    levels = structure.columns.names[mode.fixed :]
    return [
        Parameters("outcome", name, terms, estimate[:count], variance[:count]),
        Parameters("varying", name, levels, estimate[count:], variance[count:]),
        Parameters("sd", name, names, sds, errors * (1.0 if solved.study.variance else np.nan)),
    ]
