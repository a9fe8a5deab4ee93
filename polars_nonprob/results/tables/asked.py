"""The questions, banners and base of a table, checked as far as schemas allow."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from itertools import takewhile
from typing import Any

import polars as pl

from polars_nonprob.data.terms import Term
from polars_nonprob.data.variables import Column, ColumnList, Role, Variable
from polars_nonprob.errors import OptionError, listing
from polars_nonprob.results.analysis import Analysis
from polars_nonprob.results.tables.questions import Multiple, Net, Questions

TOTAL = "Total"


@dataclass(frozen=True, eq=False)
class Asked:
    """One question: a factor or a number, or else one with `nets` or with `selected` values."""

    name: str
    variables: list[Variable]
    nets: Mapping[str, tuple[Any, ...]] = field(default_factory=dict)
    selected: tuple[Any, ...] = ()


def of_sample(analysis: Analysis, items: Any, argument: str, role: Role) -> list[Variable]:
    """Resolve columns of the sample. A name may also be that of a target's expression."""
    inputs, found = analysis.inputs, []
    for item in items if isinstance(items, list | tuple) else [items]:
        own = [y for y in inputs.targets if isinstance(item, str) and item == y.name]
        found += [replace(y, role=role) for y in own] or inputs.resolver.many(item, argument, role)
    return found


def columns_of(analysis: Analysis, item: Any, argument: str) -> list[Variable]:
    """Columns as factors, unless they have a numeric type or were declared numbers."""
    if isinstance(item, Term):
        if item.role is None or item.basis is not None:
            raise OptionError(
                f"{argument} takes pn.factor() and pn.number(), but no spline or interaction. "
                "For combinations of answers, use pl.concat_str(...)."
            )
        return of_sample(analysis, list(item.items), argument, item.role)
    found = []
    for variable in of_sample(analysis, item, argument, "auto"):
        dtype = variable.dtype(analysis.inputs.schemas["sample"], "sample")
        numeric = dtype.is_numeric() or isinstance(dtype, pl.Duration)
        found.append(variable if numeric else replace(variable, role="factor"))
    return found


def one_of(found: list[Variable], argument: str) -> Variable:
    """The only variable."""
    if len(found) != 1:
        names = listing(variable.name for variable in found)
        raise OptionError(f"{argument} must be one column, but it gives {names or 'none'}.")
    return found[0]


def questions_of(analysis: Analysis, questions: Questions) -> list[Asked]:
    """Resolve the argument ``questions``."""
    found: list[Asked] = []
    for item in questions if isinstance(questions, list | tuple) else [questions]:
        if isinstance(item, Multiple):
            found.append(_multiple(analysis, item))
        elif isinstance(item, Net):
            variable = one_of(of_sample(analysis, item.column, "net", "factor"), "A net's column")
            name = variable.name if item.name is None else item.name
            found.append(Asked(name, [variable], nets=item.nets))
        elif isinstance(item, str | pl.Expr | Term):
            found += [Asked(v.name, [v]) for v in columns_of(analysis, item, "questions")]
        else:
            raise OptionError(
                "questions takes column names, Polars expressions, pn.factor(), pn.number(), "
                f"pn.multiple() and pn.net(), or a list of them, not {type(item).__name__}."
            )
    if not found:
        raise OptionError("questions names no column. Give at least one.")
    # A column may stand under its name as shares, as a mean and as nets.
    kinds = [(q.name, q.variables[0].role == "factor") for q in found if not q.nets]
    nets = [(q.name, label) for q in found for label in q.nets]
    counts = Counter([*kinds, *nets])
    if repeated := sorted({name for (name, _), count in counts.items() if count > 1}):
        raise OptionError(
            f"questions names {listing(repeated)} more than once. Tell them apart with .alias(), "
            "or with the name= of pn.multiple() and pn.net()."
        )
    return found


def _multiple(analysis: Analysis, item: Multiple) -> Asked:
    variables = of_sample(analysis, item.columns, "multiple", "factor")
    names = [variable.name for variable in variables]
    if not names:
        raise OptionError("pn.multiple() names no column. Give one for each answer.")
    if repeated := sorted(name for name, count in Counter(names).items() if count > 1):
        raise OptionError(
            f"pn.multiple() names {listing(repeated)} more than once. Tell them apart with "
            ".alias()."
        )
    name = item.name
    if name is None:
        alike = takewhile(lambda own: len(set(own)) == 1, zip(*names, strict=False))
        shared = "".join(own[0] for own in alike)
        cut = max(shared.rfind(mark) for mark in " _.:-[/")
        name = (shared if cut < 0 or len(names) == 1 else shared[:cut]).rstrip(" _.:-[/")
        name = name if len(name) > 1 else ", ".join(names)
    return Asked(name, variables, selected=item.selected)


def unwrapped(by: Any) -> Any:
    """Columns of domains without ``pn.factor()``, since they are factors in any case."""
    if by is None:
        return None
    items = by if isinstance(by, list | tuple) else [by]
    factors = [isinstance(item, Term) and item.role == "factor" for item in items]
    return [
        x for item, f in zip(items, factors, strict=True) for x in (item.items if f else [item])
    ]


def banners_of(analysis: Analysis, by: ColumnList | None, needed: Any) -> list[Variable]:
    """Resolve the argument ``by``, whose columns the sources in `needed` must have."""
    found = analysis.inputs.groups(unwrapped(by), needed)
    if any(variable.name == TOTAL for variable in found):
        raise OptionError(
            f"by={TOTAL!r} has the name of the first banner, which is always there. Give it "
            f"another: by=pl.col({TOTAL!r}).alias(...)."
        )
    return found


def base_of(analysis: Analysis, base: Column | None, needed: Any) -> Variable | None:
    """Resolve the argument ``base``."""
    if base is None:
        return None
    if not isinstance(base, str | pl.Expr):
        raise OptionError(
            f"base takes one condition, such as pl.col('age') >= 18, not {type(base).__name__}. "
            "Join several with &."
        )
    return replace(one_of(analysis.inputs.groups(base, needed), "base"), name="base")
