"""Weights that use a propensity only to say which units are alike: classes, and a kernel.

Neither is a root of smooth equations. For the variance, the full fit's weights are multiplied by
π̂ / π(γ) and calibrated on the full fit's classes. That is the identity at the full fit. Away from
it, it is how both estimators move to first order: with the coefficients γ across the linear
predictor, and with the two sources' distributions along it.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from polars_nonprob.data import recipes
from polars_nonprob.data.covariates import Factor
from polars_nonprob.data.layout import Columns, Layout
from polars_nonprob.data.recipes import Recipe
from polars_nonprob.data.table import Chunk, Encoder
from polars_nonprob.data.terms import Terms
from polars_nonprob.data.variables import SIDES, Variable
from polars_nonprob.kernels.jit import Codes, Floats, Integers
from polars_nonprob.models.chaining import column_totals
from polars_nonprob.models.curves import (
    Constant,
    Curve,
    OfBlock,
    Product,
    Response,
    Values,
    combined,
)
from polars_nonprob.models.overlap import review_weights, summarise
from polars_nonprob.models.selection.model import SelectionModel
from polars_nonprob.models.weighting.calibration import Calibration, Distance
from polars_nonprob.options.weighting import Classes, Kernel
from polars_nonprob.solve.equations import Block
from polars_nonprob.solve.solver import Solver

_LEAST_UNITS = 5
_MOST_NODES = 1 << 20


@dataclass(frozen=True)
class _Predictor(OfBlock):
    """η."""

    def compute(self, chunk: Chunk) -> Values:
        return Values(self.block.eta(chunk), {})


@dataclass(frozen=True)
class Nodes:
    """Evenly spaced nodes along the full fit's linear predictor, which span both sources."""

    block: Block
    origin: float
    step: float
    size: int

    @classmethod
    def of(cls, full: Solver, block: Block, step: float) -> Nodes:
        """The grid with about this step."""
        ends = [pair for side in SIDES for pair in full.tables[side].map(partial(_ends, block))]
        low, high = float(np.min(ends)), float(np.max(ends))
        step = max(step, (high - low) / _MOST_NODES)
        # No node falls on the lowest value, where rounding would decide the side.
        return cls(block, low - 0.382 * step, step, int((high - low) / step) + 3)

    def place(self, chunk: Chunk) -> tuple[Integers, Floats]:
        """Each row's node below, and how far it is on the way to the next."""
        position = np.nan_to_num((self.block.eta(chunk)[0] - self.origin) / self.step)
        position = np.clip(position, 0, self.size - 1)
        node = np.minimum(position.astype(np.int64), self.size - 2)
        return node, position - node

    def counts(self, chunk: Chunk) -> Floats:
        """The weight between each node and the next."""
        return np.bincount(self.place(chunk)[0], chunk.count[0], self.size)

    def shared(self, chunk: Chunk) -> Floats:
        """The weight at each node, if rows are shared linearly between their two nodes."""
        (node, part), count = self.place(chunk), chunk.count[0]
        below = np.bincount(node, count * (1 - part), self.size)
        return below + np.bincount(node + 1, count * part, self.size)

    def recipe(self) -> Recipe:
        """A row's position, counted in nodes."""
        return (self.block.recipe() - self.origin) / self.step


def _ends(block: Block, chunk: Chunk) -> tuple[float, float]:
    return block.eta(chunk).min(), block.eta(chunk).max()


class _Class(Factor):
    """The class of a row. `cuts` are the nodes at which the classes after the first begin."""

    def __init__(self, grid: Nodes, cuts: Integers) -> None:
        Encoder.__init__(self)
        self.grid, self.cuts, self.name = grid, cuts, "class"
        self.labels = tuple(str(k + 1) for k in range(cuts.size + 1))

    def encode(self, chunk: Chunk) -> Codes:
        return self.cuts.searchsorted(self.grid.place(chunk)[0], "right").astype(np.uint32)

    def recipe(self) -> Recipe:
        return recipes.count_cuts(self.grid.recipe(), self.cuts * 1.0)


def _classes(full: Solver, grid: Nodes, count: int) -> Columns:
    """Dummies of classes, cut at quantiles of an even mix of the sample and the population."""
    sample, reference = (np.cumsum(full.tables[side].sum(grid.counts)) for side in SIDES)
    mixed = (sample / sample[-1] + reference / reference[-1]) / 2
    cuts, before = [], (0.0, 0.0)
    for last in mixed.searchsorted(np.arange(1, count) / count - 1e-9):
        here = sample[last], reference[last]
        below, above = np.subtract(here, before), np.subtract((sample[-1], reference[-1]), here)
        if min(below[0], above[0]) >= _LEAST_UNITS - 1e-9 and min(below[1], above[1]) > 0:
            cuts.append(last + 1)
            before = here
    variable = Variable.derived("class", "factor")
    classes = _Class(grid, np.array(cuts, np.int64))
    return Columns(Layout(Terms(((variable,),), intercept=False), {variable: classes}))


@dataclass(frozen=True)
class _Interpolated(Curve):
    """A function of the full fit's linear predictor, given at the `known` nodes of a grid."""

    grid: Nodes
    values: Floats = field(compare=False)
    known: Integers = field(compare=False)

    def compute(self, chunk: Chunk) -> Values:
        node, part = self.grid.place(chunk)
        return Values((self.values[node] * (1 - part) + self.values[node + 1] * part)[None], {})

    def recipe(self) -> Recipe:
        # No row of the sample is near the other nodes, but a new row may be.
        values = np.interp(np.arange(self.grid.size), self.known, self.values[self.known])
        return recipes.interpolate(self.grid.recipe(), values)


def _kernel_weights(full: Solver, grid: Nodes, bandwidth: float) -> Curve:
    """w(η) = Σ_reference d K(η − η_j) / Σ_sample K(η_i − η_j), on the nodes that have rows."""
    sample, reference = (full.tables[side].sum(grid.shared) for side in SIDES)
    takers, givers, weights = np.flatnonzero(sample), np.flatnonzero(reference), np.zeros(grid.size)
    for some in np.array_split(givers, 1 + givers.size * takers.size // (1 << 20)):
        exponent = 0.5 * ((some[:, None] - takers) * (grid.step / bandwidth)) ** 2
        # A row far from the sample still gives all its weight, to the nearest units.
        kernel = np.exp(exponent.min(axis=1, keepdims=True) - exponent)
        weights[takers] += (reference[some] / (kernel @ sample[takers])) @ kernel
    return _Interpolated(grid, np.maximum(weights, 1e-12), takers)


@dataclass(frozen=True)
class _Relative(Curve):
    """A curve over its value in the full fit."""

    curve: Curve
    full: Curve

    @property
    def blocks(self) -> tuple[Block, ...]:
        return self.curve.blocks

    def compute(self, chunk: Chunk) -> Values:
        (value, slopes), fixed = self.curve.at(chunk), self.full.at(chunk).value
        return Values(value / fixed, combined((1 / fixed, slopes)))

    def recipe(self) -> Recipe:
        # In the full fit the two curves are the same.
        return recipes.constant(1.0)


@dataclass(frozen=True)
class _Plan:
    """What the full fit decides: the classes, the weights before calibration, and their gaps."""

    classes: Columns
    weight: Curve
    offset: Floats | None = None
    bandwidth: float | None = None


@dataclass(frozen=True)
class SmoothedPropensity(SelectionModel):
    """Class or kernel weights along the linear predictor of another model."""

    propensity: SelectionModel
    settings: Classes | Kernel

    @property
    def summary_columns(self) -> dict[str, type]:
        return {"classes": int} if isinstance(self.settings, Classes) else {"bandwidth": float}

    def options(self) -> dict[str, Any]:
        return self.propensity.options() | {"method": type(self.settings).__name__.lower()}

    def findings(self, solver: Solver, responses: Sequence[Response] = ()) -> dict[str, Any]:
        plan = solver.once(("plan", self), self._plan)
        if plan.bandwidth is None:
            return {"classes": plan.classes.width}
        return {"bandwidth": plan.bandwidth}

    def blocks(self, solver: Solver) -> tuple[Block, ...]:
        return self.propensity.blocks(solver)

    def inverse_propensity(self, solver: Solver, response: Response | None = None) -> Curve:
        return self.propensity.inverse_propensity(solver)

    def _plan(self, full: Solver) -> _Plan:
        data, settings, block = full.data, self.settings, self.blocks(full)[0]
        spread = max(summarise(full, _Predictor(block)).moments.sd, 1e-6)
        rows = data.base.readings["reference"].profile.rows if data.base.design else math.inf
        size = min(data.size["sample"], rows)
        count = min(round(math.sqrt(size / 2)), 100)
        if isinstance(settings, Classes):
            count = settings.count or count
        classes = _classes(full, Nodes.of(full, block, spread / 4096), count)
        if isinstance(settings, Classes):
            return _Plan(classes, Constant(data.size["reference"] / data.size["sample"]))
        bandwidth = float(settings.bandwidth or spread / size ** (1 / 3))
        grid = Nodes.of(full, block, max(min(bandwidth, spread) / 16, spread / 256))
        weight = _kernel_weights(full, grid, bandwidth)
        offset = column_totals(full.tables.sample, classes, weight)
        offset -= column_totals(full.tables.reference, classes)
        return _Plan(classes, weight, offset, bandwidth)

    def weight(self, solver: Solver, response: Response | None = None) -> Curve:
        plan = solver.once(("plan", self), self._plan)
        moved = _Relative(self.inverse_propensity(solver), self.inverse_propensity(solver.full))
        base = Product(plan.weight, moved)
        return Calibration(plan.classes, base, Distance("linear"), offset=plan.offset).curve(solver)

    def review(self, solver: Solver) -> None:
        inverse = self.inverse_propensity(solver)
        review_weights(solver, self.weight(solver), on_reference=True, inverse_propensity=inverse)
