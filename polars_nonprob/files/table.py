"""The one table of a grid, with its columns under their names."""

from __future__ import annotations

import itertools
from collections import Counter
from dataclasses import replace

import polars as pl

from polars_nonprob.errors import listing, logger
from polars_nonprob.files.footer import without_notes, without_sums
from polars_nonprob.files.grid import Grid, Row, shown
from polars_nonprob.files.header import header_of, require_cover, require_names
from polars_nonprob.files.numerals import is_number
from polars_nonprob.files.request import letters, listed
from polars_nonprob.files.signs import (
    LOOKED_AT,
    is_word,
    numeric_places,
)


def table_of(grid: Grid) -> Grid:
    """The rows of data, with the columns under their names."""
    request = grid.request
    if not grid.height:
        raise request.error("there are no cells to read.")
    first, last, _ = request.area()
    top = grid.listed(0, LOOKED_AT)
    start = 0 if first is not None else header_of(top, grid)
    if request.header_row not in (None, top[0].number):
        raise request.error(f"header_row={request.header_row} is a blank {grid.unit}.")
    if request.names is not None and request.header_row is None:
        header, body = None, grid.part(start)
    else:
        header, body = top[start], grid.part(start + 1)
    if last is None:
        body = without_sums(without_notes(body))
    if header is not None:
        body = _without_repeats(header, body)
        if first is None:
            require_names(header, body)
        _require_one_table(header, body)
    if grid.separator is not None:
        _require_even(
            max(grid.rows["fields"][start], len(listed(request.names))), header or top[start], body
        )
    if header is not None and first is None:
        require_cover(header, body)
    if body.height:
        span = body.rows["number"][0], body.rows["number"][-1]
        logger.debug("%s", request.about("the data are in {}s {} to {}.".format(body.unit, *span)))
    return _named(header, body)


def _without_repeats(header: Row, body: Grid) -> Grid:
    """Files that were joined end to end repeat their header."""
    if len(header.cells) < 2 or not body.height:
        return body
    same = [pl.col(str(place)).eq_missing(cell) for place, cell in header.cells.items()]
    repeats = body.cells.select(pl.all_horizontal(same)).to_series()
    for index in repeats.arg_true():
        before, row = body.listed(max(index - 1, 0), 2)[0], body.listed(index, 1)[0]
        if row.after_blank or len(before.cells) == 1:
            raise _several(body, row, header)
    return body.where(~repeats) if repeats.any() else body


def _require_one_table(header: Row, body: Grid) -> None:
    """Fail for further rows of headings, and for other tables below or beside this one."""
    request, rows = body.request, body.listed(0, LOOKED_AT)
    settled = listed(request.text)
    free = set(map(int, body.cells.columns)) - {
        place
        for place, name in header.cells.items()
        if shown(name) in settled or request.nulls_of(shown(name)) is not None
    }

    def is_heading(row: Row, numeric: set[int]) -> bool:
        words = [place for place in numeric & free if is_word(row.cells.get(place))]
        dashes = row is rows[0] and set(row.cells.values()) <= set("-–—") and numeric & free
        return bool(words or dashes) and not any(map(is_number, row.cells.values()))

    numeric = numeric_places(rows[3:] or rows[-1:])
    headings = [
        row for k, row in enumerate(rows[:3]) if all(is_heading(r, numeric) for r in rows[: k + 1])
    ]
    later = {c for row in rows[len(headings) :] for c in row.cells.values() if is_word(c)}
    if len(header.cells) < 2 or (headings and later & set(headings[0].cells.values())):
        headings = []
    # Qualtrics ends its headings with a row of JSON.
    ends = [k for k, row in enumerate(rows[:3]) if row.first.startswith('{"ImportId"')]
    if numbers := [row.number for row in (rows[: ends[0] + 1] if ends else headings)]:
        raise request.error(
            f"{body.unit} {numbers[0]}, {rows[0]}, has words where the others have values. Pass "
            f"skip_rows={numbers} for units or descriptions, or header_row={numbers[-1]} if it is "
            "the header. If it is data, give its words to null_values=."
        )
    for index in body.rows["after_blank"].arg_true().head(LOOKED_AT):
        above = numeric_places(body.listed(max(0, index - 20), min(index, 20)))
        for row in body.listed(index, 2):
            if len(row.cells) > 1 and is_heading(row, above):
                raise _several(body, row, header)
    places = [int(c.name) for c in body.cells if c.count() or int(c.name) in header.cells]
    for left, right in itertools.pairwise(places):
        if right > left + 1 and request.cells is None:
            sides = [k for k in places if k <= left], [k for k in places if k >= right]
            ends = [max(_end(body.cells[str(k)]) for k in side) for side in sides]
            if ends[0] != ends[1] and min(map(len, sides)) > 1 and min(ends) > 0:
                raise request.error(
                    f"it has tables side by side. Choose one, as in cells='{letters(places[0])}"
                    f"{header.number}:{letters(left)}{body.rows['number'][ends[0] - 1]}'. For "
                    "population figures, pass margins=True."
                )


def _end(cells: pl.Series) -> int:
    return cells.is_not_null().arg_true()[-1] + 1 if cells.count() else 0


def _several(body: Grid, row: Row, header: Row) -> Exception:
    ends = body.rows.filter(pl.col("after_blank").shift(-1), pl.col("number") < row.number)
    end = ends["number"][-1] if ends.height else row.number - 2
    return body.request.error(
        f"another table seems to start in {body.unit} {row.number}, {row}. Choose one, as in "
        f"header_row={header.number}, last_row={end}. For population figures, pass margins=True."
    )


def _require_even(width: int, header: Row, body: Grid) -> None:
    """Fail for lines whose fields may have slipped into other columns."""
    request, fields = body.request, body.rows["fields"]
    beyond = [c.is_not_null() for c in body.cells if int(c.name) >= width]
    long = pl.select(pl.any_horizontal(beyond)).to_series() if beyond else fields < 0
    short = fields <= max(header.cells) if request.short_rows == "error" else fields < 0
    if body.height > 1 and (fields == width + 1).all() and long.any():
        names = ["row", *map(shown, header.cells.values())]
        raise request.error(
            f"every line has one field more than line {header.number}. If the first holds row "
            f"names, as R writes them, pass header_row={header.number} and names={names!r:.200}. "
            "If values contain the separator, put quotation marks around them."
        )
    for wrong in (long, short):
        if wrong.any():
            number, count = body.rows.filter(wrong).select("number", "fields").row(0)
            remedy = (
                "Put quotation marks around values that contain the separator, or pass separator="
                if wrong is long
                else "If the missing ones are empty and at the end, pass short_rows='fill'"
            )
            raise request.error(
                f"line {number} has {count} fields where line {header.number} has {width}, split "
                f"at {body.separator!r}. {remedy}. To leave it out, pass skip_rows=[{number}]."
            )


def _named(header: Row | None, body: Grid) -> Grid:
    request, cells = body.request, {} if header is None else header.cells
    columns = [c for c in body.cells if int(c.name) in cells or c.count()]
    names = [
        " ".join(shown(cells[k]).splitlines()) if k in cells else f"column_{k + 1}"
        for k in (int(c.name) for c in columns)
    ]
    if request.names is not None:
        names = listed(request.names)
    if len(names) != len(columns):
        raise request.error(f"names= has {len(names)} names for {len(columns)} columns.")
    wanted = names if request.columns is None else listed(request.columns)
    counts = Counter(names)
    if twice := [name for name in counts if counts[name] > 1 and name in wanted]:
        raise request.error(
            f"several columns are named {listing(twice)}. Pass columns= without them, or names= "
            f"with header_row={header.number if header else 1}. For population figures, pass "
            "margins=True."
        )
    return replace(body, cells=pl.DataFrame(dict(zip(names, columns, strict=True))))
