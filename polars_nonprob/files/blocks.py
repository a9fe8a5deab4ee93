"""Splitting a sheet of population figures into runs of rows, each with what stands above it."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

from polars_nonprob.files.grid import Grid, Row, shown
from polars_nonprob.files.numerals import is_number, is_year
from polars_nonprob.files.signs import NOTE, TOTAL
from polars_nonprob.files.values import NO_NUMBER

#: Headings of a column of figures.
AMOUNT = re.compile(
    r"%|(?<![a-z])(per ?cent(age)?s?|pct|perc|shares?|prop(ortion)?s?|totals?|counts?|n|len|freq"
    r"|frequency|pop(ulation)?|targets?|persons|people|mean|anteil|prozent|anzahl)(?![a-z])",
    re.IGNORECASE,
)
MOST_ROWS = 100_000


@dataclass
class Block:
    """Consecutive rows of figures.

    Attributes
    ----------
    header
        The last row above them that has words over the figures.
    heading
        The last cell that stands alone above them, and below any earlier figures.
    headed_below
        Whether that heading comes after the header.
    """

    header: Row | None = None
    heading: str | None = None
    headed_below: bool = False
    rows: list[Row] = field(default_factory=list)

    def name(self, place: int) -> str | None:
        """What the header calls a column."""
        cell = None if self.header is None else self.header.cells.get(place)
        return cell and shown(cell)


def blocks_of(grid: Grid) -> Iterator[Block]:
    """The blocks of a grid, from left to right and from top to bottom."""
    if grid.height > MOST_ROWS:
        raise grid.request.error(f"population figures may have at most {MOST_ROWS:,} rows.")
    rows = grid.listed()
    for places in _strips(rows):
        own, last = [], None
        for k, row in enumerate(rows):
            if cells := {place: cell for place, cell in row.cells.items() if place in places}:
                own.append(Row(row.number, row.after_blank or last != k - 1, cells))
                last = k
        yield from _runs(own)


def _strips(rows: Sequence[Row]) -> list[set[int]]:
    """The columns of tables that stand side by side. Each ends in figures."""
    wide = [row for row in rows if len(row.cells) > 1]
    places = sorted({place for row in rows for place in row.cells})
    used = {place for row in wide for place in row.cells}
    figures = {place for row in wide for place, cell in row.cells.items() if is_number(cell)}
    named = {
        place
        for row in wide
        if not any(map(is_number, row.cells.values()))
        for place, cell in row.cells.items()
        if AMOUNT.search(cell) and place in figures
    }
    strips: list[set[int]] = [set()]
    for place in places:
        strips[-1].add(place)
        later = [other for other in used if other > place]
        if place in figures and len(strips[-1]) > 1 and len(later) > 1 and figures & set(later):
            following = min(later)
            again = place in named and following not in named and named & set(later)
            if following > place + 1 or again:
                strips.append(set())
    return strips


def _runs(rows: Sequence[Row]) -> Iterator[Block]:
    block = Block()
    for k, row in enumerate(rows):
        if _is_remark(row):
            continue
        below = rows[k + 1 : k + 4]
        figures = _has_figures(row, block) and not _is_header_of_numbers(row, below, block)
        if figures or _is_bare_level(row, below, block):
            block.rows.append(row)
            continue
        if block.rows:
            yield block
            block = Block(block.header)
        if len(row.cells) == 1 and not AMOUNT.fullmatch(row.first):
            block.heading, block.headed_below = shown(row.first), block.header is not None
        else:
            block.header, block.headed_below = row, False
    if block.rows:
        yield block


def _is_remark(row: Row) -> bool:
    """A source, a footnote, or a detail such as ``Year: | 2021``."""
    if len(row.cells) == 1:
        return bool(NOTE.match(row.first))
    return bool(NOTE.match(row.first) and ":" in row.first) or (
        row.first.endswith(":") and len(row.cells) == 2 and is_year(row.cells[max(row.cells)])
    )


def _has_figures(row: Row, block: Block) -> bool:
    """Whether a row has a figure, or something in the place of one."""
    cells = list(row.cells.values())
    if len(cells) == 1:
        return bool(block.rows) and is_number(cells[0])
    if any(map(is_number, cells[1:])):
        return True
    above = block.rows[0] if block.rows else block.header
    if above is None or row.after_blank:
        return False
    # "51*", "<1" and "n/a" are faulty figures, and so is none beside two labels.
    last, (place, over) = cells[-1], list(above.cells.items())[-1]
    if last.lower() in NO_NUMBER or last.startswith("#"):
        return True
    if not block.rows and not AMOUNT.search(over):
        return False
    if re.match(r"(\W*|about |approx\.? |ca?\. )[0-9]", last) and not AMOUNT.search(last):
        return True
    return place not in row.cells and (is_number(over) or not block.rows)


def _is_bare_level(row: Row, below: Sequence[Row], block: Block) -> bool:
    """Whether a cell alone, right below figures, is a level that lacks its own."""
    if len(row.cells) > 1 or row.after_blank or not block.rows or row.first.count(" ") > 3:
        return False
    if any(map(TOTAL.fullmatch, block.rows[-1].cells.values())):
        return False
    following = below[0] if below and not _is_remark(below[0]) else None
    if following is None or following.after_blank or len(following.cells) == 1:
        return True
    if not any(map(is_number, following.cells.values())):
        return False
    # It may head the next margin, if margins are headed so.
    headed = block.heading is not None and (block.headed_below or block.header is None)
    return not headed or min(row.cells) > min(block.header.cells if block.header else row.cells)


def _is_header_of_numbers(row: Row, below: Sequence[Row], block: Block) -> bool:
    """Whether a row names its columns by years, or by the codes of a cross's second variable."""
    if not below or is_number(row.first):
        return False
    if block.rows and not row.after_blank:
        years = list(row.cells.values())[1:]
        return block.header is not None and years == list(block.header.cells.values())[1:]
    if block.header is not None and not block.rows and not row.after_blank:
        return False
    numbers = [cell for cell in list(row.cells.values())[1:] if is_number(cell)]
    if len(numbers) > 1 and re.search(r"\w\s*[\\/×]\s*\w", row.first) and block.header is None:
        return True
    if not all(map(is_year, numbers)):
        return False
    if block.header is not None and set(numbers) <= set(block.header.cells.values()):
        return True
    if block.header is None and len(row.cells) == 2 and below[0].after_blank:
        return True
    # The first of several counts of about 2,000 is no year.
    later = [shown(cell) for cell in list(below[0].cells.values())[1:]]
    alike = any(re.fullmatch("(1[5-9]|2[0-4])[0-9]{2}", cell) for cell in later)
    alike = alike or shown(numbers[0]).endswith("00")
    return len(numbers) > 1 or (block.header is None and not alike)
