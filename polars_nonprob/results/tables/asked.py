"""The questions, banners and base of a table, checked as far as schemas allow."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import takewhile
from typing import Any, cast

import polars as pl

from polars_nonprob.data.terms import Term
from polars_nonprob.data.variables import Column, ColumnList, Role, Variable, column
from polars_nonprob.errors import OptionError, listing
from polars_nonprob.results.analysis import Analysis
from polars_nonprob.results.tables.questions import Multiple, Net, Questions

TOTAL = "Total"
BETWEEN = "\x1f"


@dataclass(frozen=True, eq=False)
class Asked:
    """One question: a factor or a number, or one with `nets`, `selected` values or `mentions`.

    Attributes
    ----------
    mentions
        The type of the answers, of which its one variable holds a row's, joined by `BETWEEN`.
    """

    name: str
    variables: list[Variable]
    nets: Mapping[str, Sequence[Any]] = field(default_factory=dict)
    selected: Sequence[Any] = ()
    mentions: pl.DataType | None = None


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
        elif (listed := _of_lists(analysis, item)) is not None:
            found.append(listed)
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
    sources = {(q.name, q.variables[0].source) for q in found if not q.nets}
    counts = Counter([*kinds, *nets, *((name, None) for name, _ in sources)])
    if repeated := sorted({name for (name, _), count in counts.items() if count > 1}):
        raise OptionError(
            f"questions names {listing(repeated)} more than once. Tell them apart with .alias(), "
            "or with the name= of pn.multiple() and pn.net()."
        )
    return found


def _joined(analysis: Analysis, name: str, lists: pl.Expr, dtype: pl.DataType) -> Asked:
    """A row's list of answers as one level of a factor."""
    text = lists.cast(pl.List(pl.String)).list.join(BETWEEN).alias(name)
    return Asked(name, of_sample(analysis, text, "questions", "factor"), mentions=dtype)


def _of_lists(analysis: Analysis, item: Any, name: str | None = None) -> Asked | None:
    """A question of mentions, if `item` is one column of lists."""
    schema = analysis.inputs.schemas["sample"]
    if isinstance(item, pl.Expr) and item.meta.undo_aliases().meta.is_column():
        root, own = item.meta.root_names()[0], item.meta.output_name()
    else:
        root = own = item
    dtype = schema.get(root) if isinstance(root, str) else None
    if not isinstance(dtype, pl.List | pl.Array) or dtype.inner.is_nested():
        return None
    return _joined(analysis, own if name is None else name, column(root), cast(Any, dtype.inner))


def _multiple(analysis: Analysis, item: Multiple) -> Asked:
    if not item.selected and (listed := _of_lists(analysis, item.columns, item.name)):
        return listed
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
    if item.selected:
        return Asked(name, variables, selected=item.selected)
    dtypes = [v.dtype(analysis.inputs.schemas["sample"], "sample") for v in variables]
    texts = [
        (v.expr.fill_nan(None) if dtype.is_float() else v.expr).cast(pl.String)
        for v, dtype in zip(variables, dtypes, strict=True)
    ]
    lists = pl.when(pl.any_horizontal(own.is_not_null() for own in texts)).then(
        pl.concat_list(texts)
    )
    return _joined(analysis, name, lists, next((d for d in dtypes if d != pl.Null), dtypes[0]))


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
