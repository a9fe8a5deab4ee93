"""A report as plain data, which the workbook and the page both draw."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple, TypeAlias

# Past this many decimals, a number is easier to read with an exponent.
_MOST_DECIMALS = 10


class Style(NamedTuple):
    """How a number is shown."""

    decimals: int = 0
    kind: Literal["plain", "percent", "scientific"] = "plain"

    def text(self, value: float) -> str:
        """The number as a page shows it."""
        code = {"plain": "f", "percent": "%", "scientific": "e"}[self.kind]
        return format(value, f"z,.{self.decimals}{code}").replace("inf%", "inf").replace("inf", "∞")

    @property
    def pattern(self) -> str:
        """The same as a spreadsheet's number format."""
        decimals = "." * (self.decimals > 0) + "0" * self.decimals
        patterns = {"plain": "#,##0{}", "percent": "0{}%", "scientific": "0{}E+00"}
        return patterns[self.kind].format(decimals)

    @classmethod
    def suiting(
        cls,
        values: Iterable[float | None],
        errors: Iterable[float | None] = (),
        *,
        percent: bool = False,
    ) -> Style:
        """Enough decimals for three digits of the largest value, and two of the least error.

        A percentage has one decimal, or more where its error would otherwise read as 0.
        """
        largest = max(_sizes(values), default=1.0)
        # An error that is only rounding, as that of a calibrated margin, calls for no more digits.
        least = min((e for e in _sizes(errors) if e > 1e-12 * largest), default=math.inf)
        leading = math.floor(math.log10(min(least, 10 * largest)))
        if percent:
            return cls(min(max(-2 - leading, 1), 4), "percent")
        decimals = max(2 - math.floor(math.log10(largest)), 1 - leading, 0)
        if largest >= 1e15 or decimals > _MOST_DECIMALS:
            return cls(3, "scientific")
        return cls(decimals)


def _sizes(values: Iterable[float | None]) -> list[float]:
    return [abs(value) for value in values if value and math.isfinite(value)]


COUNT, TWO_PLACES, PERCENT = Style(), Style(2), Style(1, "percent")


class Number(NamedTuple):
    """A cell that holds a number, or None where there is none to give.

    Attributes
    ----------
    letters
        The columns that it is significantly above.
    hint
        What a page shows on pointing at it.
    doubtful
        Whether its base is small.
    """

    value: float | None
    style: Style = COUNT
    letters: str = ""
    hint: str = ""
    doubtful: bool = False


#: Text is always shown as it stands.
Cell: TypeAlias = str | Number


class Row(NamedTuple):
    """A line of cells. A base says what the numbers near it rest on, and a net sums others."""

    cells: Sequence[Cell]
    kind: Literal["plain", "base", "net"] = "plain"


class Part(NamedTuple):
    """Rows under a heading, such as those of one question."""

    rows: Sequence[Row]
    heading: str | None = None
    note: str = ""


class Span(NamedTuple):
    """A label over several columns."""

    label: str
    width: int


@dataclass(frozen=True)
class Section:
    """A sheet of the workbook: one grid, whose parts share their columns.

    Attributes
    ----------
    name
        The short name, for a tab.
    header
        The label of each column. Without any, the rows are pairs of a topic and its value.
    labels
        How many columns lead, and say what a row is about.
    spans, letters
        Further lines of the header, above and below it.
    bar
        A column whose numbers are also drawn as bars.
    legend
        A few words of the report's own for the foot of each printed sheet.
    listing
        Whether this is data to filter in a spreadsheet, which a page leaves out.
    """

    name: str
    title: str
    notes: Sequence[str]
    header: Sequence[str]
    parts: Sequence[Part]
    labels: int = 1
    spans: Sequence[Span] = ()
    letters: Sequence[str] = ()
    bar: int | None = None
    legend: str = ""
    listing: bool = False

    @property
    def rows(self) -> list[Row]:
        """Those of all parts."""
        return [row for part in self.parts for row in part.rows]

    @property
    def numeric(self) -> list[bool]:
        """Whether each column holds only numbers."""
        columns = zip(*(row.cells for row in self.rows), strict=True)
        found = [all(isinstance(cell, Number) for cell in column) for column in columns]
        return found or [False] * len(self.header)


@dataclass(frozen=True)
class Document:
    """A whole report."""

    title: str
    sections: Sequence[Section]


def shown(cell: Cell) -> str:
    """A cell as text."""
    if isinstance(cell, str):
        return cell
    return "–" if cell.value is None or math.isnan(cell.value) else cell.style.text(cell.value)


def visible(label: str) -> str:
    """A label, in quotes if a reader could not otherwise see it."""
    return label if label.strip() else f'"{label}"'


def in_words(items: Iterable[str]) -> str:
    """``a, b and c``."""
    *first, last = list(items) or [""]
    return f"{', '.join(first)} and {last}" if first else last
