"""What the questions, banners and base of a table turn out to be once their rows are read."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, cast

import numpy as np
import polars as pl

from polars_nonprob.data import labels
from polars_nonprob.data.covariates import Covariate, Factor, Seen, require_number
from polars_nonprob.data.dataset import Dataset, View
from polars_nonprob.data.doubts import review_columns
from polars_nonprob.data.table import Chunk
from polars_nonprob.data.variables import Side, Variable
from polars_nonprob.errors import InputError, counted, listing, suggestion, warn
from polars_nonprob.inference.tables.sheet import Base, Item, given
from polars_nonprob.kernels.jit import Codes, Floats
from polars_nonprob.results.tables.asked import Asked

MOST_ANSWERS, MOST_COLUMNS = 200, 100
MEAN, NO_ANSWERS = "mean", "(no answers)"
# With more distinct values than this, and none of them twice, a column is an id.
_FEWEST_IDS = 30


def column_of(data: Dataset, view: View, variable: Variable) -> Covariate | None:
    """A column of the sample, or None if it is null in every row."""
    seen = view.readings["sample"].seen(variable)
    if not (set(seen.levels or ()) - {None} or (seen.moments and seen.moments.weight)):
        return None
    return data.target(variable, view)


def require_answers(found: Covariate, view: View, what: str = "a question") -> None:
    """Refuse an id, or whatever else has too many values for a table."""
    if isinstance(found, Factor):
        _require_few(found, MOST_ANSWERS, what)
        return
    seen, dtype = found.moments["sample"], view.readings["sample"].seen(found.variable).dtype
    counting = seen.high - seen.low + 1 == seen.weight > _FEWEST_IDS and seen.low == int(seen.low)
    even = abs(12 * seen.sd**2 / (seen.weight**2 - 1) - 1) < 1e-9 if counting else False
    if even and found.variable.role == "auto" and dtype is not None and dtype.is_numeric():
        raise InputError(
            f"{found.name!r} numbers the rows from {seen.low:,.0f} to {seen.high:,.0f}, as an id "
            f"does, and is given as {what}. Leave it out, or for its mean write "
            f"pn.number({found.name!r})."
        )


def _require_few(factor: Factor, most: int, what: str) -> None:
    count, rows = len(factor.labels), factor.weights.get("sample")
    if count > most or (count > _FEWEST_IDS and rows is not None and (rows == 1).all()):
        values = [value for own in factor.values.values() for value in own.values()]
        labels.refuse_numbers_as_text(factor.name, values, "sample", " If it is an id, drop it.")
        limit = f"may have {most}" if count > most else "needs some that rows share"
        raise InputError(
            f"{factor.name!r} has {count:,} different values, such as "
            f"{listing(factor.labels[:3])}, and {what} {limit}. If it is an id or free text, "
            "leave it out. Otherwise group its values, as "
            "pl.col(...).bin_intervals([30, 60], labels=False) does for numbers."
        )


def items_of(data: Dataset, view: View, questions: Sequence[Asked]) -> list[list[Item]]:
    """The items of each question."""
    found, several = [], []
    for asked in questions:
        columns = [column_of(data, view, variable) for variable in asked.variables]
        seen = [view.readings["sample"].seen(variable) for variable in asked.variables]
        if asked.selected:
            found.append(_multiple(asked, cast("list[Factor | None]", columns), seen))
            several.append(found[-1])
        elif asked.nets:
            found.append(_nets(asked, cast("Factor | None", columns[0]), seen[0]))
        else:
            found.append([_single(asked, columns[0], seen[0], view)])
    numbers = [own[0].column for own in found if own[0].column is not None]
    review_columns([y for y in numbers if y.variable not in data.inputs.targets], view.readings)
    _review_skips(several, view)
    return _told_apart(questions, found)


def _listed(seen: Seen) -> list[str] | None:
    """The answers that a column's type allows, given or not."""
    if isinstance(seen.dtype, pl.Enum):
        return seen.dtype.categories.to_list()
    return ["false", "true"] if seen.dtype == pl.Boolean else None


def _single(asked: Asked, column: Covariate | None, seen: Seen, view: View) -> Item:
    if asked.variables[0].role != "factor":
        if column is not None:
            require_answers(require_number(column, "a mean"), view)
        return Item(asked.name, (MEAN,), column)
    if column is not None:
        require_answers(column, view)
    listed = _listed(seen)
    if listed is not None and len(listed) > MOST_ANSWERS:
        raise InputError(
            f"{asked.name!r} is an Enum of {len(listed):,} values, and a question may have "
            f"{MOST_ANSWERS}. Cast it to pl.String to show only those that were given."
        )
    if not isinstance(column, Factor):
        return Item(asked.name, tuple(listed or [NO_ANSWERS]), None)
    answers = tuple(listed or column.labels)
    lookup = np.array([*map(answers.index, column.labels), len(answers) + 1], np.uint32)
    return Item(asked.name, answers, column, lookup)


def _marking(factor: Factor | None, values: Sequence[Any], null: int) -> Codes | None:
    """The lookup of an item with one answer, which any of `values` gives."""
    if factor is None:
        return None
    lookup = np.ones(len(factor.labels) + 1, np.uint32)
    lookup[[factor.code(value) for value in values]] = 0
    lookup[-1] = null
    return lookup


def _is_possible(value: Any, factor: Factor | None, seen: Seen) -> bool:
    """Whether a value is given in a column, or is one that its type or its coding allows."""
    listed = _listed(seen)
    if factor is not None and factor.code(value) < len(factor.labels):
        return True
    known = listed if listed is not None else () if factor is None else factor.labels
    return (listed is not None and labels.label(value) in listed) or (
        bool(known) and labels.are_binary(known) and labels.are_binary([value])
    )


def _nets(asked: Asked, factor: Factor | None, seen: Seen) -> list[Item]:
    known = _listed(seen) or (() if factor is None else factor.labels)
    for label, values in asked.nets.items():
        if known and (absent := [v for v in values if not _is_possible(v, factor, seen)]):
            words = [labels.label(value) for value in absent]
            hint = labels.near_misses(words, known) or suggestion(words[0], known)
            raise InputError(
                f"The net {label!r} names {listing(absent)}, which {asked.variables[0].name!r} "
                f"does not have. Its answers are {listing(known, 10)}.{hint} Correct the net, or "
                "if nobody gave that answer, make the column a pl.Enum that lists it."
            )
    return [
        Item(asked.name, (label,), factor, _marking(factor, values, 2), marks=True)
        for label, values in asked.nets.items()
    ]


def _multiple(asked: Asked, factors: Sequence[Factor | None], seen: Sequence[Seen]) -> list[Item]:
    among = tuple(factor for factor in factors if factor is not None)
    for value in asked.selected if among else ():
        if not any(map(partial(_is_possible, value), factors, seen)):
            known = list(dict.fromkeys(label for factor in among for label in factor.labels))
            raise InputError(
                f"selected={value!r} is in no column of {asked.name!r}, whose values are "
                f"{listing(known, 10)}. Give the value that marks an answer as chosen."
            )
    items = []
    for variable, factor, own in zip(asked.variables, factors, seen, strict=True):
        lookup = _marking(factor, asked.selected, 1)
        if factor is not None:
            _require_few(factor, MOST_ANSWERS, "a column of pn.multiple()")
            _review_coding(asked, factor, own, among)
        items.append(Item(asked.name, (variable.name,), factor, lookup, among, marks=True))
    return items


def _review_coding(asked: Asked, factor: Factor, seen: Seen, among: Sequence[Factor]) -> None:
    """A column that nobody chose has the others' mark for "no", unless it is coded otherwise."""
    if any(_is_possible(value, factor, seen) for value in asked.selected):
        return
    chosen = [f for f in among if any(f.code(v) < len(f.labels) for v in asked.selected)]
    if chosen and set(factor.labels) - {label for f in chosen for label in f.labels}:
        warn(
            "unmatched_answers",
            f"In {asked.name!r}, the column {factor.name!r} has {listing(factor.labels)}, and the "
            f"other columns have other values. It never has selected={listing(asked.selected)}, "
            "so its share is 0. If it marks a choice in its own way, add that value to selected=.",
        )


def _review_skips(questions: Sequence[Sequence[Item]], view: View) -> None:
    """Where columns say "no" outright, a null in only some of them is no plain "no"."""
    doubtful = [
        own[0]
        for own in questions
        if any(item.lookup is not None and item.lookup[:-1].any() for item in own)
        and any(factor.answers is not None for factor in own[0].among)
    ]
    if not doubtful:
        return
    counts = view.tables.sample.sum(partial(_partly, [item.among for item in doubtful]))
    for item, count in zip(doubtful, counts, strict=True):
        if count:
            warn(
                "partial_skips",
                f"In {counted(count, 'row')}, only some columns of {item.question!r} are null. "
                "Those count as not selected. If these answers were not offered, give each column "
                "as a question of its own, whose base is then those who saw it.",
            )


def _partly(questions: Sequence[Sequence[Factor]], chunk: Chunk) -> Floats:
    counts = [(given(factors, chunk), len(factors)) for factors in questions]
    return np.array([chunk.count[0] @ ((k > 0) & (k < most)) for k, most in counts])


def _told_apart(questions: Sequence[Asked], found: list[list[Item]]) -> list[list[Item]]:
    """Rename nets and means whose label is also an answer of a question of the same name."""
    plain = [not q.nets and q.variables[0].role == "factor" for q in questions]
    taken: set[tuple[str, str]] = set()
    for k in sorted(range(len(found)), key=lambda k: not plain[k]):
        if any((item.question, a) in taken for item in found[k] for a in item.answers):
            name = f"{questions[k].name} ({'nets' if questions[k].nets else MEAN})"
            found[k] = [replace(item, question=name) for item in found[k]]
        taken |= {(item.question, answer) for item in found[k] for answer in item.answers}
    return found


def banner_of(view: View, variable: Variable, sides: Sequence[Side]) -> Factor:
    """A banner, whose last column is for nulls if there are any."""
    factor = Factor(variable, {side: view.readings[side].seen(variable) for side in sides})
    _require_few(factor, MOST_COLUMNS, "a banner")
    return factor


def base_from(view: View, variable: Variable, sides: Sequence[Side]) -> Base:
    """The rows in which a condition is true."""
    factor = Factor(variable, {side: view.readings[side].seen(variable) for side in sides})
    values = {code: value for own in factor.values.values() for code, value in own.items()}
    if not labels.are_binary(values.values()):
        raise InputError(
            f"base must be true or false in each row, but it has {listing(factor.labels)}. Give a "
            "condition, such as pl.col(...) == value."
        )
    kept = [labels.meaning(values[code]) == 1 for code in range(len(factor.labels))]
    return Base(factor, np.array([*kept, False]))
