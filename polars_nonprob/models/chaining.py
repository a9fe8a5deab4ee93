"""What models need that are built on the weights of earlier ones."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial

from polars_nonprob.data.layout import Columns, Layout
from polars_nonprob.data.recipes import Recipe
from polars_nonprob.data.table import Chunk, Table, ones
from polars_nonprob.data.terms import Terms
from polars_nonprob.kernels.jit import Floats
from polars_nonprob.models.curves import Curve, Values, combined
from polars_nonprob.solve.equations import Block, in_play
from polars_nonprob.solve.solver import Solver


@dataclass(frozen=True)
class Scaled(Curve):
    """(curve − centre) × factor."""

    curve: Curve
    factor: float
    centre: float = 0.0

    @property
    def blocks(self) -> tuple[Block, ...]:
        return self.curve.blocks

    def compute(self, chunk: Chunk) -> Values:
        value, slopes = self.curve.at(chunk)
        return Values((value - self.centre) * self.factor, combined((self.factor, slopes)))

    def recipe(self) -> Recipe:
        return (self.curve.recipe() - self.centre) * self.factor


def blocks_of(curves: Iterable[Curve]) -> tuple[Block, ...]:
    """The blocks that some curves depend on, each once."""
    return tuple(dict.fromkeys(block for curve in curves for block in curve.blocks))


def while_solving(curve: Curve, chunk: Chunk) -> Values:
    """A curve of earlier models as `Equations.rows` needs it: for the unsolved replicates."""
    value, slopes = curve.at(chunk)
    return Values(in_play(chunk, value), {b: in_play(chunk, s) for b, s in slopes.items()})


def scalar(solver: Solver) -> Columns:
    """The columns of a block that is one number."""
    return Columns(solver.data.layout(Terms((), intercept=True)))


def column_totals(table: Table, columns: Layout | Columns, weight: Curve | None = None) -> Floats:
    """Σ weight × x over a table of the full data."""
    return table.sum(partial(_totals, columns, weight))


def _totals(columns: Layout | Columns, weight: Curve | None, chunk: Chunk) -> Floats:
    factor = ones(chunk.size) if weight is None else weight.at(chunk).value
    return chunk[columns].gradient(chunk.count, factor)[0]
