"""Telling a file's format by its first bytes, and handing it to the reader of that format."""

from __future__ import annotations

from pathlib import Path

import polars as pl

from polars_nonprob.errors import InputError, suggestion
from polars_nonprob.files import delimited, labelled, margins, workbooks
from polars_nonprob.files.blocks import MOST_ROWS
from polars_nonprob.files.grid import Grid
from polars_nonprob.files.request import Request
from polars_nonprob.files.table import table_of
from polars_nonprob.files.values import typed, without_codes

_MARKS = {
    b"PAR1": "Parquet",
    b"ARROW1": "Arrow",
    b"$FL2": "SPSS",
    b"$FL3": "SPSS",
    b"<stata_dta>": "Stata",
    b"HEADER RECORD*******LIB": "SAS transport",
    bytes(12) + b"\xc2\xea\x81\x60": "SAS",
    b"PK\x03\x04": "workbook",
    b"\xd0\xcf\x11\xe0": "workbook",
}
# Other systems export text under the name .xls, so that suffix decides nothing.
_SUFFIXES = {
    **dict.fromkeys((".parquet", ".pq"), "Parquet"),
    **dict.fromkeys((".sav", ".zsav"), "SPSS"),
    **dict.fromkeys((".xlsx", ".xlsm", ".xlsb", ".ods"), "workbook"),
    ".por": "SPSS portable",
    ".dta": "Stata",
    ".sas7bdat": "SAS",
    ".xpt": "SAS transport",
}


def format_of(path: Path) -> str:
    """The name of a file's format."""
    try:
        if path.is_dir():
            if next(path.rglob("*.parquet"), None) is None:
                raise InputError(f"{str(path)!r} is a folder without Parquet files. Name a file.")
            return "Parquet"
        if not path.is_file():
            beside = (other.name for other in path.parent.glob("*"))
            raise InputError(f"There is no file {str(path)!r}.{suggestion(path.name, beside)}")
        with path.open("rb") as file:
            start = file.read(64)
    except (OSError, ValueError) as error:
        if isinstance(error, InputError):
            raise
        raise InputError(f"{str(path)!r} cannot be opened: {error}.") from error
    if not start:
        raise InputError(f"{path.name}: the file is empty. Export it again.")
    marked = next((kind for mark, kind in _MARKS.items() if start.startswith(mark)), None)
    if marked in ("Parquet", "Arrow") and start.isascii() and b"\0" not in start:
        marked = None  # A column's name may start so.
    return marked or _SUFFIXES.get(path.suffix.lower(), "text")


def frame_of(request: Request) -> pl.DataFrame:
    """The frame that `read` returns."""
    kind = format_of(request.path)
    request.require_format(kind)
    if kind in ("text", "workbook"):
        grids = [delimited.grid_of(request)] if kind == "text" else workbooks.grids_of(request)
        if request.margins:
            return margins.margins_of(grids)
        return typed(table_of(workbooks.only_table(grids)))
    if kind in ("Parquet", "Arrow"):
        try:
            query = scan(request, kind)
            # One row more than margins may have is enough to refuse a register.
            frame = (query.head(MOST_ROWS + 1) if request.margins else query).collect()
        except (pl.exceptions.PolarsError, OSError) as error:
            raise _damaged(request, kind, error) from error
    else:
        frame = labelled.frame_of(request, kind)
    return margins.margins_of([Grid.of_frame(frame, request)]) if request.margins else frame


def scan(request: Request, kind: str, *, pattern: bool = False) -> pl.LazyFrame:
    """A Parquet or Arrow file, lazily. With `pattern`, its path may stand for several."""
    request.require_format(kind)
    path = request.path.absolute()
    try:
        if kind == "Arrow":
            frame = pl.scan_ipc(path, glob=pattern)
        else:
            frame = pl.scan_parquet(path, glob=pattern)
        schema = frame.collect_schema()
    except (pl.exceptions.PolarsError, OSError) as error:
        raise _damaged(request, kind, error) from error
    names = request.chosen(schema.names())
    if request.columns is None and request.null_values is None:
        return frame
    return frame.select(
        without_codes(pl.nth(schema.names().index(name)), schema[name], request.nulls_of(name))
        for name in names
    )


def _damaged(request: Request, kind: str, error: Exception) -> InputError:
    return request.error(f"it is damaged, or no {kind} file ({str(error).splitlines()[0]}).")
