"""Finding a table's header below its titles."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence

from polars_nonprob.files.grid import Grid, Row, shown
from polars_nonprob.files.numerals import is_number
from polars_nonprob.files.signs import (
    LOOKED_AT,
    NOTE,
    has_number,
    is_labelled,
    is_word,
    numeric_places,
)


def header_of(top: Sequence[Row], grid: Grid) -> int:
    """The first row that has a cell over nearly every column that is in regular use."""
    wide = [row for row in top if len(row.cells) > 1]
    if not wide or (len(wide) == 1 and len(top) > 2 and NOTE.match(wide[0].first)):
        starts = [k for k, row in enumerate(top[:4]) if row.after_blank]
        titled = starts and " " in top[0].first and starts[0] + 1 < len(top)
        return starts[0] if titled else 0
    used = Counter(place for row in wide for place in row.cells)
    regular = {place for place, count in used.items() if 2 * count > len(wide)}
    for k, row in enumerate(top):
        if len(row.cells) < 2 and len(regular) > 1:
            # An index has no name, which leaves one name over two columns.
            unnamed_index = regular - row.cells.keys() == {min(regular)} and len(regular) == 2
            if not unnamed_index or (k + 1 < len(top) and top[k + 1].after_blank):
                continue
        if (len(row.cells) < 2 and len(regular) < 2) or _is_preamble(top, k):
            continue
        if _is_above_header(top[k : k + 3], regular):
            continue
        if 3 * len(regular & row.cells.keys()) >= 2 * len(regular) or len(regular) == 2:
            return k
        later = top[k + 1] if k + 1 < len(top) else row
        words = not any(map(is_number, row.cells.values())) and not is_labelled(row)
        if words and not later.after_blank and (has_number([later]) or not has_number(top[k:])):
            return k
    raise grid.request.error(f"no {grid.unit} looks like a header. Pass header_row= or names=.")


def _is_above_header(rows: Sequence[Row], regular: set[int]) -> bool:
    """Whether the first row names groups of columns: it has gaps, and the next has only words."""
    if len(rows) < 3 or regular <= rows[0].cells.keys() or not regular <= rows[1].cells.keys():
        return False
    return all(map(is_word, rows[1].cells.values())) and has_number(rows[2:])


def _is_preamble(top: Sequence[Row], k: int) -> bool:
    """Whether a row belongs to what stands above a table that follows."""
    if k + 1 == len(top) or (is_labelled(top[k]) and not has_number(top[k + 1 : k + 2])):
        return k + 1 < len(top)
    end = next((j for j in range(k + 1, len(top)) if top[j].after_blank), None)
    if end is None or end - k > 8:
        return False
    block = top[k:end]
    below = next((j for j in range(end, len(top) - 1) if len(top[j].cells) > 1), None)
    if below is None or has_number(top[below : below + 1]):
        return False
    if any(map(is_labelled, block)):
        return True
    if max(len(row.cells) for row in block) < len(top[below].cells):
        return len(block) == 1 or len(block[0].cells) <= 2
    # A title with a comma has as many fields as a narrow table, but no number stands below it.
    header, record = top[below].cells, top[below + 1].cells
    named = record.keys() <= header.keys() and all(map(is_word, header.values()))
    spaced = any(" " in cell for cell in top[k].cells.values())
    return len(block) == 1 and spaced and named and has_number([top[below + 1]])


def require_names(header: Row, body: Grid) -> None:
    """Fail if the header looks like a row of data."""
    rows = body.listed(0, LOOKED_AT)
    figures = [
        shown(header.cells[k]) for k in numeric_places(rows) if is_number(header.cells.get(k, ""))
    ]
    repeated = [k for k, cell in header.cells.items() if any(r.cells.get(k) == cell for r in rows)]
    # Years and the codes 1, 2, 3 of a cross's columns are names.
    codes = [int(cell) for cell in figures if re.fullmatch("[0-9]{1,4}", cell)]
    years = all(1900 <= code <= 2100 for code in codes) and not repeated
    counting = len(codes) > 2 and sorted(codes) == list(range(min(codes), min(codes) + len(codes)))
    named = len(codes) == len(figures) and (years or counting) and is_word(header.first)
    if (figures and not named) or (rows and 2 * len(repeated) > len(header.cells)):
        raise body.request.error(
            f"{body.unit} {header.number}, {header}, looks like data and not like a header. Pass "
            f"names= if there is none, or the header's header_row=, which may be {header.number}."
        )


def require_cover(header: Row, body: Grid) -> None:
    """Fail if the header is too narrow for the rows below it."""
    first = min(header.cells)
    bare = [c for c in body.cells if int(c.name) > first and int(c.name) not in header.cells]
    if sum(c.count() > 0 for c in bare) > max(1, len(header.cells) // 2):
        raise body.request.error(
            f"{body.unit} {header.number}, {header}, has no names for several columns below it. "
            f"Pass the header's header_row=, which may be {header.number}."
        )
