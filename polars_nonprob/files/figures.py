"""The figures of one margin: brought to one unit, checked against their total, and rid of it."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable
from dataclasses import dataclass, replace

from polars_nonprob.files.request import Request
from polars_nonprob.files.signs import TOTAL

_UNITS = {r"thousands?\b|(?<![0-9,.])(1,?)?000s\b|['’(]000\)?$": 1e3, r"millions?\b": 1e6}
#: What a unit must be said of, if of anything, to be that of the figures.
_COUNTED = re.compile(
    r"^\W*(in |units?\b|thousand|million|000)|(population|persons|people|adults|residents"
    r"|households|counts?|figures|numbers|estimates)\W*(are )?(in )?(thousand|million|'?000)",
    re.IGNORECASE,
)
_ALL = re.compile(r"all\b.*|overall|both( sexes)?|everyone|base|n|population", re.IGNORECASE)
_PART = re.compile(r"\W*(of (which|whom)|thereof|davon|darunter|dont|w tym)\b", re.IGNORECASE)


@dataclass(frozen=True)
class Figure:
    """One number of a sheet.

    Attributes
    ----------
    groups
        The names and values of the columns left of its variable.
    heading
        What stands over its column.
    doubtful
        Whether neither the layout nor that heading shows that it is a population figure.
    remarks
        The sheet's titles and footnotes.
    """

    groups: tuple[tuple[str, str], ...]
    variable: str
    level: tuple[str, ...]
    cell: str
    row: int
    heading: str | None = None
    doubtful: bool = False
    remarks: tuple[str, ...] = ()
    value: float = math.nan
    percent: bool = False


def margin_of(figures: list[Figure], request: Request) -> list[Figure]:
    """The figures of a variable's levels."""
    figures = _in_one_unit([f for f in figures if not any(map(_PART.match, f.level))] or figures)
    own, name = _without_totals(figures), figures[0].variable
    seen = set()
    for figure in own:
        if figure.level in seen:
            raise request.error(
                f"{name!r} has a second figure for {':'.join(figure.level)!r} in row "
                f"{figure.row}. Keep one, or choose a part of the file with sheet= or cells=."
            )
        seen.add(figure.level)
    shares = is_whole(_sum(own))
    if own[0].doubtful and not shares:
        raise request.error(
            f"{own[0].heading!r} may not hold population figures of {name!r}. If it does, pass "
            f"amount={own[0].heading!r}."
        )
    if not shares:
        _require_joint(own, request)
        _require_sum(own, figures, request)
    unit = request.unit or _unit(own, shares, request)
    return [replace(figure, value=figure.value * unit) for figure in own]


def is_whole(total: float) -> bool:
    """Whether shares with this sum are all of a population."""
    return abs(total - 1) <= 0.02 or abs(total - 100) <= 2


def _sum(figures: Iterable[Figure]) -> float:
    return math.fsum(figure.value for figure in figures)


def _in_one_unit(figures: list[Figure]) -> list[Figure]:
    """Where only some figures have a percent sign, the others are percentages or fractions."""
    if not any(figure.percent for figure in figures):
        return figures
    scaled = [f if f.percent else replace(f, value=f.value / 100) for f in figures]

    def gap(own: list[Figure]) -> float:
        return abs(_sum(figure for figure in own if not _is_total(figure)) - 1)

    return scaled if gap(scaled) < min(gap(figures), 0.2) else figures


def _is_total(figure: Figure) -> bool:
    return any(TOTAL.fullmatch(part) for part in figure.level)


def _without_totals(figures: list[Figure]) -> list[Figure]:
    """Leave out totals by their name, and rows such as "All" where the others add up to them."""
    kept = [figure for figure in figures if not _is_total(figure)] or figures
    rest = [figure for figure in kept if not any(map(_ALL.fullmatch, figure.level))]
    if len(rest) != len(kept) - 1 or len(rest) < 2:
        return kept
    total, named = _sum(rest), _sum(kept) - _sum(rest)
    if is_whole(total):
        return rest if named >= 0.98 * total else kept
    return rest if abs(total - named) <= 0.02 * named and not is_whole(total + named) else kept


def _require_sum(own: list[Figure], figures: list[Figure], request: Request) -> None:
    """A level that is missing or counted twice shows in the sheet's own total."""
    totals = [
        figure
        for figure in figures
        if _is_total(figure)
        and all(not part or TOTAL.fullmatch(part) for part in figure.level)
        and not figure.level[0].casefold().startswith("sub")
    ]
    if (
        totals
        and abs(_sum(own) - (total := max(totals, key=lambda f: f.value)).value)
        > 0.02 * total.value
    ):
        raise request.error(
            f"the levels of {total.variable!r} sum to {_sum(own):,.10g}, but row {total.row} gives "
            f"their total as {total.value:,.10g}. Add what is missing, or give skip_rows= the rows "
            f"that are parts of others. If the total is not theirs, pass skip_rows=[{total.row}]."
        )


def _require_joint(own: list[Figure], request: Request) -> None:
    """Fail for the percentages of a cross's rows or columns."""
    names = own[0].variable.split(":")
    for k, name in enumerate(names if len(own[0].level) == len(names) > 1 else ()):
        sums: dict[str, float] = {}
        for figure in own:
            sums[figure.level[k]] = sums.get(figure.level[k], 0.0) + figure.value
        if len(sums) > 1 and all(map(is_whole, sums.values())):
            raise request.error(
                f"the figures of {own[0].variable!r} sum to 100% within each level of {name!r}. "
                "Multiply each by its level's share, so that all cells together sum to 100%."
            )


def _unit(own: list[Figure], shares: bool, request: Request) -> float:
    """What the heading, or else a title or a footnote, says that counts are in."""

    def named(text: str) -> float | None:
        return next((x for words, x in _UNITS.items() if re.search(words, text, re.I)), None)

    first = own[0]
    if unit := named(first.heading or ""):
        return unit
    if shares or any(figure.percent for figure in own) or "%" in (first.heading or ""):
        return 1.0
    units = {text: unit for text in first.remarks if (unit := named(text))}
    if not units:
        return 1.0
    text, unit = next(iter(units.items()))
    if len(set(units.values())) > 1 or not first.level or not _COUNTED.search(text):
        raise request.error(
            f"it says {text[:80]!r}. Pass unit={unit:.0f} if that is the unit of its figures, and "
            "else unit=1."
        )
    return unit
