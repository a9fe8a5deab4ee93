"""Penalised solutions along a path of strengths, for the data and all folds at once.

Each step is a proximal Newton step. A pass gives the gradient, and the Hessian of a working set
of columns. The unpenalised columns are profiled out, and a compiled sweep solves for the rest.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from polars_nonprob.data.store import require_memory
from polars_nonprob.data.table import Chunk, Tables
from polars_nonprob.data.threads import ordered
from polars_nonprob.kernels.descent import KINDS, descend
from polars_nonprob.kernels.jit import Floats, Integers, Mask
from polars_nonprob.models.penalised.scaling import Scaling
from polars_nonprob.options.penalty import Penalty
from polars_nonprob.solve.equations import Equations

# With more columns than this, only those in or near the model get a Hessian.
_ALL_COLUMNS = 150
# The last step is applied, so the error left is about its square. Folds only rank strengths.
_TOL, _FOLD_TOL = 5e-5, 2e-3
# On the scale of a link, a coefficient this large means that the model separates.
_DIVERGED = 40.0
# From the solution at the last strength, more steps than this mean that there is none nearby.
_MOST_STEPS = 40


@dataclass(frozen=True)
class Problem:
    """A model of one block under several weights. Row 0 is the data, and the others are folds.

    Attributes
    ----------
    sizes
        What each row's sums are divided by.
    unit
        The size of the response if the equations are linear, else None.
    start
        Coefficients with no penalised column.
    """

    equations: Equations
    tables: Tables
    sizes: Floats
    unit: float | None
    start: Floats
    scaling: Scaling
    max_iter: int


def _sums(
    equations: Equations, theta: Floats, active: Integers, working: Integers, chunk: Chunk
) -> tuple[Floats, Floats | float]:
    x = chunk[equations.blocks[0]]
    weight = chunk.weight[active] if len(chunk.weight) > 1 else chunk.weight
    constant = chunk.side == equations.constant_side
    terms = equations.rows(chunk, [] if constant else [x.times(theta)])
    gradient = x.gradient(weight, terms.scores[0])
    if constant:
        return gradient, 0.0
    return gradient, (x if working.size == x.width else x.take(working)).gram(
        weight, terms.slopes[0, 0]
    )


class Walker:
    """The state of the path: φ, and the quadratic model of the loss around `anchor`."""

    def __init__(self, problem: Problem, penalty: Penalty) -> None:
        self.problem, self.penalty, self.scaling = problem, penalty, problem.scaling
        count, width = problem.sizes.size, problem.start.size
        self.free = self.scaling.group < 0
        self.phi = np.tile(np.where(self.free, problem.start, 0.0), (count, 1))
        self.anchor, self.force = self.phi.copy(), np.zeros((count, width))
        self.everyone, self._unit = np.arange(count), problem.unit or 1.0
        self._tol = np.where(self.everyone == 0, _TOL, _FOLD_TOL)
        self._constant: Floats | None = None
        self._work_on(self.free | (width <= _ALL_COLUMNS))

    def _work_on(self, chosen: Mask) -> None:
        self.chosen, self.working = chosen, np.flatnonzero(chosen)
        count, size = self.everyone.size, self.working.size
        require_memory(32 * count * size**2, "The penalised path", "use fewer folds or columns")
        self._local = self.scaling.matrix[self.working][:, self.working].toarray()
        self._diagonal = np.count_nonzero(self._local) == np.count_nonzero(self._local.diagonal())
        free, group = self.free[self.working], self.scaling.group[self.working]
        self._free, self._bound = np.flatnonzero(free), np.flatnonzero(~free)
        self._starts = np.append(
            np.flatnonzero(np.diff(group[~free], prepend=-1)), self._bound.size
        )
        self.hessian = np.zeros((count, size, size))
        self._reduced = np.zeros((count, self._bound.size, self._bound.size))
        self._inverse = np.zeros((count, self._free.size, self._free.size))
        self._follow = np.zeros((count, self._free.size, self._bound.size))
        self._evaluate(self.everyone)

    def theta(self, rows: Integers) -> Floats:
        """The coefficients of some replicates."""
        return np.ascontiguousarray((self.scaling.matrix @ self.phi[rows].T).T)

    def _evaluate(self, rows: Integers) -> None:
        problem, equations = self.problem, self.problem.equations
        if self._constant is None:
            self._constant = np.zeros_like(self.phi)
            if (side := equations.constant_side) is not None:
                work = partial(_sums, equations, self.phi, self.everyone, self.working)
                self._constant += problem.tables[side].sum(work)[0]
        work = partial(_sums, equations, self.theta(rows), rows, self.working)
        sides = [side for side in equations.sides if side != equations.constant_side]
        found = [problem.tables[side].sum(work) for side in sides]
        gradient = self._constant[rows] + sum(gradient for gradient, _ in found)
        hessian = (
            sum(np.asarray(hessian) for _, hessian in found) / -problem.sizes[rows, None, None]
        )
        if self._diagonal:
            hessian *= np.outer(self._local.diagonal(), self._local.diagonal())
        else:
            hessian = self._local @ hessian @ self._local
        hessian = np.nan_to_num(hessian, nan=0.0, posinf=0.0, neginf=0.0)
        if len(sides) > 1:
            # A likelihood in which both sources bend need not be concave.
            lowest = np.linalg.eigvalsh(hessian)[:, :1, None]
            hessian += np.maximum(-1.5 * lowest, 0) * np.eye(self.working.size)
        self.force[rows] = (self.scaling.matrix @ gradient.T).T / problem.sizes[rows, None]
        self.anchor[rows], self.hessian[rows] = self.phi[rows], hessian
        free, bound = self._free, self._bound
        inverse = np.linalg.inv(hessian[:, free][:, :, free] + 1e-13 * np.eye(free.size))
        mixed = hessian[:, free][:, :, bound]
        self._inverse[rows], self._follow[rows] = inverse, inverse @ mixed
        self._reduced[rows] = (
            hessian[:, bound][:, :, bound] - mixed.swapaxes(1, 2) @ self._follow[rows]
        )

    def _minimum(self, rows: Integers, strength: float, damping: Floats) -> tuple[Floats, Mask]:
        """The minimum of the penalised quadratic model, in the working columns."""
        every = slice(None) if rows.size == self.everyone.size else rows
        phi = self.phi[rows][:, self.working]
        moved = phi - self.anchor[rows][:, self.working]
        force = self.force[rows][:, self.working] - (self.hessian[every] @ moved[..., None])[..., 0]
        free, bound, follow = self._free, self._bound, self._follow[every]
        downhill = np.ascontiguousarray(force[:, bound] - (force[:, None, free] @ follow)[:, 0])
        own, settled = np.ascontiguousarray(phi[:, bound]), np.ones(rows.size, bool)
        reduced = (
            self._reduced[every]
            if (damping == 1).all()
            else self._reduced[rows] * damping[:, None, None]
        )
        if strength < np.inf:
            kind, ridge = KINDS[self.penalty.kind], strength * self.penalty.ridge
            settings = self._starts, kind, strength - ridge, self.penalty.gamma, ridge

            # A model that will be renewed anyway is not worth solving exactly.
            sweeps = 200 if self.problem.unit is None else 20_000

            def sweep(part: slice) -> None:
                tol = (1e-9 if rows[part][0] == 0 else 1e-5) * self._unit
                descend(
                    reduced[part], downhill[part], own[part], *settings, tol, sweeps, settled[part]
                )

            # Threads pay only where a sweep outweighs handing it over.
            parts = [slice(k, k + 1) for k in range(rows.size)]
            list(
                ordered(sweep, parts)
                if bound.size > 300
                else map(sweep, [parts[0], slice(1, None)][: rows.size])
            )
        change = self._inverse[every] @ force[:, free, None] / damping[:, None, None]
        phi[:, free] += (change - follow @ (own - phi[:, bound])[..., None])[..., 0]
        phi[:, bound] = own
        return phi, settled

    def solve(self, strength: float) -> bool:
        """Move to the solution at `strength`, and say whether every replicate has one."""
        limit = strength * (1 - self.penalty.ridge)
        self._widen(0.8 * limit)
        while self._settle(strength):
            if not self._widen(limit):
                return True
        return False

    def _widen(self, limit: float) -> bool:
        if self.chosen.all():
            return False
        if (stale := np.flatnonzero((self.anchor != self.phi).any(axis=1))).size:
            self._evaluate(stale)
        pulled = (self.scaling.norms(self.force) > limit).any(axis=0)
        if grows := bool((pulled & ~self.chosen).any()):
            self._work_on(pulled | self.free | (self.scaling.norms(self.phi) > 0).any(axis=0))
        return grows

    def _settle(self, strength: float) -> bool:
        rows, linear = self.everyone, self.problem.unit is not None
        damping, last = np.ones(rows.size), np.zeros((rows.size, self.working.size))
        for _ in range(min(self.problem.max_iter, _MOST_STEPS)):
            phi, settled = self._minimum(rows, strength, damping[rows])
            step = phi - self.phi[rows][:, self.working]
            size = np.abs(step).max(axis=1, initial=0.0)
            if not np.isfinite(size).all() or (linear and not settled.all()):
                return False
            step /= 1 if linear else np.maximum(size, 1.0)[:, None]
            self.phi[np.ix_(rows, self.working)] += step
            if linear:
                return True
            if np.abs(self.phi[:, ~self.free]).max(initial=0.0) > _DIVERGED:
                return False
            # Steps that swing back and forth are shortened, as if the loss bent more.
            swings = (step * last[rows]).sum(axis=1) < -0.5 * (last[rows] ** 2).sum(axis=1)
            damping[rows[swings]] *= 2
            last[rows] = step
            moved = np.abs(self.phi[rows] - self.anchor[rows]).max(axis=1)
            tol = np.where(damping[rows] > 1, self._tol[rows] ** 2 * 10, self._tol[rows])
            rows = rows[(moved > tol) | ~settled]
            if not rows.size:
                return True
            self._evaluate(rows)
        return False

    def largest_strength(self) -> float | None:
        """Fit the unpenalised columns, and give the strength that keeps only them."""
        if not self.solve(np.inf):
            return None
        self._evaluate(self.everyone)
        pull = self.scaling.norms(self.force[:1])[0, ~self.free].max(initial=0.0)
        return float(pull / (1 - self.penalty.ridge) * (1 + 1e-7))

    def walk(self, strengths: Floats, most: float) -> Iterator[Floats]:
        """The (replicates, width) coefficients at each strength, while they exist.

        The path also ends once the data's model has `most` columns.
        """
        for strength in strengths:
            if not self.solve(float(strength)) or np.count_nonzero(self.phi[0]) >= most:
                return
            yield self.theta(self.everyone)
