"""Known totals as a table of one row, the population's mean of each model column."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping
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
from polars_nonprob.data.variables import Variable
from polars_nonprob.errors import InputError, listing
from polars_nonprob.kernels.matrix import Matrix

# Published margins are rounded, so their sums may miss the size by this share of it.
_ROUNDING = 1e-6


class KnownTotals:
    """The totals of a fit. Only sums that are linear in the model columns are right on `table`."""

    def __init__(self, totals: Totals) -> None:
        self._given, self._watch = totals, None if totals.query is None else Watch(totals.query)
        self.size, self._read = totals.size, totals.margins()
        self.margins = dict(self._read)
        self._store = Store()
        self._store.put(((0, 0), "count"), np.array([self.size]))
        segment = Segment((0, 0), 1, "reference", frozenset(), {}, self._store)
        self.table = Table("reference", [segment], 1, True)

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

    def add(self, layout: Layout) -> None:
        """Give the table's row its values for the columns of `layout`."""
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
                parts = level.split(":")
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


def _joined(parts: Any) -> str:
    return ":".join(part.name for part in parts)


def _flat(margins: Mapping[str, Any]) -> dict[tuple[str, Any], float]:
    return {
        (name, level): total
        for name, margin in margins.items()
        for level, total in (margin if isinstance(margin, Mapping) else {None: margin}).items()
    }
