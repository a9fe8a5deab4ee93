"""Known totals as a table of one row, the population's mean of each model column."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from polars_nonprob.data import labels
from polars_nonprob.data.changes import changed
from polars_nonprob.data.conversion import to_user
from polars_nonprob.data.covariates import Factor, Seen
from polars_nonprob.data.layout import Layout, Slot
from polars_nonprob.data.origin import Watch
from polars_nonprob.data.references import Totals, find_margin
from polars_nonprob.data.store import Store
from polars_nonprob.data.table import Segment, Table
from polars_nonprob.data.threads import on_callers_thread
from polars_nonprob.data.variables import Variable
from polars_nonprob.errors import InputError, listing
from polars_nonprob.kernels.matrix import Matrix

# Published margins are rounded, so their sums may miss the size by this share of it.
_ROUNDING = 1e-6


class KnownTotals:
    """The totals of a fit. Only sums that are linear in the model columns are right on `table`."""

    def __init__(self, totals: Totals) -> None:
        self._given, self._watch = totals, None if totals.query is None else Watch(totals.query)
        self.size, self._read = totals.size, on_callers_thread(totals.margins)
        #: The population's size, or None if the totals do not give it.
        self.stated_size: float | None = totals.size
        self.margins = dict(self._read)
        self._make_table()

    def _make_table(self) -> None:
        self._store = Store()
        self._store.put(((0, 0), "count"), np.array([self.size]))
        segment = Segment((0, 0), 1, "reference", frozenset(), {}, self._store)
        self.table = Table("reference", [segment], 1, True)

    def scale_to(self, size: float) -> None:
        """Make all totals those of a population of this size, before any is used."""
        factor, self.size = size / self.size, size
        self.margins = {
            name: {level: factor * total for level, total in margin.items()}
            if isinstance(margin, Mapping)
            else factor * margin
            for name, margin in self.margins.items()
        }
        self._make_table()

    def require_unchanged(self) -> None:
        """Fail if the totals come from files that now give others."""
        if self._watch is not None and (watch := self._watch.later()):
            first, later = _flat(self._read), _flat(self._given.margins())
            if first.keys() != later.keys() or not all(
                math.isclose(total, later[key]) for key, total in first.items()
            ):
                raise changed("totals")
            self._watch = watch

    def seen(self, variable: Variable, in_sample: Seen) -> Seen | None:
        """The levels that the totals give for a variable that is coded in the sample."""
        margin = self.margins.get(variable.name)
        if in_sample.levels is None or not isinstance(margin, Mapping):
            return None
        return Seen(None, levels={level: total for level, total in margin.items() if total})

    def cells(self, factors: Sequence[Factor], names: Sequence[str]) -> set[tuple[int, ...]]:
        """The combinations of levels that have a total in the term of the variables `names`."""
        for order in itertools.islice(itertools.permutations(names), 720):
            if (name := ":".join(order)) in self.margins:
                listed = sorted(factors, key=lambda factor: order.index(factor.name))
                given = self._by_levels(name, self.margins[name], listed, counts=False)
                places = [listed.index(factor) for factor in factors]
                return {tuple(key[k] for k in places) for key, total in given.items() if total}
        return set()

    def add(self, layout: Layout) -> None:
        """Give the table's row its values for the columns of `layout`."""
        terms: dict[str, tuple[str, ...]] = {}
        for slot in layout.slots[not layout.slots[0].parts :]:
            names = tuple(part.name for part in slot.parts)
            if terms.setdefault(_joined(slot.parts), names) != names:
                raise InputError(
                    f"{_joined(slot.parts)!r} names two terms, a column and an interaction, so "
                    "Totals cannot tell them apart. Rename the column."
                )
        totals = np.concatenate([self._slot(slot) for slot in layout.slots])
        means = (totals / self.size) @ to_user(layout)
        self._store.put(((0, 0), layout.token), Matrix.from_columns(means[:, None]))

    def _slot(self, slot: Slot) -> list[float]:
        if not slot.parts:
            return [self.size]
        if any(feature.flag for feature in slot.features):
            raise InputError(
                f"{slot.term!r} has nulls in the sample, and Totals cannot say how many the "
                "population has. Fill them, or pass nulls='drop'."
            )
        name = find_margin(self.margins, [part.name for part in slot.parts])
        margin = self.margins[name]
        if not slot.factors:
            return [self._of_number(name, margin)]
        order = next(p for p in itertools.permutations(slot.parts) if _joined(p) == name)
        factors = [part for part in order if isinstance(part, Factor)]
        given = self._by_levels(name, margin, factors, counts=not slot.features)
        places = [factors.index(factor) for factor in slot.factors]
        for key, total in given.items():
            if total and slot.cells is not None and tuple(key[k] for k in places) not in slot.cells:
                cell = ":".join(f.labels[c] for f, c in zip(factors, key, strict=True))
                raise InputError(
                    f"The totals of {name!r} have the cell {cell!r}, which no row has. "
                    "Merge levels."
                )
        keys = (dict(zip(slot.factors, levels, strict=True)) for levels in slot.levels())
        wanted = [tuple(key[factor] for factor in factors) for key in keys]
        if slot.features and (lacking := [key for key in wanted if key not in given]):
            names = [
                ":".join(f.labels[c] for f, c in zip(factors, k, strict=True)) for k in lacking
            ]
            raise InputError(f"The totals of {name!r} lack the levels {listing(names)}. Add them.")
        return [given.get(key, 0.0) for key in wanted]

    def _of_number(self, name: str, margin: float | Mapping[Any, float]) -> float:
        if not isinstance(margin, Mapping):
            return margin
        if not labels.are_binary(margin) or None in margin:
            raise InputError(
                f"The totals give levels for {name!r}, but the model uses it as a number. Write "
                f"C({name}) in the terms, or give one total."
            )
        self._require_size(name, margin)
        return sum(total * labels.meaning(level) for level, total in margin.items())

    def _by_levels(
        self, name: str, margin: float | Mapping[Any, float], factors: list[Factor], counts: bool
    ) -> dict[tuple[int, ...], float]:
        if not isinstance(margin, Mapping):
            if len(factors) == 1 and counts and labels.are_binary(factors[0].labels):
                margin = {0: self.size - margin, 1: margin}
            else:
                raise InputError(
                    f"{name!r} is a factor in the model, but the totals give one number for it. "
                    "Give a total for each level."
                )
        if counts:
            self._require_size(name, margin)
        given: dict[tuple[int, ...], float] = {}
        for level, total in margin.items():
            parts = level if isinstance(level, tuple) else [level]
            if len(factors) > 1 and isinstance(level, str):
                parts = _split(name, level, factors)
            codes = tuple(factor.code(part) for factor, part in zip(factors, parts, strict=False))
            known = all(code < len(f.labels) for f, code in zip(factors, codes, strict=False))
            if total and (len(parts) != len(factors) or not known):
                raise InputError(
                    f"The totals of {name!r} have the level {level!r}, which the sample lacks. "
                    "Merge it with another level, or check how it is written."
                )
            given[codes] = given.get(codes, 0.0) + total
        return given

    def _require_size(self, name: str, margin: Mapping[Any, float]) -> None:
        if negative := [level for level, total in margin.items() if total < 0]:
            raise InputError(f"The totals of {name!r} are negative for {listing(negative)}.")
        total = math.fsum(margin.values())
        if abs(total - self.size) > _ROUNDING * self.size:
            raise InputError(
                f"The totals of {name!r} sum to {total:,.10g}, but size is {self.size:,.10g}. "
                "Give every level, and rescale margins that come from different sources."
            )


def _split(name: str, level: str, factors: Sequence[Factor]) -> list[str]:
    """The levels that were joined by colons, and may have colons of their own."""

    def readings(pieces: list[str], rest: Sequence[Factor]) -> Iterator[list[str]]:
        ends = range(1, len(pieces)) if len(rest) > 1 else [len(pieces)]
        for end in ends:
            if rest[0].code(first := ":".join(pieces[:end])) < len(rest[0].labels):
                tails = readings(pieces[end:], rest[1:]) if len(rest) > 1 else [[]]
                yield from ([first, *tail] for tail in tails)

    pieces = level.split(":")
    found = list(itertools.islice(readings(pieces, factors), 2))
    if len(found) > 1:
        raise InputError(
            f"The level {level!r} in the totals of {name!r} may be {tuple(found[0])} or "
            f"{tuple(found[1])}. Give the totals as a dict with tuples as levels."
        )
    return found[0] if found else pieces


def _joined(parts: Any) -> str:
    return ":".join(part.name for part in parts)


def _flat(margins: Mapping[str, Any]) -> dict[tuple[str, Any], float]:
    return {
        (name, level): total
        for name, margin in margins.items()
        for level, total in (margin if isinstance(margin, Mapping) else {None: margin}).items()
    }
