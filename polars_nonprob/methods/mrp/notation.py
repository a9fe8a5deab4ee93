"""lme4's notation: the terms such as ``(1 + x | state)`` in `outcome`, and those of `varying`."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

from polars_nonprob.data.inputs import Inputs
from polars_nonprob.data.terms import Product, Terms, TermsLike, factor, interaction
from polars_nonprob.data.variables import Column, Variable
from polars_nonprob.errors import OptionError

_SYMBOL = re.compile(r"`(?:[^`]|``)*`|\|\||[()|/]")
_ALONE = Terms((), intercept=True)
# Each term is a pass over the rows and a variance to search for.
_MOST_TERMS = 100


@dataclass(frozen=True)
class Varying:
    """The `effects` that differ between the combinations of some `factors`' levels."""

    factors: Product
    effects: Terms = _ALONE
    correlated: bool = True

    def __str__(self) -> str:
        names = [":".join(v.name for v in product) for product in self.effects.products]
        left = " + ".join([str(int(self.effects.intercept)), *names])
        bar = "|" if self.correlated else "||"
        return f"({left} {bar} {':'.join(v.name for v in self.factors)})"


def read(
    inputs: Inputs, outcome: TermsLike, varying: TermsLike | None
) -> tuple[Terms, list[Varying]]:
    """The fixed terms and the varying ones."""
    items: list[Any] = list(outcome) if isinstance(outcome, list | tuple) else [outcome]
    found = [] if varying is None else [Varying(p) for p in _groupings(inputs, varying, "varying")]
    for k, item in enumerate(items):
        if isinstance(item, str) and item not in inputs.schemas["sample"]:
            items[k], bars = _split(item)
            for left, bar, right in bars:
                groupings = _groupings(inputs, right, "outcome")
                effects = inputs.terms(left, "outcome")
                found += [Varying(factors, effects, bar == "|") for factors in groupings]
    if not found:
        raise OptionError(
            "mrp() needs a term that varies. Add one such as (1 | region) to outcome=, name a "
            "factor in varying=, or use mass_impute."
        )
    if len(found := list(dict.fromkeys(found))) > _MOST_TERMS:
        raise OptionError(
            f"The model has {len(found):,} varying terms, and may have {_MOST_TERMS}. Drop some."
        )
    _require_distinct(found)
    fixed = inputs.terms(items, "outcome")
    inputs.resolved["varying"] = Terms.of((term.factors for term in found), intercept=True)
    return fixed, found


def _outermost(text: str) -> Iterator[tuple[re.Match[str], int]]:
    """The brackets, bars and slashes outside backticks, each with the depth around it."""
    depth = 0
    for found in _SYMBOL.finditer(text):
        depth -= found[0] == ")"
        if not found[0].startswith("`"):
            yield found, depth
        depth += found[0] == "("


def _split(text: str) -> tuple[str, list[tuple[str, str, str]]]:
    """A formula with blanks for its varying terms, so that errors keep their place, and those."""
    if re.search(r"(^|[\s+])offset\s*\(", text):
        raise OptionError(
            "outcome: formulas have no offset(). Give exposure= with family='poisson'."
        )
    rest, bars, start, bar = text, [], 0, None
    for found, depth in _outermost(text):
        if found[0] == "(" and not depth:
            start, bar = found.start(), None
        elif found[0].startswith("|"):
            if depth != 1 or bar:
                raise _misplaced(text, found.start())
            bar = found
        elif found[0] == ")" and not depth and bar:
            left, right = text[start + 1 : bar.start()], text[bar.end() : found.start()]
            before, after = rest[:start].rstrip(), rest[found.end() :].lstrip()
            if before[-1:] not in ("", "+", "~") or after[:1] not in ("", "+", "-"):
                raise _misplaced(text, bar.start())
            if not (left.strip() and right.strip()):
                raise _misplaced(text, bar.start())
            bars.append((left.strip(), bar[0], right.strip()))
            if before.endswith("+"):
                before = before[:-1]
            else:
                after = after.removeprefix("+")
            rest, bar = before + after.rjust(len(text) - len(before)), None
    return (rest if rest.strip("~ \t\n") or not bars else "1"), bars


def _misplaced(text: str, at: int) -> OptionError:
    return OptionError(
        f"outcome: the formula does not parse at position {at + 1}, in "
        f"{text[max(at - 30, 0) : at + 30]!r}. A varying term stands in brackets of its own and is "
        "added to the others, as in x + (1 + x | region)."
    )


def _nested(text: str) -> str:
    """Spell ``a/b`` out as ``a + a:b``."""
    cuts = [found.start() for found, depth in _outermost(text) if found[0] == "/" and not depth]
    if cuts and "+" in re.sub(r"`[^`]*`", "", text):
        raise OptionError(f"{text!r} has both / and +. Give each nesting as a term of its own.")
    parts = [f"({text[a + 1 : b]})" for a, b in zip([-1, *cuts], [*cuts, len(text)], strict=True)]
    return " + ".join(":".join(parts[: k + 1]) for k in range(len(parts))) if cuts else text


def _groupings(inputs: Inputs, given: TermsLike, argument: str) -> tuple[Product, ...]:
    """The crosses that some terms name, with every variable as a factor."""
    items: list[Any] = list(given) if isinstance(given, list | tuple) else [given]
    for k, item in enumerate(items):
        if isinstance(item, str) and item not in inputs.schemas["sample"]:
            if any(found[0].startswith("|") for found, _ in _outermost(item)):
                raise OptionError(f"varying takes only factors. Move {item!r} to outcome=.")
            items[k] = _nested(item)
    terms = inputs.resolve(items, argument)
    if not terms.products:
        raise OptionError(
            f"{argument} has no terms to vary by. Name at least one factor, or use mass_impute."
        )
    for variable in terms.variables:
        if variable.role == "number":
            raise OptionError(
                f"{argument}: {variable.name!r} is given as a number, but only the levels of "
                "factors have varying intercepts. Move it to outcome=, outside any brackets."
            )
    crossed = [interaction(*(factor(_item(v)) for v in product)) for product in terms.products]
    resolved = inputs.resolve(crossed, argument).variables
    inputs.add_covariates(replace(variable, any_levels=True) for variable in resolved)
    products = inputs.terms(crossed, argument).products
    return tuple(tuple(replace(v, any_levels=True) for v in product) for product in products)


def _item(variable: Variable) -> Column:
    plain = variable.plain and variable.roots == (variable.name,)
    return variable.name if plain else variable.expr.alias(variable.name)


def _require_distinct(terms: list[Varying]) -> None:
    owners: dict[Any, Varying] = {}
    for term in terms:
        for effect in [*term.effects.products, *([()] if term.effects.intercept else [])]:
            key = frozenset(term.factors), frozenset(v.source for v in effect)
            if (first := owners.setdefault(key, term)) is not term:
                name = ":".join(v.name for v in effect) or "the intercept"
                raise OptionError(
                    f"{first} and {term} both let {name} vary, so their SDs cannot be told apart. "
                    "Keep one of them. A term has an intercept unless it starts with 0 +."
                )
