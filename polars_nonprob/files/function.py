"""The function `read`."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import polars as pl

from polars_nonprob.errors import OptionError
from polars_nonprob.files.request import Codes, Names, Request, ShortRows


def read(
    path: str | os.PathLike[str],
    *,
    sheet: str | int | None = None,
    columns: Names | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    decimal_comma: bool | None = None,
    header_row: int | None = None,
    last_row: int | None = None,
    skip_rows: int | Sequence[int] | None = None,
    cells: str | None = None,
    names: Sequence[str] | None = None,
    short_rows: ShortRows = "error",
    null_values: Codes | Mapping[str, Codes] | None = None,
    text: Names | None = None,
    numbers: Names | None = None,
    date_format: str | None = None,
    labels: bool | Mapping[str, bool] = True,
    catalog: str | os.PathLike[str] | None = None,
    margins: bool = False,
    amount: str | None = None,
    unit: float | None = None,
) -> pl.DataFrame:
    """Read a CSV, TSV, Excel, OpenDocument, SPSS, Stata, SAS, Parquet or Arrow file.

    The format, encoding, separator, decimal mark and header are found from the file. Titles,
    blank rows, footnotes and a last row of sums are left out. Codes such as ``007`` stay text.
    What could be read in two ways is an error, which names the argument that settles it.

    Parameters
    ----------
    path
        A local file, or a folder of Parquet files.
    sheet
        A sheet's name, or its number from 1. By default, the only one that has a table.
    columns
        The columns to return.
    encoding, separator
        Such as ``"cp1250"`` and ``";"``.
    decimal_comma
        Whether ``1,234`` is a little over one, and ``1.234`` over a thousand.
    header_row, last_row
        Where the table starts and ends, from 1, as an editor or a spreadsheet numbers the rows.
    skip_rows
        A list of such numbers to leave out, or how many rows to leave out at the top.
    cells
        The table's range with its header, such as ``"B3:F40"``.
    names
        The columns' names, for a file without a header. With `header_row`, they replace it.
    short_rows
        ``"fill"`` gives nulls to a line with fewer fields than the header.
    null_values
        Further texts and numbers that mean "missing": a list, or a dict of lists by column.
    text, numbers
        Columns that stay as they are written, and columns that must become numbers.
    date_format
        Such as ``"%d/%m/%Y"``. Without it, only dates written as ``2024-01-31`` are converted.
    labels
        Value labels become Enums in code order. False keeps the codes, and a dict decides by
        column. Declared missing values become nulls either way.
    catalog
        The ``.sas7bcat`` file with a SAS file's labels.
    margins
        Read a sheet of population figures, however it is laid out, into the columns
        ``variable``, ``level`` and ``total`` that `Totals` takes.
    amount
        With `margins`, the heading of the figures to use, where there are several.
    unit
        With `margins`, what to multiply the figures by, such as 1000.

    Examples
    --------
    >>> poll = pn.read("poll.sav")  # doctest: +SKIP
    >>> census = pn.Totals.from_shares(pn.read("census.xlsx", margins=True))  # doctest: +SKIP
    """
    given: dict[str, Any] = dict(locals())
    from polars_nonprob.files.formats import frame_of

    if not isinstance(path, str | os.PathLike):
        raise OptionError(f"read() takes the path of a file, not {type(path).__name__}.")
    given["path"] = Path(os.path.expanduser(path))
    return frame_of(Request(**given))
