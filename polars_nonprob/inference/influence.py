"""The stacked equations of all the models behind an estimate, and their sums over a chunk."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from polars_nonprob.data.table import Chunk, ones
from polars_nonprob.kernels.jit import Floats, Mask
from polars_nonprob.models.curves import Curve, Values
from polars_nonprob.solve.equations import Block, RowTerms
from polars_nonprob.solve.solver import Solver


def sampling_factor(weight: Curve | None, chunk: Chunk) -> Floats:
    """1 − π for each row of the sample, with π = min(1, 1/weight). Without weights it is 1."""
    if weight is None:
        return ones(chunk.size)
    return 1 - 1 / np.maximum(weight.at(chunk).value, 1.0)


@dataclass(frozen=True)
class Unsampled(Curve):
    """`sampling_factor` as a curve."""

    weight: Curve | None

    def compute(self, chunk: Chunk) -> Values:
        return Values(sampling_factor(self.weight, chunk), {})


@dataclass(frozen=True)
class StackedEquations:
    """The blocks of all the models that something depends on, side by side."""

    models: tuple[tuple[Block, ...], ...]
    spans: dict[Block, slice]
    width: int

    @classmethod
    def of(cls, solver: Solver, blocks: Iterable[Block]) -> StackedEquations:
        found = list(dict.fromkeys(block.equations for block in blocks))
        for equations in found:
            found += [b.equations for b in equations.given if b.equations not in found]
        models = tuple(solver.solve(equations) for equations in dict.fromkeys(found))
        spans, width = {}, 0
        for block in (block for model in models for block in model):
            spans[block] = slice(width, width := width + block.columns.width)
        return cls(models, spans, width)

    def span(self, model: tuple[Block, ...]) -> slice:
        return slice(self.spans[model[0]].start, self.spans[model[-1]].stop)

    def rows(self, chunk: Chunk) -> Iterable[tuple[tuple[Block, ...], RowTerms]]:
        """For each model that sums over this chunk, its own and given blocks, and its terms."""
        for model in self.models:
            equations = model[0].equations
            if chunk.side in equations.sides:
                blocks = model + equations.given
                constant = chunk.side == equations.constant_side
                eta = [] if constant else [block.eta(chunk) for block in blocks]
                terms = equations.rows(chunk, eta)
                if chunk.side == "sample" and (answers := equations.answers) is not None:
                    terms = RowTerms(*(_masked(chunk[answers], part) for part in terms))
                yield blocks, terms

    def scores(self, chunk: Chunk) -> dict[Block, Floats]:
        return {
            blocks[j]: score
            for blocks, terms in self.rows(chunk)
            for j, score in terms.scores.items()
        }


def _masked(rows: Mask, values: dict[Any, Floats]) -> dict[Any, Floats]:
    return {key: np.where(rows, value, 0.0) for key, value in values.items()}


def coupling(stack: StackedEquations, chunk: Chunk) -> Floats:
    """The part of the Jacobian in which later models depend on earlier ones."""
    jacobian = np.zeros((stack.width, stack.width))
    for blocks, terms in stack.rows(chunk):
        for (j, k), slope in terms.slopes.items():
            if blocks[k].equations != blocks[j].equations:
                cross = chunk[blocks[j].columns].cross(chunk[blocks[k].columns], chunk.count, slope)
                jacobian[stack.spans[blocks[j]], stack.spans[blocks[k]]] += cross[0]
    return jacobian


def meat_of(
    stack: StackedEquations,
    pairs: Sequence[tuple[Block, Block]],
    factor: Curve,
    chunk: Chunk,
) -> list[Floats]:
    """Σ (1 − π) ψ ψᵀ for pairs of blocks."""
    if not pairs:
        return []
    scores = chunk.memo("scores", lambda: stack.scores(chunk))
    scale = chunk.count * factor.at(chunk).value
    return [
        chunk[j.columns].cross(chunk[k.columns], scale, scores[j] * scores[k])[0]
        if j in scores and k in scores
        else np.zeros((j.columns.width, k.columns.width))
        for j, k in pairs
    ]


def through_models(stack: StackedEquations, basis: Floats, chunk: Chunk) -> tuple[Floats]:
    """ψᵀ basis for each row, as (k, rows)."""
    total = np.zeros((basis.shape[1], chunk.size))
    for block, score in stack.scores(chunk).items():
        total += score * chunk[block.columns].times(basis[stack.spans[block]].T)
    return (total,)
