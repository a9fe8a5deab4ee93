"""The frames of a multilevel fit."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import polars as pl
from scipy.linalg import block_diag

from polars_nonprob.data.variables import Frame
from polars_nonprob.inference.domain_estimates import DomainEstimates
from polars_nonprob.inference.intervals import Spread
from polars_nonprob.inference.resampled import Resampled
from polars_nonprob.inference.solution import Solution
from polars_nonprob.kernels.jit import Floats
from polars_nonprob.methods.mrp.estimator import Mrp
from polars_nonprob.methods.mrp.model import Multilevel
from polars_nonprob.methods.mrp.variance import missed
from polars_nonprob.models.curves import Response
from polars_nonprob.results.analysis import Analysis
from polars_nonprob.results.diagnostics import parameters
from polars_nonprob.results.diagnostics.parameters import Parameters
from polars_nonprob.results.estimates.frames import EstimateOptions, EstimateRows


def multilevel(analysis: Analysis) -> Multilevel:
    """The fit's model."""
    assert isinstance(analysis.estimator, Mrp)
    return analysis.estimator.outcome


class ShareOptions(EstimateOptions):
    """Means of a binomial model, whose error is closer to normal on the logit scale."""

    def rows(
        self, estimates: DomainEstimates, names: Sequence[str], spread: Spread, naive: Floats
    ) -> EstimateRows:
        rows = super().rows(estimates, names, spread, naive)
        if estimates.full.pop_size is not None:
            return rows
        return replace(
            rows, bounds=self.confidence(estimates).share_bounds(spread, np.asarray(spread.n))
        )


def coefficients(analysis: Analysis) -> Frame:
    """The fixed effects, the varying intercepts and the SDs of each target."""

    def build(solution: Solution) -> pl.DataFrame:
        found = [_parameters(analysis, solution, y) for y in solution.responses]
        return parameters.frame([entry for entries in found for entry in entries])

    return analysis.frame(parameters.SCHEMA, build)


def _parameters(analysis: Analysis, solution: Solution, response: Response) -> list[Parameters]:
    model, name, method = multilevel(analysis), response.name, analysis.variance
    fitted = model.fitted(solution.solver, response)
    structure, mode = fitted.structure, fitted.mode
    terms, fixed = parameters.conversion(structure.fixed)
    matrix, count = block_diag(fixed, np.eye(mode.each.size)), len(terms)
    ((estimate, variance),) = parameters.combinations(
        method, solution, partial(model.blocks, response=response), [matrix]
    )
    if analysis.options.variance is not None:
        resampled = isinstance(method, Resampled) and method.complete
        variance = variance + missed(fitted, matrix[:, structure.columns.positions], resampled)
    (plain,) = solution.solver.solve(fitted.plain)
    variance[:count][parameters.infinite(solution, plain, fixed)] = np.nan
    names, sds, errors = list(structure.names), np.sqrt(mode.variances), fitted.posterior.sd_errors
    if fitted.plain.family == "gaussian":
        names, sds = [*names, "Residual"], np.append(sds, np.sqrt(mode.dispersion))
        errors = np.append(
            errors,
            mode.dispersion
            / 2
            / (solution.solver.among(response).data.size["sample"] - mode.fixed),
        )
    levels = structure.columns.names[mode.fixed :]
    return [
        Parameters("outcome", name, terms, estimate[:count], variance[:count]),
        Parameters("varying", name, levels, estimate[count:], variance[count:]),
        Parameters("sd", name, names, sds, errors * (1.0 if analysis.options.variance else np.nan)),
    ]
