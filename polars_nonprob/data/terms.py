"""Model terms: from formulas, lists and helpers to products of variables."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any, TypeAlias, Union

import polars as pl

from polars_nonprob.data import formula
from polars_nonprob.data.expansion import MAX_COLUMNS, MAX_DEPTH, Expansion, TermSet
from polars_nonprob.data.variables import (
    Basis,
    Column,
    ColumnList,
    Resolver,
    Role,
    Variable,
    require_rowwise,
)
from polars_nonprob.errors import OptionError
from polars_nonprob.options import checks

TermItem: TypeAlias = Union[str, pl.Expr, "Term"]
TermsLike: TypeAlias = TermItem | Sequence[TermItem]
Product: TypeAlias = tuple[Variable, ...]


@dataclass(frozen=True, eq=False)
class Term:
    """A term made by `spline`, `factor`, `number` or `interaction`."""

    items: tuple[TermItem, ...]
    role: Role | None = None
    basis: Basis | None = None


def spline(
    column: Column, *, df: int | None = None, degree: int = 3, knots: Sequence[float] | None = None
) -> Term:
    """A B-spline of a numeric column, with the same knots in the sample and the reference.

    Parameters
    ----------
    column
        A name or an expression.
    df
        The number of model columns, 5 by default. ``df - degree`` inner knots lie at equally
        spaced quantiles of the sample. The outer knots span both sources.
    degree
        The degree of the pieces.
    knots
        The inner knots, instead of `df`.
    """
    checks.whole("degree", degree, 1)
    if knots is None:
        df = max(5, degree) if df is None else df
        checks.whole("df", df, degree)
        _require_few(df, "Lower df or degree")
        return Term((column,), "number", Basis(df, degree, None))
    checks.unused("when knots= is given", df=df)
    _require_few(len(knots) + degree, "Give fewer knots, or a lower degree")
    if not all(map(checks.is_number, knots)):
        raise OptionError(f"knots={knots!r} must be finite numbers.")
    inner = tuple(sorted({float(knot) for knot in knots}))
    return Term((column,), "number", Basis(len(inner) + degree, degree, inner))


def _require_few(columns: int, remedy: str) -> None:
    if columns > MAX_COLUMNS:
        raise OptionError(
            f"The spline has {columns:,} columns, and a model may have {MAX_COLUMNS:,}. {remedy}."
        )


def factor(column: ColumnList) -> Term:
    """Use columns or expressions as factors, as ``C(x)`` does in a formula."""
    return Term((column,) if isinstance(column, str | pl.Expr) else tuple(column), "factor")


def number(column: Column) -> Term:
    """Use a column or expression as a number, as ``I(x)`` does in a formula."""
    return Term((column,), "number")


def interaction(*terms: TermItem) -> Term:
    """The product of terms, as ``a:b`` in a formula. They may be expressions and splines."""
    if not terms:
        raise OptionError("interaction() needs at least one term.")
    return Term(terms)


@dataclass(frozen=True)
class Terms:
    """The terms of one model: main effects first, then interactions by their order."""

    products: tuple[Product, ...]
    intercept: bool

    @classmethod
    def of(cls, products: Iterable[Product], intercept: bool) -> Terms:
        """Drop repeated terms and order the rest."""
        unique: dict[frozenset[Variable], Product] = {}
        for product in products:
            unique.setdefault(frozenset(product), product)
        return cls(tuple(sorted(unique.values(), key=len)), intercept)

    @property
    def variables(self) -> tuple[Variable, ...]:
        """Every variable that some term uses."""
        return tuple(dict.fromkeys(itertools.chain.from_iterable(self.products)))

    def union(self, other: Terms) -> Terms:
        """The terms of both models."""
        return _labelled(self.products + other.products, self.intercept or other.intercept)


def resolve_terms(
    terms: TermsLike, resolver: Resolver, argument: str, skip: Iterable[str] = ()
) -> Terms:
    """Resolve what the user gave as `argument`. Selectors pass over the columns in `skip`."""
    reader = _Reader(resolver, argument, tuple(skip))
    items = terms if isinstance(terms, list | tuple) else [terms]
    expansion = reader.expansion
    found: TermSet = {}
    expansion.charge(len(items))
    # A formula may repeat or remove terms, but anything else stands for at least one of its own.
    own = (i for i in items if not isinstance(i, str) or i in resolver.schema)
    expansion.limit(len({item if isinstance(item, str) else id(item) for item in own}))
    for item in items:
        expansion.add(found, reader.products(item))
    expansion.charge(10 * sum(map(len, found.values())))
    widths = (math.prod(v.basis.df for v in product if v.basis) for product in found.values())
    expansion.limit(sum(widths))
    resolved = _labelled(found.values(), reader.intercept)
    if not resolved.products and not resolved.intercept:
        raise OptionError(f"{argument} has no terms and no intercept. Name at least one column.")
    for variable in resolved.variables:
        require_rowwise(variable, resolver.schema, argument)
    return resolved


def _labelled(products: Iterable[Product], intercept: bool) -> Terms:
    """Number the names that expressions share with other variables: age, age_2."""
    terms = Terms.of(products, intercept)
    owners: dict[str, str] = {}
    named: dict[Variable, Variable] = {}
    latest: dict[tuple[str, str], str] = {}
    suffixes: dict[str, int] = {}
    for variable in sorted(terms.variables, key=lambda v: v.roots != (v.name,) or not v.plain):
        name = latest.get((variable.name, variable.source), variable.name)
        while owners.setdefault(name, variable.source) != variable.source:
            suffixes[variable.name] = suffixes.get(variable.name, 1) + 1
            name = f"{variable.name}_{suffixes[variable.name]}"
        latest[variable.name, variable.source] = name
        named[variable] = replace(variable, name=name)
    return Terms(tuple(tuple(named[v] for v in product) for product in terms.products), intercept)


class _Reader:
    def __init__(self, resolver: Resolver, argument: str, skip: tuple[str, ...]) -> None:
        self.resolver, self.argument, self.skip = resolver, argument, skip
        self.expansion, self.intercept = Expansion(argument), True

    def products(self, item: object, depth: int = 0) -> TermSet:
        self.expansion.charge(10)
        if isinstance(item, Term):
            return self._term(item, depth)
        if isinstance(item, str) and item not in self.resolver.schema:
            return self._formula(item)
        if isinstance(item, str | pl.Expr):
            return self._columns([item], "auto", None)
        raise OptionError(
            f"{self.argument} takes a formula, or a list of column names, Polars expressions "
            f"and terms such as pn.spline(), not {type(item).__name__}."
        )

    def _formula(self, text: str) -> TermSet:
        parsed = formula.parse(text, self.expansion)
        self.intercept &= parsed.intercept
        atoms = dict.fromkeys(itertools.chain.from_iterable(parsed.terms))
        found = {atom: self.resolver.one(atom.column, self.argument, atom.role) for atom in atoms}
        return self.expansion.of(tuple(map(found.__getitem__, term)) for term in parsed.terms)

    def _columns(self, items: Sequence[Any], role: Role, basis: Basis | None) -> TermSet:
        terms: TermSet = {}
        self.expansion.limit(len(items))
        for item in items:
            self.expansion.charge(10 if isinstance(item, str) else 100)
            found = self.resolver.many([item], self.argument, role, self.skip, self.expansion.limit)
            shaped = ((replace(v, basis=basis) if basis else v,) for v in found)
            self.expansion.add(terms, self.expansion.of(shaped))
        return terms

    def _term(self, term: Term, depth: int) -> TermSet:
        if term.role is not None:
            return self._columns(term.items, term.role, term.basis)
        if depth >= MAX_DEPTH:
            raise OptionError(
                f"{self.argument}: interaction() has more than {MAX_DEPTH} levels of nesting. "
                "Give all its terms to one call."
            )
        crossed = (self.products(item, depth + 1) for item in term.items)
        return reduce(self.expansion.cross, crossed)
