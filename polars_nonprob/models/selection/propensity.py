"""The selection model: the chance π(x) that a unit of the population is in the sample."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from statistics import NormalDist

import numpy as np

from polars_nonprob.data.layout import Columns, Layout
from polars_nonprob.data.table import Chunk, ones
from polars_nonprob.data.variables import SIDES, Side
from polars_nonprob.errors import ConvergenceError, listing, warn
from polars_nonprob.kernels.jit import Floats
from polars_nonprob.kernels.links import link_terms, weight_terms
from polars_nonprob.models.protocols import Likelihood
from polars_nonprob.solve.equations import Block, Equations, RowTerms, Setup
from polars_nonprob.solve.newton import Root
from polars_nonprob.solve.solver import Solver, furthest

_NOT_CONCAVE = ("mle", "wvl")


@dataclass(frozen=True)
class Selection(Equations, Likelihood):
    """Σ_sample h(x) − Σ_reference d π(x) h(x) = 0.

    ============  ======================
    method        h
    ============  ======================
    mle           x π′ / (π (1 − π))
    calibrated    x / π
    gee           x
    wvl           x π′ / (π (1 + π))
    ============  ======================
    """

    columns: Columns
    method: str
    link: str

    @property
    def blocks(self) -> tuple[Columns, ...]:
        return (self.columns,)

    @property
    def _method(self) -> str:
        # Under the logit link, π′ = π (1 − π).
        return "gee" if (self.method, self.link) == ("mle", "logit") else self.method

    @property
    def constant_side(self) -> Side | None:
        sides: dict[str, Side] = {"gee": "sample", "calibrated": "reference"}
        return sides.get(self._method)

    def rows(self, chunk: Chunk, eta: Sequence[Floats]) -> RowTerms:
        if chunk.side == self.constant_side:
            one = ones(chunk.size)
            return RowTerms({0: one if chunk.side == "sample" else -one}, {})
        if self._method == "calibrated":
            score, slope = weight_terms(self.link, eta[0])
            return RowTerms({0: score}, {(0, 0): slope})
        p, up, down, bend = link_terms(self.link, eta[0])
        if self._method == "gee":
            score, slope = -p, -p * up
        elif self._method == "wvl":
            score, slope, _ = stacked_terms(chunk.side, p / (1 + p), up, bend)
        elif chunk.side == "sample":
            score, slope = up + down, up * (bend - up) + down * (bend + down)
        else:
            score, slope = -down, -down * (bend + down)
        return RowTerms({0: score}, {(0, 0): slope})

    def setup(self, solver: Solver) -> Setup:
        size = solver.data.size
        share = min(size["sample"] / size["reference"], 0.99)
        start = solver.start(self.columns, "selection", None, link_of(self.link, share))
        if self._method in _NOT_CONCAVE and not solver.starts("selection"):
            # The "gee" root is unique, and lies close by.
            near = solver.attempt(replace(self, method="gee"))
            start = near.theta[0] if near.solved[0] and not near.drifting.any() else start
        # Calibrated sums are as large as the population, but a rare level's are not.
        scale = max(size["sample"], size["reference"] / 100 * (self.method == "calibrated"))
        return Setup(start, (None,), scale)

    def failure(self, solver: Solver, root: Root) -> str:
        opening = f"The selection model (method={self.method!r}, link={self.link!r})"
        if crowded := overfull_levels(self.columns.layout):
            return (
                f"{opening} has no solution: the sample has more units than the reference gives "
                f"the population in {'; '.join(crowded[:5])}. Merge these levels with others, or "
                "check the reference's weights."
            )
        moved = root.theta[0] - solver.once(("setup", self), self.setup).start
        return (
            f"{opening} did not converge. The coefficients of {furthest(self, moved)} moved "
            "furthest, so no propensities below 1 may exist that reconcile the sources there. "
            "Merge levels, drop terms, or filter both sources to where they overlap."
        )

    def review(self, solver: Solver, root: Root) -> None:
        if root.drifting.any():
            # The stacked likelihood has a maximum at π = 1 however overfull a level is.
            if self.method == "wvl" and overfull_levels(self.columns.layout):
                raise ConvergenceError(self.failure(solver, root))
            warn(
                "whole_population",
                "The sample is the whole population for some values of "
                f"{furthest(self, root.drifting[0] * 1.0)}, where the propensity is taken as 1.",
            )
        elif self._method in _NOT_CONCAVE and np.linalg.eigvalsh(root.jacobian[0])[-1] >= 0:
            raise ConvergenceError(self.failure(solver, root))

    def allows_limit(self, full: Root) -> bool:
        return bool(full.drifting.any())

    def log_likelihood(self, solver: Solver, block: Block) -> tuple[float, int, bool]:
        """With a survey, this is only a pseudo-likelihood."""
        if self.method != "mle":
            return np.nan, block.columns.width, False
        total = sum(solver.tables[side].sum(partial(_likelihood, self, block)) for side in SIDES)
        return total, block.columns.width, self in solver.roots and solver.data.base.design is None


def _likelihood(equations: Selection, block: Block, chunk: Chunk) -> float:
    inside, outside = log_chances(equations.link, block.eta(chunk))
    return float((chunk.count * (inside - outside if chunk.side == "sample" else outside)).sum())


def log_chances(link: str, eta: Floats) -> tuple[Floats, Floats]:
    """log π and log(1 − π)."""
    from scipy.special import log_expit, log_ndtr

    if link == "cloglog":
        return np.log(-np.expm1(-np.exp(eta))), -np.exp(eta)
    log = log_expit if link == "logit" else log_ndtr
    return log(eta), log(-eta)


def stacked_terms(
    side: Side, share: Floats, up: Floats, bend: Floats
) -> tuple[Floats, Floats, Floats]:
    """A row's terms in the likelihood of which of two stacked sources it came from.

    `share` = π / (π + q) is the chance that it is the sample's, if the other source takes units
    with the chance q. Returns the score, its slope in η, and its slope in log q.
    """
    score, spread = up * ((side == "sample") - share), up * share * (1 - share)
    return score, score * (bend - up) - up * spread, spread


def link_of(link: str, p: float) -> float:
    """The η at which a link gives `p`."""
    if link == "probit":
        return NormalDist().inv_cdf(p)
    return float(np.log(p / (1 - p)) if link == "logit" else np.log(-np.log1p(-p)))


def overfull_levels(layout: Layout) -> list[str]:
    """The levels of which the sample has more than the population."""
    found = []
    for factor in layout.factors:
        sample = factor.weights["sample"]
        reference = factor.weights.get("reference", sample)
        found += [
            f"{listing([f'{factor.name}[{factor.labels[k]}]'])} ({sample[k]:,.6g} against "
            f"{reference[k]:,.6g})"
            for k in np.flatnonzero(sample > reference * (1 + 1e-12))
        ]
    return found
