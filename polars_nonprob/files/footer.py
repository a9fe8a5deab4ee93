"""Leaving out the footnotes and the row of sums below a table."""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterator

from polars_nonprob.errors import warn
from polars_nonprob.files.grid import Grid, Row
from polars_nonprob.files.numerals import Numerals, is_number, is_year
from polars_nonprob.files.signs import (
    LOOKED_AT,
    NOTE,
    TOTAL,
    is_word,
    numeric_places,
)

_STATISTIC = re.compile(
    r"(average|avg|mean|median|min(imum)?|max(imum)?|count|sd|st(d|andard)?\.? ?dev(iation)?|std"
    r"|mittelwert|durchschnitt|moyenne|promedio)[.:]?",
    re.IGNORECASE,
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
    if start < len(tail):
        _review(tail[start], numeric, body)
    return body.part(0, body.height - len(tail) + start)


def _review(note: Row, numeric: set[int], body: Grid) -> None:
    """A sentence right below a column of text may be the last respondent's comment."""
    if not (note.after_blank or NOTE.match(note.first) or min(note.cells) in numeric):
        message = (
            f"{body.unit} {note.number}, {note}, is left out as a footnote. Pass last_row="
            f"{note.number} if it is data, or last_row={note.number - 1} if not."
        )
        warn("dropped_rows", body.request.about(message))


def without_sums(body: Grid) -> Grid:
    """Leave out a last row that is the sum of the others. Other summaries are an error."""
    if body.height < 3:
        return body
    tail = body.listed(max(2, body.height - 8))
    row, rest = tail[-1], body.part(0, body.height - 1)
    named = list(itertools.takewhile(lambda row: _is_summary(row, body), reversed(tail)))
    if len(named) == 1 and TOTAL.fullmatch(row.first) and any(_agreements(row, body, 0.02)):
        return rest
    if named:
        raise _doubt(named[-1], row, body, "is named as a summary of the others")
    # AutoSum leaves the first column empty, or adds it up too.
    lead = body.cells.to_series(0)
    if body.height < 6 or not (lead[-1] is None or next(_agreements(row, body, 1e-9), False)):
        return body
    if (sums := list(_agreements(row, body, 1e-9))) and all(sums) and not is_word(row.first):
        return rest
    if lead.null_count() == 1 and (any(sums) or any(_agreements(row, body, 1e-9, mean=True))):
        raise _doubt(row, row, body, "has the sum or the mean of a column")
    return body


def _is_summary(row: Row, body: Grid) -> bool:
    named = TOTAL.fullmatch(row.first) or (body.height > 5 and _STATISTIC.fullmatch(row.first))
    once = named and (body.cells[str(min(row.cells))] == row.first).sum() == 1
    return bool(once) and any(map(is_number, row.cells.values()))


def _agreements(row: Row, body: Grid, slack: float, mean: bool = False) -> Iterator[bool]:
    """For some of the last row's numbers, whether they are their column's sum or mean."""
    for place in [place for place, cell in row.cells.items() if is_number(cell)][:8]:
        numerals, agrees = Numerals.of(body.cells[str(place)]), False
        for values in (numerals.values(False), numerals.values(True)):
            above, last = values.head(-1).drop_nulls(), values[-1]
            # A sum of few values, or a whole mean, may agree by chance.
            telling = last % 1 if mean else slack > 1e-6 or (above != 0).sum() > 3
            expected = float(above.sum()) / (max(len(above), 1) if mean else 1)
            agrees = agrees or bool(telling and last and abs(expected - last) <= slack * abs(last))
        yield agrees


def _doubt(first: Row, last: Row, body: Grid, problem: str) -> Exception:
    return body.request.error(
        f"{body.unit} {first.number}, {first}, {problem}. Pass last_row={first.number - 1} to "
        f"leave it out, or last_row={last.number} to keep it."
    )
