"""A selection model that includes the target, fitted by Σ_sample x / π = Σ_reference d x.

The constraints on the selection model's own covariates always hold exactly. The others, those of
the instruments, fix the target's coefficients. Where they cannot all hold, their distance from
doing so is minimised, in the metric of the sample's covariance.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np

from polars_nonprob.data.layout import Columns
from polars_nonprob.data.table import Chunk, ones
from polars_nonprob.data.variables import Side
from polars_nonprob.kernels.jit import Floats, Mask
from polars_nonprob.kernels.links import weight_terms
from polars_nonprob.kernels.matrix import Matrix
from polars_nonprob.models.selection.propensity import link_of, overfull_levels
from polars_nonprob.solve.equations import Block, Equations, RowTerms, Setup
from polars_nonprob.solve.newton import Root, newton_step
from polars_nonprob.solve.solver import Solver, furthest

# The longest step, as a root mean square change in the log odds.
_STRIDE = 1.0
# Steps that keep turning back have closed in on a minimum once they are this short.
_CLOSED_IN = 1e-6
# Replicates converge linearly where the constraints outnumber the coefficients.
_REPLICATE_TOL = 1e-5


class SampleColumns(Columns):
    """Columns that involve the target. The reference has no target, so there they are 0."""

    def __init__(self, columns: Columns) -> None:
        super().__init__(columns.layout, columns.positions)
        self.token = (self.token, "sample")

    def encode(self, chunk: Chunk) -> Matrix:
        if chunk.side == "sample":
            return super().encode(chunk)
        none = np.empty((1, 0), np.uint32)
        pattern, values = np.zeros(chunk.size, np.uint32), np.empty((0, chunk.size))
        return Matrix(self.width, pattern, none, none[0], values, none[0])


class Geometry(NamedTuple):
    """How the selection model's columns lie among those of the constraints, x.

    Attributes
    ----------
    bounds : (selection columns,)
        The largest size of each coefficient. It is finite for the columns with a target.
    covariates : (x, covariates)
        The combinations of x that are the selection model's columns without a target.
    instruments : (x, instruments)
        An orthonormal basis of the rest of x.
    strength
        The Cragg-Donald F statistic of the instruments for the columns with a target.
    """

    bounds: Floats
    covariates: Floats
    instruments: Floats
    strength: float

    @property
    def tilting(self) -> Mask:
        """The columns with a target."""
        return np.isfinite(self.bounds)


@dataclass(frozen=True)
class Constraints(Equations):
    """g = Σ_sample x / π − Σ_reference d x.

    The second block has the columns x. It stands for what is left of g, and stays at 0: only its
    scores and its rows of the Jacobian are used.
    """

    selection: SampleColumns
    columns: Columns
    geometry: Geometry = field(compare=False)

    @property
    def blocks(self) -> tuple[Columns, ...]:
        return self.selection, self.columns

    @property
    def constant_side(self) -> Side:
        return "reference"

    def rows(self, chunk: Chunk, eta: Sequence[Floats]) -> RowTerms:
        if chunk.side == "reference":
            return RowTerms({1: -ones(chunk.size)}, {})
        weight, slope = weight_terms("logit", eta[0])
        return RowTerms({1: weight}, {(1, 0): slope})

    def setup(self, solver: Solver) -> Setup:
        size = solver.data.size
        level = link_of("logit", min(size["sample"] / size["reference"], 0.99))
        bounds = self.geometry.bounds
        start = np.clip(solver.start(self.selection, "selection", None, level), -bounds, bounds)
        return Setup(np.append(start, np.zeros(self.columns.width)), (None, 1.0), size["reference"])

    def failure(self, solver: Solver, root: Root) -> str:
        if crowded := overfull_levels(self.columns.layout):
            return (
                "The selection model has no solution: the sample has more units than the "
                f"reference gives the population in {'; '.join(crowded[:5])}. Merge these levels "
                "with others, or check the reference."
            )
        moved = root.theta[0] - self.setup(solver).start
        return (
            f"The selection model did not converge. The coefficients of {furthest(self, moved)} "
            "moved furthest, so no propensities below 1 may exist that reconcile the sources "
            "there. Check the reference's totals, merge levels, or drop terms."
        )


def solve_constraints(solver: Solver, equations: Constraints) -> Block:
    """The selection model's coefficients. Newton's method alone would need an exact root."""
    return solver.memo(equations, partial(_solve, solver, equations))[0]


def _solve(solver: Solver, equations: Constraints) -> tuple[Block, ...]:
    if solver.full is not solver:
        solve_constraints(solver.full, equations)
    return solver.accept(equations, search(solver, equations))


def search(solver: Solver, equations: Constraints, extra: Floats | float = 0.0) -> Root:
    """Solve for each replicate, with `extra` added to the reference's totals.

    The covariates' coefficients take Newton steps. Once these are short, the target's take
    Gauss-Newton steps along with them, within their bounds and within a radius that halves
    whenever they turn back.
    """
    setup, count = solver.once(("setup", equations), equations.setup), solver.replicates
    start, tol = setup.start[None], solver.control.tol
    if solver.full is not solver:
        start, tol = solver.full.roots[equations].theta, max(tol, _REPLICATE_TOL)
    system, geometry = solver.system(equations, setup), equations.geometry
    (own, rest), theta = equations.spans, np.repeat(start, count, axis=0)
    value, jacobian = np.zeros_like(theta), np.zeros((*theta.shape, theta.shape[1]))
    radius, last = np.full(count, _STRIDE), np.zeros((count, geometry.tilting.sum()))
    solved, iterations = np.zeros(count, bool), np.zeros(count, np.int64)
    active, tilting = np.arange(count), np.flatnonzero(geometry.tilting)

    def length(step: Floats) -> Floats:
        return np.sqrt(np.abs(((step @ system.metrics[0]) * step).sum(axis=1)))

    while active.size:
        value[active], jacobian[active] = system.evaluate(theta[active], active)
        value[active, rest] -= extra
        gap, slopes = value[active, rest] / setup.scale, jacobian[active, rest, own] / setup.scale
        settle, move = _steps(geometry, theta[active, own], gap, slopes)
        # The rows of a level that is its whole population never settle, but cease to count.
        met = np.abs(gap @ geometry.covariates).max(axis=1) <= 1e-12
        settle[met] = 0.0
        unsettled, wanted = length(settle), length(move)
        ready = unsettled < np.minimum(0.3, radius[active])
        turned = ready & ((move[:, tilting] * last[active]).sum(axis=1) < 0)
        radius[active[turned]] /= 2
        radius[active[ready & ~turned]] = np.minimum(1.2 * radius[active[ready & ~turned]], _STRIDE)
        last[active[ready]] = move[ready][:, tilting]
        share = np.minimum(radius[active] / wanted, _room(geometry, theta[active, own], move))
        move *= np.where(ready, np.minimum(share, 1.0), 0.0)[:, None]
        theta[active, own] += settle / np.maximum(unsettled / _STRIDE, 1.0)[:, None] + move
        done = (unsettled <= tol) & (wanted <= tol)
        solved[active] = done | (ready & (radius[active] < _CLOSED_IN))
        iterations[active] += ~solved[active]
        going = ~solved[active] & np.isfinite(unsettled + wanted)
        active = active[going & (iterations[active] < solver.control.max_iter)]

    # The variance is that of a Gauss-Newton step, which stays honest at a bound.
    misfit = system.metrics[1] @ geometry.instruments
    jacobian[:, own, rest] = jacobian[:, rest, own].swapaxes(1, 2)
    jacobian[:, rest, rest] = -setup.scale * misfit @ misfit.T
    solved &= np.isfinite(theta).all(axis=1)
    return Root(theta, value, jacobian, solved, np.zeros(theta.shape, bool), iterations)


def _steps(geometry: Geometry, theta: Floats, gap: Floats, slopes: Floats) -> tuple[Floats, Floats]:
    """The step that meets the covariates' constraints, and one for the others that keeps them."""
    tilting, width = geometry.tilting, geometry.tilting.sum()
    own = geometry.covariates.T @ slopes
    settle, along = np.zeros_like(theta), np.zeros((*theta.shape, width))
    settle[:, ~tilting] = newton_step(own[:, :, ~tilting], gap @ geometry.covariates)
    along[:, tilting] = np.eye(width)
    for k, column in enumerate(np.flatnonzero(tilting)):
        along[:, ~tilting, k] = newton_step(own[:, :, ~tilting], own[:, :, column])
    others = geometry.instruments.T @ slopes
    left = gap @ geometry.instruments + (others @ settle[..., None])[..., 0]
    effect = others @ along
    pull = -(left[:, None] @ effect)[:, 0]
    held = at_bound(geometry, theta)[:, tilting] & (pull * theta[:, tilting] > 0)
    for _ in range(2):
        free = effect * ~held[:, None]
        normal = free.swapaxes(1, 2) @ free
        size = np.abs(normal).max(axis=(1, 2)) + held.all(axis=1)
        normal += (held * size[:, None])[..., None] * np.eye(width)
        step = newton_step(-normal, pull * ~held)
        held |= at_bound(geometry, theta)[:, tilting] & (step * theta[:, tilting] > 0)
    return settle, (along @ (step * ~held)[..., None])[..., 0]


def at_bound(geometry: Geometry, theta: Floats) -> Mask:
    """The coefficients that have reached their bound."""
    return np.abs(theta) >= geometry.bounds * (1 - 1e-9)


def _room(geometry: Geometry, theta: Floats, step: Floats) -> Floats:
    """The largest multiple of a step that stays within the bounds."""
    room = (geometry.bounds - np.sign(step) * theta) / np.abs(step)
    return np.maximum(np.where(step == 0, np.inf, room).min(axis=1), 0.0)
