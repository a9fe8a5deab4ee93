"""Totals that list several groups, cut into those of each."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import polars as pl

from polars_nonprob.data import forms
from polars_nonprob.data.forms import Cross, Long, Margin
from polars_nonprob.data.references import TOLERATED, Totals, share_unit
from polars_nonprob.data.variables import Variable
from polars_nonprob.errors import InputError, OptionError, listing
from polars_nonprob.results.groups.keys import Coded, Keys


def key_names(variables: Sequence[Variable], listed: Sequence[str]) -> list[str]:
    """What totals with these variables call each key. No expression can be computed on them."""
    names = []
    for variable in variables:
        roots = [root for root in variable.roots if root in listed]
        named = variable.name in listed and variable.name not in variable.roots
        if roots and not (variable.plain or named):
            raise OptionError(
                f"over= computes {variable.name!r} from {listing(roots)}, which the totals are "
                "listed by, and totals are not computed on. Name the column itself in over=, or "
                "give reference= a dict of Totals by group."
            )
        names.append(roots[0] if roots and variable.plain else variable.name)
    return names


def columns_of(totals: Totals, keys: Sequence[str]) -> list[str]:
    """The variables that the totals are listed by, as far as that shows without running a query."""
    names: list[str] = []
    for part in totals._given:
        if isinstance(part, pl.LazyFrame):
            names += forms.further_columns(part.collect_schema())
        elif isinstance(part, Long):
            names += part.further
        else:
            _require_amounts(part, keys)
            names += [name for margin in part for name in forms.names_in(margin)]
    return names


def _require_amounts(margins: Iterable[str], keys: Sequence[str]) -> None:
    for name in margins:
        if isinstance(name, Cross) and name.amount in keys:
            raise OptionError(
                f"In a frame of totals, {name.amount!r} was taken for the amounts, but over= names "
                "it. Call the column of amounts 'total'."
            )


def made_like(totals: Totals, given: Any, size: float | None) -> Totals:
    """Other totals of the same kind."""
    if totals._kind == "totals":
        return Totals(given, size=size, rescale=totals.rescale)
    return Totals._of(totals._kind, given, size, totals.rescale)


class _Listed:
    """Entries that each name their group."""

    def __init__(self, keys: Keys, values: Mapping[int, Sequence[Any]]) -> None:
        self._keys, self._columns = keys, {k: Coded.listed(v) for k, v in values.items()}
        self.by, self._split = frozenset(values), keys.match(self._columns)

    def rows(self, group: int) -> list[int]:
        if not (rows := self._split.rows(group)).size:
            raise self._keys.lacking("The totals have", group, self._columns)
        return [int(row) for row in rows]


class _LongFrame(_Listed):
    def __init__(self, keys: Keys, part: Long, names: Sequence[str]) -> None:
        own = {k: part.columns[name] for k, name in enumerate(names) if name in part.further}
        super().__init__(keys, own)
        self._rest = {k: v for k, v in part.columns.items() if k not in part.further}

    def margins(self, group: int) -> dict[str, Margin]:
        rows = self.rows(group)
        return forms.read(Long({k: [v[row] for row in rows] for k, v in self._rest.items()}))


class _Crossed(_Listed):
    """A margin among whose variables are some of the keys.

    Attributes
    ----------
    rest
        Its other variables.
    parts
        Whether it is a number by level, which among shares is the level's part of the mean.
    joint
        Whether it has shares of the whole population, which the groups divide among them.
    """

    def __init__(self, keys: Keys, name: str, margin: Margin, names: Sequence[str]) -> None:
        own = forms.names_in(name)
        self.rest, fixed = [n for n in own if n not in names], [n for n in own if n in names]
        if not self.rest and (number := forms.totalled(name)):
            self.rest = [number]
        listed = margin if isinstance(margin, dict) else {}
        cells = [forms.pieces(level, len(own)) for level in listed]
        # The total of a number has the levels of the factors alone.
        order = own if all(len(cell) == len(own) for cell in cells) else fixed
        if not cells or any(len(cell) != len(order) for cell in cells):
            raise InputError(
                f"The totals of {name!r} cannot be split by {listing(fixed)}. Give reference= a "
                "dict of Totals by group."
            )
        super().__init__(keys, {names.index(n): [c[order.index(n)] for c in cells] for n in fixed})
        kept = [k for k, n in enumerate(order) if n not in names]
        self._levels = [tuple(cell[k] for k in kept) for cell in cells]
        self.name, self._amounts = name, list(listed.values())
        self.parts, self.joint = len(order) < len(own), not self.rest
        self.levelled = bool(kept)
        if kept and _are_shares(math.fsum(self._amounts)):
            sums: dict[Any, float] = {}
            for cell, amount in zip(cells, self._amounts, strict=True):
                key = tuple(cell[order.index(n)] for n in fixed)
                sums[key] = sums.get(key, 0.0) + amount
            self.joint = 2 * sum(map(_are_shares, sums.values())) < len(sums)

    def total(self, group: int) -> float:
        return math.fsum(self._amounts[row] for row in self.rows(group))

    def share(self, group: int) -> float:
        if not (own := self.total(group)) > 0:
            raise InputError(f"The totals of {self.name!r} give this group no share. Correct them.")
        return own / math.fsum(self._amounts)

    def margin(self, group: int, unit: float) -> Margin:
        found = {self._levels[row]: self._amounts[row] / unit for row in self.rows(group)}
        return (
            found[()] if () in found else {k[0] if len(k) == 1 else k: v for k, v in found.items()}
        )


def _are_shares(total: float) -> bool:
    return abs(total / share_unit(total) - 1) <= TOLERATED


class SplitTotals:
    """Totals whose margins are crossed with the keys, or whose long frame has their columns."""

    def __init__(
        self, totals: Totals, parts: Sequence[Any], keys: Keys, names: Sequence[str]
    ) -> None:
        """`parts` are those of `totals`, collected, and `names` what they call the keys."""
        self._totals = totals
        self._frames, plain = list[_LongFrame](), []
        for part in parts:
            if isinstance(part, Long) and set(part.further) & set(names):
                self._frames.append(_LongFrame(keys, part, names))
            else:
                plain.append(part)
        self._shared, crossed = dict[str, Margin](), []
        _require_amounts(margins := forms.read(plain), names)
        for name, margin in margins.items():
            if set(forms.names_in(name)) & set(names):
                crossed.append(_Crossed(keys, name, margin, names))
            else:
                self._shared[name] = margin
        self._crossed = [found for found in crossed if found.rest]
        self._wholes: dict[_Crossed, _Crossed] = {}
        self._sizes = [found for found in crossed if not found.rest]
        if not (self._frames or self._crossed):
            raise OptionError(
                f"The totals have a margin of {listing(names)}, but no other margin by it, so they "
                "describe the whole population and not each group. Cross the margins with it, or "
                "give a dict of Totals by group. To share the rest, leave that margin out."
            )
        listed = {found.by for found in [*self._frames, *crossed]}
        if totals._kind == "totals" and (self._shared or len(listed) > 1):
            raise OptionError(
                f"Only some of the totals are listed by {listing(names)}, so their counts are of "
                "different populations. List all by the same columns, or give shares to "
                "pn.Totals.from_shares()."
            )
        if totals._kind != "totals":
            self._review_shares(crossed, names)

    def _review_shares(self, crossed: Sequence[_Crossed], names: Sequence[str]) -> None:
        """Shares are either of the whole population or within each group."""
        joint = [found for found in crossed if found.joint]
        if joint and self._shared:
            raise OptionError(
                f"The shares of {joint[0].name!r} are of the whole population, so those of "
                f"{listing(self._shared)} are too, and not each group's. Cross them with "
                f"{listing(names)}, or give a dict of Totals by group."
            )
        for number in (found for found in crossed if found.parts):
            alike = [f for f in crossed if f.by == number.by and (f.joint or f.levelled)]
            if len({found.joint for found in alike}) != 1:
                raise OptionError(
                    f"It is unclear whether {number.name!r} has each group's own mean, or its part "
                    "of the whole mean, as it would without over=. Give reference= a dict of "
                    "Totals by group, each with its own mean."
                )
            if alike[0].joint:
                self._wholes[number] = alike[0]

    def _unit(self, found: _Crossed, group: int) -> float:
        """What turns shares and parts of the whole population into the group's own."""
        if found in self._wholes:
            return self._wholes[found].share(group)
        joint = found.joint and self._totals._kind != "totals"
        return (found.total(group) or 1.0) if joint else 1.0

    def of_group(self, group: int) -> Totals:
        """The totals of one group."""
        parts = [self._shared, *(frame.margins(group) for frame in self._frames)]
        parts += [{Cross.of(c.rest): c.margin(group, self._unit(c, group))} for c in self._crossed]
        sized = self._sizes and self._totals._kind == "totals"
        return made_like(self._totals, parts, self._sizes[0].total(group) if sized else None)
