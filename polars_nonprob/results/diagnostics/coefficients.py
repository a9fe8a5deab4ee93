"""The frames of a fit's models: their coefficients on the user's scale, and their likelihoods."""

from __future__ import annotations

from functools import partial

import numpy as np
import polars as pl

from polars_nonprob.data.layout import INTERCEPT
from polars_nonprob.data.variables import Frame
from polars_nonprob.inference.solution import Solution
from polars_nonprob.inference.variance import Variance
from polars_nonprob.models.curves import Curve
from polars_nonprob.models.protocols import Likelihood
from polars_nonprob.results.analysis import Analysis
from polars_nonprob.results.diagnostics import parameters
from polars_nonprob.solve.equations import Block
from polars_nonprob.solve.solver import Solver


def coefficients(analysis: Analysis) -> Frame:
    """One row for each column that a model kept."""
    return analysis.frame(parameters.SCHEMA, partial(_build, analysis.variance))


def _build(method: Variance, solution: Solution) -> pl.DataFrame:
    def blocks(solver: Solver) -> list[Block]:
        return [entry.block for entry in solution.coefficients(solver)]

    if not (entries := solution.coefficients(solution.solver)):
        return parameters.frame([])
    terms, matrices = zip(*(parameters.conversion(e.block.columns) for e in entries), strict=True)
    weights = [_sampling_weight(solution, entry.target) for entry in entries]
    found, rows = parameters.combinations(method, solution, blocks, matrices, weights), []
    for k, (model, target, block) in enumerate(entries):
        estimate, variance = found[k]
        variance = np.where(parameters.infinite(solution, block, matrices[k]), np.nan, variance)
        if model == "selection" and not solution.data.size_known:
            level = np.array(terms[k]) == INTERCEPT
            estimate, variance = (np.where(level, np.nan, v) for v in (estimate, variance))
        rows.append(parameters.Parameters(model, target, terms[k], estimate, variance))
    return parameters.frame(rows)


def _sampling_weight(solution: Solution, target: str | None) -> Curve | None:
    response = next((y for y in solution.responses if y.name == target), solution.first)
    return solution.sampling_weight(response)


def likelihood(analysis: Analysis) -> Frame:
    """The log-likelihood and AIC of each model, null where it has none."""
    schema = {
        "model": pl.String,
        "target": pl.String,
        "parameters": pl.Int64,
        "log_likelihood": pl.Float64,
        "aic": pl.Float64,
    }

    def build(solution: Solution) -> pl.DataFrame:
        rows = []
        for model, target, block in solution.coefficients(solution.solver):
            value, count, proper = np.nan, block.columns.width, False
            scaled = model != "selection" or solution.data.size_known
            if isinstance(block.equations, Likelihood) and scaled:
                solver = solution.solver.restricted(block.equations.answers)
                value, count, proper = block.equations.log_likelihood(solver, block)
            rows.append((model, target, count, value, 2 * (count - value) if proper else None))
        return pl.DataFrame(rows, schema=schema, orient="row")

    return analysis.frame(schema, build)
