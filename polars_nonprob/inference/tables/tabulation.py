"""All the numbers of a sheet under a fit's weights, in a fixed number of passes."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from functools import partial, reduce
from typing import cast

import numpy as np

from polars_nonprob.inference.domain_estimates import DomainEstimates
from polars_nonprob.inference.influence import StackedEquations
from polars_nonprob.inference.intervals import Confidence
from polars_nonprob.inference.limits import Limits, Spanning
from polars_nonprob.inference.resampled import Resampled
from polars_nonprob.inference.tables.cells import WeightedCells, room
from polars_nonprob.inference.tables.intervals import CellIntervals
from polars_nonprob.inference.tables.letters import distinct, rejected, screened
from polars_nonprob.inference.tables.sheet import Sheet
from polars_nonprob.inference.tables.spreads import spread_of
from polars_nonprob.inference.tables.weighting import Weighting
from polars_nonprob.inference.variance import NoVariance, Variance
from polars_nonprob.kernels.jit import Floats, Integers, Mask
from polars_nonprob.models.curves import Curve


@dataclass(frozen=True)
class Tabulated:
    """The (columns, answers) numbers of one banner.

    Attributes
    ----------
    higher : (columns, columns, answers)
        Whether the first column is significantly above the second.
    lone, skewed
        Whether the base is one row or cluster, and whether it is too small for its number's skew.
    """

    estimate: Floats
    se: Floats
    lower: Floats
    upper: Floats
    n: Floats
    effective_n: Floats
    weighted_n: Floats
    lone: Mask
    skewed: Mask
    higher: Mask = field(kw_only=True)

    @classmethod
    def joined(cls, parts: Sequence[Tabulated]) -> Tabulated:
        """The answers of several, one after another."""
        names = [entry.name for entry in fields(cls)]
        return cls(**{k: np.concatenate([getattr(p, k) for p in parts], -1) for k in names})


def higher(value: Floats, p: Floats, level: float, adjust: str | None) -> Mask:
    """`Tabulated.higher`, from the p-values of each column with every earlier one."""
    left, right = np.tril_indices(len(value), -1)
    found = np.zeros((len(value), *value.shape), bool)
    apart = rejected(p, 1 - level, adjust) & distinct(value[left], value[right])
    found[left, right] = apart & (value[left] > value[right])
    found[right, left] = apart & (value[left] < value[right])
    return found


def tabulate(
    whole: DomainEstimates, sheet: Sheet, variance: Variance, level: float, adjust: str | None
) -> list[Tabulated]:
    """The numbers of each banner. `whole` is of a fit that has `only_weights`.

    A sheet whose sums would not fit in memory is cut into parts, each with passes of its own.
    """
    parts = sheet.parts(room() / _bytes_of_answer(whole, sheet, variance))
    found = [_of_part(whole, part, variance, level, adjust) for part in parts]
    return [Tabulated.joined(own) for own in zip(*found, strict=True)]


def _bytes_of_answer(whole: DomainEstimates, sheet: Sheet, variance: Variance) -> float:
    solution, columns = whole.solution, sheet.banner.size
    blocks = cast(Curve, Weighting.of(solution)(solution.solver).curve).blocks
    width, strata = (
        StackedEquations.of(solution.solver, blocks).width,
        solution.data.sampling.strata,
    )
    groups = 1 if strata is None else strata.size.size
    replicates = 0
    if isinstance(variance, Resampled):
        replicates = variance.replicator(solution).plan.scales.size
    by_column = 6 * (4 + 5 * groups + 2 * width)
    by_estimate = 30 + 5 * width + 3 * groups + 5 * replicates
    return 8.0 * (columns * by_column + (columns + sheet.pairs.left.size) * by_estimate)


def _of_part(
    whole: DomainEstimates, sheet: Sheet, variance: Variance, level: float, adjust: str | None
) -> list[Tabulated]:
    confidence, varies = Confidence(level, "auto", np.inf), not isinstance(variance, NoVariance)
    each = [WeightedCells(whole, sheet, own, varies) for own in Weighting.spanned(whole.solution)]
    intervals = [CellIntervals(each[0], spread_of(own, variance), confidence) for own in each]

    def limits(start: int, estimate: Integers, answer: Integers) -> Limits:
        return reduce(Spanning, [own.limits(start + estimate, answer) for own in intervals])

    own = intervals[0]
    cells, value, se = own.cells, own.value, own.spread.se
    bounds, known = np.full((2, *value.shape), np.nan), np.isfinite(se[: len(value)])
    bounds[:, known] = limits(0, *np.nonzero(known)).at(confidence.z)
    lone = cells.lone if varies else np.zeros(cells.n.shape, bool)
    weight = cells.weight / whole.solution.weight_unit(mean=True)
    bases = [x[:, sheet.item] for x in (cells.n, cells.kish, weight, lone)]
    found, start = [], len(value)
    for span in map(slice, sheet.edges[:-1], sheet.edges[1:]):
        pairs = (span.stop - span.start) * (span.stop - span.start - 1) // 2
        tested = np.isfinite(se[start : start + pairs])
        p = screened(partial(limits, start), tested, 1 - level, adjust)
        numbers: list[Floats] = [x[span] for x in (value, se, *bounds, *bases, own.shapes.hopeless)]
        found.append(Tabulated(*numbers, higher=higher(value[span], p, level, adjust)))
        start += pairs
    return found
