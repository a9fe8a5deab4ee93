"""The targets of margins with holes: cells that only the sample has, or only the reference.

A cell without a total keeps its base-weighted share. A cell without rows gets nothing. The other
cells of the margin divide what remains, and are then raked to the margins that other terms fix.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np
from scipy import sparse

from polars_nonprob.data.conversion import to_user
from polars_nonprob.data.covariates import Factor
from polars_nonprob.data.layout import Columns, Layout, Slot
from polars_nonprob.data.reconciling import shared
from polars_nonprob.data.table import Chunk, ones
from polars_nonprob.data.variables import Side
from polars_nonprob.errors import InputError
from polars_nonprob.kernels.jit import Floats, Integers, Mask
from polars_nonprob.models.chaining import column_totals, while_solving
from polars_nonprob.models.curves import Curve, Prediction
from polars_nonprob.solve.equations import Block, Equations, RowTerms, Setup
from polars_nonprob.solve.newton import Root
from polars_nonprob.solve.solver import Solver

# The imaginary step whose image is a derivative, exact to rounding.
_STEP = 1e-30


@dataclass(frozen=True)
class _Node:
    """A term, or the factors that some terms share.

    Attributes
    ----------
    sums : (columns, cells)
        Gives its cells' totals from those of all columns.
    """

    factors: tuple[Factor, ...]
    cells: list[tuple[int, ...]]
    sums: Any
    unlisted: Mask
    listed: Mask

    def within(self, lower: _Node) -> Integers:
        """The cell of a margin of this node that each cell lies in, or one past the last."""
        places = [self.factors.index(factor) for factor in lower.factors]
        known = {cell: k for k, cell in enumerate(lower.cells)}
        found = [known.get(tuple(cell[k] for k in places), len(known)) for cell in self.cells]
        return np.array(found, np.int64)


def _indicators(rows: Any, groups: Any, shape: tuple[int, int]) -> Any:
    return sparse.csr_array((np.ones(len(rows)), (rows, groups)), shape)


def _ratio(above: Any, below: Any) -> Any:
    return np.where(below.real > 0, above / np.where(below.real > 0, below, 1.0), 0.0)


class Holes:
    """The cells of all terms of factors, as the columns of a layout whose first is the constant.

    Attributes
    ----------
    reference
        The reference's totals.
    unlisted, empty
        The cells that only the sample has, and those that only the reference has.
    """

    def __init__(self, layout: Layout, sample: Floats, reference: Floats) -> None:
        self.layout, self.reference = layout, reference
        self.unlisted = (sample > 0) & (reference == 0)
        self.empty = (sample == 0) & (reference != 0)
        self._sample, slots = sample, layout.slots[1:]
        terms = {frozenset(s.factors): s.factors for s in slots}
        terms = {frozenset(f): f for f in shared(terms.values())} | terms
        self._nodes = [self._node(factors) for factors in sorted(terms.values(), key=len)]

    def _node(self, factors: tuple[Factor, ...]) -> _Node:
        wider = (slot for slot in self.layout.slots if set(factors) <= set(slot.factors))
        slot = min(wider, key=lambda slot: len(slot.factors))
        places = [slot.factors.index(factor) for factor in factors]
        keys = [tuple(levels[k] for k in places) for levels in slot.levels()]
        cells = {cell: k for k, cell in enumerate(dict.fromkeys(keys))}
        shape = (self.layout.width, len(cells))
        sums = _indicators(slot.start + np.arange(slot.width), [cells[k] for k in keys], shape)
        occupied, given = self._sample @ sums > 0, self.reference @ sums != 0
        return _Node(factors, list(cells), sums, occupied & ~given, occupied & given)

    def targets(self, reference: Any, base: Any) -> tuple[Any, list[str]]:
        """The (replicates, columns) targets, and the terms for which there are none.

        `reference` and `base` hold the reference's totals, and those under the base weights.
        """
        size, found, failed = reference[:, :1], list[Any](), []
        terms = {frozenset(slot.factors) for slot in self.layout.slots}
        targets = size * np.eye(1, self.layout.width)
        for node in self._nodes:
            kept = node.unlisted * (base @ node.sums) * size / base[:, :1]
            rest = node.listed * (reference @ node.sums)
            margins = [(np.zeros(len(node.cells), np.int64), size)] + [
                (node.within(lower), np.pad(target, ((0, 0), (0, 1))))
                for lower, target in zip(self._nodes, found, strict=False)
                if set(lower.factors) < set(node.factors)
            ]
            rest, met = _raked(rest, kept, margins)
            found.append(kept + rest)
            if not met:
                failed.append(":".join(factor.name for factor in node.factors))
            if frozenset(node.factors) in terms:
                targets = targets + found[-1] @ node.sums.T
        return targets, failed

    def conversion(self, layout: Layout) -> Any:
        """The matrix that takes a change in these columns' totals to one in another layout's."""
        own = {
            frozenset(zip(slot.factors, levels, strict=True)): position
            for position, (slot, levels) in enumerate(self.layout.columns)
        }
        pairs = {}
        for position, (slot, levels) in enumerate(layout.columns):
            if slot.counted:
                codes = [*levels, *(f.code(1) for f in slot.counted[len(levels) :])]
                if (key := frozenset(zip(slot.counted, codes, strict=True))) in own:
                    pairs[position] = own[key]
        matrix = _indicators(list(pairs.values()), list(pairs), (len(own), layout.width))
        numbers = any(slot.features for slot in layout.slots)
        return matrix @ sparse.csr_array(to_user(layout)) if numbers else matrix

    def change(self, base: Floats) -> Floats:
        """The targets less the reference's totals, on the full data."""
        targets, failed = self.targets(self.reference[None], base[None])
        if failed:
            raise InputError(
                f"The cells of {failed[0]!r} that have both rows and a total cannot take up what "
                "remains of the population, given the other terms. Merge levels, or drop a term "
                "that shares a factor with it."
            )
        return targets[0] - self.reference

    def lost(self, slot: Slot) -> float:
        """The share of the population in a term's empty cells."""
        span = slice(slot.start, slot.start + slot.width)
        return float(self.reference[span] @ self.empty[span] / self.reference[0])

    def named(self, slot: Slot, cells: Mask) -> list[str]:
        """The names of some of a term's cells."""
        span = range(slot.start, slot.start + slot.width)
        return [self.layout.names[k] for k in span if cells[k]]


def _raked(rest: Any, kept: Any, margins: Sequence[tuple[Integers, Any]]) -> tuple[Any, bool]:
    """Scale `rest` until, with `kept`, it meets each margin: its cells' groups, and their sums."""
    rows, size = np.arange(rest.shape[1]), np.abs(margins[0][1].real).max()
    steps = []
    for groups, target in margins:
        sums = _indicators(rows, groups, (rows.size, target.shape[1]))
        steps.append((groups, sums, target - kept @ sums))
    for _ in range(2000):
        gap = 0.0
        for groups, sums, wanted in steps:
            have = rest @ sums
            gap = max(gap, np.abs((have - wanted).real).max())
            gap = max(gap, 1e-3 * np.abs((have - wanted).imag).max() / _STEP)
            rest = rest * _ratio(wanted, have)[:, groups]
        if not gap > 1e-13 * size:
            break
    return rest, gap <= 1e-9 * size and not (rest.real < 0).any()


@dataclass(frozen=True)
class Change(Equations):
    """Carries the variance of targets that depend on a survey, or on the base weights.

    The first block τ gives the sample's rows values xᵀτ whose totals are the change that the holes
    make. The next blocks are the cells' totals in the survey, and under the base weights, as
    shares of the population's size.

    Attributes
    ----------
    base
        The base weights, scaled to the population, if any cell keeps its share.
    unit
        The population's size over the sample's.
    """

    holes: Holes
    columns: Columns
    base: Curve | None
    unit: float
    _memo: dict[str, Any] = field(default_factory=dict, compare=False, repr=False)

    @property
    def _surveyed(self) -> bool:
        return "reference" in self.sides

    @property
    def blocks(self) -> tuple[Columns, ...]:
        count = self._surveyed + (self.base is not None)
        return (self.columns,) + (Columns(self.holes.layout),) * count

    @property
    def given(self) -> tuple[Block, ...]:
        return () if self.base is None else self.base.blocks

    @property
    def constant_side(self) -> Side | None:
        return "reference" if self._surveyed else None

    def rows(self, chunk: Chunk, eta: Sequence[Floats]) -> RowTerms:
        if chunk.side == "reference":
            return RowTerms({1: ones(chunk.size)}, {})
        terms = RowTerms({0: -self.unit * eta[0]}, {(0, 0): -self.unit * ones(chunk.size)})
        if self.base is not None:
            last, base = len(self.blocks) - 1, while_solving(self.base, chunk)
            terms.scores[last] = base.value
            for block, slope in base.slopes.items():
                terms.slopes[last, last + 1 + self.given.index(block)] = slope
        return terms

    def _change(self, shares: Any) -> Any:
        """The change in the totals of `columns`, from the later blocks."""
        holes, totals = self.holes, shares * self.holes.reference[0]
        reference = totals[:, : holes.layout.width]
        if not self._surveyed:
            reference = np.broadcast_to(holes.reference, reference.shape)
        if "conversion" not in self._memo:
            whole = holes.conversion(self.columns.layout)
            self._memo["conversion"] = whole[:, self.columns.positions]
        targets, _ = holes.targets(reference, totals[:, -holes.layout.width :])
        return (targets - reference) @ self._memo["conversion"]

    def prior(self, theta: Floats) -> tuple[Floats, Floats]:
        own, size = self.columns.width, self.holes.reference[0]
        shares = theta[:, own:]
        jacobian = np.zeros((len(theta), theta.shape[1], theta.shape[1]))
        jacobian[:, own:, own:] = -size * np.eye(shares.shape[1])
        # The system is triangular, so replicates reach their root with any one slope here.
        moved = shares[0] + 1j * _STEP * np.eye(shares.shape[1])
        jacobian[:, :own, own:] = np.nan_to_num(self._change(moved).imag.T / _STEP)
        return np.concatenate([self._change(shares), -size * shares], axis=1), jacobian

    def setup(self, solver: Solver) -> Setup:
        totals = [self.holes.reference] if self._surveyed else []
        if self.base is not None:
            totals.append(column_totals(solver.tables.sample, self.holes.layout, self.base))
        size = self.holes.reference[0]
        start = np.append(np.zeros(self.columns.width), np.concatenate(totals) / size)
        return Setup(start, (1.0,) * len(self.blocks), size)

    def failure(self, solver: Solver, root: Root) -> str:
        return "The targets of the levels that one source lacks were not found. Merge these levels."

    def curve(self, solver: Solver) -> Curve:
        """Solve, and give xᵀτ."""
        return Prediction(solver.solve(self)[0], "gaussian")


@dataclass(frozen=True)
class ChangeOfKnown(Change):
    """The same for a reference that has no variance."""

    sides: ClassVar[tuple[Side, ...]] = ("sample",)
