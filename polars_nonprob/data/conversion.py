"""Between the centred and scaled columns that are solved, and the columns that users see."""

from __future__ import annotations

import itertools
import math
from collections import defaultdict

import numpy as np

from polars_nonprob.data.layout import ColumnKey, Layout
from polars_nonprob.kernels.jit import Floats


def to_user(layout: Layout) -> Floats:
    """The (width, width) matrix T for which solved columns = user's columns @ T.

    So the user's coefficients are ``T @ theta``, and solved totals are ``totals @ T``.
    """
    speller = _Speller(layout)
    matrix = np.zeros((layout.width, layout.width))
    for column, ((levels, features), (slot, _)) in enumerate(
        zip(speller.positions, layout.columns, strict=True)
    ):
        scale = math.prod(feature.scale for feature in features)
        for count in range(len(slot.centred) + 1):
            for replaced in itertools.combinations(slot.centred, count):
                factor = math.prod(-feature.centre for feature in replaced) / scale
                for position, sign in speller.spell((levels, features - set(replaced))).items():
                    matrix[position, column] += sign * factor
    return matrix


class _Speller:
    """Writes a product of dummies and features as a sum of the layout's columns."""

    def __init__(self, layout: Layout) -> None:
        self.slots = layout.slots
        self.positions: dict[ColumnKey, int] = {
            (frozenset(zip(slot.factors, levels, strict=True)), frozenset(slot.features)): position
            for position, (slot, levels) in enumerate(layout.columns)
        }

    def spell(self, key: ColumnKey) -> dict[int, float]:
        if key in self.positions:
            return {self.positions[key]: 1.0}
        levels, features = key
        used = {factor for factor, _ in levels}
        slots = [s for s in self.slots if frozenset(s.features) == features]
        same = next((slot for slot in slots if set(slot.factors) == used), None)
        if same is None:
            # No term has just these factors, so sum a wider one over the levels of the others.
            wider = next(slot for slot in slots if set(slot.factors) > used)
            if wider.cells is None:
                extra = next(factor for factor in wider.factors if factor not in used)
                parts = [(levels | {(extra, code)}, 1.0) for code in range(len(extra.labels))]
            else:
                cells = (frozenset(zip(wider.factors, c, strict=True)) for c in wider.cells.listed)
                parts = [(cell, 1.0) for cell in cells if cell > levels]
        elif (
            same.cells is not None
            and tuple(map(dict(levels).__getitem__, same.factors)) not in same.cells
        ):
            return {}
        elif same.skipped:
            others = [frozenset(zip(same.factors, codes, strict=True)) for codes in same.levels()]
            parts = [(frozenset(), 1.0), *((other, -1.0) for other in others)]
        else:
            # A baseline's dummy is one minus the others.
            based = next(
                factor
                for factor, first in zip(same.factors, same.first, strict=True)
                if first and (factor, 0) in levels
            )
            rest = levels - {(based, 0)}
            parts = [(rest, 1.0)]
            parts += [(rest | {(based, code)}, -1.0) for code in range(1, len(based.labels))]
        total: dict[int, float] = defaultdict(float)
        for part, sign in parts:
            for position, value in self.spell((part, features)).items():
                total[position] += sign * value
        return total
