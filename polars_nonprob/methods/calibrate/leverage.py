"""The variance of empirical-likelihood weights when a few rows dominate them.

The sandwich takes residuals from a regression with the weights w² / b. Rows with a large w then fit
themselves, and their residuals, which carry most of the variance, vanish. Refitted replicates fail
alike. So such a fit is held fixed and calibrated once more, linearly. That leaves its weights as
they are, and takes residuals from a regression with the base weights b.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from polars_nonprob.data import recipes
from polars_nonprob.data.recipes import Recipe
from polars_nonprob.data.table import Chunk
from polars_nonprob.kernels.jit import Floats
from polars_nonprob.models.curves import Curve, Values
from polars_nonprob.models.weighting.calibration import CalibratedWeight, Calibration, Distance
from polars_nonprob.solve.solver import Solver

# The share of the sample's variance that leverage may hide.
_MOST_HIDDEN = 0.05


@dataclass(frozen=True)
class _Excess(Curve):
    """F − 1 in the full fit."""

    weight: CalibratedWeight

    def compute(self, chunk: Chunk) -> Values:
        base = self.weight.equations.base.at(chunk).value
        return Values(np.where(base == 0, 0.0, self.weight.at(chunk).value / base - 1), {})

    def recipe(self) -> Recipe:
        base = self.weight.equations.base.recipe()
        return recipes.where(base, self.weight.recipe() / base - 1, 0.0)


def steadied(solver: Solver, equations: Calibration) -> Calibration:
    """Equations with the same weights, whose variance is not hidden by leverage."""
    if equations.distance.method != "empirical_likelihood":
        return equations
    shift = solver.once(("shift", equations), partial(_shift, equations))
    if shift is None:
        return equations
    return replace(equations, distance=Distance("linear"), shift=shift, named=False)


def _shift(equations: Calibration, full: Solver) -> Curve | None:
    weight = CalibratedWeight(full.solve(equations), equations)
    gram, heavy, squares = full.tables.sample.sum(partial(_grams, weight))
    # Each row's leverage, averaged with its share of the variance.
    hidden = np.trace(np.linalg.solve(gram, heavy)) / squares
    return _Excess(weight) if hidden > _MOST_HIDDEN else None


def _grams(weight: CalibratedWeight, chunk: Chunk) -> tuple[Floats, Floats, float]:
    (value, slopes), block = weight.at(chunk), weight.own[0]
    x, slope, squares = chunk[block.columns], slopes[block], chunk.count * value**2
    return x.gram(chunk.count, slope)[0], x.gram(squares, slope)[0], float(squares.sum())
