"""How much of a unit's noise is left in its residual once the models have been fitted.

A block takes the share h of a unit's own noise out of its residual, and puts in the variance q of
all units' noise. So, if that noise is alike, the residual keeps m = 1 − 2h + q of its variance.

    a block of the weight w:   h = ψ (w′/w) xᵀJ⁻¹x     q = (ψ/w)² xᵀJ⁻¹ (Σ w′² x xᵀ) J⁻ᵀx
    one set by others' ψ z:    h = ψ′ xᵀJ⁻¹z           q = h²
    any other block:           h = ψ′ xᵀJ⁻¹x           q = h

Here ψ is the unit's score, J the block's own Jacobian, and ′ a slope in its linear predictor.
Blocks mostly share their columns, so a unit has the least m of any. A cluster has that of its mean
row.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from polars_nonprob.data.layout import Layout
from polars_nonprob.data.sampling import Nesting
from polars_nonprob.data.table import Chunk, Table
from polars_nonprob.inference.clustered import group_totals
from polars_nonprob.inference.influence import StackedEquations
from polars_nonprob.kernels.forms import bilinear, quadratic
from polars_nonprob.kernels.jit import Floats
from polars_nonprob.models.curves import Curve
from polars_nonprob.solve.equations import Block
from polars_nonprob.solve.solver import Solver


def curvatures(stack: StackedEquations, chunk: Chunk) -> dict[Block, Floats]:
    """ψ′ of each block that has one in these rows."""
    return {
        blocks[j]: slope
        for blocks, terms in stack.rows(chunk)
        for (j, k), slope in terms.slopes.items()
        if j == k
    }


@dataclass(frozen=True, eq=False)
class Leverage:
    """The blocks of an estimate, with their J⁻¹, and the weight that some of them make."""

    stack: StackedEquations
    jacobian: Floats
    weight: Curve | None
    inverses: dict[Block, Floats]
    #: For the blocks that only others' equations determine, their rows of the whole model's J⁻¹.
    instrumented: dict[Block, Floats]

    @classmethod
    def of(cls, stack: StackedEquations, jacobian: Floats, weight: Curve | None) -> Leverage:
        """Invert each block's part of the Jacobian."""
        inverses = {b: _inverse(jacobian[s, s]) for b, s in stack.spans.items() if s.stop > s.start}
        instrumented = {}
        for model in stack.models:
            whole = jacobian[stack.span(model), stack.span(model)]
            for block, span in zip(model, model[0].equations.spans, strict=True):
                if block in inverses and not whole[span, span].any():
                    instrumented[block] = np.linalg.inv(whole)[span]
        return cls(stack, jacobian, weight, inverses, instrumented)

    def mean(self, solver: Solver) -> float:
        """The rows' mean h, which is the widest block's columns for each row."""
        return max((b.columns.width / _rows(solver, b) for b in self.inverses), default=0.0)

    def typical(self, solver: Solver) -> float:
        """About the mean h, plus those of the rarest level and of the furthest number."""
        found = [0.0]
        for block, inverse in self.inverses.items():
            span, own = self.stack.spans[block], solver.restricted(block.equations.answers)
            metric, units = own.moments(block.columns).metric, _rows(solver, block)
            units = solver.data.sampling.units(units)
            curvature = np.abs(np.diag(self.jacobian)[span]).sum() / np.trace(metric)
            rarest = curvature * np.abs(np.diag(inverse)).max()
            found.append((len(metric) + rarest + _furthest(block.columns.layout)) / units)
        return max(found)

    def _terms(self, chunk: Chunk) -> Iterator[tuple[Block, Floats, Floats, Floats, bool]]:
        """Each block with (ψ, w′, w) if it is the weight's, else with (ψ′, ψ′, ψ′)."""
        scores, own = self.stack.scores(chunk), curvatures(self.stack, chunk)
        weight = None if self.weight is None else self.weight.at(chunk)
        for block in self.inverses:
            if weight is not None and block in weight.slopes and block in scores:
                score = scores[block] - block.equations.carried(chunk, block.columns)
                yield block, score, weight.slopes[block], weight.value, True
            elif block in own:
                yield block, own[block], own[block], own[block], False

    def _grams(self, chunk: Chunk) -> dict[Block, Floats]:
        return {
            block: chunk[block.columns].gram(chunk.count, slope**2)[0]
            for block, _, slope, _, weighs in self._terms(chunk)
            if weighs
        }

    def of_rows(self, table: Table) -> partial[Floats]:
        """A reader of each row's m."""
        grams = table.sum(self._grams) if self.weight is not None and self.inverses else {}
        spreads = {b: self.inverses[b] @ gram @ self.inverses[b].T for b, gram in grams.items()}
        return partial(self._in_rows, spreads)

    def _in_rows(self, spreads: dict[Block, Floats], chunk: Chunk) -> Floats:
        kept = np.ones(chunk.size)
        for block, score, slope, weight, weighs in self._terms(chunk):
            x, pull = chunk[block.columns], _over(score, weight)[0]
            h = pull * slope[0] * quadratic(x, self.inverses[block])
            q = pull**2 * quadratic(x, spreads[block]) if weighs else h
            kept = np.fmin(kept, 1 - 2 * h + q)
        for blocks, terms in self.stack.rows(chunk):
            for (j, k), slope in terms.slopes.items():
                if blocks[k] in self.instrumented and blocks[k].equations == blocks[j].equations:
                    form = self.instrumented[blocks[k]][:, blocks[j].equations.spans[j]]
                    h = slope[0] * bilinear(
                        chunk[blocks[k].columns], form, chunk[blocks[j].columns]
                    )
                    kept = np.fmin(kept, (1 - np.minimum(h, 1.0)) ** 2)
        return np.maximum(kept, 0.0)

    def _kinds(self, chunk: Chunk) -> dict[Block, bool]:
        return {block: weighs for block, *_, weighs in self._terms(chunk)}

    def _summands(self, block: Block, chunk: Chunk) -> tuple[Floats, Floats, Any]:
        _, score, slope, weight, _ = next(t for t in self._terms(chunk) if t[0] == block)
        x = chunk[block.columns].to_dense().T
        nowhere = np.zeros((0, chunk.size)), np.zeros(chunk.size, np.int64)
        return np.vstack([score * x, slope * x, weight]), *nowhere

    def of_clusters(self, table: Table, clusters: Nesting) -> Floats:
        """Each cluster's m."""
        kept = np.ones(clusters.count)
        for block, weighs in table.sum(self._kinds).items() if self.inverses else ():
            inverse, width = self.inverses[block], block.columns.width
            terms, spread = partial(self._summands, block), None
            totals = partial(group_totals, table, clusters, terms, 2 * width + 1, 1)
            if weighs:
                spread = sum(t.dense[:, width:-1].T @ t.dense[:, width:-1] for t in totals())
            for span, dense, _ in totals():
                pull = _over(dense[:, :width], dense[:, -1:]) @ inverse.T
                h = (pull * dense[:, width:-1]).sum(axis=1)
                q = h if spread is None else ((pull @ spread) * pull).sum(axis=1)
                kept[span] = np.fmin(kept[span], 1 - 2 * h + q)
        return np.maximum(kept, 0.0)


def _rows(solver: Solver, block: Block) -> float:
    return solver.restricted(block.equations.answers).data.size["sample"]


def _furthest(layout: Layout) -> float:
    """The largest squared distance of a number from its mean, in standard deviations."""
    numbers = (feature.number for slot in layout.slots for feature in slot.features)
    seen = (number.moments["sample"] for number in numbers if "sample" in number.moments)
    distances = (max(m.high - m.mean, m.mean - m.low) / m.sd for m in seen if m.sd > 0)
    return max(distances, default=0.0) ** 2


def _inverse(matrix: Floats) -> Floats:
    """A block by itself may be singular, and its columns may differ widely in curvature."""
    scale = 1 / np.sqrt(np.where(np.diag(matrix) != 0, np.abs(np.diag(matrix)), 1.0))
    return np.linalg.pinv(matrix * np.outer(scale, scale)) * np.outer(scale, scale)


def _over(top: Floats, bottom: Floats) -> Floats:
    return np.where(bottom != 0, top / np.where(bottom != 0, bottom, 1.0), 0.0)
