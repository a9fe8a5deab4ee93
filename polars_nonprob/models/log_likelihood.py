"""Log-likelihoods of the models that maximise one."""

from __future__ import annotations

from functools import partial

import numpy as np

from polars_nonprob.data.table import Chunk
from polars_nonprob.data.variables import SIDES
from polars_nonprob.kernels.jit import Floats
from polars_nonprob.models.equations import Block
from polars_nonprob.models.fitter import Fitter
from polars_nonprob.models.glm import Outcome
from polars_nonprob.models.heckman import Selected
from polars_nonprob.models.multilevel import Shrunk
from polars_nonprob.models.propensity import Selection


def log_likelihood(fitter: Fitter, block: Block) -> tuple[float, int, bool]:
    """The value or NaN, the number of parameters, and whether it is a likelihood that has an AIC.

    With a survey, the selection model has only a pseudo-likelihood.
    """
    equations, count = block.equations, block.columns.width
    fitted = equations in fitter.roots
    if isinstance(equations, Outcome):
        total = fitter.tables.sample.sum(partial(_of_outcome, equations, block))
        if equations.family != "gaussian":
            return total, count, fitted
        size = fitter.data.size["sample"]
        return -size / 2 * (np.log(2 * np.pi * total / size) + 1), count + 1, fitted
    if isinstance(equations, Selected):
        work = partial(_given_selection, equations, fitter.solve(equations))
        return fitter.tables.sample.sum(work), equations.spans[-1].stop, fitted
    if isinstance(equations, Shrunk):
        return equations.likelihood, equations.parameters, fitted
    if isinstance(equations, Selection) and equations.method == "mle":
        total = sum(
            fitter.tables[side].sum(partial(_of_selection, equations, block)) for side in SIDES
        )
        return total, count, fitted and fitter.data.base.design is None
    return np.nan, count, False


def _of_outcome(equations: Outcome, block: Block, chunk: Chunk) -> float:
    """The log-likelihood, or for the Gaussian family the residual sum of squares."""
    from scipy.special import gammaln

    y, eta = chunk[equations.response], block.eta(chunk)
    if equations.family == "gaussian":
        each = (y - eta) ** 2
    elif equations.family == "binomial":
        each = np.where((y == 0) | (y == 1), y * eta - np.logaddexp(0, eta), np.nan)
    else:
        each = np.where(y == np.round(y), y * eta - np.exp(eta) - gammaln(y + 1), np.nan)
    return float((chunk.count * each).sum())


def _of_selection(equations: Selection, block: Block, chunk: Chunk) -> float:
    inside, outside = _logs(equations.link, block.eta(chunk))
    return float((chunk.count * (inside - outside if chunk.side == "sample" else outside)).sum())


def _given_selection(model: Selected, blocks: tuple[Block, ...], chunk: Chunk) -> float:
    """The log-likelihood of Heckman's model for the target, given that its unit was selected."""
    eta = [block.eta(chunk) for block in blocks + model.given]
    each = model.terms(chunk, eta)[0] - _logs("probit", eta[-1])[0]
    if model.plain.family == "gaussian":
        each = each - np.log(model.unit * np.sqrt(2 * np.pi))
    return float((chunk.count * each).sum())


def _logs(link: str, eta: Floats) -> tuple[Floats, Floats]:
    """log π and log(1 − π)."""
    from scipy.special import log_expit, log_ndtr

    if link == "cloglog":
        return np.log(-np.expm1(-np.exp(eta))), -np.exp(eta)
    log = log_expit if link == "logit" else log_ndtr
    return log(eta), log(-eta)
