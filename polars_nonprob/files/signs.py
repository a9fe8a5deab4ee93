"""What marks a row as a remark, a total, a heading or a record."""

from __future__ import annotations

import re
from collections.abc import Sequence

from polars_nonprob.files.grid import Row
from polars_nonprob.files.numerals import is_number
from polars_nonprob.files.values import NO_NUMBER

#: How many rows at either end are looked at one by one.
LOOKED_AT = 100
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
_DATE = re.compile(r"[0-9]{1,4}[-/.][0-9]{1,2}[-/.][0-9]{1,4}($|[ T][0-9])")


def is_labelled(row: Row) -> bool:
    """Whether a row is a remark, or a detail such as ``Exported: | Monday``."""
    marked = re.match(r"#\s|//|```", row.first) and (len(row.cells) < 3 or " " in row.first)
    keyed = row.first.endswith(":") or (": " in row.first and NOTE.match(row.first))
    alone = len(row.cells) == 1 or (len(row.cells) == 2 and row.cells[max(row.cells)][-1] != ":")
    return bool(marked or (keyed and alone))


def has_number(rows: Sequence[Row]) -> bool:
    """Whether any of these rows has a number, other than in a remark."""
    return any(
        is_number(cell) for row in rows if not is_labelled(row) for cell in row.cells.values()
    )


def numeric_places(rows: Sequence[Row]) -> set[int]:
    """The columns in which some rows have numbers or dates, and nothing else."""
    kinds: dict[int, bool] = {}
    for row in rows:
        for place, cell in row.cells.items():
            if kinds.get(place, True) and not _is_missing(cell):
                kinds[place] = not is_word(cell)
    return {place for place, numeric in kinds.items() if numeric}


def _is_missing(cell: str) -> bool:
    return cell.lower() in NO_NUMBER or bool(re.fullmatch("#[A-Z/0]+[!?]?", cell))


def is_word(cell: str | None) -> bool:
    """Whether a cell has something that is no number, date or sign for none."""
    return cell is not None and not (is_number(cell) or _DATE.match(cell) or _is_missing(cell))
