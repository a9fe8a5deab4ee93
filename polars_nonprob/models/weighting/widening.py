"""Replicates of bounded calibration for which no weights exist within the bounds.

They are the replicates that lie furthest from the sample, so the variance must not lose them.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from polars_nonprob.data.table import Chunk
from polars_nonprob.models.curves import Curve, OfTwo, Values
from polars_nonprob.models.weighting.calibration import CalibratedWeight, Calibration
from polars_nonprob.solve.solver import Solver

# The factors by which such a replicate's bounds are widened, until it has weights.
_FACTORS = (1.25, 2.0, 10.0)


@dataclass(frozen=True)
class _Either(OfTwo):
    """The left curve, or the right one in the replicates where the left has no value."""

    def compute(self, chunk: Chunk) -> Values:
        left, right = self.left.at(chunk), self.right.at(chunk)
        lost = np.isnan(left.value)
        slopes = {
            block: np.where(lost, right.slopes.get(block, 0.0), left.slopes.get(block, 0.0))
            for block in left.slopes | right.slopes
        }
        return Values(np.where(lost, right.value, left.value), slopes)


def widened_curve(solver: Solver, equations: Calibration) -> Curve:
    """The calibrated weights. A replicate that has none within the bounds gets wider bounds."""
    if solver.full is solver or equations.distance.bounds is None:
        return equations.curve(solver)
    return solver.memo(("widened", equations), partial(_widened, solver, equations))


def _widened(solver: Solver, equations: Calibration) -> Curve:
    assert equations.distance.bounds is not None
    (low, high), before = equations.distance.bounds, solver.failed.copy()
    blocks = solver.solve(equations)
    curve: Curve = CalibratedWeight(blocks, equations)
    lost = np.isnan(blocks[0].theta).any(axis=1)
    for factor in _FACTORS:
        if not (lost & ~before).any():
            break
        bounds = (low / factor if low > 0 else low * factor, high * factor)
        wider = replace(equations, distance=replace(equations.distance, bounds=bounds))
        blocks = solver.solve(wider)
        curve = _Either(curve, CalibratedWeight(blocks, wider))
        lost &= np.isnan(blocks[0].theta).any(axis=1)
    solver.failed[:] = before | lost
    return curve
