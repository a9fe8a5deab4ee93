"""The formula parser. Text becomes names and is never evaluated."""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import Literal, NamedTuple, NoReturn

from polars_nonprob.errors import OptionError

MAX_COLUMNS = 5_000
_MAX_LENGTH = 10_000
_MAX_DEPTH = 50

_TOKEN = re.compile(
    r"""(?P<quoted>`(?:[^`]|``)*`)
      | (?P<name>[^\s+\-*:()`~^/,|=<>!"'\[\]{}%&;$@\#\\]+)
      | (?P<symbol>\S)""",
    re.VERBOSE,
)


class Atom(NamedTuple):
    """A column, and whether `C()` or `I()` fixed its role."""

    column: str
    role: Literal["auto", "factor", "number"]


_Terms = dict[frozenset[Atom], tuple[Atom, ...]]


@dataclass(frozen=True)
class Formula:
    """Terms in order of appearance, each the product of its atoms."""

    terms: tuple[tuple[Atom, ...], ...]
    intercept: bool


def parse(text: str, argument: str = "formula") -> Formula:
    """Parse `text`. Errors name `argument` and point at the place."""
    if len(text) > _MAX_LENGTH:
        raise OptionError(
            f"{argument}: the formula has {len(text):,} characters, and the limit is "
            f"{_MAX_LENGTH:,}. Pass a list of column names or a selector instead."
        )
    return _Parser(text, argument).formula()


class _Parser:
    def __init__(self, text: str, argument: str) -> None:
        self.text, self.argument = text, argument
        self.tokens = list(_TOKEN.finditer(text))
        self.position = 0
        self.intercept = True

    def formula(self) -> Formula:
        self.accept("~")
        terms = self.sum(0)
        if self.peek():
            self.unexpected("an operator (+, -, *, :)")
        return Formula(tuple(terms.values()), self.intercept)

    def peek(self, ahead: int = 0) -> str:
        position = self.position + ahead
        return self.tokens[position][0] if position < len(self.tokens) else ""

    def accept(self, symbol: str) -> bool:
        found = self.peek() == symbol
        self.position += found
        return found

    def fail(self, problem: str) -> NoReturn:
        at = self.tokens[self.position].start() if self.peek() else len(self.text)
        start = max(0, at - 60)
        excerpt = re.sub(r"\s", " ", self.text[start : at + 20])
        raise OptionError(
            f"{self.argument}: the formula does not parse at position {at + 1}: {problem}\n"
            f"  {excerpt}\n  {' ' * (at - start)}^"
        )

    def unexpected(self, wanted: str) -> NoReturn:
        token = self.peek()
        if token == "~":
            self.fail("give the terms only. The target is the first argument.")
        if token == "`":
            self.fail("this backtick is not closed.")
        hint = " Put odd names in backticks, and give transformations as Polars expressions."
        self.fail(f"expected {wanted}, found {f'{token!r}.{hint}' if token else 'the end.'}")

    def sum(self, depth: int) -> _Terms:
        if depth > _MAX_DEPTH:
            self.fail(f"it has more than {_MAX_DEPTH} levels of nesting. Remove parentheses.")
        terms: _Terms = {}
        adding = not self.accept("-")
        while True:
            if self.peek() in ("0", "1") and depth == 0:
                self.intercept = adding == (self.peek() == "1")
                self.position += 1
            elif adding:
                terms = self.union(terms, self.product(depth))
            else:
                removed = self.product(depth)
                terms = {key: term for key, term in terms.items() if key not in removed}
            if self.peek() not in ("+", "-"):
                return terms
            adding = self.peek() == "+"
            self.position += 1

    def product(self, depth: int) -> _Terms:
        terms = self.interaction(depth)
        while self.accept("*"):
            right = self.interaction(depth)
            terms = self.union(self.union(terms, right), self.cross(terms, right))
        return terms

    def interaction(self, depth: int) -> _Terms:
        terms = self.atom(depth)
        while self.accept(":"):
            terms = self.cross(terms, self.atom(depth))
        return terms

    def atom(self, depth: int) -> _Terms:
        if self.accept("("):
            terms = self.sum(depth + 1)
            self.close()
            return terms
        if self.peek() in ("C", "I") and self.peek(1) == "(":
            factor = self.peek() == "C"
            self.position += 2
            atom = Atom(self.name(), "factor" if factor else "number")
            self.close()
        else:
            atom = Atom(self.name(), "auto")
        return {frozenset([atom]): (atom,)}

    def close(self) -> None:
        if not self.accept(")"):
            self.unexpected("')'")

    def name(self) -> str:
        token = self.peek()
        kind = self.tokens[self.position].lastgroup if token else None
        if kind == "name" and self.peek(1) == "(":
            self.fail(
                f"{token}() is not known. Formulas have C() and I() only: give transformations "
                "as Polars expressions in a list, and splines as pn.spline()."
            )
        if kind not in ("name", "quoted") or token.isdigit():
            self.unexpected("a column name")
        self.position += 1
        return token[1:-1].replace("``", "`") if kind == "quoted" else token

    def limit(self, count: int) -> None:
        if count > MAX_COLUMNS:
            raise OptionError(
                f"{self.argument}: the formula expands to more than {MAX_COLUMNS:,} model "
                "columns. Use fewer interactions."
            )

    def union(self, left: _Terms, right: _Terms) -> _Terms:
        merged = left | {key: term for key, term in right.items() if key not in left}
        self.limit(len(merged))
        return merged

    def cross(self, left: _Terms, right: _Terms) -> _Terms:
        terms: _Terms = {}
        for first in left.values():
            for second in right.values():
                term = tuple(dict.fromkeys(first + second))
                terms.setdefault(frozenset(term), term)
            self.limit(len(terms))
        return terms
