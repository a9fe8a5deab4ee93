"""A generalised linear model of the population, stacked on the equations of the weights."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import cast

import numpy as np

from polars_nonprob.data.answers import Answers
from polars_nonprob.data.covariates import Number
from polars_nonprob.data.keys import RowKeys
from polars_nonprob.data.layout import Columns
from polars_nonprob.data.sampling import Nesting
from polars_nonprob.data.table import Chunk, Encoder, Tables
from polars_nonprob.inference.clustered import Terms, group_totals
from polars_nonprob.inference.degrees import Correction, over
from polars_nonprob.inference.domain_estimates import DomainEstimates
from polars_nonprob.inference.influence import StackedEquations, through_models
from polars_nonprob.inference.intervals import Confidence, Spread
from polars_nonprob.inference.leverage import curvatures
from polars_nonprob.inference.limits import Student
from polars_nonprob.inference.resampled import Resampled
from polars_nonprob.inference.sandwich import BySource, Parts, Sandwich, _corrected
from polars_nonprob.inference.small_sample import _model_tallies, _squares
from polars_nonprob.inference.statistics import Each
from polars_nonprob.inference.tables.cells import through_survey
from polars_nonprob.inference.tables.spreads import from_replicates
from polars_nonprob.inference.tables.steps import steps
from polars_nonprob.inference.tables.weighting import Weighting
from polars_nonprob.inference.variance import Analytic, NoVariance, Variance
from polars_nonprob.kernels.jit import Floats, Integers, Mask
from polars_nonprob.kernels.links import residual_terms
from polars_nonprob.models.chaining import while_solving
from polars_nonprob.models.curves import Curve, Response
from polars_nonprob.models.outcome.glm import require_range
from polars_nonprob.solve.equations import Block, Equations, RowTerms, Setup
from polars_nonprob.solve.newton import Root, ridged
from polars_nonprob.solve.solver import Solver, furthest

# The coefficients whose corrections share a pass.
_AT_ONCE = 32


@dataclass(frozen=True)
class Regression(Equations):
    """Σ_sample w (y − m(x)) x = 0, over the rows that have y and x."""

    columns: Columns
    response: Number
    family: str
    weight: Curve
    sides = ("sample",)

    @property
    def blocks(self) -> tuple[Columns, ...]:
        return (self.columns,)

    @property
    def given(self) -> tuple[Block, ...]:
        return self.weight.blocks

    def rows(self, chunk: Chunk, eta: Sequence[Floats]) -> RowTerms:
        residual, slope = residual_terms(self.family, eta[0], chunk[self.response])
        weight, earlier = while_solving(self.weight, chunk)
        slopes = {(0, 1 + self.given.index(block)): residual * s for block, s in earlier.items()}
        return RowTerms({0: weight * residual}, {(0, 0): weight * slope, **slopes})

    def _totals(self, chunk: Chunk) -> Floats:
        weight = np.abs(chunk.count * self.weight.at(chunk).value)
        return np.array([weight.sum(), (weight * chunk[self.response]).sum()])

    def setup(self, solver: Solver) -> Setup:
        require_range(solver, self.response, self.family)
        y, (weight, total) = self.response.moments["sample"], solver.tables.sample.sum(self._totals)
        level, size = total / weight, float(np.hypot(y.mean, y.sd)) or 1.0
        if self.family == "binomial":
            share = np.clip(level, 1e-9, 1 - 1e-9)
            level, size = np.log(share / (1 - share)), 1.0
        elif self.family == "poisson":
            level = np.log(level or 1e-9)
        start = solver.start(self.columns, "regression", None, level)
        return Setup(start, (size if self.family == "gaussian" else None,), size * weight)

    def failure(self, solver: Solver, root: Root) -> str:
        moved = root.theta[0] - solver.once(("setup", self), self.setup).start
        return (
            f"The {self.family} regression of {self.response.name!r} did not converge. The "
            f"coefficients of {furthest(self, moved)} moved furthest: look for extreme values "
            "there, or drop these terms."
        )

    def allows_limit(self, full: Root) -> bool:
        return bool(full.drifting.any())


def _pulls(block: Block, slopes: Floats, chunk: Chunk) -> tuple[Floats, Floats]:
    """How a row's y moves some combinations for each unit of its weight, and its residual."""
    model = cast(Regression, block.equations)
    residual, _ = residual_terms(model.family, block.eta(chunk), chunk[model.response])
    used = True if model.answers is None else chunk[model.answers]
    return chunk[model.columns].times(slopes) * used, np.where(used, residual, 0.0)


def _weighted_pulls(block: Block, slopes: Floats, chunk: Chunk) -> tuple[Floats, Floats]:
    pull, residual = _pulls(block, slopes, chunk)
    return pull * cast(Regression, block.equations).weight.at(chunk).value, residual


class _Influence(Encoder[Floats]):
    """A row's effect on one combination of the coefficients, for each unit of its weight."""

    answers = None

    def __init__(self, block: Block, slopes: Floats) -> None:
        super().__init__()
        self.block, self.slopes, self.name = block, slopes, "influence"

    def encode(self, chunk: Chunk) -> Floats:
        return np.multiply(*_pulls(self.block, self.slopes[None], chunk))


def _terms(
    stack: StackedEquations, block: Block, factor: Curve, b: Floats, chunk: Chunk
) -> tuple[Floats, Floats, Integers]:
    """Each coefficient's u, and below those its weight ω on a row's standardised residual."""
    model = cast(Regression, block.equations)
    variance = curvatures(stack, chunk)[block] * model.weight.at(chunk).value
    pull = chunk[block.columns].times(b[stack.spans[block]].T)
    terms = np.vstack([through_models(stack, b, chunk)[0], np.sqrt(np.abs(variance) * pull**2)])
    nowhere = np.zeros((0, chunk.size)), np.zeros(chunk.size, np.int64)
    return terms * np.sqrt(factor.at(chunk).value), *nowhere


def _present(groups: Nesting, answers: Answers | None, chunk: Chunk) -> Integers:
    return np.unique(chunk[groups] if answers is None else chunk[groups][chunk[answers]]).astype(
        int
    )


def _in_rows(terms: Terms, kept: Callable[[Chunk], Floats], chunk: Chunk) -> Floats:
    return _model_tallies(terms(chunk)[0], kept(chunk), chunk.count)


def _correction(
    sandwich: Sandwich, block: Block, matrix: Floats, weight: Curve | None
) -> Correction:
    """As `SmallSample.of_models`, where a row's noise enters times its sampling weight."""
    stack, table = StackedEquations.of(sandwich.solver, [block]), sandwich.tables.sample
    jacobian, factor = sandwich._jacobian(stack), sandwich._factor(weight)
    small, sampling = (
        sandwich._small(stack, jacobian, weight, factor),
        sandwich.solver.data.sampling,
    )
    derivative = np.zeros((stack.width, len(matrix)))
    derivative[stack.spans[block]] = matrix.T
    slopes = np.array_split(
        -np.linalg.solve(jacobian.T, derivative), -(-len(matrix) // _AT_ONCE), 1
    )
    each = [(partial(_terms, stack, block, factor, b), 2 * b.shape[1]) for b in slopes]
    if (clusters := sampling.clusters) is None:
        reader = small.leverage.of_rows(table)
        tallies = [table.sum(partial(_in_rows, terms, reader)) for terms, _ in each]
    else:
        kept, tallies = small.leverage.of_clusters(table, clusters), []
        for terms, width in each:
            totals = group_totals(table, clusters, terms, width, 1)
            tallies.append(
                np.sum([_model_tallies(t.dense.T, kept[t.span], 1.0) for t in totals], 0)
            )
    plain, corrected = _squares(found := np.hstack(tallies))
    if sampling.strata is not None:
        # The strata's n/(n − 1) has allowed for the intercept already.
        corrected = corrected * (1 - 1 / sampling.units(sandwich.solver.data.size["sample"]))
    degrees = np.clip(over(found[4] * found[5], found[6], np.inf), 1.0, small.most)
    return Correction(np.maximum(over(corrected, plain, 1.0), 1.0), degrees)


@dataclass(frozen=True)
class Regressed:
    """One model under one weighting. `whole` has the tables, and no domains.

    Attributes
    ----------
    matrix
        Turns the coefficients of `columns` into the user's.
    """

    whole: DomainEstimates
    weighting: Weighting
    columns: Columns
    response: Number
    family: str
    matrix: Floats

    def _block(self, solver: Solver, tables: Tables) -> Block:
        weight = cast(Curve, self.weighting(solver).curve)
        with solver.holding(lambda: tables):
            return solver.solve(Regression(self.columns, self.response, self.family, weight))[0]

    def _values(self, solver: Solver, tables: Tables) -> Floats:
        return self._block(solver, tables).theta @ self.matrix.T

    def _slopes(self, block: Block) -> Floats:
        """The derivative of each coefficient in the model's own equations."""
        root = self.whole.solution.solver.roots[block.equations]
        jacobian = (ridged(root.jacobian) if root.drifting.any() else root.jacobian)[0]
        return -np.linalg.solve(jacobian.T, self.matrix.T).T

    def _design_degrees(self) -> float:
        """The rows or clusters that the model has, less their strata."""
        sampling, table = self.whole.solution.data.sampling, self.whole.view.tables.sample

        def count(groups: Nesting) -> int:
            work = partial(_present, groups, self.columns.layout.answers)
            return reduce(np.union1d, table.map(work)).size

        rows = self.response.moments["sample"].weight
        units = rows if sampling.clusters is None else count(sampling.clusters)
        return units - (1 if sampling.strata is None else count(sampling.strata.nesting))

    def limits(self, spread: Spread, variance: Variance) -> Student:
        """The intervals. Those of the plain sandwich are as in R's ``svyglm``."""
        solution, tables = self.whole.solution, self.whole.view.tables
        if isinstance(variance, Analytic) and not variance.small_sample:
            degrees = max(self._design_degrees() - self.columns.width + 1, 1.0)
            return Student(spread.value, spread.se, np.full(spread.value.shape, degrees))
        found = Student(
            spread.value, spread.se, Confidence(0.95, "auto", np.inf).degrees_of(spread)
        )
        # On the logit scale, few events give a long interval, and rows that are alike give none.
        if self.family == "binomial" or isinstance(variance, NoVariance):
            return found
        block, rare = self._block(solution.solver, tables), self.family == "gaussian"
        lots = np.array_split(self._slopes(block), -(-len(self.matrix) // _AT_ONCE))
        each = (partial(_weighted_pulls, block, own) for own in lots)
        down, up = np.hstack([steps(tables.sample, own, self.response, rare) for own in each])
        return replace(found, steps=(down, up))

    def spread(self, variance: Variance, keys: RowKeys) -> tuple[Spread, Mask]:
        """The (terms,) coefficients, and which are infinite. `keys` tell their rows apart."""
        solution, view = self.whole.solution, self.whole.view
        solver = solution.solver
        block = self._block(solver, view.tables)
        root, value = solver.roots[block.equations], (block.theta @ self.matrix.T)[0]
        infinite = np.count_nonzero(self.matrix[:, root.drifting[0]], axis=1) > 0
        value = np.where(infinite, np.nan, value)

        def parts(corrected: bool) -> Parts:
            weight, sandwich = self.weighting(solver).weight, solution.sandwich(view)
            found = sandwich.of_coefficients(block, self.matrix, weight)
            if not corrected:
                return found
            with solver.holding(lambda: view.tables):
                of_sample = _correction(sandwich, block, self.matrix, weight)
            return _corrected(BySource(*found[:2]), of_sample, through_survey(sandwich))

        if isinstance(variance, NoVariance):
            found = Spread(value, *np.full((3, value.size), np.nan))
        elif isinstance(variance, Analytic):
            sample, reference, degrees = parts(variance.small_sample)
            found = Spread(value, sample + reference, sample, reference, degrees=degrees)
        elif isinstance(variance, Resampled):
            replicated = variance.replicator(solution).run(self._values, view, keys, further=True)
            found = from_replicates(variance, self.whole, value, replicated, parts)
        else:
            # Any other variance knows totals, and a coefficient varies as its influence's does.
            rows = cast("list[Response]", [_Influence(block, own) for own in self._slopes(block)])
            own = variance.spread(self.whole, Each("total", rows))
            found = Spread(value, *(x[:, 0] for x in (own.variance, own.sample, own.reference)))
        return replace(found, variance=found.variance + 0 * value), infinite
