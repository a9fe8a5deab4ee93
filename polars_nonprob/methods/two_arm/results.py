"""Frames of a posterior: its draws, their summaries, and each row's propensity."""

from __future__ import annotations

import numpy as np
import polars as pl

from polars_nonprob.data.layout import INTERCEPT
from polars_nonprob.data.table import Chunk
from polars_nonprob.data.variables import Frame
from polars_nonprob.errors import OptionError, warn
from polars_nonprob.inference.solution import Solution
from polars_nonprob.kernels.jit import Floats
from polars_nonprob.methods.two_arm.estimator import Hierarchical
from polars_nonprob.methods.two_arm.posterior import Posterior
from polars_nonprob.methods.two_arm.weights import PosteriorWeight, Smoothing
from polars_nonprob.models.curves import Curve
from polars_nonprob.options import checks
from polars_nonprob.results.analysis import Analysis
from polars_nonprob.results.diagnostics.parameters import SCHEMA
from polars_nonprob.results.rows.outputs import Compute, attach

_LABELS = {"model": pl.String, "term": pl.String}


def _posterior(solution: Solution) -> Posterior:
    assert isinstance(solution.estimator, Hierarchical)
    return solution.estimator.posterior(solution.solver)


def _summaries(posterior: Posterior) -> pl.DataFrame:
    mean, sd = posterior.shown.mean(axis=(0, 1)), posterior.shown.std(axis=(0, 1), ddof=1)
    labels = pl.DataFrame(posterior.labels, _LABELS, orient="row")
    return labels.with_columns(mean=mean, sd=sd, **posterior.mixing)


def draws(analysis: Analysis) -> Frame:
    """One row for each draw of each parameter."""

    def build(solution: Solution) -> pl.DataFrame:
        posterior = _posterior(solution)
        chain, draw, parameter = (index.ravel() for index in np.indices(posterior.shown.shape))
        labels = pl.DataFrame(posterior.labels, _LABELS, orient="row")[parameter]
        return labels.with_columns(
            chain=chain + 1,
            draw=draw + 1,
            value=posterior.shown.ravel(),
            diverged=posterior.diverged[chain, draw],
        )

    counts = {"chain": pl.Int64, "draw": pl.Int64}
    return analysis.frame({**counts, **_LABELS, "value": pl.Float64, "diverged": pl.Boolean}, build)


def diagnostics(analysis: Analysis) -> Frame:
    """One row for each parameter."""
    numbers = dict.fromkeys(("mean", "sd", "r_hat", "ess_bulk", "ess_tail"), pl.Float64)
    return analysis.frame({**_LABELS, **numbers}, lambda solution: _summaries(_posterior(solution)))


def coefficients(analysis: Analysis) -> Frame:
    """The posterior mean and standard deviation of each coefficient."""

    def build(solution: Solution) -> pl.DataFrame:
        posterior = _posterior(solution)
        rows = _summaries(posterior).head(len(posterior.labels) - len(posterior.scales))
        se = pl.lit(None) if analysis.options.variance is None else pl.col("sd")
        rows = rows.with_columns(target=pl.lit(None), estimate="mean", se=se)
        scaled = pl.lit(solution.data.size_known) | (pl.col("term") != INTERCEPT)
        return rows.with_columns(pl.when(scaled).then(pl.col("estimate", "se")))

    return analysis.frame(SCHEMA, build)


def propensities(analysis: Analysis, name: str, level: float, model: str) -> Frame:
    """The sample's rows with the posterior mean and the central interval of a probability."""
    checks.between("level", level, 0, 1)
    assert isinstance(analysis.estimator, Hierarchical)
    if model == "survey" and analysis.estimator.model.design_weight is None:
        raise OptionError(
            "model='survey' needs likelihood='exact' and a Survey: nothing else models the "
            "survey's inclusion probability. Leave it out."
        )

    def prepare(solution: Solution) -> Compute:
        solution.data.require_size("propensities()", "use weights()")
        posterior = _posterior(solution)
        chance = posterior.weight.own if model == "selection" else posterior.weight.survey

        def compute(chunk: Chunk) -> list[Floats]:
            if chance is None:
                assert posterior.design_weight is not None
                equal = max(posterior.design_weight.moments["reference"].high, 1.0)
                return [np.full(chunk.size, 1 / equal)] * 3
            return [chunk[chance][0], *chance.quantiles(chunk, [0.5 - level / 2, 0.5 + level / 2])]

        return compute

    outputs = dict.fromkeys((name, f"{name}_lower", f"{name}_upper"), "name")
    return attach(analysis, "sample", outputs, prepare)


def smoothing(solution: Solution, weight: Curve | None) -> Curve | None:
    """The factor that smooths the survey's weights, under the draws that gave `weight`."""
    assert isinstance(weight, PosteriorWeight)
    posterior = _posterior(solution)
    design_weight = posterior.design_weight
    if weight.survey is None or design_weight is None:
        return None
    if weight == posterior.unthresholded and (misfit := posterior.describe_misfit()):
        message = (
            f"{misfit} Smoothed weights may bias the estimate. Add the variables of the survey's "
            "design to selection=, or use survey_weights='fixed'."
        )
        solution.solver.once(message, lambda _: warn("model_misfit", message))
    return Smoothing(weight.survey, design_weight)
