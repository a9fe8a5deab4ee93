"""The parameters of a sample-selection fit, on the user's scale."""

from __future__ import annotations

from statistics import NormalDist

import numpy as np
import polars as pl

from polars_nonprob.data.variables import Frame
from polars_nonprob.estimators.heckman import Heckman
from polars_nonprob.models.curves import Response
from polars_nonprob.results import parameters
from polars_nonprob.results.parameters import Parameters
from polars_nonprob.results.study import Solved, Study

_CORRELATION = {
    "target": pl.String,
    **dict.fromkeys(("estimate", "se", "ci_lower", "ci_upper"), pl.Float64),
}


def _estimator(solved: Solved) -> Heckman:
    assert isinstance(solved.estimator, Heckman)
    return solved.estimator


def coefficients(solved: Solved) -> pl.DataFrame:
    """The probit, then each target's coefficients and errors."""
    estimator = _estimator(solved)
    index = estimator.index(solved.fitter)
    terms, matrix = parameters.conversion(index.columns)
    ((estimate, variance),) = parameters.combinations(
        solved, lambda fitter: [estimator.index(fitter)], [matrix]
    )
    variance = np.where(parameters.infinite(solved, index, matrix), np.nan, variance)
    found = [Parameters("selection", None, terms, estimate, variance)]
    return parameters.frame(found + [p for y in solved.responses for p in _of_target(solved, y)])


def _of_target(solved: Solved, response: Response) -> list[Parameters]:
    estimator, name = _estimator(solved), response.name
    model = estimator.model(solved.fitter, response)
    terms, matrix = parameters.conversion(model.plain.columns)
    (beta, variance), (alpha, of_alpha), *spread = parameters.combinations(
        solved,
        lambda fitter: fitter.solve(estimator.model(fitter, response)),
        [model.unit * matrix, *[np.eye(1)] * (len(model.blocks) - 1)],
    )
    beta[0] += model.centre
    variance[parameters.infinite(solved, solved.fitter.solve(model)[0], matrix)] = np.nan
    found = [
        Parameters("outcome", name, terms, beta, variance),
        Parameters("errors", name, ["rho"], np.tanh(alpha), of_alpha / np.cosh(alpha) ** 4),
    ]
    for logarithm, of_logarithm in spread:
        sigma = model.unit * np.exp(logarithm)
        found.append(Parameters("errors", name, ["sigma"], sigma, of_logarithm * sigma**2))
    return found


def correlation(study: Study, level: float) -> Frame:
    """ρ of each target, with an interval that is symmetric in atanh ρ."""

    def build(solved: Solved) -> pl.DataFrame:
        rows = parameters.frame([_of_target(solved, y)[1] for y in solved.numbers("correlation()")])
        rho = pl.col("estimate")
        margin = NormalDist().inv_cdf(0.5 + level / 2) * pl.col("se") / (1 - rho**2)
        limits = (rho.arctanh() - margin).tanh(), (rho.arctanh() + margin).tanh()
        return rows.with_columns(ci_lower=limits[0], ci_upper=limits[1])

    return study.frame(_CORRELATION, build)
