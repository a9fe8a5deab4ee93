"""The questions of a table that are more than one column as it stands."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

import polars as pl

from polars_nonprob.data.terms import Term
from polars_nonprob.data.variables import Column, ColumnList
from polars_nonprob.errors import OptionError
from polars_nonprob.options import checks

Adjust: TypeAlias = Literal["holm", "bonferroni", "fdr"]
Family: TypeAlias = Literal["gaussian", "binomial", "poisson"]


@dataclass(frozen=True, eq=False)
class Multiple:
    """A question made by `multiple`. Without `selected` values, its columns hold mentions."""

    columns: ColumnList
    selected: Sequence[Any]
    name: str | None


@dataclass(frozen=True, eq=False)
class Net:
    """A question made by `net`."""

    column: Column
    nets: Mapping[str, Sequence[Any]]
    name: str | None


Question: TypeAlias = str | pl.Expr | Term | Multiple | Net
Questions: TypeAlias = Question | Sequence[Question]


def multiple(
    columns: ColumnList, *, selected: Any = True, name: str | None = None, mentions: bool = False
) -> Multiple:
    """A multiple-choice question for `Fit.table`, with a column for each answer or each mention.

    Its base is the rows with a value in any of the columns. In those, null is not selected.

    Parameters
    ----------
    columns
        Names, expressions or a selector. Their names label the answers.
    selected
        The value that marks an answer as chosen, or a list of such values. True suits columns
        of Booleans, of 0 and 1, or of "Yes" and "No".
    name
        The question's label. By default, what the columns' names start with.
    mentions
        Whether the columns hold the answers themselves, as a first and a second choice do. Each
        value is then an answer, with the share of rows that have it in any column.
    """
    checks.flag("mentions", mentions)
    if mentions:
        checks.unused("with mentions=True", selected=None if selected is True else repr(selected))
        return Multiple(columns, (), _label(name, "name"))
    return Multiple(columns, _values(selected, "selected"), _label(name, "name"))


def net(column: Column, nets: Mapping[str, Any], *, name: str | None = None) -> Net:
    """The shares of groups of a column's answers, for `Fit.table`.

    The base is all who answered. Nets may overlap, and need not cover all answers.

    Parameters
    ----------
    column
        A name or an expression.
    nets
        The answers of each net by its label, such as ``{"Agree": [4, 5]}``. Each must occur,
        unless an Enum lists it or it is part of a ``range``.
    name
        The question's label. By default, the column's name.
    """
    if not isinstance(nets, Mapping) or not nets:
        raise OptionError(
            f"nets={nets!r} must be a dict of each net's answers, such as {{'Agree': [4, 5]}}."
        )
    for label in nets:
        if not isinstance(label, str):
            raise OptionError(f"The label of a net must be text, not {label!r}.")
    found = {label: _values(values, f"The net {label!r}") for label, values in nets.items()}
    return Net(column, found, _label(name, "name"))


def _label(name: object, argument: str) -> str | None:
    if name is not None and not isinstance(name, str):
        raise OptionError(f"{argument}={name!r} must be text.")
    return name


def _values(given: Any, what: str) -> Sequence[Any]:
    if isinstance(given, range) and given:
        return given
    several = isinstance(given, Iterable) and not isinstance(given, str | bytes | Mapping)
    # NumPy's scalars become Python's, as the values of a column do.
    found = tuple(v.item() if hasattr(v, "item") else v for v in (given if several else [given]))
    if not found:
        raise OptionError(f"{what} has no value. Give at least one.")
    for value in found:
        if value is None or (isinstance(value, float) and value != value):
            raise OptionError(
                f"{what} has a null, which is a skip and no answer. To count it, fill the "
                "column's nulls with .fill_null(...), and give that value."
            )
        if isinstance(value, pl.Expr | Iterable) and not isinstance(value, str):
            raise OptionError(f"{what} takes values of the column, not {type(value).__name__}.")
    return found
