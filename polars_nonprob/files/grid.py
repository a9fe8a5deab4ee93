"""The cells of a text file or a sheet, before anything is known of the table in them."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import polars as pl

from polars_nonprob.files.request import Request, listed

#: Leads a cell that the file holds as a number, so that no decimal mark is guessed for it.
EXACT = "\ufdd0"
_PADDING = " \t\r\n\x00\x1a\xa0\u2007\u2009\u202f\u3000\u200b\ufeff"


class Row(NamedTuple):
    """A row that is not blank, with its cells by their column's place."""

    number: int
    after_blank: bool
    cells: dict[int, str]

    @property
    def first(self) -> str:
        return next(iter(self.cells.values()))

    def __str__(self) -> str:
        return repr(" | ".join(map(shown, self.cells.values()))[:60])


@dataclass(frozen=True)
class Grid:
    """Trimmed text, null where a cell is empty. Blank rows and columns are left out.

    Attributes
    ----------
    cells
        Each column is named by its place, from ``"0"``.
    rows
        For each row, its `number` in the file, whether it comes `after_blank`, and for a text
        file how many `fields` it has.
    separator
        None for a sheet.
    """

    cells: pl.DataFrame
    rows: pl.DataFrame
    request: Request
    separator: str | None = None

    @classmethod
    def of(
        cls, cells: pl.DataFrame, rows: pl.DataFrame, request: Request, separator: str | None = None
    ) -> Grid:
        """Tidy the cells, and keep the part that was asked for."""
        first, last, places = request.area()
        if places is not None:
            cells = cells.select(name for name in cells.columns if int(name) in places)
        if not cells.width:
            return cls(cells, rows.clear().with_columns(after_blank=False), request, separator)
        trimmed = pl.all().str.strip_chars(_PADDING).str.normalize("NFC")
        cells = cells.select(trimmed).select(pl.when(pl.all() != "").then(pl.all()).name.keep())
        filled = cells.select(pl.any_horizontal(pl.all().is_not_null())).to_series()
        number, skipped = rows["number"], request.skip_rows
        keep = filled & number.is_between(first or 1, last or 2**62)
        keep &= number > skipped if isinstance(skipped, int) else ~number.is_in(listed(skipped))
        rows = rows.with_columns(after_blank=~filled.shift(fill_value=True)).filter(keep)
        cells = cells.filter(keep)
        cells = cells.select(c.name for c in cells if c.null_count() < len(c))
        return cls(cells, rows, request, separator)

    @classmethod
    def of_frame(cls, frame: pl.DataFrame, request: Request) -> Grid:
        """The grid of a sheet to which a frame was saved."""
        if odd := [c.name for c in frame if c.dtype.is_nested() or c.dtype == pl.Binary]:
            raise request.error(f"{odd[0]!r} holds neither levels nor figures. Leave it out.")
        cells = {
            str(place): pl.concat(
                [pl.Series([c.name]), exact(c) if c.dtype.is_numeric() else c.cast(pl.String)]
            )
            for place, c in enumerate(frame)
        }
        return cls.of(pl.DataFrame(cells), numbered(frame.height + 1), request)

    @property
    def height(self) -> int:
        return self.rows.height

    @property
    def unit(self) -> str:
        """What a message calls a row."""
        return "row" if self.separator is None else "line"

    def listed(self, start: int = 0, count: int | None = None) -> list[Row]:
        """Some rows as Python values."""
        places = [int(name) for name in self.cells.columns]
        facts = self.rows.slice(start, count).select("number", "after_blank").rows()
        return [
            Row(number, blank, {k: c for k, c in zip(places, cells, strict=True) if c is not None})
            for (number, blank), cells in zip(
                facts, self.cells.slice(start, count).rows(), strict=True
            )
        ]

    def part(self, start: int, count: int | None = None) -> Grid:
        """Some consecutive rows."""
        cells, rows = self.cells.slice(start, count), self.rows.slice(start, count)
        return replace(self, cells=cells, rows=rows)

    def where(self, keep: pl.Series) -> Grid:
        """The rows that a mask picks."""
        return replace(self, cells=self.cells.filter(keep), rows=self.rows.filter(keep))


def numbered(height: int) -> pl.DataFrame:
    """The `rows` of a sheet."""
    return pl.select(number=pl.int_range(1, height + 1))


def exact(numbers: pl.Series) -> pl.Series:
    """Numbers as cells, with all their digits."""
    return EXACT + numbers.cast(pl.String).str.strip_suffix(".0")


def shown(cell: str) -> str:
    """A cell as its reader sees it."""
    return cell.removeprefix(EXACT)
