"""Leaving out the footnotes and the row of sums below a table."""

from __future__ import annotations

from polars_nonprob.files.grid import Grid
from polars_nonprob.files.numerals import Numerals, is_number, is_year
from polars_nonprob.files.signs import (
    LOOKED_AT,
    NOTE,
    TOTAL,
    is_word,
    numeric_places,
)


def without_notes(body: Grid) -> Grid:
    """Leave out the remarks at the end. A row that could be a sparse record stays."""
    tail = body.listed(max(0, body.height - LOOKED_AT))
    full = max((len(row.cells) for row in tail), default=0)
    records = [row for row in tail if len(row.cells) == full and not NOTE.match(row.first)]
    numeric, start = numeric_places(records[: max(1, len(records) // 2)]), len(tail)
    for k in reversed(range(1, len(tail))):
        row = tail[k]
        place, above = min(row.cells), body.height - len(tail) + k
        column = body.cells[str(place)].head(above)
        if not is_word(row.first) or row.first in column:
            break
        rest = list(row.cells.items())[1:]
        # Levels such as "b) Agree" start as footnotes do, but then the first one does too.
        marked = NOTE.match(row.first) and not NOTE.match(column[0] or "")
        cited = marked and ":" in row.first
        if any(
            (other in numeric and is_number(cell) and not (cited and is_year(cell)))
            or cell in body.cells[str(other)].head(above)
            for other, cell in rest
        ):
            break
        if cited or (marked and (numeric or len(row.cells) < full or row.after_blank)):
            start = k
            continue
        if (rest and not numeric) or len(row.cells) > max(2, full // 2):
            break
        longest = max((len(record.cells.get(place, "")) for record in records), default=0)
        sentence = row.first.count(" ") >= 5 and len(row.first) > 1.5 * longest
        if " " in row.first and (place in numeric or (full > 1 and (row.after_blank or sentence))):
            start = k
    return body.part(0, body.height - len(tail) + start)


def without_sums(body: Grid) -> Grid:
    """Leave out a last row that is named as a total, and is one."""
    if body.height < 3:
        return body
    (row,) = body.listed(body.height - 1)
    rest = body.part(0, body.height - 1)
    figures = {place: cell for place, cell in row.cells.items() if is_number(cell)}
    if not TOTAL.fullmatch(row.first) or not figures:
        return body
    if row.first in rest.cells[str(min(row.cells))]:
        return body
    for place in figures:
        numerals = Numerals.of(body.cells[str(place)])
        for values in (numerals.values(False), numerals.values(True)):
            if abs(values.head(-1).sum() - values[-1]) <= 0.02 * abs(values[-1]):
                return rest
    raise body.request.error(
        f"the last {body.unit}, {row}, is named as a total, but is not the sum of the others. Pass "
        f"last_row={row.number - 1} to leave it out, or last_row={row.number} to keep it."
    )
