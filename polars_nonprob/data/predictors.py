"""The recipes of a layout's columns, and of linear predictors in them."""

from __future__ import annotations

from collections import defaultdict
from typing import Any

import numpy as np

from polars_nonprob.data import recipes
from polars_nonprob.data.layout import Columns, Slot
from polars_nonprob.data.recipes import Recipe
from polars_nonprob.kernels.jit import Floats


def linear(columns: Columns, theta: Floats) -> Recipe:
    """X θ for (draws, width) coefficients.

    The terms are added in the order of `Matrix.times`, which gives the same value to the bit.
    """
    layout = columns.layout
    whole, kept = np.zeros((len(theta), layout.width)), np.zeros(layout.width, bool)
    whole[:, columns.positions], kept[columns.positions] = theta, True
    coded: dict[Any, list[Recipe]] = defaultdict(list)
    factors: dict[Any, Recipe] = {}
    dense = []
    for slot in layout.slots:
        span, key = slice(slot.start, slot.start + slot.width), (slot.features, slot.centred)
        if slot.features and slot.factors:
            factors.setdefault(key, product(slot))
        if not kept[span].any():
            continue
        coefficient = _coefficient(slot, whole[:, span])
        if slot.features and not slot.factors:
            dense.append(coefficient * product(slot))
        else:
            coded[key if slot.features else None].append(coefficient)
    varying = [recipes.add(*coded[key]) * value for key, value in factors.items() if coded[key]]
    terms = [*coded[None], *varying, *dense] or [recipes.constant(0.0)]
    return Recipe("add", tuple(terms), origin=columns)


def product(slot: Slot) -> Recipe:
    """The product of a slot's features, as the solver sees them."""
    return recipes.multiply(*(part.recipe(part in slot.centred) for part in slot.features))


def place(slot: Slot) -> Recipe:
    """Which of a slot's columns a row uses, or −1."""
    if not slot.factors:
        return recipes.constant(0.0)
    return recipes.cell([factor.recipe() for factor in slot.factors], slot.levels())


def _coefficient(slot: Slot, theta: Floats) -> Recipe:
    if not slot.factors and len(theta) == 1:
        return recipes.constant(theta[0, 0])
    if len(slot.factors) != 1:
        return recipes.take(place(slot), theta)
    by_level = np.zeros((len(theta), len(slot.factors[0].labels)))
    by_level[:, [code for (code,) in slot.levels()]] = theta
    return recipes.take(slot.factors[0].recipe(), by_level)


def outside_cells(slot: Slot) -> Recipe:
    """The recipe of `Slot.unseen`, for a slot with cells."""
    assert slot.cells is not None
    levels = [factor.recipe() for factor in slot.factors]
    own = (recipes.at_most(first, level) for first, level in zip(slot.first, levels, strict=True))
    return recipes.multiply(recipes.at_most(recipes.cell(levels, slot.cells.listed), -1), *own)
