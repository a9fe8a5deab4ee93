"""The search for the covariances of the varying effects, and with them for the fixed effects."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag, lu_factor, lu_solve

from polars_nonprob.kernels.jit import Floats
from polars_nonprob.methods.mrp.design import Block
from polars_nonprob.methods.mrp.laplace import Point, Problem

_LONGEST_STEP = 2.0
# A variance of 0 is searched as this share of a level's noise, which leaves it a slope.
_FLOOR = 1e-10
# How many of the latest steps correct the Hessian.
_MEMORY = 12


def by_level(problem: Problem, block: Block, gram: Floats) -> Floats:
    """The (levels, width, width) diagonal blocks of a matrix, in the levels that have rows."""
    own = block.of(np.arange(problem.design.size))
    found = gram[problem.pattern.locate(own[:, :, None], own[:, None, :])]
    return found[found.any(axis=(1, 2))]


def information(grams: Floats, covariance: Floats, changes: Floats) -> Floats:
    """The expected information on some `changes` of a covariance, if the levels stood alone."""
    marginal = np.linalg.solve(np.eye(len(covariance)) + grams @ covariance, grams)
    flat, width = marginal.reshape(len(grams), -1), len(covariance)
    moments = (flat.T @ flat).reshape((width,) * 4)
    return np.einsum("abcd,jbc,kda->jk", moments, changes, changes) / 2


class _Single:
    """One variance τ, as s = log(1 + τ/c), where c is the sampling variance of a typical level.

    The likelihood is close to quadratic in s, and has a slope at s = 0.
    """

    def __init__(self, block: Block, grams: Floats, largest: float) -> None:
        self.block, self.noise = block, min(1 / grams.mean(), 10.0) if grams.size else 10.0
        self.start, self.lower = np.log1p([0.1 / self.noise]), np.zeros(1)
        self.upper = np.log1p([largest / self.noise])

    def root(self, s: Floats) -> Floats:
        return np.sqrt(self.noise * (np.expm1(s) + _FLOOR))[None]

    def gradient(self, s: Floats, of_root: Floats) -> Floats:
        return of_root[0] * self.noise * np.exp(s) / (2 * self.root(s)[0])

    def hessian(self, s: Floats, of_root: Floats, variances: Floats) -> Floats:
        learnt = (1 - self.block.of(variances)) * np.exp(s) / (np.expm1(s) + _FLOOR)
        return np.array([[(learnt**2).sum() / 2 + 0.01]])

    def covariance(self, s: Floats) -> Floats:
        return self.noise * np.expm1(s)[None]


class _Correlated:
    """A lower triangular Λ, whose entries are √c sinh(t). Their signs are free."""

    def __init__(self, block: Block, grams: Floats, largest: float) -> None:
        self.grams, self.width, self.places = grams, block.width, np.tril_indices(block.width)
        noise = np.minimum(1 / np.einsum("lkk->k", grams) * len(grams), 10.0)
        self.unit = np.sqrt(noise)[self.places[0]]
        self.start = np.arcsinh(np.sqrt(0.1) * np.equal(*self.places) / self.unit)
        self.upper = np.arcsinh(np.sqrt(largest) / self.unit)
        self.lower = -self.upper

    def root(self, t: Floats) -> Floats:
        found = np.zeros((self.width, self.width))
        found[self.places] = self.unit * np.sinh(t)
        return found

    def gradient(self, t: Floats, of_root: Floats) -> Floats:
        return of_root[self.places] * self.unit * np.cosh(t)

    def hessian(self, t: Floats, of_root: Floats, variances: Floats) -> Floats:
        root, stretch, (row, column) = self.root(t), self.unit * np.cosh(t), self.places
        half = np.eye(self.width)[row, :, None] * root.T[column, None, :]
        found = information(self.grams, root @ root.T, half + half.swapaxes(1, 2))
        # The gradient in the covariance gives the curvature that is left where Λ is singular.
        slope = of_root @ np.linalg.pinv(root, 1e-12)
        values, vectors = np.linalg.eigh((slope + slope.T) / 2)
        found += ((vectors * np.abs(values)) @ vectors.T)[np.ix_(row, row)] * np.equal.outer(
            column, column
        )
        return found * np.outer(stretch, stretch) + 0.01 * np.eye(t.size)

    def covariance(self, t: Floats) -> Floats:
        values, vectors = np.linalg.eigh(self.root(t) @ self.root(t).T)
        values[values < 1e-6 * self.unit.min() ** 2 + 1e-12 * values[-1]] = 0.0
        return (vectors * values) @ vectors.T


class Found(NamedTuple):
    """Where the search ended. `capped` is a block whose variance reached the limit."""

    covariances: list[Floats]
    theta: Floats
    point: Point | None
    iterations: int
    converged: bool
    capped: Block | None = None


@dataclass
class Search:
    """A projected quasi-Newton search, whose Hessian starts anew from the expected one each step.

    Attributes
    ----------
    largest
        The limit of the variances.
    """

    problem: Problem
    largest: float
    tol: float
    max_iter: int

    def run(self, beta: Floats) -> Found:
        """Search from the coefficients of the model without varying effects."""
        problem, design = self.problem, self.problem.design
        v = np.append(beta, np.zeros(design.size - beta.size))
        gram = problem.sums([np.eye(block.width) for block in design.blocks], v).gram
        if gram[problem.pattern.diagonal[design.fixed :]].sum() < 100 * problem.anchor:
            # The fixed effects predict every row, and leave nothing to vary.
            return Found([np.zeros((b.width, b.width)) for b in design.blocks], v, None, 0, True)
        self._parts = [
            (_Single if b.width == 1 else _Correlated)(b, by_level(problem, b, gram), self.largest)
            for b in design.blocks
        ]
        self._free = free = 0 if problem.restricted else design.fixed
        self._cuts = np.cumsum([free, *(part.start.size for part in self._parts)])[:-1]
        x = np.concatenate([beta[:free], *(part.start for part in self._parts)])
        lower = np.concatenate([np.full(free, -np.inf), *(part.lower for part in self._parts)])
        upper = np.concatenate([np.full(free, np.inf), *(part.upper for part in self._parts)])
        point, iterations, converged = problem.point(self._roots(x), v, 0.03), 0, False
        if point is not None:
            x, point, iterations, converged = self._descend(x, point, lower, upper)
            v = point.mode.v + point.mode.step
        at_limit = self._split((x >= upper) | ((x <= lower) & (lower < 0)))
        capped = next(
            (b for b, (_, at) in zip(design.blocks, at_limit, strict=True) if at.any()), None
        )
        covariances = [part.covariance(own) for part, own in self._split(x)]
        return Found(
            covariances, design.mixed(self._roots(x), v), point, iterations, converged, capped
        )

    def _split(self, x: Floats) -> list[tuple[_Single | _Correlated, Floats]]:
        return list(zip(self._parts, np.split(x, self._cuts)[1:], strict=True))

    def _roots(self, x: Floats) -> list[Floats]:
        return [part.root(own) for part, own in self._split(x)]

    def _gradient(self, x: Floats, point: Point) -> Floats:
        each = zip(self._split(x), point.of_roots, strict=True)
        found = (part.gradient(own, of_root) for (part, own), of_root in each)
        return np.concatenate([point.of_fixed[: self._free], *found])

    def _hessian(self, x: Floats, point: Point, steps: list[tuple[Floats, Floats]]) -> Floats:
        each = zip(self._split(x), point.of_roots, strict=True)
        found = (part.hessian(own, of_root, point.variances) for (part, own), of_root in each)
        hessian = block_diag(
            point.mode.factor.fixed_information[: self._free, : self._free], *found
        )
        first = lu_factor(hessian, check_finite=False)
        for moved, change in steps[-_MEMORY:]:
            pushed = hessian @ moved
            expected, seen = pushed @ moved, change @ moved
            if not expected > 0:
                continue
            # Where the likelihood hardly curves, the next step is only made longer.
            aligned = seen**2 > 1e-3 * expected * (
                change @ lu_solve(first, change, 0, False, False)
            )
            curved = aligned and seen > 0.01 * expected
            hessian -= np.outer(pushed, pushed) / expected * (1.0 if curved else 0.7)
            if curved:
                hessian += np.outer(change, change) / seen
        return hessian

    def _next(self, x: Floats, point: Point, trial: Floats, tol: float) -> Point | None:
        """The criterion at `trial`, from the effects that the point at `x` suggests."""
        design, v, roots = self.problem.design, point.mode.v + point.mode.step, self._roots(trial)
        if self._free:
            v = v + point.mode.factor.following((trial - x)[: self._free])
        same = [
            np.linalg.pinv(new, 1e-4) @ old for new, old in zip(roots, self._roots(x), strict=True)
        ]
        return self.problem.point(roots, design.mixed(same, v), tol)

    def _is_steep(
        self, x: Floats, point: Point, gradient: Floats, lower: Floats, upper: Floats
    ) -> bool:
        """Whether the expected Hessian still promises a gain, which a learnt one may hide."""
        free = ((x > lower) | (gradient < 0)) & ((x < upper) | (gradient > 0))
        hessian, own = self._hessian(x, point, [])[np.ix_(free, free)], gradient[free]
        least = 1e-7 + 1e3 * self.tol**2 * self.problem.size + 1e-15 * self.problem.size
        return bool(own @ np.linalg.solve(hessian, own) > least)

    def _descend(
        self, x: Floats, point: Point, lower: Floats, upper: Floats
    ) -> tuple[Floats, Point, int, bool]:
        gradient, steps, inner = self._gradient(x, point), list[tuple[Floats, Floats]](), 0.03
        for iteration in range(self.max_iter + 1):
            hessian, step = self._hessian(x, point, steps), np.zeros(x.size)
            free = ((x > lower) | (gradient < 0)) & ((x < upper) | (gradient > 0))
            for _ in range(x.size):
                step[:] = 0.0
                step[free] = -np.linalg.solve(hessian[np.ix_(free, free)], gradient[free])
                if not (blocked := ((x <= lower) & (step < 0)) | ((x >= upper) & (step > 0))).any():
                    break
                free &= ~blocked
            length, gain = np.abs(step).max(), -step @ gradient
            if not np.isfinite(length):
                break
            # The gain that the step promises may also be lost in the rounding of the sums.
            done = length <= 10 * self.tol or gain < 1e-18 * self.problem.size
            if done and steps and self._is_steep(x, point, gradient, lower, upper):
                steps.clear()
                continue
            if done and inner <= max(1e-6, 10 * self.tol):
                return x, point, iteration, True
            step *= _LONGEST_STEP / max(length, _LONGEST_STEP)
            slack = 1e-6 + 1e-13 * abs(point.mode.value) + abs(point.mode.score @ point.mode.step)
            inner = float(np.clip(0.01 * length, 1e-10, 0.03)) if not done else self.tol
            for _ in range(20):
                trial = np.clip(x + step, lower, upper)
                found = self._next(x, point, trial, inner)
                if found is not None and found.value <= point.value + slack:
                    break
                step /= 3
            else:
                break
            change = self._gradient(trial, found) - gradient
            if not done:
                steps.append((trial - x, change))
            x, point, gradient = trial, found, gradient + change
        return x, point, iteration, False
