"""The SDs of varying intercepts, by maximising the likelihood with the intercepts integrated out.

The coefficients θ are p fixed effects β, then the intercepts u of each factor, whose variance is
τ. A Gaussian model integrates out β too (REML) and needs one pass. A binomial one uses Laplace's
approximation, maximised over β and τ, and needs a pass for each Newton step.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from polars_nonprob.caching import cached_property
from polars_nonprob.data.layout import Columns
from polars_nonprob.data.table import Chunk, Table
from polars_nonprob.kernels.jit import Floats
from polars_nonprob.kernels.links import mean_terms, residual_terms
from polars_nonprob.models.curves import Response

# For each row, the pull of β towards its start that keeps a separated model finite.
_ANCHOR = 1e-10
_LONGEST_STEP = 2.0
# Beyond these variances, relative to the dispersion, the target is all but constant within levels.
_LARGEST = {"gaussian": 1e6, "binomial": 100.0}


@dataclass(frozen=True)
class Mode:
    """The most likely θ for some variances, and the log likelihood's expansion there.

    Attributes
    ----------
    spans
        Where the intercepts of each factor lie in θ.
    gram, score
        The negative Hessian and the gradient of the log likelihood of the rows.
    anchor
        The prior precision of β.
    dispersion
        The residual variance: 1 for a binomial model.
    likelihood
        Laplace's approximation of the log likelihood, for a binomial model. REML has none that
        could be compared between fixed effects.
    """

    spans: tuple[slice, ...]
    variances: Floats
    theta: Floats
    gram: Floats
    score: Floats
    anchor: float
    dispersion: float = 1.0
    iterations: int = 0
    likelihood: float = np.nan

    @property
    def fixed(self) -> int:
        """The number of fixed effects."""
        return self.spans[0].start

    @cached_property
    def each(self) -> Floats:
        """The prior variance of each varying intercept."""
        return np.repeat(self.variances, [span.stop - span.start for span in self.spans])

    def over_variance(self, u: Floats) -> Floats:
        """u/τ, or 0 where τ is."""
        return np.divide(u, self.each, out=np.zeros_like(u), where=self.each > 0)

    def inverse(self, *, with_fixed: bool = True) -> tuple[Floats, float]:
        """The covariance of θ, or of u given β, and the log determinant that its integral has.

        The intercepts are scaled by their SD first, so that a variance of 0 is no special case.
        """
        scale, prior, gram = np.sqrt(self.each), np.ones(self.each.size), self.gram
        if with_fixed:
            scale = np.append(np.full(self.fixed, np.sqrt(self.dispersion)), scale)
            prior = np.append(np.full(self.fixed, self.anchor), prior)
        else:
            gram = gram[self.fixed :, self.fixed :]
        lower, failed = lapack.dpotrf(gram * np.outer(scale, scale) + np.diag(prior), lower=True)
        if failed:
            return np.full_like(gram, np.nan), np.nan
        half = lapack.dpotri(lower, lower=True)[0]
        inverse = half + half.T - np.diag(np.diag(half))
        return inverse * np.outer(scale, scale), 2 * np.log(np.diag(lower)).sum()


class Point(NamedTuple):
    """The negative log likelihood, its gradient and expected Hessian in τ, and the mode."""

    value: float
    gradient: Floats
    information: Floats
    mode: Mode


def _marginal(mode: Mode, covariance: Floats) -> tuple[Mode, Floats]:
    """The mode with its scores made accurate, and Zᵀ V⁻¹ Z for the rows' marginal covariance V.

    Where a level's rows outweigh its prior, both are small differences of large sums. There they
    follow from u and from the `covariance` of the coefficients that are integrated out.
    """
    p, each, count = mode.fixed, mode.each, mode.each.size
    rows = mode.gram[p:, -len(covariance) :]
    informed = each * np.diag(mode.gram)[p:] > 1
    prior = np.divide(1, each, out=np.zeros(count), where=informed)
    precision = np.where(
        np.outer(informed, informed),
        np.diag(prior) - covariance[-count:, -count:] * np.outer(prior, prior),
        mode.gram[p:, p:] - rows @ covariance @ rows.T,
    )
    score = np.append(mode.score[:p], np.where(informed, prior * mode.theta[p:], mode.score[p:]))
    return replace(mode, score=score), precision


def _point(value: float, by_level: Floats, precision: Floats, mode: Mode) -> Point:
    """Add up the derivatives over each factor's levels."""
    starts = [span.start - mode.fixed for span in mode.spans]
    gradient = np.add.reduceat(by_level + np.diag(precision) / 2, starts)
    information = np.add.reduceat(np.add.reduceat(precision**2, starts), starts, axis=1) / 2
    return Point(value, gradient, information, mode)


def _gaussian_sums(
    columns: Columns, response: Response, theta: Floats, chunk: Chunk
) -> tuple[Floats, Floats, float]:
    x = chunk[columns]
    residual = chunk[response] - x.times(theta[None])
    gram = x.gram(chunk.count, np.ones_like(residual))[0]
    return gram, x.gradient(chunk.count, residual)[0], (chunk.count * residual**2).sum()


def _gaussian(start: Mode, squares: float, degrees: float, ratios: Floats, last: Mode) -> Point:
    """The restricted likelihood of the ratios τ/σ², with σ² profiled out."""
    mode, p = replace(start, variances=ratios), start.fixed
    covariance, determinant = mode.inverse()
    step = covariance @ start.score
    # One refinement, because a large ratio makes the intercept nearly collinear with a factor.
    pull = mode.over_variance(step[p:])
    step += covariance @ (start.score - start.gram @ step - np.append(np.zeros(p), pull))
    dispersion, score = (squares - step @ start.score) / degrees, start.score - start.gram @ step
    mode = replace(mode, theta=start.theta + step, score=score, dispersion=dispersion)
    mode, precision = _marginal(mode, covariance)
    value = (determinant + degrees * np.log(dispersion / squares * degrees)) / 2
    return _point(value, -(mode.score[p:] ** 2) / dispersion / 2, precision, mode)


def _binomial_sums(
    columns: Columns, response: Response, mode: Mode, covariance: Floats, chunk: Chunk
) -> tuple[Floats, Floats, float, Floats]:
    """The Gram matrix, the score, the log likelihood, and the slope of half the determinant."""
    x, y = chunk[columns], chunk[response]
    eta = x.times(mode.theta[None])
    residual, slope = residual_terms("binomial", eta, y)
    levels = x.index[:, -len(mode.spans) :].astype(np.int64) - mode.fixed
    leverage = covariance[levels[:, :, None], levels[:, None, :]].sum(axis=(1, 2))[x.pattern]
    bend = (mean_terms("binomial", eta)[0] - 0.5) * slope * leverage
    likelihood = (chunk.count * (y * eta - np.logaddexp(0, eta))).sum()
    gram = x.gram(chunk.count, -slope)[0]
    return gram, x.gradient(chunk.count, residual)[0], likelihood, x.gradient(chunk.count, bend)[0]


@dataclass(frozen=True)
class _Binomial:
    """Laplace's approximation, maximised over β.

    The determinant depends on β, so at that maximum the score of β is not 0 but a small shift.
    """

    table: Table
    columns: Columns
    response: Response
    start: Mode
    size: float
    tol: float

    def __call__(self, variances: Floats, last: Mode) -> Point:
        mode, p = replace(last, variances=variances), last.fixed
        shift, damping, before = mode.score[:p] - self._pull(mode), 1.0, np.inf
        likelihood, bend = np.nan, np.zeros_like(mode.theta)
        for count in range(200):
            covariance, determinant = mode.inverse(with_fixed=False)
            through = mode.gram[:p, p:] @ covariance
            shift = bend[:p] - through @ bend[p:] if count else shift
            step = self._step(mode, covariance, through, shift)
            length = np.sqrt(abs(step @ mode.gram @ step) / self.size)
            if not np.isfinite(length):
                break
            if count and length <= self.tol:
                u, gram = mode.theta[p:], mode.gram[p:, p:]
                penalty = u @ mode.over_variance(u)
                mode = replace(mode, theta=mode.theta + step, score=mode.score - mode.gram @ step)
                mode, precision = _marginal(mode, covariance)
                score = mode.score[p:]
                slope = (bend[p:] - gram @ (covariance @ bend[p:]) - score / 2) * score
                value = (penalty + determinant) / 2 - likelihood
                return _point(value, slope, precision, replace(mode, likelihood=-value))
            damping = damping / 2 if count > 2 and length > before else min(1.0, damping * 1.2)
            step *= min(damping, _LONGEST_STEP / max(np.abs(step).max(), 1e-300))
            mode, before = replace(mode, theta=mode.theta + step), length
            work = partial(_binomial_sums, self.columns, self.response, mode, covariance)
            gram, score, likelihood, bend = self.table.sum(work)
            mode = replace(mode, gram=gram, score=score)
        return Point(np.nan, variances * np.nan, np.diag(variances), last)

    def _pull(self, mode: Mode) -> Floats:
        return mode.anchor * (mode.theta - self.start.theta)[: mode.fixed]

    def _step(self, mode: Mode, covariance: Floats, through: Floats, shift: Floats) -> Floats:
        """Newton's step, with u eliminated."""
        p, gram = mode.fixed, mode.gram
        dropped = np.where(mode.each > 0, 0.0, mode.theta[p:])
        score = mode.score + gram[:, p:] @ dropped
        of_u = score[p:] - mode.over_variance(mode.theta[p:])
        reduced = gram[:p, :p] - through @ gram[p:, :p] + mode.anchor * np.eye(p)
        beta = np.linalg.solve(reduced, score[:p] - shift - self._pull(mode) - through @ of_u)
        return np.append(beta, covariance @ of_u - through.T @ beta - dropped)


@dataclass(frozen=True)
class Search:
    """The model and the rows whose variances are wanted."""

    table: Table
    columns: Columns
    spans: tuple[slice, ...]
    response: Response
    family: str
    size: float
    separated: bool

    def run(self, beta: Floats, tol: float, max_iter: int) -> tuple[Mode, bool]:
        """Search from the coefficients of the model without intercepts. Says if it converged."""
        theta, none = np.append(beta, np.zeros(self.columns.width - beta.size)), len(self.spans)
        start = Mode(self.spans, np.zeros(none), theta, theta, theta, 0.0)
        if self.family == "binomial":
            nothing = np.zeros((theta.size - beta.size,) * 2)
            work = partial(_binomial_sums, self.columns, self.response, start, nothing)
            gram, score, _, _ = self.table.sum(work)
            start = replace(
                start, gram=gram, score=score, anchor=_ANCHOR * self.size * self.separated
            )
            if np.diag(gram)[self.spans[0]].sum() < 100 * start.anchor:
                # The fixed effects predict every row, and leave nothing to vary.
                return start, True
            model = self.table, self.columns, self.response, start, self.size
            return self._descend(_Binomial(*model, max(tol, 1e-11)), start, tol, max_iter)
        sums = partial(_gaussian_sums, self.columns, self.response, theta)
        gram, score, squares = self.table.sum(sums)
        start = replace(start, gram=gram, score=score)
        restricted = partial(_gaussian, start, squares, self.size - beta.size)
        mode, converged = self._descend(restricted, start, tol, max_iter)
        unit = mode.dispersion
        scaled = mode.variances * unit, mode.theta, gram / unit, mode.score / unit
        return Mode(self.spans, *scaled, 0.0, unit, mode.iterations), converged

    def _descend(
        self, evaluate: Callable[[Floats, Mode], Point], start: Mode, tol: float, max_iter: int
    ) -> tuple[Mode, bool]:
        """Projected BFGS in s = log(1 + τ/c), where c is the sampling variance of a typical level.

        The likelihood is close to quadratic in s, and has a slope at s = 0.
        """
        seen = [(d := np.diag(start.gram)[span])[d > 0] for span in self.spans]
        noise = np.array([min(1 / curvature.mean(), 10.0) for curvature in seen])
        s = np.log1p(0.1 / noise)
        point = evaluate(noise * np.expm1(s), start)
        stretch = noise * np.exp(s)
        gradient = point.gradient * stretch
        hessian = point.information * np.outer(stretch, stretch) + 0.01 * np.eye(s.size)
        for iteration in range(max_iter + 1):
            if not np.isfinite(point.value) or point.mode.variances.max() > _LARGEST[self.family]:
                break
            free, step = (s > 0) | (gradient < 0), np.zeros_like(s)
            step[free] = -np.linalg.solve(hessian[np.ix_(free, free)], gradient[free])
            # The gain that the step promises may also be lost in the rounding of the sums.
            if np.abs(step).max() <= 10 * tol or -step @ gradient < 1e-18 * self.size:
                return replace(point.mode, iterations=iteration), True
            step *= min(1.0, _LONGEST_STEP / np.abs(step).max())
            slack = 1e-6 + (1e-13 + tol / 10) * abs(point.value)
            for _ in range(20):
                trial = np.maximum(s + step, 0.0)
                found = evaluate(noise * np.expm1(trial), point.mode)
                if found.value <= point.value + slack:
                    break
                step /= 3
            else:
                break
            moved, change = trial - s, found.gradient * noise * np.exp(trial) - gradient
            s, point, gradient = trial, found, gradient + change
            pushed = hessian @ moved
            if change @ moved > 0:
                hessian = hessian + np.outer(change, change) / (change @ moved)
                hessian -= np.outer(pushed, pushed) / (pushed @ moved)
            else:
                hessian = hessian / 3
        return replace(point.mode, iterations=iteration), False
