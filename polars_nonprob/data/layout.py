"""The columns of a model, and the matrix that a chunk gives for them."""

from __future__ import annotations

import itertools
import math
import operator
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from polars_nonprob.caching import cached_property
from polars_nonprob.data.covariates import Factor
from polars_nonprob.data.crosses import Cells, Crosses
from polars_nonprob.data.expansion import MAX_COLUMNS
from polars_nonprob.data.features import Feature
from polars_nonprob.data.table import Chunk, Encoder
from polars_nonprob.data.terms import Terms
from polars_nonprob.data.variables import Variable
from polars_nonprob.errors import InputError
from polars_nonprob.kernels.hashing import Interner, hash_rows
from polars_nonprob.kernels.jit import Codes, Floats, Integers, Mask
from polars_nonprob.kernels.matrix import Matrix

INTERCEPT = "Intercept"
Ingredients = Mapping[Variable, Factor | tuple[Feature, ...]]
#: A column's identity: the level of each of its factors, and its features.
ColumnKey = tuple[frozenset[tuple[Factor, int]], frozenset[Feature]]
# Up to this many columns, and below the sample's size, crosses keep their empty cells.
_SMALL = 1_000


@dataclass(frozen=True)
class Slot:
    """Adjacent columns: the dummies of crossed factors, times one product of features.

    Attributes
    ----------
    term
        The name of the term, such as ``size:age``.
    first
        For each factor, the first level with a column: 1 where level 0 is the baseline.
    centred
        The features that enter without their mean.
    skipped
        1 if the first combination of levels is the baseline, else 0.
    cells
        The combinations of levels that occur, if only those have columns.
    """

    term: str
    parts: tuple[Factor | Feature, ...]
    first: tuple[int, ...]
    centred: frozenset[Feature]
    skipped: int
    start: int
    cells: Cells | None = field(default=None, compare=False)

    @cached_property
    def factors(self) -> tuple[Factor, ...]:
        """The factors among the parts."""
        return tuple(part for part in self.parts if isinstance(part, Factor))

    @cached_property
    def features(self) -> tuple[Feature, ...]:
        """The features among the parts."""
        return tuple(part for part in self.parts if isinstance(part, Feature))

    @cached_property
    def binary(self) -> tuple[Factor, ...]:
        """The features that are binary numbers, as factors."""
        return tuple(f.number.factor for f in self.features if f.binary and f.number.factor)

    @cached_property
    def counted(self) -> tuple[Factor, ...]:
        """The factors, then `binary`, if these are all the parts: the columns then count units."""
        return self.factors + self.binary if len(self.binary) == len(self.features) else ()

    @cached_property
    def ranges(self) -> list[range]:
        """The levels of each factor that have columns."""
        return [range(k, len(f.labels)) for f, k in zip(self.factors, self.first, strict=True)]

    @cached_property
    def _with_columns(self) -> Cells:
        """The cells without a baseline level."""
        assert self.cells is not None
        return Cells([c for c in self.cells.listed if all(map(operator.ge, c, self.first))])

    @property
    def width(self) -> int:
        """The number of columns."""
        if self.cells is not None:
            return max(0, len(self._with_columns.listed) - self.skipped)
        return max(0, math.prod(map(len, self.ranges)) - self.skipped)

    def levels(self) -> list[tuple[int, ...]]:
        """The levels of each column."""
        if self.cells is not None:
            return self._with_columns.listed[self.skipped :]
        return list(itertools.product(*self.ranges))[self.skipped :]

    def unseen(self, chunk: Chunk) -> Mask:
        """The rows whose combination of levels lacks a column because neither source has it."""
        if self.cells is None:
            return np.zeros(chunk.size, bool)
        codes = [chunk[factor] for factor in self.factors]
        own = [code >= first for code, first in zip(codes, self.first, strict=True)]
        return np.logical_and.reduce([self.cells.find(codes) < 0, *own])

    def name(self, levels: tuple[int, ...]) -> str:
        """The name of one column."""
        shown: dict[Factor | Feature, str] = {
            factor: f"[{factor.labels[code]}]"
            for factor, code, first in zip(self.factors, levels, self.first, strict=True)
            if not (factor.binary and first == code == 1)
        }
        names = [part.name + shown.get(part, "") for part in self.parts]
        return ":".join(names) if names else INTERCEPT

    def positions(self, codes: Mapping[Factor, Codes], size: int, none: int) -> Integers:
        """The column that each combination of levels uses."""
        position, used = np.zeros(size, np.int64), np.ones(size, bool)
        if self.cells is not None:
            position = self._with_columns.find([codes[factor] for factor in self.factors])
        else:
            for factor, levels in zip(self.factors, self.ranges, strict=True):
                code = codes[factor].astype(np.int64)
                position = position * len(levels) + code - levels.start
                used &= (code >= levels.start) & (code < levels.stop)
        return np.where(
            used & (position >= self.skipped), position - self.skipped + self.start, none
        )

    def values(self, chunk: Chunk) -> Floats:
        """The product of the features."""
        first, *rest = (part.values(chunk, part in self.centred) for part in self.features)
        return math.prod(rest, start=first)


class Layout(Encoder[Matrix]):
    """The model columns of some terms.

    As in R, a factor in a term loses its baseline level if the term without that factor is in
    the model. By the same rule a number is centred, which then leaves the fitted values as they
    are. Numbers are always scaled. `conversion.to_user` gives coefficients on the user's scale.

    A binary number has the columns of a factor: it becomes one wherever its zeros need their own.

    With `every_level`, no level is a baseline and only main effects are centred. In a large
    model, `crosses` leaves out the combinations of levels that do not occur.
    """

    kept = True
    #: The rows of the sample that a model on these columns is fitted on, if not all.
    answers: Any = None

    def __init__(
        self,
        terms: Terms,
        ingredients: Ingredients,
        every_level: bool = False,
        crosses: Crosses | None = None,
    ) -> None:
        super().__init__()
        self.slots: list[Slot] = []
        self.width = 0
        present = {frozenset(product) for product in terms.products}
        crossed = [
            variable
            for product in terms.products
            for variable in (product if len(product) > 1 else ())
            if every_level or not terms.intercept or frozenset(product) - {variable} not in present
        ]
        if not terms.intercept:
            crossed += [v for v in terms.variables if _is_worded(ingredients[v])]
        ingredients = as_factors(ingredients, crossed)
        self.factors = [part for v in terms.variables if isinstance(part := ingredients[v], Factor)]
        sizes = {v: _size(ingredients[v]) for v in terms.variables}
        full = sum(math.prod(sizes[v] for v in product) for product in terms.products)
        crosses = where_large(crosses, full + terms.intercept)
        constant = terms.intercept
        if constant:
            self._add(INTERCEPT, (), (), frozenset(), 0)
        # Without an intercept, the first factor has a column for each level and stands in for it.
        spanned = constant or any(
            len(product) == 1 and isinstance(ingredients[product[0]], Factor)
            for product in terms.products
        )
        for product in terms.products:
            parts, whole = [ingredients[variable] for variable in product], frozenset(product)
            implied = [
                not every_level and whole - {v} in present
                if len(product) > 1
                else (constant and not every_level if isinstance(part, Factor) else spanned)
                for v, part in zip(product, parts, strict=True)
            ]
            first = tuple(
                int(lower) for lower, p in zip(implied, parts, strict=True) if isinstance(p, Factor)
            )
            complete = len(first) == len(parts) and not any(first)
            skipped = int(complete and constant and not every_level)
            constant |= complete
            name = ":".join(variable.name for variable in product)
            factors = [part for part in parts if isinstance(part, Factor)]
            cells = None
            if crosses is not None and len(factors) > 1:
                pairs = zip(product, parts, strict=True)
                names = [part.name if isinstance(part, Factor) else v.name for v, part in pairs]
                cells = crosses.cells(factors, names)
            numbers = [
                v
                for v, part, lower in zip(product, parts, implied, strict=True)
                if lower and not isinstance(part, Factor) and any(f.centre for f in part)
            ]
            shifted = _centrable(whole, numbers, present, spanned)
            choices: list[Sequence[Factor | Feature]] = [
                [p] if isinstance(p, Factor) else p for p in parts
            ]
            for chosen in itertools.product(*choices):
                centred = frozenset(
                    part
                    for part, variable in zip(chosen, product, strict=True)
                    if variable in shifted and isinstance(part, Feature) and part.centre
                )
                self._add(name, chosen, first, centred, skipped, cells)

    def _add(
        self,
        term: str,
        parts: Sequence[Factor | Feature],
        first: tuple[int, ...],
        centred: frozenset[Feature],
        skipped: int,
        cells: Cells | None = None,
    ) -> None:
        slot = Slot(term, tuple(parts), first, centred, skipped, self.width, cells)
        if self.width + slot.width > MAX_COLUMNS:
            raise InputError(
                f"With the term {term!r}, which has {slot.width:,} columns, the model has more "
                f"than {MAX_COLUMNS:,} columns. If it is an id, leave it out. Otherwise merge "
                "levels or drop interactions."
            )
        self.slots.append(slot)
        self.width += slot.width

    @cached_property
    def columns(self) -> list[tuple[Slot, tuple[int, ...]]]:
        """The slot and the levels of each column."""
        return [(slot, levels) for slot in self.slots for levels in slot.levels()]

    @cached_property
    def names(self) -> list[str]:
        """The name of each column."""
        return [slot.name(levels) for slot, levels in self.columns]

    def encode(self, chunk: Chunk) -> Matrix:
        keys = hash_rows((chunk[factor] for factor in self.factors), chunk.size)
        pattern, firsts = Interner().add(keys)
        codes = {factor: chunk[factor][firsts] for factor in self.factors}
        dense = [slot for slot in self.slots if slot.features and not slot.factors]
        coded = [slot for slot in self.slots if slot.factors or not slot.features]
        varying = {(slot.features, slot.centred): slot for slot in coded if slot.features}
        place = {key: position + 1 for position, key in enumerate(varying)}
        values = np.empty((len(varying) + len(dense), chunk.size))
        for row, slot in zip(values, [*varying.values(), *dense], strict=True):
            row[:] = slot.values(chunk)
        index = np.empty((firsts.size, len(coded)), np.uint32)
        for position, slot in enumerate(coded):
            index[:, position] = slot.positions(codes, firsts.size, self.width)
        feature = np.array([place.get((s.features, s.centred), 0) for s in coded], np.uint32)
        starts = np.array([slot.start for slot in dense], np.uint32)
        return Matrix(self.width, pattern, index, feature, values, starts)


def _is_worded(part: Factor | tuple[Feature, ...]) -> bool:
    factor = None if isinstance(part, Factor) else part[0].number.factor
    return factor is not None and factor.worded


def as_factors(ingredients: Ingredients, variables: Iterable[Variable]) -> Ingredients:
    """The ingredients, with the binary numbers among `variables` as factors."""
    found = dict(ingredients)
    for variable in variables:
        part = found[variable]
        if not isinstance(part, Factor) and part[0].number.factor is not None:
            found[variable] = part[0].number.factor
    return found


def where_large(crosses: Crosses | None, width: int) -> Crosses | None:
    """`crosses`, if a model of `width` columns with all its empty cells is too large for them."""
    return crosses if crosses and (width > _SMALL or width >= crosses.units) else None


def _size(part: Factor | tuple[Feature, ...]) -> int:
    return len(part.labels if isinstance(part, Factor) else part)


def _centrable(
    term: frozenset[Variable],
    numbers: Sequence[Variable],
    present: set[frozenset[Variable]],
    constant: bool,
) -> set[Variable]:
    """The numbers that can be centred together: the model has `term` without any set of them."""
    chosen, lower = set(), [term]
    for number in numbers:
        more = [other - {number} for other in lower]
        if all(other in present if other else constant for other in more):
            chosen.add(number)
            lower += more
    return chosen


class Columns(Encoder[Matrix]):
    """Some of a layout's columns: those that a model keeps."""

    def __init__(self, layout: Layout, positions: Sequence[int] | Integers | None = None) -> None:
        self.layout = layout
        self.positions = (
            np.arange(layout.width) if positions is None else np.asarray(positions, int)
        )
        self.width = self.positions.size
        self.token = (layout.token, self.positions.tobytes())

    @property
    def names(self) -> list[str]:
        """The name of each column."""
        return [self.layout.names[position] for position in self.positions]

    def encode(self, chunk: Chunk) -> Matrix:
        matrix = chunk[self.layout]
        return matrix if self.width == matrix.width else matrix.take(self.positions)
