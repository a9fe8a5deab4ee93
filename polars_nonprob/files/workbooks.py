"""The sheets of Excel and OpenDocument files, as grids."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import polars as pl

from polars_nonprob.errors import NonprobError, listing, require, suggestion
from polars_nonprob.files import ods, xlsx
from polars_nonprob.files.grid import Grid, exact, numbered
from polars_nonprob.files.request import Request


def grids_of(request: Request) -> list[Grid]:
    """The sheet that was asked for, or else all that are visible and not empty."""
    fastexcel = require("fastexcel", "excel")
    with _failures(request):
        data = request.path.read_bytes()
        try:
            book = fastexcel.read_excel(ods.with_times_as_text(data) or request.path.absolute())
        except fastexcel.FastExcelError as error:
            # From bytes, the format is found from the content and not from the suffix.
            try:
                book = fastexcel.read_excel(data)
            except fastexcel.FastExcelError:
                raise error from None
        names = book.sheet_names if request.sheet is None else [_named(book.sheet_names, request)]
        grids = [_grid(book, data, replace(request, sheet=n), request.sheet is None) for n in names]
    if not (found := [grid for grid in grids if grid is not None and grid.height]):
        raise request.error(f"there are no cells to read. The sheets are {listing(names, 20)}.")
    return found


def only_table(grids: Sequence[Grid]) -> Grid:
    """The one grid with a table. Sheets of notes have one cell in a row."""
    if len(grids) == 1:
        return grids[0]
    filled = pl.sum_horizontal(pl.all().is_not_null())
    tables = [grid for grid in grids if grid.cells.select((filled > 1).any()).item()]
    lists = [grid for grid in grids if grid.cells.width == 1 and grid.height > 30]
    if len(tables) != 1 or lists:
        names = [grid.request.sheet for grid in grids]
        raise replace(grids[0].request, sheet=None).error(
            f"the table may be in any of the sheets {listing(names, 20)}. Choose one, as in "
            f"sheet={(tables or grids)[0].request.sheet!r}."
        )
    return tables[0]


def _named(names: Sequence[str], request: Request) -> str:
    wanted = str(request.sheet)
    counted = names[request.sheet - 1 : request.sheet] if isinstance(request.sheet, int) else []
    if wanted in names and counted not in ([], [wanted]):
        raise request.error(f"that is a name and a number. Pass sheet={wanted!r}.")
    if wanted in names or counted:
        return counted[0] if counted else wanted
    raise request.error(
        f"there is no such sheet.{suggestion(wanted, names)} The file has {listing(names, 20)}."
    )


def _grid(book: Any, data: bytes, request: Request, only_visible: bool) -> Grid | None:
    details = xlsx.Sheet.find(data, str(request.sheet))
    if details is not None and details.is_chart:
        return None

    def load(kind: str) -> Any:
        return book.load_sheet(request.sheet, header_row=None, skip_rows=0, dtypes=kind)

    sheet = load("string")
    if (only_visible and sheet.visible != "visible") or not sheet.width:
        return None
    # As text, numbers lose digits. As floats, text is parsed. As Booleans, only text is null.
    texts, floats, flags = (s.to_polars() for s in (sheet, load("float"), load("boolean")))
    columns = {}
    for info, text, number, flag in zip(sheet.selected_columns, texts, floats, flags, strict=True):
        is_number = flag.is_not_null() & number.is_not_null() & ~text.is_in(["true", "false"])
        text = text.str.replace(r"^1899-12-3[01] ([0-9:.]+)$", "$1")
        text = text.str.replace(r"^([0-9]{4}-[0-9]{2}-[0-9]{2}) 00:00:00$", "$1")
        columns[str(info.absolute_index)] = exact(number).zip_with(is_number.fill_null(False), text)
    cells = pl.DataFrame(columns)
    if details is not None:
        cells = details.completed(cells)
    return Grid.of(cells, numbered(cells.height), request)


@contextmanager
def _failures(request: Request) -> Iterator[None]:
    try:
        yield
    except (NonprobError, KeyboardInterrupt, SystemExit, MemoryError):
        raise
    except BaseException as error:  # The reader's panics are no `Exception`.
        reason = (str(error).splitlines() or [type(error).__name__])[0]
        raise request.error(
            f"it cannot be read as a workbook ({reason}). If it has a password or is a ZIP "
            "archive, save the table itself. If it is damaged, export it again."
        ) from error
