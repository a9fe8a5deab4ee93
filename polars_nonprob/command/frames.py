"""Writing a result frame in the format that its file's suffix names."""

from __future__ import annotations

import math
from pathlib import Path

import polars as pl
import polars.selectors as cs

from polars_nonprob.data.variables import Frame
from polars_nonprob.errors import OptionError, ResourceError, require

_SUFFIXES = (".csv", ".tsv", ".parquet", ".arrow", ".xlsx", ".json", ".ndjson")
_SHEET_ROWS, _SHEET_COLUMNS, _CELL_LENGTH = 1_048_575, 16_384, 32_767
_FORMATS = {pl.Date: "yyyy-mm-dd", pl.Datetime: "yyyy-mm-dd hh:mm:ss", pl.Time: "hh:mm:ss"}


def require_suffix(path: Path) -> None:
    """Fail before any work if a frame cannot be written under this name."""
    if path.suffix.lower() not in _SUFFIXES:
        raise OptionError(f"{path.name!r} must end in one of {', '.join(_SUFFIXES)}.")
    if path.suffix.lower() == ".xlsx":
        require("xlsxwriter", "report")


def write_frame(frame: Frame, path: Path, name: str) -> None:
    """Write a frame. A lazy one is streamed, except to a workbook or to JSON."""
    lazy, suffix = frame.lazy(), path.suffix.lower()
    try:
        if suffix in (".csv", ".tsv"):
            plain = lazy.with_columns(cs.duration().dt.to_string("iso"))
            plain.sink_csv(path, separator="," if suffix == ".csv" else "\t")
        elif suffix == ".parquet":
            lazy.sink_parquet(path)
        elif suffix == ".arrow":
            lazy.sink_ipc(path)
        elif suffix == ".ndjson":
            lazy.sink_ndjson(path)
        elif suffix == ".json":
            lazy.collect().write_json(path)
        else:
            _write_sheet(lazy.head(_SHEET_ROWS + 1).collect(), path, name)
    except pl.exceptions.PolarsError as error:
        raise ResourceError(
            f"The result cannot be written as {suffix}: {str(error).splitlines()[0]}. Parquet "
            "holds every type."
        ) from error


def _write_sheet(frame: pl.DataFrame, path: Path, name: str) -> None:
    """Text stays text, even where it looks like a formula or a link."""
    longest = frame.select(cs.string().str.len_chars().max())
    if (
        frame.height > _SHEET_ROWS
        or frame.width > _SHEET_COLUMNS
        or any((length.item() or 0) > _CELL_LENGTH for length in longest)
        or any(dtype.is_nested() or dtype == pl.Binary for dtype in frame.dtypes)
    ):
        raise ResourceError("The result does not fit in a sheet. Write it as .parquet or .csv.")
    xlsxwriter = require("xlsxwriter", "report")
    try:
        with xlsxwriter.Workbook(path, {"constant_memory": True, "remove_timezone": True}) as book:
            sheet, bold = book.add_worksheet(name[:31]), book.add_format({"bold": True})
            styles = {
                kind: book.add_format({"num_format": form}) for kind, form in _FORMATS.items()
            }
            own = [styles.get(type(dtype)) for dtype in frame.dtypes]
            sheet.freeze_panes(1, 0)
            for place, heading in enumerate(frame.columns):
                sheet.set_column(place, place, max(12, min(len(heading) + 2, 40)))
                sheet.write_string(0, place, heading, bold)
            for number, row in enumerate(frame.iter_rows(), 1):
                for place, value in enumerate(row):
                    # A sheet's numbers have 15 digits, and no infinity.
                    if isinstance(value, str) or _is_beyond(value):
                        sheet.write_string(number, place, str(value))
                    elif value is not None:
                        sheet.write(number, place, value, own[place])
    except xlsxwriter.exceptions.FileCreateError as error:
        raise OSError(str(error)) from error


def _is_beyond(value: object) -> bool:
    if isinstance(value, float):
        return not math.isfinite(value)
    return isinstance(value, int) and abs(value) >= 10**15
