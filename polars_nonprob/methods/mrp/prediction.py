"""A multilevel model's predictions, and their derivatives summed by domain."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from polars_nonprob.data import recipes
from polars_nonprob.data.covariates import Number
from polars_nonprob.data.layout import Columns
from polars_nonprob.data.predictors import linear
from polars_nonprob.data.recipes import Recipe
from polars_nonprob.data.table import Chunk, Encoder
from polars_nonprob.kernels.jit import Floats, Integers
from polars_nonprob.methods.mrp.cells import adding
from polars_nonprob.methods.mrp.design import Design, Grouping
from polars_nonprob.methods.mrp.families import Expansion, Multinomial
from polars_nonprob.methods.mrp.fitting import Fitted
from polars_nonprob.models.curves import Curve, Values


@dataclass(frozen=True, eq=False)
class Shifts:
    """What the predictors of each area are moved by, to meet its `known` means.

    Attributes
    ----------
    known : (areas + 1, outputs)
        NaN where nothing is known.
    values : (replicates, areas + 1, predictors)
    inverse : (areas + 1, predictors, outputs)
        How the shifts change with the area's totals.
    """

    areas: Grouping | None
    known: Floats
    values: Floats
    inverse: Floats

    def area(self, chunk: Chunk) -> Integers:
        """Each row's area."""
        return np.zeros(chunk.size, np.int64) if self.areas is None else chunk[self.areas]


@dataclass(frozen=True, eq=False)
class Predictor:
    """The (replicates, coefficients) `theta`, with all else that turns rows into means.

    Attributes
    ----------
    spreads
        For each block, the (levels, width, width) covariances that predictions average over.
    exposure
        It multiplies the means of the sample's rows, and if `exposed` those of all others.
    totals
        The mean of each coefficient's column in a reference of totals.
    """

    design: Design
    theta: Floats
    spreads: Sequence[Floats]
    exposure: Number | None
    exposed: bool
    totals: Floats | None
    shifts: Shifts | None = None

    def _variance(self, chunk: Chunk) -> Floats:
        found = np.zeros((chunk.size, len(self.design.family.varying)))
        for block, spread in zip(self.design.blocks, self.spreads, strict=True):
            own, z = (
                spread.take(chunk[block.term.grouping], axis=0),
                chunk[self.design].value[:, block.slots],
            )
            found[:, block.predictor] += np.einsum("ij,ijk,ik->i", z, own, z)
        return np.maximum(found, 0.0)

    def at(self, chunk: Chunk, replicate: int = 0) -> tuple[Floats, Floats]:
        """The (rows, outputs) means and their slopes in the predictors. Shifts spare the sample."""
        if self.totals is not None and chunk.side == "reference" and not chunk.segment.fields:
            return (self.totals @ self.theta[replicate]).reshape(1, 1), np.ones((1, 1, 1))
        family, eta = self.design.family, self.design.eta(chunk[self.design], self.theta[replicate])
        if self.shifts is not None and chunk.side == "reference":
            eta += self.shifts.values[replicate].take(self.shifts.area(chunk), axis=0)
        if family.name == "gaussian":
            return family.means(eta, eta)
        means, slopes = family.means(
            eta, chunk.memo((self, "variance"), partial(self._variance, chunk))
        )
        if self.exposure is not None and (self.exposed or chunk.side == "sample"):
            units = self.exposure.read(chunk)[:, None]
            return means * units, slopes * units[:, :, None]
        return means, slopes

    def means(self, chunk: Chunk) -> Floats:
        """The (replicates, rows, outputs) means, once in a pass."""
        each = range(len(self.theta))
        return chunk.memo(self, lambda: np.array([self.at(chunk, k)[0] for k in each]))

    def derivatives(
        self, scores: Floats, groups: Encoder[Any] | None, count: int, chunk: Chunk
    ) -> list[Any]:
        """For each of the (k, outputs) `scores`, the derivatives of its total in each group.

        The columns are the coefficients, and then any shifts.
        """
        if self.totals is not None and chunk.side == "reference":
            return [sparse.csr_array(chunk.count * self.totals)] * len(scores)
        group = None if groups is None else chunk[groups]
        add = adding(
            np.zeros(chunk.size, np.int64) if group is None else group, count, chunk.count[0]
        )
        slopes, found = self.at(chunk)[1], []
        for score in scores:
            slope = np.einsum("ijk,j->ik", slopes, score)
            found.append(add @ self.design.matrix(chunk[self.design], slope))
            if self.shifts is not None:
                own = add @ by_area(slope, self.shifts.area(chunk), len(self.shifts.known))
                found[-1] = sparse.hstack([found[-1], own], "csr")
        return found

    def eta_recipes(self) -> tuple[list[Recipe], list[Recipe]]:
        """The recipes of the predictors, and of the variances of those that vary."""
        design, theta, family = self.design, self.theta[0], self.design.family
        eta: list[list[Any]] = [[] for _ in range(family.predictors)]
        variance: list[list[Any]] = [[] for _ in family.varying]
        for k in range(family.regressed.start, family.predictors):
            if k in family.regressed:
                eta[k].append(linear(design.columns, theta[None, design.regression(k)]))
            else:
                eta[k].append(theta[design.fixed - family.predictors + k])
        for block, spread in zip(design.blocks, self.spreads, strict=True):
            term, take = block.term, block.term.grouping.take
            z = [linear(Columns(term.layout), m[None]) if term.layout else 1.0 for m in term.mix.T]
            eta[block.predictor] += [take(u) * z[j] for j, u in enumerate(block.of(theta).T)]
            pairs = np.ndindex(spread.shape[1:])
            variance[block.predictor] += [take(spread[:, i, j]) * z[i] * z[j] for i, j in pairs]
        if (shifts := self.shifts) is not None:
            for parts, values in zip(eta, shifts.values[0].T, strict=True):
                parts.append(values[0] if shifts.areas is None else shifts.areas.take(values))
        return [recipes.add(*parts) for parts in eta], [recipes.add(*parts) for parts in variance]


def by_area(values: Floats, area: Integers, count: int) -> Any:
    """(rows, k) values as a sparse array with k columns for each area."""
    rows, width = values.shape
    columns = (area[:, None] * width + np.arange(width)).ravel()
    return sparse.csr_array(
        (values.ravel(), columns, np.arange(rows + 1) * width), (rows, count * width)
    )


class _Apart(Multinomial):
    """The curvature that each category's effects have apart from what all categories share."""

    def expand(self, eta: Floats, sums: Floats) -> Expansion:
        found = super().expand(eta, sums)
        return found._replace(curvature=(sums - found.residual)[:, :, None] * np.eye(self.outputs))


def spreads_of(fitted: Fitted, sampled_too: bool) -> list[Floats]:
    """The covariance of a level without rows, and perhaps of the others given all else."""
    design, problem, found = fitted.design, fitted.problem, []
    if sampled_too:
        if design.family.name == "multinomial":
            apart = Design(
                design.columns, fitted.structure.slots, design.terms, _Apart(design.family.outputs)
            )
            problem = replace(problem, design=apart)
        gram = problem.sums(fitted.roots, fitted.v).gram
    sampled = np.zeros(design.size, bool)
    for rows, _ in problem.cells:
        sampled[rows.column] = True
    for block, root in zip(design.blocks, fitted.roots, strict=True):
        left: Floats = np.eye(block.width) * ~block.of(sampled)[:, :1, None]
        if sampled_too:
            own = block.of(np.arange(design.size))
            places = problem.pattern.locate(own[:, :, None], own[:, None, :])
            left = np.linalg.inv(np.eye(block.width) + gram[places])
        found.append(root @ left @ root.T)
    return found


@dataclass(frozen=True)
class Predicted(Curve):
    """The mean of a response, which has one of the `scores` in each of the model's outputs."""

    predictor: Predictor
    scores: tuple[float, ...]
    model: Fitted | None = field(default=None, compare=False)

    def __reduce__(self) -> tuple[Any, ...]:
        return Predicted, (self.predictor, self.scores)

    def compute(self, chunk: Chunk) -> Values:
        return Values(self.predictor.means(chunk) @ np.array(self.scores), {})

    def recipe(self) -> Recipe:
        predictor, family = self.predictor, self.predictor.design.family
        eta, variance = predictor.eta_recipes()
        if family.name == "gaussian":
            return eta[0]
        if family.name == "poisson":
            rate = recipes.exp(eta[0] + variance[0] * 0.5)
            if predictor.exposure is None:
                return rate
            count = rate * predictor.exposure.recipe()
            return count if predictor.exposed else recipes.by_rows(count, rate)
        if family.name == "multinomial":
            return recipes.softmax_normal(eta, variance, self.scores)
        odds = [eta[0], *(eta[0] - cut for cut in eta[1:])]
        steps = zip(odds, np.diff(self.scores), strict=True)
        return recipes.add(
            self.scores[0], *(recipes.logistic_mean(x, variance[0]) * d for x, d in steps)
        )
