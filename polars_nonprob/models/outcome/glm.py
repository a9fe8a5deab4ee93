"""The outcome model: a GLM with its canonical link, fitted on the sample."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from polars_nonprob.data.covariates import Number
from polars_nonprob.data.layout import Columns
from polars_nonprob.data.profile import Moments
from polars_nonprob.data.table import Chunk
from polars_nonprob.errors import InputError, counted, listing, warn
from polars_nonprob.kernels.jit import Floats
from polars_nonprob.kernels.links import residual_terms
from polars_nonprob.kernels.sums import describe
from polars_nonprob.models.curves import AtMost, Response
from polars_nonprob.models.protocols import Likelihood
from polars_nonprob.solve.equations import Block, Equations, RowTerms, Setup
from polars_nonprob.solve.newton import Root
from polars_nonprob.solve.solver import Solver, furthest

_RANGES = {"gaussian": (-np.inf, np.inf), "binomial": (0.0, 1.0), "poisson": (0.0, np.inf)}


@dataclass(frozen=True)
class Outcome(Equations, Likelihood):
    """Σ_sample (y − m(x)) x = 0."""

    columns: Columns
    response: Response
    family: str
    sides = ("sample",)

    @property
    def blocks(self) -> tuple[Columns, ...]:
        return (self.columns,)

    def rows(self, chunk: Chunk, eta: Sequence[Floats]) -> RowTerms:
        residual, slope = residual_terms(self.family, eta[0], chunk[self.response])
        return RowTerms({0: residual}, {(0, 0): slope})

    def setup(self, solver: Solver) -> Setup:
        y = response_moments(solver, self.response)
        require_range(solver, self.response, self.family)
        size = float(np.hypot(y.mean, y.sd)) or 1.0
        if self.family == "gaussian":
            level = y.mean
        elif self.family == "binomial":
            share = np.clip(y.mean, 1e-9, 1 - 1e-9)
            level, size = np.log(share / (1 - share)), 1.0
        else:
            level = np.log(y.mean or 1e-9)
        start = solver.start(self.columns, "outcome", self.response.name, level)
        return Setup(start, (size if self.family == "gaussian" else None,), size * y.weight)

    def failure(self, solver: Solver, root: Root) -> str:
        moved = root.theta[0] - solver.once(("setup", self), self.setup).start
        return (
            f"The {self.family} outcome model of {self.response.name!r} did not converge. The "
            f"coefficients of {furthest(self, moved)} moved furthest: look for extreme values "
            "there, or drop these terms."
        )

    def review(self, solver: Solver, root: Root) -> None:
        # The tails of a distribution function are separated as a matter of course.
        if root.drifting.any() and not isinstance(self.response, AtMost):
            columns = furthest(self, root.drifting[0, -self.columns.width :] * 1.0)
            warn(
                "separation",
                f"The outcome model of {self.response.name!r} is separated in {columns}: the "
                "outcomes there are all alike. The limit of the predictions is used, so these "
                "rows add nothing to the standard error.",
            )

    def log_likelihood(self, solver: Solver, block: Block) -> tuple[float, int, bool]:
        total, fitted = (
            solver.tables.sample.sum(partial(_likelihood, self, block)),
            self in solver.roots,
        )
        if self.family != "gaussian":
            return total, block.columns.width, fitted
        size = solver.data.size["sample"]
        return -size / 2 * (np.log(2 * np.pi * total / size) + 1), block.columns.width + 1, fitted


def _likelihood(equations: Outcome, block: Block, chunk: Chunk) -> float:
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


def response_moments(solver: Solver, response: Response) -> Moments:
    """A summary of a response in the full sample."""
    if isinstance(response, Number):
        return response.moments["sample"]
    work = partial(_describe, response)
    return solver.once(("response", response), lambda full: full.tables.sample.sum(work))


def _describe(response: Response, chunk: Chunk) -> Moments:
    return Moments(*describe(chunk[response][0], chunk.count[0]), None)


def require_range(solver: Solver, response: Response, family: str) -> None:
    """Fail if a response has values that the family does not allow."""
    y, (low, high) = response_moments(solver, response), _RANGES[family]
    if y.low < low or y.high > high:
        values, weight = solver.full.tables.sample.gather(partial(_outside, response, low, high))
        wanted = "lie between 0 and 1" if family == "binomial" else "not be negative"
        raise InputError(
            f"With family={family!r}, the target {response.name!r} must {wanted}, but in "
            f"{counted(weight.sum(), 'row')} it is {listing(np.unique(values).tolist())}. Recode "
            "it, or use family='gaussian'."
        )


def _outside(response: Response, low: float, high: float, chunk: Chunk) -> tuple[Floats, Floats]:
    y = chunk[response][0]
    outside = (y < low) | (y > high)
    return np.unique(y[outside])[:100], chunk.count[0][outside].sum(keepdims=True)
