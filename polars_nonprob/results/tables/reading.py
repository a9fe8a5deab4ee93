"""What the questions, banners and base of a table turn out to be once their rows are read."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import cast

import numpy as np

from polars_nonprob.data import labels
from polars_nonprob.data.covariates import Covariate, Factor, Seen, require_number
from polars_nonprob.data.dataset import Dataset, View
from polars_nonprob.data.doubts import review_columns
from polars_nonprob.data.variables import Side, Variable
from polars_nonprob.errors import InputError, listing
from polars_nonprob.inference.tables.sheet import Base, Item
from polars_nonprob.results.tables.asked import Asked
from polars_nonprob.results.tables.choices import (
    FEWEST_IDS,
    MOST_ANSWERS,
    NO_ANSWERS,
    listed_by,
    of_columns,
    of_mentions,
    of_nets,
    require_few,
    review_skips,
)

MOST_COLUMNS, MEAN = 100, "mean"


def column_of(data: Dataset, view: View, variable: Variable) -> Covariate | None:
    """A column of the sample, or None if it is null in every row."""
    seen = view.readings["sample"].seen(variable)
    if not (set(seen.levels or ()) - {None} or (seen.moments and seen.moments.weight)):
        return None
    return data.target(variable, view)


def require_answers(found: Covariate, view: View, what: str = "a question") -> None:
    """Refuse an id, or whatever else has too many values for a table."""
    if isinstance(found, Factor):
        require_few(found, MOST_ANSWERS, what)
        return
    seen, dtype = found.moments["sample"], view.readings["sample"].seen(found.variable).dtype
    counting = seen.high - seen.low + 1 == seen.weight > FEWEST_IDS and seen.low == int(seen.low)
    even = abs(12 * seen.sd**2 / (seen.weight**2 - 1) - 1) < 1e-9 if counting else False
    if even and found.variable.role == "auto" and dtype is not None and dtype.is_numeric():
        raise InputError(
            f"{found.name!r} numbers the rows from {seen.low:,.0f} to {seen.high:,.0f}, as an id "
            f"does, and is given as {what}. Leave it out, or for its mean write "
            f"pn.number({found.name!r})."
        )


def items_of(data: Dataset, view: View, questions: Sequence[Asked]) -> list[list[Item]]:
    """The items of each question."""
    found, several = [], []
    for asked in questions:
        columns = [column_of(data, view, variable) for variable in asked.variables]
        seen = [view.readings["sample"].seen(variable) for variable in asked.variables]
        if asked.selected:
            found.append(of_columns(asked, cast("list[Factor | None]", columns), seen))
            several.append(found[-1])
        elif asked.mentions is not None:
            found.append(of_mentions(asked, cast("Factor | None", columns[0])))
        elif asked.nets:
            found.append(of_nets(asked, cast("Factor | None", columns[0]), seen[0]))
        else:
            found.append([_single(asked, columns[0], seen[0], view)])
    numbers = [own[0].column for own in found if own[0].column is not None]
    review_columns([y for y in numbers if y.variable not in data.inputs.targets], view.readings)
    review_skips(several, view)
    return _told_apart(questions, found)


def _single(asked: Asked, column: Covariate | None, seen: Seen, view: View) -> Item:
    if asked.variables[0].role != "factor":
        if column is not None:
            require_answers(require_number(column, "a mean"), view)
        return Item(asked.name, (MEAN,), column)
    if column is not None:
        require_answers(column, view)
    listed = listed_by(seen.dtype)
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
    require_few(factor, MOST_COLUMNS, "a banner")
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
