"""Sheets of population figures, in the layouts that people type, as one long frame."""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace

import polars as pl

from polars_nonprob.errors import listing
from polars_nonprob.files.blocks import AMOUNT, Block, blocks_of
from polars_nonprob.files.figures import Figure, is_whole, margin_of
from polars_nonprob.files.grid import Grid, Row, shown
from polars_nonprob.files.numerals import Numerals, is_number
from polars_nonprob.files.signs import TOTAL
from polars_nonprob.files.values import decimal_comma, require_computed

_VARIABLE = re.compile(
    r"(variable|var|margin|question|dimension|demographic|characteristic|factor|attribute|quota"
    r"|field|column|term)s?( name)?",
    re.IGNORECASE,
)
_LEVEL = re.compile(
    r"(level|value|answer|response|option|label|code|class|group|subgroup)s?|categor(y|ies)",
    re.IGNORECASE,
)


def margins_of(grids: Sequence[Grid]) -> pl.DataFrame:
    """The columns ``variable``, ``level`` and ``total``, after any that name groups."""
    request = grids[0].request if len(grids) == 1 else replace(grids[0].request, sheet=None)
    margins: dict[object, list[Figure]] = {}
    for grid in grids:
        for cells in grid.cells:
            require_computed(cells, grid)
        blocks = list(blocks_of(_in_order(grid)))
        figures = [figure for block in blocks for figure in _figures(block, grid)]
        for figure in _valued(figures, grid, _remarks(grid, blocks)):
            margins.setdefault((figure.groups, figure.variable), []).append(figure)
    if not margins:
        raise request.error(
            "no population figures were found. Give each margin its name, and below it a row for "
            "each level with its count or percentage."
        )
    rows = [
        dict(f.groups)
        | {"variable": f.variable, "level": ":".join(f.level) or None, "total": f.value}
        for own in margins.values()
        for f in margin_of(own, request)
    ]
    if len({tuple(row) for row in rows}) > 1:
        raise request.error("only some margins are by group. Choose some with sheet= or cells=.")
    return pl.DataFrame(rows, dict.fromkeys(rows[0], pl.String) | {"total": pl.Float64})


def _in_order(grid: Grid) -> Grid:
    """A long table may have its three columns in any order."""
    if grid.cells.width == 3:
        for row in grid.listed(0, 10):
            names = [cell.casefold() for cell in row.cells.values()]
            if len(names) == 3 and {"variable", "level"} < set(names):
                order = sorted(range(3), key=lambda k: {"variable": 0, "level": 1}.get(names[k], 2))
                cells = {str(k): grid.cells.to_series(place) for k, place in enumerate(order)}
                return replace(grid, cells=pl.DataFrame(cells))
    return grid


def _figures(block: Block, grid: Grid) -> Iterator[Figure]:
    labels, amounts = _columns(block)
    names = [block.name(place) for place in labels]
    corner = re.split(r"\s*[\\/×]\s*|\s+(?:x|by)\s+", names[0] or "") if len(labels) == 1 else []
    wanted = grid.request.amount
    level: tuple[str, ...]
    if len(amounts) > 1 and len(corner) == 2 and wanted is None:
        for row, place in itertools.product(block.rows, amounts):
            level = (shown(row.first), block.name(place) or "")
            yield Figure((), ":".join(corner), level, _cell(row, place, grid), row.number)
        return
    chosen = [place for place in amounts if wanted in (None, block.name(place))]
    if len(chosen) != 1:
        found = [block.name(place) for place in amounts]
        raise grid.request.error(
            f"the rows from {block.rows[0].number} have figures under {listing(found)}. Choose "
            f"with amount={found[-1]!r}. If the columns are the levels of a cross, name both "
            "variables in the corner, as in 'age / sex'."
        )
    (amount,) = chosen
    keys = _filled(block.rows, labels)
    split = _variable_column(names, keys, [row.cells.get(amount, "") for row in block.rows])
    heading = block.name(amount)
    if len(labels) == 1 and _VARIABLE.fullmatch(names[0] or "") and _has_no_levels(block, amount):
        split = 0
    named = wanted is not None or bool(AMOUNT.search(heading or "%"))
    if len(block.rows) == 1 and is_number(block.rows[0].first) and not named:
        raise grid.request.error(
            f"{grid.unit} {block.rows[0].number} has figures side by side. Give each level a row, "
            "below its variable's name."
        )
    for row, key in zip(block.rows, keys, strict=True):
        cell = _cell(row, amount, grid)
        if split is not None:
            if key[split] is None or TOTAL.fullmatch(key[split] or ""):
                continue
            groups = tuple((names[k] or f"column_{k + 1}", key[k] or "") for k in range(split))
            level = tuple(part for part in key[split + 1 : split + 2] if part is not None)
            yield Figure(groups, _bare(key[split] or ""), level, cell, row.number, heading)
        else:
            variable = _variable(block, names, grid)
            level = tuple(part or "" for part in key)
            yield Figure(
                (), variable, level, cell, row.number, heading, len(labels) > 1 and not named
            )


def _has_no_levels(block: Block, amount: int) -> bool:
    """Whether rows under the heading "variable" are numbers' means or totals, one for each."""
    headings = [block.name(place) or "" for place in range(amount)]
    return any(map(_LEVEL.fullmatch, headings)) or "mean" in (block.name(amount) or "").casefold()


def _columns(block: Block) -> tuple[list[int], list[int]]:
    """The places of the labels and of the figures. Numbers label only what nothing else does."""
    places = sorted({place for row in block.rows for place in row.cells})
    numeric = [
        place
        for place in places
        if 2 * sum(is_number(row.cells.get(place, "")) for row in block.rows)
        > sum(place in row.cells for row in block.rows)
    ]
    last, labels = (numeric or places)[-1], list[int]()
    for place in (place for place in places if place < last):
        keys = _filled(block.rows, labels)
        coded = _LEVEL.fullmatch(block.name(place) or "") and len(labels) < 2
        if place not in numeric or not labels or coded or len(set(keys)) < len(keys):
            labels.append(place)
    return labels, [place for place in numeric or [last] if place not in labels]


def _filled(rows: Sequence[Row], labels: Sequence[int]) -> list[tuple[str | None, ...]]:
    """The labels of each row. Blank ones at its start repeat those above."""
    keys: list[tuple[str | None, ...]] = []
    for row in rows:
        own = [shown(row.cells[place]) if place in row.cells else None for place in labels]
        start = next((k for k, label in enumerate(own) if label is not None), len(own))
        above = list(keys[-1]) if keys else own
        # A row with only a figure is the sum of those above.
        own = (
            [*above[:-1], "Total"] if own and start == len(own) else [*above[:start], *own[start:]]
        )
        keys.append(tuple(own))
    return keys


def _variable_column(
    names: Sequence[str | None], keys: Sequence[Sequence[str | None]], cells: Sequence[str]
) -> int | None:
    """Which label is a variable's name, if the rows have one and are not the cells of a cross."""
    if len(names) < 2:
        return None
    for k, name in enumerate(names[:-1]):
        if _VARIABLE.fullmatch(name or ""):
            return k
    if len(names) > 2:
        return None
    generic = [name is None or bool(_LEVEL.fullmatch(name)) for name in names]
    if None in names or all(generic):
        return 0
    sums: dict[str | None, float] = {}
    levels = []
    values = Numerals.of(pl.Series(cells, dtype=pl.String)).values(False)
    for (first, second), value in zip(keys, values, strict=True):
        if not TOTAL.fullmatch(second or ""):
            sums[first] = sums.get(first, 0.0) + (value or 0.0)
            levels.append(second)
    # In a cross the second variable's levels come again. A code and its label come once each.
    if len(sums) == len(levels) or len(set(levels)) <= 0.75 * len(levels):
        return None
    # Margins of counts sum to one size, as the parts of a nested factor hardly do.
    alike = len(sums) > 1 and max(sums.values()) <= 1.001 * min(sums.values())
    return (
        0
        if any(generic)
        or all(map(is_whole, sums.values()))
        or (alike and not is_whole(sum(sums.values())))
        else None
    )


def _variable(block: Block, names: Sequence[str | None], grid: Grid) -> str:
    """The name of a margin: over its levels, above its rows, or else that of its sheet."""
    if len(names) > 1 and all(names):
        return ":".join(_bare(name or "") for name in names)
    own = names[0] if len(names) == 1 else None
    generic = own is None or _LEVEL.fullmatch(own) or _VARIABLE.fullmatch(own)
    name = block.heading if block.headed_below or generic else own
    sheet = grid.request.sheet
    name = name or (str(sheet) if generic and sheet is not None else own)
    if name is None or len(names) != 1:
        raise grid.request.error(
            f"the figures from row {block.rows[0].number} have no variable's name. Write it above "
            "their levels."
        )
    return _bare(name)


def _bare(name: str) -> str:
    return re.sub(r"\s*(\(%\)|%|:)$", "", name) or name


def _cell(row: Row, place: int, grid: Grid) -> str:
    cell = row.cells.get(place, "")
    if not is_number(cell):
        raise grid.request.error(
            f"{grid.unit} {row.number}, {row}, has {repr(shown(cell)) if cell else 'nothing'} "
            f"where a figure should be. Write a number, or pass skip_rows=[{row.number}]."
        )
    return cell


def _remarks(grid: Grid, blocks: Sequence[Block]) -> tuple[str, ...]:
    """The rows that are neither figures nor their headers."""
    used = {row.number for block in blocks for row in (block.header, *block.rows) if row}
    others = (row for row in grid.listed() if row.number not in used)
    return tuple(" ".join(map(shown, row.cells.values())) for row in others)


def _valued(figures: Sequence[Figure], grid: Grid, remarks: tuple[str, ...]) -> list[Figure]:
    numerals = Numerals.of(pl.Series([figure.cell for figure in figures], dtype=pl.String))
    values = numerals.values(decimal_comma({"the figures": numerals}, grid))
    return [
        replace(figure, value=value, percent=percent, remarks=remarks)
        for figure, value, percent in zip(figures, values, numerals.percent, strict=True)
    ]
