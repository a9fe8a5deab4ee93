"""The parameters of a sample-selection fit, on the user's scale."""

from __future__ import annotations

from functools import partial
from statistics import NormalDist

import numpy as np
import polars as pl

from polars_nonprob.data.variables import Frame
from polars_nonprob.inference.solution import Solution
from polars_nonprob.inference.variance import Variance
from polars_nonprob.methods.heckman.estimator import Heckman
from polars_nonprob.models.curves import Response
from polars_nonprob.results.analysis import Analysis
from polars_nonprob.results.diagnostics import parameters
from polars_nonprob.results.diagnostics.parameters import Parameters
from polars_nonprob.solve.equations import Block
from polars_nonprob.solve.solver import Solver

_CORRELATION = {
    "target": pl.String,
    **dict.fromkeys(("estimate", "se", "ci_lower", "ci_upper"), pl.Float64),
}


def _estimator(solution: Solution) -> Heckman:
    assert isinstance(solution.estimator, Heckman)
    return solution.estimator


def coefficients(analysis: Analysis) -> Frame:
    """The probit, then each target's coefficients and errors."""
    return analysis.frame(parameters.SCHEMA, partial(_coefficients, analysis.variance))


def _coefficients(method: Variance, solution: Solution) -> pl.DataFrame:
    estimator, found = _estimator(solution), []

    def blocks(solver: Solver) -> list[Block]:
        return [entry.block for entry in estimator.indexes(solver, solution.responses)]

    entries = estimator.indexes(solution.solver, solution.responses)
    terms, matrices = zip(*(parameters.conversion(e.block.columns) for e in entries), strict=True)
    for k, (estimate, variance) in enumerate(
        parameters.combinations(method, solution, blocks, matrices)
    ):
        variance[parameters.infinite(solution, entries[k].block, matrices[k])] = np.nan
        found.append(Parameters("selection", entries[k].target, terms[k], estimate, variance))
    return parameters.frame(
        found + [p for y in solution.responses for p in _of_target(method, solution, y)]
    )


def _of_target(method: Variance, solution: Solution, response: Response) -> list[Parameters]:
    estimator, name = _estimator(solution), response.name
    model = estimator.model(solution.solver, response)
    terms, matrix = parameters.conversion(model.plain.columns)
    (beta, variance), (alpha, of_alpha), *spread = parameters.combinations(
        method,
        solution,
        lambda solver: solver.solve(estimator.model(solver, response)),
        [model.unit * matrix, *[np.eye(1)] * (len(model.blocks) - 1)],
    )
    beta[0] += model.centre
    variance[parameters.infinite(solution, solution.solver.solve(model)[0], matrix)] = np.nan
    found = [
        Parameters("outcome", name, terms, beta, variance),
        Parameters("errors", name, ["rho"], np.tanh(alpha), of_alpha / np.cosh(alpha) ** 4),
    ]
    for logarithm, of_logarithm in spread:
        sigma = model.unit * np.exp(logarithm)
        found.append(Parameters("errors", name, ["sigma"], sigma, of_logarithm * sigma**2))
    return found


def correlation(analysis: Analysis, level: float) -> Frame:
    """ρ of each target, with an interval that is symmetric in atanh ρ."""

    def build(solution: Solution) -> pl.DataFrame:
        rows = parameters.frame(
            [
                _of_target(analysis.variance, solution, y)[1]
                for y in solution.numbers("correlation()")
            ]
        )
        rho = pl.col("estimate")
        margin = NormalDist().inv_cdf(0.5 + level / 2) * pl.col("se") / (1 - rho**2)
        limits = (rho.arctanh() - margin).tanh(), (rho.arctanh() + margin).tanh()
        return rows.with_columns(ci_lower=limits[0], ci_upper=limits[1])

    return analysis.frame(_CORRELATION, build)
