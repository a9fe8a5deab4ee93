"""Sums and crosses of terms, within limits on their number and on the work of forming them."""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from typing import Any, TypeAlias

from polars_nonprob.errors import OptionError

MAX_COLUMNS = 5_000
MAX_DEPTH = 50
#: A step costs about as much as trying one pair of terms in a cross.
MAX_STEPS = 1_000_000
#: Terms in order of appearance, under keys that have one bit for each of their variables.
TermSet: TypeAlias = dict[int, tuple[Any, ...]]


class Expansion:
    """The expansion of all that one argument holds. Work is charged before it is done."""

    def __init__(self, argument: str) -> None:
        self.argument, self.steps = argument, 0
        self._bits: dict[Hashable, int] = {}

    def charge(self, steps: int) -> None:
        """Fail if `steps` more would pass the limit."""
        if self.steps + steps > MAX_STEPS:
            raise OptionError(
                f"{self.argument}: the terms take more than {MAX_STEPS:,} steps to expand, "
                f"although a model may have only {MAX_COLUMNS:,} columns. Write each term once, "
                "cross no product with itself, and use fewer interactions."
            )
        self.steps += steps

    def limit(self, columns: int) -> None:
        """Fail if the terms give at least `columns` model columns, and that is too many."""
        if columns > MAX_COLUMNS:
            raise OptionError(
                f"{self.argument}: the terms expand to more than {MAX_COLUMNS:,} model columns. "
                "Use fewer terms or interactions, or splines with a lower df."
            )

    def of(self, products: Iterable[tuple[Hashable, ...]]) -> TermSet:
        """The distinct terms among `products`."""
        terms: TermSet = {}
        for product in products:
            self.charge(10 * len(product))
            key = 0
            for part in product:
                key |= 1 << self._bits.setdefault(part, len(self._bits))
            terms.setdefault(key, product)
            self.limit(len(terms))
        return terms

    def add(self, terms: TermSet, more: TermSet) -> None:
        """Append to `terms` those of `more` that it lacks."""
        self.charge(len(more))
        for key, term in more.items():
            terms.setdefault(key, term)
        self.limit(len(terms))

    def remove(self, terms: TermSet, unwanted: TermSet) -> None:
        """Take `unwanted` out of `terms`."""
        self.charge(len(unwanted))
        for key in unwanted:
            terms.pop(key, None)

    def cross(self, left: TermSet, right: TermSet) -> TermSet:
        """The product of each term on the left with each on the right."""
        terms: TermSet = {}
        for mask, first in left.items():
            self.charge(len(right) * (1 + len(self._bits) // 1024))
            for other, second in right.items():
                if (key := mask | other) not in terms:
                    self.charge(5 + 3 * len(second) + len(first) // 32)
                    new = (part for part in second if not mask >> self._bits[part] & 1)
                    terms[key] = first + tuple(new)
            self.limit(len(terms))
        return terms
