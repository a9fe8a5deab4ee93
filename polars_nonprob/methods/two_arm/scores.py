"""The posterior as estimating equations, so that the sandwich gives its estimates a variance.

Counting a row once more moves a posterior mean by its covariance, over the posterior, with the
row's log likelihood. To first order that is D Σ ψ, where ψ is the row's score, Σ the covariance of
the coefficients and D the slope of the estimate. So −Σ⁻¹ takes the place of the Jacobian.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import product

import numpy as np
from scipy import linalg
from scipy.special import expit, log_ndtr

from polars_nonprob.data.covariates import Number
from polars_nonprob.data.layout import Columns
from polars_nonprob.data.table import Chunk
from polars_nonprob.kernels.jit import Floats
from polars_nonprob.methods.two_arm.density import Priors
from polars_nonprob.methods.two_arm.kernels import CENSORED
from polars_nonprob.solve.equations import Block, Equations, RowTerms, Setup
from polars_nonprob.solve.newton import Root
from polars_nonprob.solve.solver import Solver

#: What a block is part of: the logit of π, the survey's μ, or its spread φ.
OWN, SURVEY, SPREAD = range(3)


@dataclass(frozen=True)
class Scores(Equations):
    """The rows' scores in the likelihood of `kernels`, with their slopes.

    A survey row counts once in an exact likelihood, so its terms are divided by its weight d.

    Attributes
    ----------
    predictors
        How many of `OWN`, `SURVEY` and `SPREAD` the model has.
    known
        The reference's inclusion probability, where it is not modelled.
    dispersion
        That of the logistic model of the survey's weights.
    shrinkage
        The mean square of the bias that the priors give θ, on the scale of the scores.
    """

    parts: tuple[Columns, ...]
    predictors: int
    clw: bool
    design_weight: Number | None
    known: float
    dispersion: float
    shrinkage: Floats | None = field(default=None, compare=False)

    @property
    def roles(self) -> list[int]:
        """The predictor that each block is part of."""
        return [k for k in range(self.predictors) for _ in range(k == SPREAD or len(self.parts))]

    @property
    def blocks(self) -> tuple[Columns, ...]:
        first = self.parts[0]
        intercept = Columns(first.layout, first.positions[:1])
        return (*self.parts, *self.parts, intercept)[: len(self.roles)]

    def rows(self, chunk: Chunk, eta: Sequence[Floats]) -> RowTerms:
        roles, linear = self.roles, np.zeros((3, *eta[0].shape))
        for role, piece in zip(roles, eta, strict=True):
            linear[role] += piece
        scores, information = self._terms(chunk, *linear)
        pairs = product(enumerate(roles), repeat=2)
        slopes = {(j, k): -information[left, right] for (j, left), (k, right) in pairs}
        return RowTerms({j: scores[role] for j, role in enumerate(roles)}, slopes)

    def _terms(self, chunk: Chunk, eta: Floats, mu: Floats, phi: Floats) -> tuple[Floats, Floats]:
        """The scores by predictor, and the information by pair of predictors."""
        own, in_sample = expit(eta), chunk.side == "sample"
        if self.clw:
            score = np.ones_like(own) if in_sample else -own
            return score[None], ((not in_sample) * own * (1 - own))[None, None]
        other = expit(mu - phi**2 / 2) if self.predictors > SURVEY else self.known
        normal, share = self.predictors > SPREAD, own / (own + other)
        # The slopes of the log odds that a stacked row is the sample's.
        of_logit = normal * np.stack([np.zeros_like(phi), np.ones_like(phi), -phi])
        slopes, residual = -(1 - other) * of_logit, in_sample - share
        slopes[OWN] = 1 - own
        scores = residual * slopes
        information = share * (1 - share) * _outer(slopes)
        information -= residual * other * (1 - other) * _outer(of_logit)
        information[OWN, OWN] += residual * own * (1 - own)
        information[SPREAD, SPREAD] -= 4 * residual * (1 - other)
        if in_sample or self.design_weight is None:
            return scores, information
        given = chunk[self.design_weight]
        d = np.maximum(given, 1.0)
        if normal:
            of_weight = _normal_terms(d, mu, phi)
            scores[SURVEY:] += of_weight[0]
            information[SURVEY:, SURVEY:] += of_weight[1]
        elif self.predictors > SURVEY:
            scores, information = scores * d * other, information * d * other
            scores[SURVEY] = (1 - d * other) / self.dispersion
            information[SURVEY, SURVEY] = d * other * (1 - other) / self.dispersion
        return scores / given, information / given

    def prior_scatter(self) -> Floats | None:
        return self.shrinkage

    def at_mean(
        self, solver: Solver, theta: Floats, priors: Priors, scales: Floats
    ) -> tuple[Block, ...]:
        """The blocks at the posterior mean `theta`, with Σ from some (draws, scales) values."""
        first = np.zeros(1, int)
        system = solver.system(self, Setup(theta, (None,) * len(self.blocks), 1.0))
        value, slopes = system.evaluate(theta[None], first)
        precision, shrinkage = _integrate(theta, value[0], -slopes[0], priors, scales)
        equations, drifting = replace(self, shrinkage=shrinkage), np.zeros(value.shape, bool)
        root = Root(theta[None], value, -precision[None], first == 0, drifting, first)
        return solver.memo(equations, lambda: solver.accept(equations, root))


def _integrate(
    theta: Floats, score: Floats, information: Floats, priors: Priors, scales: Floats
) -> tuple[Floats, Floats]:
    """Σ⁻¹ and `Scores.shrinkage`, from the normal approximation at each draw of the scales.

    The covariance of the draws of θ itself would put their Monte Carlo error in every variance.
    """
    # A φ is the last coefficient, and its prior has about the scale 1.
    size, extra = priors.centre.size, np.ones(theta.size - priors.centre.size)
    basis = linalg.block_diag(priors.basis, np.diag(extra))
    back = np.linalg.inv(basis)
    u = back @ (theta - np.append(priors.centre, theta[size:]))
    # Away from its peak the exact likelihood need not be concave.
    strengths, axes = np.linalg.eigh(basis.T @ information @ basis)
    information = (axes * np.abs(strengths)) @ axes.T
    pull, within, means = information @ u + basis.T @ score, np.zeros_like(information), []
    for variances in np.exp(2 * np.log(scales) @ priors.loads.T):
        given = np.linalg.inv(information + np.diag(np.append(priors.precisions(variances), extra)))
        within += given / len(scales)
        means.append(given @ pull)
    covariance = within + np.cov(np.transpose(means))
    precision = back.T @ np.linalg.inv(covariance)
    # The priors take this share of the true u, and have already taken it of the fitted one.
    lost = np.eye(u.size) - within @ information
    u, bias = u + lost @ u, precision @ lost
    return precision @ back, bias @ (np.outer(u, u) + covariance) @ bias.T


def _outer(slopes: Floats) -> Floats:
    return slopes[:, None] * slopes


def _normal_terms(d: Floats, mu: Floats, phi: Floats) -> tuple[Floats, Floats]:
    """The scores and the information, in μ and φ, of a survey row's logit of 1/d.

    The information in φ is carried over from 1/φ², so that it stays positive at the least φ.
    """
    logit, one = -np.log(np.maximum(d - 1, 1e-9)), np.ones_like(d)
    gap, past, observed = (logit - mu) / phi, (mu - CENSORED) / phi, logit < CENSORED
    hazard = np.exp(-(past**2) / 2 - log_ndtr(past)) / np.sqrt(2 * np.pi)
    slopes = np.stack([one, -past])
    scores = np.where(observed, [gap, gap**2 - 1], hazard * slopes)
    censored = hazard * ((hazard + past) * _outer(slopes) + [[0 * one, one], [one, past]])
    information = np.where(observed, [[one, 2 * gap], [2 * gap, 2 * one]], censored)
    return scores / phi, information / phi**2
