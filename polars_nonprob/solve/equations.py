"""Estimating equations of the form Σ weight × score(η) × x = 0, summed over the two tables.

The parameters come in blocks. Block k has columns X_k and the linear predictor η_k = X_k θ_k. A
model states, row by row, each block's score and its slope in each η. The sums over rows, the
solver and the variance all follow from that.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import pairwise
from typing import Any, ClassVar, NamedTuple, TypeAlias

import numpy as np

from polars_nonprob.caching import cached_property
from polars_nonprob.data.answers import Answers
from polars_nonprob.data.layout import Columns
from polars_nonprob.data.predictors import linear
from polars_nonprob.data.recipes import Recipe
from polars_nonprob.data.table import Chunk, Tables
from polars_nonprob.data.variables import SIDES, Side
from polars_nonprob.kernels.jit import Floats, Integers
from polars_nonprob.solve.newton import Root

#: The `Solver`, which is built on this module. Subclasses name its class.
Solving: TypeAlias = Any


class RowTerms(NamedTuple):
    """Per-row scores by block, and ``slopes[j, k]`` = ∂ score_j / ∂ η_k. What is absent is 0."""

    scores: dict[int, Floats]
    slopes: dict[tuple[int, int], Floats]


@dataclass(frozen=True)
class Setup:
    """What the solver needs to know of a model, found once on the full data.

    Attributes
    ----------
    units
        For each block, None if η is on the scale of a link, else the size of η.
    scale
        The size of the terms that the equations sum.
    """

    start: Floats
    units: tuple[float | None, ...]
    scale: float


class Equations:
    """Base class of models. Subclasses are frozen dataclasses, so equal ones are solved once."""

    #: The tables that the sums run over.
    sides: ClassVar[tuple[Side, ...]] = SIDES
    #: Whether the coefficients' covariance is −J⁻¹, a posterior's, rather than a sandwich.
    posterior: ClassVar[bool] = False

    @property
    def blocks(self) -> tuple[Columns, ...]:
        """The columns of the blocks that these equations solve for."""
        raise NotImplementedError

    @property
    def given(self) -> tuple[Block, ...]:
        """Blocks of earlier models that the rows depend on. Their η follow those of `blocks`."""
        return ()

    @property
    def constant_side(self) -> Side | None:
        """A table whose sums do not depend on the parameters, and so take one pass."""
        return None

    def rows(self, chunk: Chunk, eta: Sequence[Floats]) -> RowTerms:
        """The scores and slopes of a chunk, given each block's (replicates, rows) η."""
        raise NotImplementedError

    def prior(self, theta: Floats) -> tuple[Floats, Floats] | None:
        """What the equations and their Jacobian have besides sums over rows, such as a prior."""
        return None

    def carried(self, chunk: Chunk, columns: Columns) -> Floats | float:
        """The part of a block's score that carries its targets, and is no pull of the row's own."""
        return 0.0

    def prior_scatter(self) -> Floats | None:
        """What a prior adds to the variance of the scores, for the error of shrinking."""
        return None

    def setup(self, solver: Solving) -> Setup:
        """Check the data, and choose the start."""
        raise NotImplementedError

    def restart(self, system: TableSystem, start: Floats, root: Root) -> Floats | None:
        """Another (replicates, parameters) start, from a safer search, if the solver failed."""
        return None

    def failure(self, solver: Solving, root: Root) -> str:
        """Say why there is no solution."""
        raise NotImplementedError

    def review(self, solver: Solving, root: Root) -> None:
        """Warn of, or refuse, a solution on the full data."""

    def allows_limit(self, full: Root) -> bool:
        """Whether a replicate whose parameters tend to infinity still counts."""
        return True

    @property
    def answers(self) -> Answers | None:
        """The rows of the sample that the sums run over, if not all."""
        return self.blocks[0].layout.answers

    @property
    def spans(self) -> list[slice]:
        """Where each block lies among the parameters."""
        ends = np.cumsum([0] + [columns.width for columns in self.blocks]).tolist()
        return [slice(start, stop) for start, stop in pairwise(ends)]


@dataclass(frozen=True)
class Block:
    """The solved (replicates, width) coefficients of one block."""

    equations: Equations
    position: int
    theta: Floats = field(compare=False, repr=False)

    @property
    def columns(self) -> Columns:
        """The block's columns."""
        return self.equations.blocks[self.position]

    def eta(self, chunk: Chunk) -> Floats:
        """The (replicates, rows) linear predictor."""
        # Replicates and the full fit have equal blocks, and one pass may use both.
        key = (self.columns, id(self.theta))
        return chunk.memo(key, lambda: chunk[self.columns].times(self.theta))

    def recipe(self) -> Recipe:
        """The full fit's linear predictor."""
        return linear(self.columns, self.theta)


def _of(array: Floats, active: Integers) -> Floats:
    return array if len(array) in (1, active.size) else array[active]


def in_play(chunk: Chunk, array: Floats) -> Floats:
    """Of a (replicates, rows) array, the replicates that the η given to `Equations.rows` have."""
    active = chunk.memo("active", lambda: None)
    return array if active is None else _of(array, active)


def _sums(
    equations: Equations, theta: Floats, active: Integers, chunk: Chunk
) -> tuple[Floats, Floats | float]:
    spans, matrices = equations.spans, [chunk[columns] for columns in equations.blocks]
    chunk.memo("active", lambda: active)
    weight, eta = _of(chunk.weight, active), []
    if chunk.side != equations.constant_side:
        eta = [x.times(theta[:, span]) for x, span in zip(matrices, spans, strict=True)]
        eta += [_of(block.eta(chunk), active) for block in equations.given]
    terms = equations.rows(chunk, eta)
    value = np.zeros(theta.shape)
    for j, score in terms.scores.items():
        value[:, spans[j]] = matrices[j].gradient(weight, score)
    own = {pair: slope for pair, slope in terms.slopes.items() if pair[1] < len(spans)}
    if not own:
        return value, 0.0
    jacobian = np.zeros((*theta.shape, theta.shape[1]))
    for (j, k), slope in own.items():
        jacobian[:, spans[j], spans[k]] = matrices[j].cross(matrices[k], weight, slope)
    return value, jacobian


def _reach(columns: Columns, step: Floats, chunk: Chunk) -> Floats:
    return np.abs(chunk[columns].times(step)).max(axis=1)


@dataclass
class TableSystem:
    """Equations summed over tables, in the form that `newton.newton` takes.

    Attributes
    ----------
    metrics
        For each block, the mean of x xᵀ over the sample.
    """

    equations: Equations
    tables: Tables
    setup: Setup
    metrics: list[Floats]
    replicates: int

    @cached_property
    def _constant(self) -> Floats:
        zero = np.zeros((self.replicates, self.setup.start.size))
        if self.equations.constant_side is None:
            return zero
        work = partial(_sums, self.equations, zero, np.arange(self.replicates))
        return self.tables[self.equations.constant_side].sum(work)[0]

    def evaluate(self, theta: Floats, active: Integers) -> tuple[Floats, Floats]:
        """The equations and their Jacobian, in one pass over each table."""
        value, work = self._constant[active], partial(_sums, self.equations, theta, active)
        jacobian: Floats | float = 0.0
        for side in self.equations.sides:
            if side != self.equations.constant_side:
                more = self.tables[side].sum(work)
                value, jacobian = value + more[0], jacobian + more[1]
        if (prior := self.equations.prior(theta)) is not None:
            value, jacobian = value + prior[0], jacobian + prior[1]
        return value, np.asarray(jacobian)

    def length(self, step: Floats) -> Floats:
        """The root mean square change in η, over the sample and the blocks."""
        total = np.zeros(len(step))
        for span, metric, unit in zip(
            self.equations.spans, self.metrics, self.setup.units, strict=True
        ):
            part = step[:, None, span] / (unit or 1.0)
            total += np.abs(((part @ metric) * part).sum(axis=(1, 2)))
        return np.sqrt(total)

    def reach(self, step: Floats, least: float) -> Floats:
        """The largest change in η on the scale of a link. Only long steps are worth the pass."""
        reach = np.zeros(len(step))
        for columns, span, unit in zip(
            self.equations.blocks, self.equations.spans, self.setup.units, strict=True
        ):
            long = np.abs(step[:, span]).max(axis=1, initial=0.0) > least / 4
            for side in self.equations.sides if unit is None and long.any() else ():
                if side != self.equations.constant_side:
                    for found in self.tables[side].map(partial(_reach, columns, step[long, span])):
                        reach[long] = np.maximum(reach[long], found)
        return reach

    def residual(self, value: Floats) -> Floats:
        """The largest equation, relative to the scale of the sums."""
        return np.abs(value).max(axis=1) / self.setup.scale
