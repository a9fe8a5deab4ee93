"""Published margins are rounded, so they miss the population's size, and one another, a little."""

from __future__ import annotations

import itertools
import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from polars_nonprob.data.covariates import Factor
from polars_nonprob.data.references import NOTICED, TOLERATED
from polars_nonprob.errors import InputError, warn

Cell = tuple[int, ...]
# A gap in a level's share that is reported even under rescale=True.
_CONFLICT = 0.1


@dataclass(frozen=True)
class Counts:
    """The totals of a margin, by the codes of its factors."""

    name: str
    factors: tuple[Factor, ...]
    cells: dict[Cell, float]

    def over(self, factors: Sequence[Factor]) -> Counts:
        """The sums for some of the factors, in their order."""
        places, sums = [self.factors.index(f) for f in factors], defaultdict(list)
        for cell, total in self.cells.items():
            sums[tuple(cell[k] for k in places)].append(total)
        return Counts(self.name, tuple(factors), {k: math.fsum(v) for k, v in sums.items()})

    def scaled_to(self, margin: Counts) -> Counts:
        """The same proportions within each cell of one of its margins."""
        places, own = [self.factors.index(f) for f in margin.factors], self.over(margin.factors)
        ratio = {cell: margin.cells[cell] / total for cell, total in own.cells.items() if total}
        cells = {
            cell: total and total * ratio[tuple(cell[k] for k in places)]
            for cell, total in self.cells.items()
        }
        return Counts(self.name, self.factors, cells)

    def label(self, cell: Cell) -> str:
        """How a cell is written."""
        return ":".join(f.labels[code] for f, code in zip(self.factors, cell, strict=True))


def average(tables: Sequence[Counts]) -> Counts:
    """The mean of margins of the same factors."""
    cells = dict.fromkeys(cell for table in tables for cell in table.cells)
    means = {c: math.fsum(t.cells.get(c, 0.0) for t in tables) / len(tables) for c in cells}
    return Counts(tables[0].name, tables[0].factors, means)


def shared(terms: Iterable[Sequence[Factor]]) -> list[tuple[Factor, ...]]:
    """The sets of factors that two or more terms have in common, the smallest first."""
    found: dict[frozenset[Factor], tuple[Factor, ...]] = {}
    known: list[tuple[Factor, ...]] = []
    for term in terms:
        for other in [*known, *found.values()]:
            if common := tuple(factor for factor in other if factor in term):
                found.setdefault(frozenset(common), common)
        known.append(tuple(term))
    return sorted(found.values(), key=lambda term: (len(term), sorted(f.name for f in term)))


class Reconciler:
    """Applies the limits on disagreement, and gives each warning once."""

    def __init__(self, rescale: bool) -> None:
        self.rescale, self._warned = rescale, set[object]()

    def warn(self, key: object, message: str) -> None:
        """Warn, unless that was done under this key."""
        if key not in self._warned:
            self._warned.add(key)
            warn("rescaled_totals", message)

    def compare(self, tables: Sequence[Counts], size: float) -> None:
        """Fail or warn if margins of the same factors differ by more than rounding."""
        for left, right in itertools.combinations(tables, 2):
            pairs = {
                cell: (left.cells.get(cell, 0.0) / size, right.cells.get(cell, 0.0) / size)
                for cell in left.cells | right.cells
            }
            lone = [cell for cell, pair in pairs.items() if min(pair) == 0 < max(pair)]
            cell = max(lone or pairs, key=lambda cell: abs(pairs[cell][0] - pairs[cell][1]))
            (first, second), term = pairs[cell], ":".join(f.name for f in left.factors)
            gap, problem = (
                abs(first - second),
                f"The totals of {left.name!r} and {right.name!r} disagree on {term!r}: its level "
                f"{left.label(cell)!r} has {first:.2%} of the population in one, and {second:.2%} "
                "in the other.",
            )
            if lone:
                raise InputError(f"{problem} Give both the same levels.")
            if self.rescale:
                if gap > _CONFLICT:
                    self.warn(
                        (frozenset([left.name, right.name]), frozenset(left.factors)),
                        f"{problem} That is more than rescaling mends: a cross overrules its own "
                        "margins, and two crosses meet halfway. Correct one, or leave it out.",
                    )
                continue
            if gap > TOLERATED:
                raise InputError(
                    f"{problem} Correct them, or pass rescale=True to make them agree."
                )
            if gap > NOTICED:
                self.warn(
                    (frozenset([left.name, right.name]), frozenset(left.factors)),
                    f"{problem} They were made to agree. Check them, or pass rescale=True if "
                    "this is rounding.",
                )

    def agreed(self, tables: Sequence[Counts], size: float) -> list[Counts]:
        """Crosses, raked to the mean of what they say about the factors that they share."""
        tables, common = list(tables), shared(table.factors for table in tables)
        groups = [
            (factors, [k for k, t in enumerate(tables) if set(factors) <= set(t.factors)])
            for factors in common
        ]
        for factors, members in groups:
            self.compare([tables[k].over(factors) for k in members], size)
        for _ in range(1000):
            gap = 0.0
            for factors, members in groups:
                own = [tables[k].over(factors) for k in members]
                mean = average(own)
                gap = max(gap, *(abs(x - mean.cells[c]) for t in own for c, x in t.cells.items()))
                for k in members:
                    tables[k] = tables[k].scaled_to(mean)
            if gap <= 1e-13 * size:
                return tables
        raise InputError(
            f"The totals of {', '.join(repr(table.name) for table in tables)} cannot be made to "
            "agree on the factors that they share. Take them from one source, or drop a term."
        )
