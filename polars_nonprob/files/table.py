"""Finding the table in a grid: below its titles, and above its sums and footnotes."""

from __future__ import annotations

import itertools
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import polars as pl

from polars_nonprob.errors import listing
from polars_nonprob.files.grid import Grid, Row, shown
from polars_nonprob.files.numerals import Numerals, is_number
from polars_nonprob.files.request import letters, listed
from polars_nonprob.files.values import NO_NUMBER

#: How many rows at either end are looked at one by one.
_LOOKED_AT = 100
NOTE = re.compile(
    r"[*†‡©¹²³]|#(?![A-Z0-9])|```|\(?[0-9a-z]\) |\[[0-9a-z]\] |\(?[0-9,]+ rows?\b"
    r"|(?i:(data )?(sources?|(foot)?notes?|base|n\.?b\.?|quellen?|fuente|fonte|bron|źródło"
    r"|anmerkung(en)?|notas?|exported|generated)\s*(:|$)|(exported|generated) (on|at|by|from) )"
)
TOTAL = re.compile(
    r"((grand |sub-?)?totals?|totale|totaal|totalt|sum|summe|gesamt|insgesamt|ogółem|razem|итого"
    r"|всего|合计|合計)\b:?",
    re.IGNORECASE,
)


def table_of(grid: Grid) -> Grid:
    """The rows of data, with the columns under their names."""
    request = grid.request
    if not grid.height:
        raise request.error("there are no cells to read.")
    first, last, _ = request.area()
    top = grid.listed(0, _LOOKED_AT)
    start = 0 if first is not None else _header(top, grid)
    if request.header_row not in (None, top[0].number):
        raise request.error(f"header_row={request.header_row} is a blank {grid.unit}.")
    if request.names is not None and request.header_row is None:
        header, body = None, grid.part(start)
    else:
        header, body = top[start], grid.part(start + 1)
    if last is None:
        body = _without_sums(_without_notes(body))
    if header is not None:
        body = _without_repeats(header, body)
        if first is None:
            _require_names(header, body)
        _require_one_table(header, body)
    if grid.separator is not None:
        _require_even(grid.rows["fields"][start], header or top[start], body)
    return _named(header, body)


def _header(top: Sequence[Row], grid: Grid) -> int:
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
        words = not any(map(is_number, row.cells.values())) and not _is_labelled(row)
        if words and not later.after_blank and _has_number([later]):
            return k
    raise grid.request.error(f"no {grid.unit} looks like a header. Pass header_row= or names=.")


def _is_above_header(rows: Sequence[Row], regular: set[int]) -> bool:
    """Whether the first row names groups of columns: it has gaps, and the next has only words."""
    if len(rows) < 3 or regular <= rows[0].cells.keys() or not regular <= rows[1].cells.keys():
        return False
    return all(map(_is_word, rows[1].cells.values())) and _has_number(rows[2:])


def _is_labelled(row: Row) -> bool:
    """Whether a row is a remark, or a detail such as ``Exported: | Monday``."""
    marked = re.match(r"#\s|//|```", row.first) and (len(row.cells) < 3 or " " in row.first)
    keyed = row.first.endswith(":") or (": " in row.first and NOTE.match(row.first))
    alone = len(row.cells) == 1 or (len(row.cells) == 2 and row.cells[max(row.cells)][-1] != ":")
    return bool(marked or (keyed and alone))


def _is_preamble(top: Sequence[Row], k: int) -> bool:
    """Whether a row belongs to what stands above a table that follows."""
    if k + 1 == len(top) or (_is_labelled(top[k]) and not _has_number(top[k + 1 : k + 2])):
        return k + 1 < len(top)
    end = next((j for j in range(k + 1, len(top)) if top[j].after_blank), None)
    if end is None or end - k > 8:
        return False
    block = top[k:end]
    below = next((j for j in range(end, len(top) - 1) if len(top[j].cells) > 1), None)
    if below is None or _has_number(top[below : below + 1]):
        return False
    if any(map(_is_labelled, block)):
        return True
    if max(len(row.cells) for row in block) < len(top[below].cells):
        return len(block) == 1 or len(block[0].cells) <= 2
    # A title with a comma has as many fields as a narrow table, but no number stands below it.
    header, record = top[below].cells, top[below + 1].cells
    named = record.keys() <= header.keys() and all(map(_is_word, header.values()))
    spaced = any(" " in cell for cell in top[k].cells.values())
    return len(block) == 1 and spaced and named and _has_number([top[below + 1]])


def _has_number(rows: Sequence[Row]) -> bool:
    return any(
        is_number(cell) for row in rows if not _is_labelled(row) for cell in row.cells.values()
    )


def _numeric(rows: Sequence[Row]) -> set[int]:
    """The columns in which some rows have numbers, and nothing else."""
    kinds: dict[int, bool] = {}
    for row in rows:
        for place, cell in row.cells.items():
            if kinds.get(place, True) and not _is_missing(cell):
                kinds[place] = is_number(cell)
    return {place for place, numeric in kinds.items() if numeric}


def _is_missing(cell: str) -> bool:
    return cell.lower() in NO_NUMBER or bool(re.fullmatch("#[A-Z/0]+[!?]?", cell))


def _is_word(cell: str | None) -> bool:
    return cell is not None and not is_number(cell) and not _is_missing(cell)


def _without_notes(body: Grid) -> Grid:
    """Leave out the remarks at the end. A row that could be a sparse record stays."""
    tail = body.listed(max(0, body.height - _LOOKED_AT))
    full = max((len(row.cells) for row in tail), default=0)
    records = [row for row in tail if len(row.cells) == full and not NOTE.match(row.first)]
    numeric, start = _numeric(records[: max(1, len(records) // 2)]), len(tail)
    for k in reversed(range(1, len(tail))):
        row = tail[k]
        place, above = min(row.cells), body.height - len(tail) + k
        column = body.cells[str(place)].head(above)
        if not _is_word(row.first) or row.first in column:
            break
        figures = any(is_number(row.cells.get(other, "")) for other in numeric)
        # Levels such as "b) Agree" start as footnotes do, but then the first one does too.
        marked = NOTE.match(row.first) and not NOTE.match(column[0] or "")
        if marked and not (figures and len(row.cells) >= full and ":" not in row.first):
            start = k
            continue
        if figures or (len(row.cells) > 1 and not numeric) or len(row.cells) > max(2, full // 2):
            break
        longest = max((len(record.cells.get(place, "")) for record in records), default=0)
        sentence = row.first.count(" ") >= 5 and len(row.first) > 1.5 * longest
        if " " in row.first and (place in numeric or (full > 1 and (row.after_blank or sentence))):
            start = k
    return body.part(0, body.height - len(tail) + start)


def _without_sums(body: Grid) -> Grid:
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


def _require_names(header: Row, body: Grid) -> None:
    """Fail if the header looks like a row of data."""
    rows = body.listed(0, _LOOKED_AT)
    figures = [shown(header.cells[k]) for k in _numeric(rows) if is_number(header.cells.get(k, ""))]
    repeated = [k for k, cell in header.cells.items() if any(r.cells.get(k) == cell for r in rows)]
    # Years and the codes 1, 2, 3 of a cross's columns are names.
    codes = [int(cell) for cell in figures if re.fullmatch("[0-9]{1,4}", cell)]
    years = all(1900 <= code <= 2100 for code in codes) and not repeated
    counting = len(codes) > 2 and sorted(codes) == list(range(min(codes), min(codes) + len(codes)))
    named = len(codes) == len(figures) and (years or counting) and _is_word(header.first)
    if (figures and not named) or (rows and 2 * len(repeated) > len(header.cells)):
        raise body.request.error(
            f"{body.unit} {header.number}, {header}, looks like data and not like a header. Pass "
            f"names= if there is none, or the header's header_row=, which may be {header.number}."
        )


def _require_one_table(header: Row, body: Grid) -> None:
    """Fail for further rows of headings, and for other tables below or beside this one."""
    request, rows = body.request, body.listed(0, _LOOKED_AT)
    settled = listed(request.text)
    free = {
        place
        for place, name in header.cells.items()
        if shown(name) not in settled and request.nulls_of(shown(name)) is None
    }

    def is_heading(row: Row, numeric: set[int]) -> bool:
        words = [place for place in numeric & free if _is_word(row.cells.get(place))]
        dashes = row is rows[0] and set(row.cells.values()) <= set("-–—") and numeric & free
        return bool(words or dashes) and not any(map(is_number, row.cells.values()))

    numeric = _numeric(rows[3:] or rows[-1:])
    headings = [
        row for k, row in enumerate(rows[:3]) if all(is_heading(r, numeric) for r in rows[: k + 1])
    ]
    later = {c for row in rows[len(headings) :] for c in row.cells.values() if _is_word(c)}
    if headings and len(header.cells) > 1 and not later & set(headings[0].cells.values()):
        numbers = [row.number for row in headings]
        if len(numeric & headings[0].cells.keys()) > 1 or len(rows) > 5 or len(headings) > 1:
            raise request.error(
                f"{body.unit} {numbers[0]}, {headings[0]}, has words where the others have "
                f"numbers. Pass skip_rows={numbers} for units or descriptions, or header_row="
                f"{numbers[-1]} if it is the header. If it is data, give its words to null_values=."
            )
    for index in body.rows["after_blank"].arg_true().head(_LOOKED_AT):
        above = _numeric(body.listed(max(0, index - 20), min(index, 20)))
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
