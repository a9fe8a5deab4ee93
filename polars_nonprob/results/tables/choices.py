"""The items of questions whose answers may overlap: nets, multiple choice and mentions."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import polars as pl

from polars_nonprob.data import labels
from polars_nonprob.data.covariates import Factor, Seen
from polars_nonprob.data.dataset import View
from polars_nonprob.data.table import Chunk
from polars_nonprob.errors import InputError, counted, listing, suggestion, warn
from polars_nonprob.inference.tables.sheet import Item, given
from polars_nonprob.kernels.jit import Codes, Floats
from polars_nonprob.results.tables.asked import BETWEEN, Asked

MOST_ANSWERS, NO_ANSWERS = 200, "(no answers)"
#: With more distinct values than this, and none of them twice, a column is an id.
FEWEST_IDS = 30


def require_few(factor: Factor, most: int, what: str) -> None:
    """Refuse a factor with over `most` levels, or one that is an id."""
    count, rows = len(factor.labels), factor.weights.get("sample")
    if count > most or (count > FEWEST_IDS and rows is not None and (rows == 1).all()):
        values = [value for own in factor.values.values() for value in own.values()]
        labels.refuse_numbers_as_text(factor.name, values, "sample", " If it is an id, drop it.")
        limit = f"may have {most}" if count > most else "needs some that rows share"
        raise InputError(
            f"{factor.name!r} has {count:,} different values, such as "
            f"{listing(factor.labels[:3])}, and {what} {limit}. If it is an id or free text, "
            "leave it out. Otherwise group its values, as "
            "pl.col(...).bin_intervals([30, 60], labels=False) does for numbers."
        )


def listed_by(dtype: pl.DataType | None) -> list[str] | None:
    """The answers that a column's type allows, given or not."""
    if isinstance(dtype, pl.Enum):
        return dtype.categories.to_list()
    return ["false", "true"] if dtype == pl.Boolean else None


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
    listed = listed_by(seen.dtype)
    if factor is not None and factor.code(value) < len(factor.labels):
        return True
    known = listed if listed is not None else () if factor is None else factor.labels
    return (listed is not None and labels.label(value) in listed) or (
        bool(known) and labels.are_binary(known) and labels.are_binary([value])
    )


def of_nets(asked: Asked, factor: Factor | None, seen: Seen) -> list[Item]:
    """An item for each net."""
    known = listed_by(seen.dtype) or (() if factor is None else factor.labels)
    for label, values in asked.nets.items():
        absent = [value for value in values if not _is_possible(value, factor, seen)]
        if isinstance(values, range) and any(isinstance(labels.meaning(x), int) for x in known):
            continue
        if known and absent:
            words = [labels.label(value) for value in absent]
            hint = labels.near_misses(words, known) or suggestion(words[0], known)
            raise InputError(
                f"The net {label!r} names {listing(absent)}, which {asked.variables[0].name!r} "
                f"does not have. Its answers are {listing(known, 10)}.{hint} Correct the net, or "
                "if nobody gave that answer, list it with .cast(pl.String).cast(pl.Enum([...])) on "
                "the column. A range() of codes may have some that nobody gave."
            )
    return [
        Item(asked.name, (label,), factor, _marking(factor, values, 2), marks=True)
        for label, values in asked.nets.items()
    ]


def of_columns(asked: Asked, factors: Sequence[Factor | None], seen: Sequence[Seen]) -> list[Item]:
    """An item for each column of a multiple-choice question."""
    among = tuple(factor for factor in factors if factor is not None)
    for value in asked.selected if among else ():
        if not any(map(partial(_is_possible, value), factors, seen)):
            known = list(dict.fromkeys(label for factor in among for label in factor.labels))
            raise InputError(
                f"selected={value!r} is in no column of {asked.name!r}, whose values are "
                f"{listing(known, 10)}. Give the value that marks an answer as chosen, or "
                "mentions=True if these values are the answers."
            )
    values = list(dict.fromkeys(label for factor in among for label in factor.labels))
    numbers = [x for own in values if isinstance(x := labels.meaning(own), int | float)]
    if any(value is True for value in asked.selected) and not labels.are_binary(numbers):
        raise InputError(
            f"The columns of {asked.name!r} have {listing(values, 10)}, so True does not say which "
            "marks an answer as chosen. Give that value as selected=, and make any code for a "
            "missing answer null."
        )
    _review_values(asked, among, numbers)
    items = []
    for variable, factor, own in zip(asked.variables, factors, seen, strict=True):
        lookup = _marking(factor, asked.selected, 1)
        if factor is not None:
            require_few(factor, MOST_ANSWERS, "a column of pn.multiple()")
            _review_coding(asked, factor, own, among)
        items.append(Item(asked.name, (variable.name,), factor, lookup, among, marks=True))
    return items


def _review_values(asked: Asked, factors: Sequence[Factor], numbers: Sequence[float]) -> None:
    """Warn of codes for missing answers beside a yes and a no, and of mentions."""
    codes = [x for x in numbers if (x < 0 or x >= 7) and x not in asked.selected]
    if codes and len(numbers) - len(codes) <= 2:
        warn(
            "missing_codes",
            f"The columns of {asked.name!r} have {listing(codes)} beside their other values. Does "
            'that mean "don\'t know" or "refused"? It counts as not selected. If it is a code, '
            f"make it null with .replace({codes}, None) on the columns.",
        )
    marks = [np.array(_marking(factor, asked.selected, 1))[:-1] for factor in factors]
    if any(own.size > 1 for own in marks) and not any(own.any() for own in marks):
        warn(
            "unmatched_answers",
            f"Every value in the columns of {asked.name!r} is selected, so each column's share is "
            "that of the rows which filled it in. If the values are the answers, pass "
            "mentions=True instead of selected=.",
        )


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


def review_skips(questions: Sequence[Sequence[Item]], view: View) -> None:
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


def of_mentions(asked: Asked, factor: Factor | None) -> list[Item]:
    """An item for each value that some row mentions. `factor` has the rows' joined lists."""
    dtype = asked.mentions
    numeric = dtype is not None and dtype.is_numeric()
    rows = [
        {labels.label(labels.meaning(x)) if numeric else x for x in own.split(BETWEEN) if x}
        for own in (() if factor is None else factor.labels)
    ]
    listed = listed_by(dtype) or []
    answers = [*listed, *sorted(set().union(*rows) - set(listed), key=float if numeric else None)]
    if len(answers) > MOST_ANSWERS:
        raise InputError(
            f"{asked.name!r} has {len(answers):,} different answers, such as "
            f"{listing(answers[:3])}, and a question may have {MOST_ANSWERS}. Group them first."
        )
    if factor is None or not answers:
        return [Item(asked.name, tuple(answers or [NO_ANSWERS]), None)]
    lookups = (np.array([*(x not in own for own in rows), 2], np.uint32) for x in answers)
    return [
        Item(asked.name, (answer,), factor, lookup, marks=True)
        for answer, lookup in zip(answers, lookups, strict=True)
    ]
