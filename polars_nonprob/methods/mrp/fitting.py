"""Fitting one target's multilevel model, and refitting it under the weights of replicates."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy.special import gammaln

from polars_nonprob.caching import cached_property
from polars_nonprob.data.table import Chunk
from polars_nonprob.errors import ConvergenceError, listing, warn
from polars_nonprob.kernels.jit import Floats, Mask
from polars_nonprob.methods.mrp.cells import Cells
from polars_nonprob.methods.mrp.cholesky import Pattern
from polars_nonprob.methods.mrp.design import Design
from polars_nonprob.methods.mrp.laplace import Problem
from polars_nonprob.methods.mrp.observed import Target
from polars_nonprob.methods.mrp.posterior import Posterior
from polars_nonprob.methods.mrp.sd_posterior import Prior
from polars_nonprob.methods.mrp.search import Found, Search
from polars_nonprob.methods.mrp.structure import Structure, pattern_of, require_variation
from polars_nonprob.models.curves import AtMost
from polars_nonprob.solve.solver import Solver

# For each unit, the pull of β towards its start that keeps a separated model finite.
_ANCHOR = 1e-10
# Beyond these variances, relative to the dispersion, the target is all but constant within levels.
_LARGEST, _LARGEST_GAUSSIAN = 100.0, 1e6
_DOUBTFUL_SD = 4.0
# The last step is applied, so the error left is about its square: far below a replicate's noise.
_REPLICATE_TOL = 1e-4


@dataclass(frozen=True, eq=False)
class Fitted:
    """A target's model on the full data. Coefficients are in the target's `unit`.

    Attributes
    ----------
    axes, sds
        For each block, the eigenvectors of its covariance and the SDs along them. The SDs are
        relative to the root of the `dispersion`.
    v
        The most likely coefficients, with the effects along those axes over their SDs.
    skew
        The posterior mean less that mode, given the fixed effects.
    drifting
        The fixed effects that tend to infinity.
    """

    target: Target
    structure: Structure
    problem: Problem
    axes: list[Floats]
    sds: list[Floats]
    v: Floats
    skew: Floats
    dispersion: float
    likelihood: float
    iterations: int
    drifting: Mask

    @property
    def design(self) -> Design:
        """The coefficients' places."""
        return self.problem.design

    @cached_property
    def roots(self) -> list[Floats]:
        """Each block's Λ."""
        return [axes * sds for axes, sds in zip(self.axes, self.sds, strict=True)]

    def theta(self, v: Floats) -> Floats:
        """The coefficients on the scale of the target."""
        found = self.design.mixed(self.roots, v) * self.target.unit
        if self.target.plain is not None:
            found[: self.design.fixed] += self.target.plain
        return found

    def rotated(self, vectors: Any) -> Any:
        """Sparse rows of derivatives in `theta`, as those in the posterior's coefficients."""
        if any(block.width > 1 for block in self.design.blocks):
            vectors = vectors @ self.design.mixing(self.axes)
        return vectors * self.target.unit

    @cached_property
    def posterior(self) -> Posterior:
        """The uncertainty of the coefficients, with the effects along their axes."""
        theta = self.design.mixed([np.diag(sds) for sds in self.sds], self.v)
        sums = self.problem.sums(self.axes, theta)
        # These limits give areas about 95% coverage in simulations whose SD is fitted as 0.
        prior = Prior(self.target.scale, 0.95 if self.problem.restricted else 0.9)
        return Posterior.of(self.problem, sums, theta, self.sds, self.dispersion, prior)

    @cached_property
    def _shift(self) -> Floats:
        """The slope of the determinant in β, which replicates keep, as they keep the SDs."""
        fixed, problem = slice(self.design.fixed), self.problem
        pull = problem.anchor * (self.v[fixed] - problem.centre)
        return problem.sums(self.roots, self.v, with_gram=False).score[fixed] - pull

    def refitted(self, solver: Solver) -> Floats:
        """The (replicates, coefficients) v under a solver's weights, or NaN where there is none."""
        if solver.full is solver:
            return self.v[None]
        found = np.full((solver.replicates, self.v.size), np.nan)
        cells = Cells.of(solver.tables.sample, self.design, self.structure.keys, self.target.units)
        for k in range(solver.replicates):
            problem = replace(self.problem, cells=replace(cells, replicate=k))
            mode = problem.mode(self.roots, self.v, _REPLICATE_TOL, self._shift, 1e-12)
            if mode is None:
                solver.failed[k] = True
            else:
                found[k] = mode.v + mode.step
        return found


def fit(solver: Solver, structure: Structure, target: Target) -> Fitted:
    """Find the covariances and the mode."""
    design = Design(structure.columns, structure.slots, structure.terms, target.family)
    cells = Cells.of(solver.tables.sample, design, structure.keys, target.units)
    size, control = solver.data.size["sample"], solver.control
    require_variation(design, cells, size)
    solver.memo(structure, structure.review)
    problem, drifting = (
        Problem(design, cells, pattern_of(design, cells), size),
        np.zeros(design.fixed, bool),
    )
    if problem.restricted:
        beta, largest = np.zeros(design.fixed), _LARGEST_GAUSSIAN
        between = sum((sums[:, 1] ** 2 / sums[:, 0]).sum() for _, sums in cells)
        problem = replace(problem, squares=max(size - between, 0.0))
    else:
        if target.family.name == "poisson":
            problem = replace(problem, size=size + sum(sums[:, 1].sum() for _, sums in cells))
        (beta, drifting), largest = _plain(solver, problem, target), _LARGEST
        problem = replace(problem, anchor=_ANCHOR * problem.size * drifting.any(), centre=beta)
    # The tails of a distribution function have few events as a matter of course.
    quiet = isinstance(target.subject, AtMost)
    found = Search(
        problem, _DOUBTFUL_SD**2 if quiet else largest, control.tol, control.max_iter
    ).run(beta)
    variances, axes = zip(*map(np.linalg.eigh, found.covariances), strict=True)
    sds = [np.sqrt(np.where(own > 1e-13 * own[-1], own, 0.0)) for own in variances]
    roots = [own * sd for own, sd in zip(axes, sds, strict=True)]
    v = design.mixed([np.linalg.pinv(root) for root in roots], found.theta)
    point = (
        problem.point(roots, v, 1e-7) if found.converged and (quiet or not found.capped) else None
    )
    if point is None:
        raise _failure(found, design, target, control.max_iter)
    if not quiet:
        _review(design, target, sds, drifting)
    likelihood = np.nan if problem.restricted else -point.value
    if target.family.name == "poisson":
        likelihood += solver.tables.sample.sum(partial(_poisson_constant, target))
    mode = point.mode.v + point.mode.step, point.skew, point.dispersion
    return Fitted(
        target, structure, problem, list(axes), sds, *mode, likelihood, found.iterations, drifting
    )


def _plain(solver: Solver, problem: Problem, target: Target) -> tuple[Floats, Mask]:
    """The coefficients without varying effects, and those of them that tend to infinity."""
    design, family = problem.design.plain, target.family
    totals = sum(sums.sum(axis=0, keepdims=True) for _, sums in problem.cells) + np.zeros((1, 1))
    means = totals / totals.sum() if family.outputs > 1 else totals[:, 1:] / totals[:, :1]
    levels = family.link(means)[0]
    starts = [
        solver.start(design.columns, "outcome", target.names(k), levels[k])
        for k in family.regressed
    ]
    start = np.concatenate([*starts, levels[family.regressed.stop :]])
    # This keeps the Hessian invertible where its curvature vanishes.
    ridge = 1e-17 * problem.size
    plain = Problem(design, problem.cells, Pattern.dense(design.size), problem.size, ridge, start)
    if (mode := plain.mode([], start, 1e-4, 0.0, 1e-12)) is None:
        raise ConvergenceError(
            f"The {family.name} model of {target.subject.name!r} did not converge. Look for "
            "extreme values in its terms, or drop some."
            + " The values in start= may be too far off: try without them."
            * solver.starts("outcome")
        )
    step = np.abs(mode.step)
    return mode.v + mode.step, (step > 0.01 * step.max()) & (step.max() > 0.01)


def _poisson_constant(target: Target, chunk: Chunk) -> float:
    exposure, y = target.units(chunk).T
    each = y * np.log(np.where(y > 0, exposure, 1.0)) - gammaln(y + 1)
    return float(chunk.count[0] @ np.where(y == np.round(y), each, np.nan))


def _failure(found: Found, design: Design, target: Target, max_iter: int) -> ConvergenceError:
    largest = design.blocks[int(np.argmax([own.max() for own in found.covariances]))]
    remedy = (
        f"The search stopped at max_iter={max_iter}: more may help."
        if found.iterations >= max_iter and not found.capped
        else f"The target hardly varies within the levels of "
        f"{(found.capped or largest).term.name!r}: merge levels, or leave it out."
    )
    if found.capped and target.family.outputs > 1:
        remedy += (
            f" If {target.names(found.capped.predictor)!r} never occurs in some of them, as a "
            "party that does not stand there, make that factor a fixed term instead."
        )
    return ConvergenceError(
        f"The SDs of {listing(term.name for term in design.terms)} in the model of "
        f"{target.subject.name!r} did not converge. {remedy}"
    )


def _review(design: Design, target: Target, sds: list[Floats], drifting: Mask) -> None:
    name, family = target.subject.name, target.family
    if drifting.any():
        names = np.tile(design.columns.names, len(family.regressed))
        warn(
            "separation",
            f"The outcome model of {name!r} is separated in "
            f"{listing(dict.fromkeys(names[drifting[: names.size]].tolist()))}: some outcome never "
            "occurs there. The limit of the predictions is used, so these rows add nothing to the "
            "standard error.",
        )
    block, own = max(zip(design.blocks, sds, strict=True), key=lambda pair: pair[1].max())
    if family.name != "gaussian" and own.max() > _DOUBTFUL_SD:
        warn(
            "separation",
            f"{block.term.name!r} has an SD of {own.max():.1f} in the model of {name!r}, so many "
            "of its levels have outcomes that are all alike. Laplace's approximation is poor "
            "there, as are the intervals of small domains.",
        )
    pairs = zip(design.blocks, sds, strict=True)
    if singular := dict.fromkeys(b.term.name for b, own in pairs if b.width > 1 and not own.all()):
        warn(
            "singular_covariance",
            f"The covariance of {listing(singular)} in the model of {name!r} is singular: an SD is "
            "fitted as 0, or a correlation as ±1. The estimates stand, and the standard errors "
            "allow for it. For a simpler model, write || or drop a slope.",
        )
