"""Frames of a posterior: its draws, their summaries, and each row's propensity."""

from __future__ import annotations

import numpy as np
import polars as pl

from polars_nonprob.data.table import Chunk
from polars_nonprob.data.variables import Frame
from polars_nonprob.errors import OptionError
from polars_nonprob.estimators.two_arm import Hierarchical
from polars_nonprob.inference.posterior import Posterior
from polars_nonprob.kernels.jit import Floats
from polars_nonprob.options import checks
from polars_nonprob.results.parameters import SCHEMA
from polars_nonprob.results.rows import Compute, attach
from polars_nonprob.results.study import Solved, Study

_LABELS = {"model": pl.String, "term": pl.String}


def _posterior(solved: Solved) -> Posterior:
    assert isinstance(solved.estimator, Hierarchical)
    return solved.estimator.posterior(solved.fitter)


def _summaries(posterior: Posterior) -> pl.DataFrame:
    mean, sd = posterior.shown.mean(axis=(0, 1)), posterior.shown.std(axis=(0, 1), ddof=1)
    labels = pl.DataFrame(posterior.labels, _LABELS, orient="row")
    return labels.with_columns(mean=mean, sd=sd, **posterior.mixing)


def draws(study: Study) -> Frame:
    """One row for each draw of each parameter."""

    def build(solved: Solved) -> pl.DataFrame:
        posterior = _posterior(solved)
        chain, draw, parameter = (index.ravel() for index in np.indices(posterior.shown.shape))
        labels = pl.DataFrame(posterior.labels, _LABELS, orient="row")[parameter]
        return labels.with_columns(
            chain=chain + 1,
            draw=draw + 1,
            value=posterior.shown.ravel(),
            diverged=posterior.diverged[chain, draw],
        )

    counts = {"chain": pl.Int64, "draw": pl.Int64}
    return study.frame({**counts, **_LABELS, "value": pl.Float64, "diverged": pl.Boolean}, build)


def diagnostics(study: Study) -> Frame:
    """One row for each parameter."""
    numbers = dict.fromkeys(("mean", "sd", "r_hat", "ess_bulk", "ess_tail"), pl.Float64)
    return study.frame({**_LABELS, **numbers}, lambda solved: _summaries(_posterior(solved)))


def coefficients(study: Study) -> Frame:
    """The posterior mean and standard deviation of each coefficient."""

    def build(solved: Solved) -> pl.DataFrame:
        posterior = _posterior(solved)
        rows = _summaries(posterior).head(len(posterior.labels) - len(posterior.scales))
        se = pl.lit(None) if study.variance is None else pl.col("sd")
        return rows.with_columns(target=pl.lit(None), estimate="mean", se=se)

    return study.frame(SCHEMA, build)


def propensities(study: Study, name: str, level: float, model: str) -> Frame:
    """The sample's rows with the posterior mean and the central interval of a probability."""
    checks.between("level", level, 0, 1)
    assert isinstance(study.estimator, Hierarchical)
    if model == "survey" and study.estimator.model.design_weight is None:
        raise OptionError(
            "model='survey' needs likelihood='exact' and a Survey: nothing else models the "
            "survey's inclusion probability. Leave it out."
        )

    def prepare(solved: Solved) -> Compute:
        posterior = _posterior(solved)
        chance = posterior.weight.own if model == "selection" else posterior.weight.survey

        def compute(chunk: Chunk) -> list[Floats]:
            if chance is None:
                assert posterior.design_weight is not None
                equal = max(posterior.design_weight.moments["reference"].high, 1.0)
                return [np.full(chunk.size, 1 / equal)] * 3
            return [chunk[chance][0], *chance.quantiles(chunk, [0.5 - level / 2, 0.5 + level / 2])]

        return compute

    outputs = dict.fromkeys((name, f"{name}_lower", f"{name}_upper"), "name")
    return attach(study, "sample", outputs, prepare)
