"""Known totals as a table of one row, the population's mean of each model column."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from polars_nonprob.data import forms, labels
from polars_nonprob.data.changes import changed
from polars_nonprob.data.conversion import to_user
from polars_nonprob.data.covariates import Factor, Seen
from polars_nonprob.data.forms import Margin
from polars_nonprob.data.layout import Layout, Slot
from polars_nonprob.data.origin import Watch
from polars_nonprob.data.reconciling import Cell, Counts, Reconciler, average
from polars_nonprob.data.references import NOTICED, TOLERATED, Totals, share_unit
from polars_nonprob.data.store import Store
from polars_nonprob.data.table import Segment, Table
from polars_nonprob.data.threads import on_callers_thread
from polars_nonprob.data.variables import Variable
from polars_nonprob.errors import InputError, listing
from polars_nonprob.kernels.matrix import Matrix


class KnownTotals:
    """The totals of a fit. Only sums that are linear in the model columns are right on `table`."""

    def __init__(self, totals: Totals) -> None:
        self._given, self._watch = totals, None if totals.query is None else Watch(totals.query)
        self._read = on_callers_thread(totals.margins)
        stated, self._kind = totals.scale_of(self._read)
        #: The population's size, or None if the totals do not give it.
        self.stated_size: float | None = stated
        self.size = self._given_size = stated or 1.0
        self._reconciler = Reconciler(totals.rescale)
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

    def seen(self, variable: Variable) -> Seen | None:
        """The levels that the totals give for a variable, alone or else in crosses."""
        own = self.margins.get(variable.name)
        levels = dict(own) if isinstance(own, dict) else {}
        for name in () if levels else forms.wider_margins(self.margins, [variable.name]):
            # One cross may write as text what another has as a number.
            known = {meant: k for k in levels if (meant := labels.meaning(k)) is not None}
            for (level,), total in self._summed(name, [variable.name]).items():
                key = level if level in levels else known.get(labels.meaning(level), level)
                levels[key] = levels.get(key) or total
        if not levels or (isinstance(own, float) and not labels.are_binary(levels)):
            return None
        return Seen(None, levels={level: total for level, total in levels.items() if total})

    def as_binary(self, variable: Variable) -> Seen:
        """The totals of a variable's zeros and ones. Infinity stands for one that is not known."""
        listed, own = self.seen(variable), self.margins.get(variable.name)
        if listed is not None and labels.are_binary(listed.levels or ()):
            return listed
        if isinstance(own, float) and 0 <= own <= self.size:
            return Seen(None, {0: self.size - own, 1: own})
        return Seen(None, {0: math.inf, 1: math.inf})

    def cells(self, factors: Sequence[Factor], names: Sequence[str]) -> set[Cell]:
        """The combinations of levels that have a total in the term of the variables `names`."""
        return {cell for cell, total in self.listed(factors, names).items() if total}

    def listed(self, factors: Sequence[Factor], names: Sequence[str]) -> dict[Cell, float]:
        """All that the totals say of these combinations, even that they are empty."""
        if forms.own_margin(self.margins, names) or forms.wider_margins(self.margins, names):
            numbers = [name for name in names if name not in [f.name for f in factors]]
            return self._table(factors, numbers).cells
        return {}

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
        counts = self.counts(slot.counted for slot in layout.slots)
        totals = np.concatenate([self._slot(slot, counts) for slot in layout.slots])
        means = (totals / self.size) @ to_user(layout)
        self._store.put(((0, 0), layout.token), Matrix.from_columns(means[:, None]))

    def counts(self, crosses: Iterable[Sequence[Factor]]) -> dict[frozenset[Factor], Counts]:
        """The terms of factors alone, which agree. A cross overrules its own margins."""
        terms = {frozenset(factors): factors for factors in crosses if factors}
        tables = {key: self._table(factors, []) for key, factors in terms.items()}
        widest = [tables[key] for key in terms if not any(key < other for other in terms)]
        agreed = self._reconciler.agreed(widest, self.size)
        for key, table in tables.items():
            for cross in [t.over(table.factors) for t in widest if key < set(t.factors)]:
                self._reconciler.compare([table, cross], self.size)
            tables[key] = next(t for t in agreed if key <= set(t.factors)).over(table.factors)
        return tables

    def _slot(self, slot: Slot, counts: Mapping[frozenset[Factor], Counts]) -> list[float]:
        if not slot.parts:
            return [self.size]
        if any(feature.flag for feature in slot.features):
            raise InputError(
                f"{slot.term!r} has nulls in the sample, and Totals cannot say how many the "
                "population has. Fill them, or pass nulls='drop'."
            )
        self._review_parts(slot)
        factors = slot.factors + slot.binary
        numbers = [feature.name for feature in slot.features if not feature.binary]
        if not factors:
            return [self._of_number(numbers)]
        ones = tuple(factor.code(1) for factor in factors[len(slot.factors) :])
        wanted = [levels + ones for levels in slot.levels()]
        if not numbers:
            given = counts[frozenset(factors)].over(factors)
        else:
            given = self._table(factors, numbers, only_ones=len(ones) > 0)
            if lacking := [given.label(cell) for cell in wanted if cell not in given.cells]:
                raise InputError(
                    f"The totals of {given.name!r} lack the levels {listing(lacking)}. Add them."
                )
        for cell, total in given.cells.items():
            if total and slot.cells is not None and cell[: len(slot.factors)] not in slot.cells:
                raise InputError(
                    f"The totals of {given.name!r} have the cell {given.label(cell)!r}, which no "
                    "row has. Merge levels."
                )
        return [given.cells.get(cell, 0.0) for cell in wanted]

    def _review_parts(self, slot: Slot) -> None:
        """Among means, a number's values by level are the levels' parts of its overall mean."""
        order = forms.own_margin(self.margins, [part.name for part in slot.parts])
        if self._kind == "totals" or order is None:
            return
        margin, ones = self.margins[name := ":".join(order)], [f for f in slot.factors if f.binary]
        if not isinstance(margin, dict) or forms.holds_counts(name, margin):
            return
        if len(slot.features) + len(ones) != 1:
            return
        if ones:
            weights = ones[0].weights["sample"]
            seen = weights[ones[0].code(1)] / weights.sum()
        else:
            seen = slot.features[0].number.moments["sample"].mean
        whole = math.fsum(margin.values()) / self.size
        problem = (
            f"The values of {name!r} by level count as parts of the overall mean, which is then "
            f"{whole:.4g}, where the sample's is {seen:.4g}. If they are means within levels, "
            "multiply each by its level's share."
        )
        if (ones or slot.binary) and whole > 1:
            raise InputError(f"{problem} Give fractions here, not percentages.")
        if abs(whole / len(margin) - seen) < abs(whole - seen) or ones or slot.binary:
            if ones or slot.binary:
                problem += " Or give a share for every cell, of the zeros too."
            self._reconciler.warn(("parts", name), problem)

    def _of_number(self, names: list[str]) -> float:
        if order := forms.own_margin(self.margins, names):
            margin = self.margins[name := ":".join(order)]
        elif len(names) == 1 and (wider := forms.wider_margins(self.margins, names)):
            name = names[0]
            margin = {cell[0]: total for cell, total in self._summed(wider[0], names).items()}
        else:
            raise forms.missing_term(self.margins, names)
        if not isinstance(margin, dict):
            return margin
        if not labels.are_binary(margin) or None in margin:
            written = ":".join(f"C({part})" for part in order or names)
            raise InputError(
                f"The totals give levels for {name!r}, but the model uses it as a number. Write "
                f"{written} in the terms, or give one total."
            )
        margin = self._rescaled(name, margin)
        return sum(total * labels.meaning(level) for level, total in margin.items())

    def _table(
        self, factors: Sequence[Factor], numbers: Sequence[str], only_ones: bool = False
    ) -> Counts:
        """The count, or the total of a product of numbers, in each cell of some factors."""
        names = [*(factor.name for factor in factors), *numbers]
        if not factors:
            return Counts("", (), {(): self._of_number(names) if names else self.size})
        if (order := forms.own_margin(self.margins, names)) is None:
            wider = forms.wider_margins(self.margins, names)
            if not wider:
                raise forms.missing_term(self.margins, names)
            if numbers:
                raise _used_as_numbers(wider[0], numbers)
            found = [self._coded(w, self._summed(w, names, rescaled=True), factors) for w in wider]
            self._reconciler.compare(found, self.size)
            return average(found)
        margin = self.margins[name := ":".join(order)]
        listed = sorted(factors, key=lambda factor: order.index(factor.name))
        width = 0
        if isinstance(margin, dict):
            width = min(len(forms.pieces(level, len(order))) for level in margin)
            if numbers and any(isinstance(k, tuple) and len(k) == len(order) for k in margin):
                raise _used_as_numbers(name, numbers)
            if width >= len(factors) or not any(map(_is_binary, factors)):
                margin = margin if numbers else self._rescaled(name, margin)
                return self._coded(name, margin, listed).over(factors)
        return self._of_ones(name, margin, listed, numbers, only_ones).over(factors)

    def _of_ones(
        self,
        name: str,
        margin: Margin,
        factors: Sequence[Factor],
        numbers: Sequence[str],
        only_ones: bool,
    ) -> Counts:
        """The cells of a margin that sums binary columns as numbers. Zeros are what is left."""
        binary = [factor for factor in factors if _is_binary(factor)]
        if isinstance(margin, dict):
            binary = [factor for factor in binary if factor.binary] or binary
        others = [factor for factor in factors if factor not in binary]
        if not isinstance(margin, dict):
            if others:
                raise InputError(
                    f"{name!r} has a factor in the model, but the totals give one number for it. "
                    "Give a total for each level."
                )
            margin = {(): margin if numbers else self._share(name, margin)}
        cells = {
            cell + (1,) * len(binary): total
            for cell, total in self._coded(name, margin, others).cells.items()
        }
        order = [*others, *binary]
        for k in range(len(others), len(others) if only_ones else len(order)):
            rest = order[:k] + order[k + 1 :]
            try:
                whole = self._table(rest, numbers).cells
            except InputError as error:
                raise InputError(
                    f"The totals of {name!r} cover only the ones of {order[k].name!r}. Give a "
                    f"total for each cell, or write I({order[k].name}) to meet the ones alone."
                ) from error
            for cell, total in whole.items():
                pairs = zip(binary[k + 1 - len(others) :], cell[k:], strict=True)
                if all(code == factor.code(1) for factor, code in pairs):
                    meant = tuple(
                        code if factor in others else int(code == factor.code(1))
                        for factor, code in zip(rest, cell, strict=True)
                    )
                    ones = cells.get((*meant[:k], 1, *meant[k:]), 0.0)
                    left = 0.0 if math.isclose(total, ones, rel_tol=1e-12) else total - ones
                    cells[(*meant[:k], 0, *meant[k:])] = left
        coded = {}
        for cell, total in cells.items():
            codes = [f.code(x) if f in binary else x for f, x in zip(order, cell, strict=True)]
            if all(code < len(f.labels) for f, code in zip(order, codes, strict=True)):
                coded[tuple(codes)] = total
            elif total:
                raise _not_in_sample(name, cell[-1])
        return Counts(name, tuple(order), coded)

    def _share(self, name: str, total: float) -> float:
        """The count of a binary column's ones, which among shares may be a percentage."""
        if self._kind != "shares":
            return total
        if not 0 <= total <= 100 * self.size:
            raise InputError(
                f"The share of {name!r} is {total / self.size:g}. Give a fraction or a percentage."
            )
        return total / 100 if total > self.size else total

    def _summed(
        self, name: str, names: Sequence[str], rescaled: bool = False
    ) -> dict[tuple[Any, ...], float]:
        """A cross, summed over all its variables but `names`."""
        own, margin = forms.names_in(name), self.margins[name]
        assert isinstance(margin, dict)
        places, sums = [own.index(part) for part in names], dict[tuple[Any, ...], float]()
        for level, total in (self._rescaled(name, margin) if rescaled else margin).items():
            cell = forms.pieces(level, len(own))
            key = tuple(cell[k] for k in places)
            sums[key] = sums.get(key, 0.0) + total
        return sums

    def _coded(self, name: str, margin: Mapping[Any, float], factors: Sequence[Factor]) -> Counts:
        given: dict[Cell, float] = {}
        for level, total in margin.items():
            parts = level if isinstance(level, tuple) else [level]
            if len(factors) > 1 and isinstance(level, str):
                parts = _split(name, level, factors)
            codes = tuple(factor.code(part) for factor, part in zip(factors, parts, strict=False))
            known = all(code < len(f.labels) for f, code in zip(factors, codes, strict=False))
            if len(parts) == len(factors) and known:
                given[codes] = given.get(codes, 0.0) + total
            elif len(parts) != len(factors) and total:
                raise InputError(
                    f"The totals of {name!r} have the level {level!r}, but a cell needs a level "
                    f"of each of {listing(f.name for f in factors)}. Give them as a tuple."
                )
            elif total:
                raise _not_in_sample(name, level)
        return Counts(name, tuple(factors), given)

    def _rescaled(self, name: str, margin: Mapping[Any, float]) -> dict[Any, float]:
        """Counts that sum to the size."""
        if negative := [level for level, total in margin.items() if total < 0]:
            raise InputError(
                f"The totals of {name!r} are negative for {listing(negative)}. Correct them."
            )
        if not (total := math.fsum(margin.values())):
            raise InputError(f"The totals of {name!r} are all 0. Correct them, or drop the term.")
        part, given = total / self.size, total / self.size * self._given_size
        part /= share_unit(part) if self._kind == "shares" else 1
        if abs(part - 1) > TOLERATED:
            _require_whole(name, margin, self.size if self._kind != "totals" else None)
        if abs(part - 1) > NOTICED and not self._reconciler.rescale:
            problem = f"The shares of {name!r} sum to {100 * part:.6g}%."
            if self._kind == "totals":
                problem = (
                    f"The totals of {name!r} sum to {given:,.10g}, but size is "
                    f"{self._given_size:,.10g}."
                )
            if abs(part - 1) > TOLERATED:
                own = given if self._kind == "totals" else part
                shares = self._kind != "shares" and abs(own / share_unit(own) - 1) <= TOLERATED
                raise InputError(
                    f"{problem} They look like shares: use pn.Totals.from_shares()."
                    if shares
                    else f"{problem} Their levels are {listing(margin, 10)}. Give every level "
                    "once, or pass rescale=True to keep only their proportions."
                )
            self._reconciler.warn(
                name,
                f"{problem} They were rescaled. Check that no level is missing, or pass "
                "rescale=True if this is rounding.",
            )
        return {level: amount * (self.size / total) for level, amount in margin.items()}


def _require_whole(name: str, margin: Mapping[Any, float], unit: float | None) -> None:
    """Fail for margins that no rescaling mends. `unit` stands for a share of 1, among shares."""
    names = forms.names_in(name)
    if len(margin) == 1 and len(names) == 1:
        ones = labels.meaning(next(iter(margin))) == 1
        raise InputError(
            f"The totals of {name!r} have only the level {listing(margin)}. Give every level"
            f"{', or one number for a binary column, without a level' * ones}."
        )
    cells = {forms.pieces(level, len(names)): total for level, total in margin.items()}
    if unit is None or len(names) == 1 or any(len(cell) != len(names) for cell in cells):
        return
    for k, within in enumerate(names):
        sums = [
            math.fsum(total for cell, total in cells.items() if cell[k] == level) / unit
            for level in {cell[k] for cell in cells}
        ]
        if len(sums) > 1 and all(abs(x / share_unit(x) - 1) <= TOLERATED for x in sums):
            raise InputError(
                f"The shares of {name!r} sum to 100% within each level of {within!r}. Multiply "
                "each by its level's share, so that the cells are shares of the whole population."
            )


def _is_binary(factor: Factor) -> bool:
    return factor.binary or labels.are_binary(set(factor.labels) - {labels.MISSING})


def _not_in_sample(name: str, level: Any) -> InputError:
    return InputError(
        f"The totals of {name!r} have the level {level!r}, which the sample lacks. Merge it with "
        "another level, or check how it is written."
    )


def _used_as_numbers(name: str, numbers: Sequence[str]) -> InputError:
    return InputError(
        f"The totals of {name!r} give levels for {listing(numbers)}, but the model uses it as a "
        f"number. Write {' and '.join(f'C({number})' for number in numbers)} in the terms."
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
