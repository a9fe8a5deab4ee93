"""The pseudo-empirical-likelihood ratio interval of a calibrated mean.

ℓ(μ) is the greatest Σ b log w among weights that meet the margins and give the mean μ. The interval
holds the μ at which s × 2 (ℓ(estimate) − ℓ(μ)) is below the quantile of χ²₁. The factor s makes
that statistic (μ − estimate)² / se² near the estimate.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np
import polars as pl
from scipy.optimize import brentq

from polars_nonprob.data.covariates import Number
from polars_nonprob.data.table import Chunk
from polars_nonprob.data.variables import Frame
from polars_nonprob.inference.domain_estimates import DomainEstimates
from polars_nonprob.inference.statistics import Each
from polars_nonprob.models.chaining import scalar
from polars_nonprob.models.curves import Curve, Values, among
from polars_nonprob.models.overlap import summarise
from polars_nonprob.models.weighting.calibration import CalibratedWeight, Calibration
from polars_nonprob.results.estimates.frames import EstimateOptions, EstimateRows
from polars_nonprob.solve.equations import Block, Setup
from polars_nonprob.solve.newton import newton
from polars_nonprob.solve.solver import Solver


def likelihood_interval(
    asked: EstimateOptions, equations: Callable[[Solver, Number], Calibration]
) -> Frame:
    """The mean of each target, with these limits."""
    asked.analysis.inputs.require_targets("likelihood_interval()")

    def compute(estimates: DomainEstimates) -> EstimateRows:
        solver = estimates.solution.solver
        targets = estimates.solution.numbers("likelihood_interval()")
        statistic, z = Each("mean", targets), asked.confidence(estimates).multiplier
        spread = asked.spread(estimates, statistic)
        rows = asked.rows(estimates, [y.name for y in targets], spread, estimates.naive(statistic))
        low, high = (bound.copy() for bound in rows.bounds)
        for k, y in enumerate(targets):
            profile = _Profile(solver, equations(solver, y), y, spread.value[k, 0])
            if (margin := z * spread.se[k, 0]) > 0 and profile.curved:
                low[k, 0], high[k, 0] = profile.limit(-margin), profile.limit(margin)
        return replace(rows, bounds=(low, high))

    return asked.frame({"target": pl.String}, compute)


@dataclass(frozen=True)
class _Deviation(Curve):
    """(y − μ) / sd in the sample, whose weighted total is to be 0."""

    target: Number
    mean: float

    def compute(self, chunk: Chunk) -> Values:
        if chunk.side == "reference":
            return Values(np.zeros((1, chunk.size)), {})
        sd = self.target.moments["sample"].sd or 1.0
        return Values(np.nan_to_num(chunk[self.target] - self.mean) / sd, {})


class _Profile:
    """ℓ(μ) for one target.

    Attributes
    ----------
    curved
        Whether the margins leave the mean any freedom.
    path
        How the multipliers moved with μ in the last solution, which gives the next start.
    """

    def __init__(self, solver: Solver, free: Calibration, target: Number, estimate: float) -> None:
        self.solver, self.free, self.target, self.estimate = solver, free, target, estimate
        self.best = free.curve(solver)
        self.start = np.append(solver.roots[free].theta, [[0.0]], axis=1)
        self.path = np.zeros_like(self.start)
        size = summarise(solver, self.best).total
        self.setup = Setup(self.start[0], (None,) * (len(free.blocks) + 1), size)
        system = solver.system(self._at(estimate), self.setup)
        gram = -system.evaluate(self.start, np.arange(1))[1][0]
        residual = gram[-1, -1] - gram[-1, :-1] @ np.linalg.solve(gram[:-1, :-1], gram[:-1, -1])
        sd = target.moments["sample"].sd
        self.curved = sd > 1e-12 * abs(estimate) and residual > 1e-10 * gram[-1, -1]
        # Near the estimate, 2 (ℓ(estimate) − ℓ(μ)) is ((μ − estimate) / unit)².
        base = summarise(solver, among(target, self.best)).total
        self.unit = sd * math.sqrt(max(residual, 0.0)) / base

    def _at(self, mean: float) -> Calibration:
        further = (*self.free.further, _Deviation(self.target, mean))
        return replace(self.free, further=further, one=scalar(self.solver))

    def _distance(self, shift: float) -> float:
        """The root of the statistic, in units of the target. Infinite if no weights give it."""
        equations, control = self._at(self.estimate + shift), self.solver.control
        system = self.solver.system(equations, self.setup)
        for start in (self.start + shift * self.path, self.start):
            # The last step is applied, so the error left is about the square of the tolerance.
            root = newton(system, start, math.sqrt(control.tol), control.max_iter)
            if root.solved[0] and not root.drifting.any() and system.residual(root.value)[0] < 1e-3:
                break
        else:
            return math.inf
        self.path = (root.theta - self.start) / shift
        own = tuple(Block(equations, k, root.theta[:, s]) for k, s in enumerate(equations.spans))
        work = partial(_loss, self.free.base, self.best, CalibratedWeight(own, equations))
        return self.unit * math.sqrt(max(2 * self.solver.tables.sample.sum(work), 0.0))

    def limit(self, margin: float) -> float:
        """The limit on the side of `margin`, which is how far the normal limit lies."""

        @cache
        def excess(times: float) -> float:
            return min(self._distance(times * margin) / abs(margin), 3.0) - 1 if times else -1.0

        near, far = 0.0, 1.0
        while excess(far) < 0:
            near, far = far, 1.3 * far
        return self.estimate + margin * brentq(excess, near, far, xtol=1e-6)


def _loss(base: Curve, best: Curve, other: Curve, chunk: Chunk) -> float:
    b, w, v = (curve.at(chunk).value for curve in (base, best, other))
    return float((chunk.count * np.where(b > 0, b * np.log(w / v), 0.0)).sum())
