"""The formula parser. Text becomes names and is never evaluated."""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import Literal, NamedTuple, NoReturn

from polars_nonprob.data.expansion import MAX_COLUMNS, MAX_DEPTH, Expansion, TermSet
from polars_nonprob.errors import OptionError

__all__ = ["MAX_COLUMNS", "Atom", "Formula", "parse"]

_MAX_LENGTH = 10_000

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


@dataclass(frozen=True)
class Formula:
    """Terms in order of appearance, each the product of its atoms."""

    terms: tuple[tuple[Atom, ...], ...]
    intercept: bool


def parse(text: str, expansion: Expansion | None = None) -> Formula:
    """Parse `text`, as part of `expansion`. Errors name its argument and point at the place."""
    expansion = expansion or Expansion("formula")
    if len(text) > _MAX_LENGTH:
        raise OptionError(
            f"{expansion.argument}: the formula has {len(text):,} characters, and the limit is "
            f"{_MAX_LENGTH:,}. Pass a list of column names or a selector instead."
        )
    expansion.charge(20 + len(text) // 16)
    return _Parser(text, expansion).formula()


class _Parser:
    def __init__(self, text: str, expansion: Expansion) -> None:
        self.text, self.expansion = text, expansion
        self.tokens = list(_TOKEN.finditer(text))
        expansion.charge(10 * len(self.tokens))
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
            f"{self.expansion.argument}: the formula does not parse at position {at + 1}: "
            f"{problem}\n  {excerpt}\n  {' ' * (at - start)}^"
        )

    def unexpected(self, wanted: str) -> NoReturn:
        token = self.peek()
        if token == "~":
            self.fail("give the terms only. The target is the first argument.")
        if token == "`":
            self.fail("this backtick is not closed.")
        hint = " Put odd names in backticks, and give transformations as Polars expressions."
        self.fail(f"expected {wanted}, found {f'{token!r}.{hint}' if token else 'the end.'}")

    def sum(self, depth: int) -> TermSet:
        if depth > MAX_DEPTH:
            self.fail(f"it has more than {MAX_DEPTH} levels of nesting. Remove parentheses.")
        terms: TermSet = {}
        adding = not self.accept("-")
        while True:
            if self.peek() in ("0", "1") and depth == 0:
                self.intercept = adding == (self.peek() == "1")
                self.position += 1
            elif adding:
                self.expansion.add(terms, self.product(depth))
            else:
                self.expansion.remove(terms, self.product(depth))
            if self.peek() not in ("+", "-"):
                return terms
            adding = self.peek() == "+"
            self.position += 1

    def product(self, depth: int) -> TermSet:
        terms = self.interaction(depth)
        while self.accept("*"):
            right = self.interaction(depth)
            crossed = self.expansion.cross(terms, right)
            self.expansion.add(terms, right)
            self.expansion.add(terms, crossed)
        return terms

    def interaction(self, depth: int) -> TermSet:
        terms = self.atom(depth)
        while self.accept(":"):
            terms = self.expansion.cross(terms, self.atom(depth))
        return terms

    def atom(self, depth: int) -> TermSet:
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
        return self.expansion.of([(atom,)])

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
