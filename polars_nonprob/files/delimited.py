"""Text files with separators, as grids."""

from __future__ import annotations

import csv
import gzip
import io
import itertools
import re
import zlib
from collections.abc import Iterator

import polars as pl

from polars_nonprob.files.encodings import decode
from polars_nonprob.files.grid import Grid
from polars_nonprob.files.numerals import is_number
from polars_nonprob.files.request import Request

_SEPARATORS = ",;\t|"
_BATCH = 2000
_OTHER_FORMATS = {
    r"<(\?xml|!doctype|html|table|meta)": "HTML or XML",
    r'\[?\s*\{\s*"[^"\n]*"\s*:': "JSON",
    r"%PDF-": "PDF",
}


def grid_of(request: Request) -> Grid:
    """The cells of a file."""
    text, separator = _text(request), request.separator
    if stated := re.match(r'"?sep=(.)"?[,;\t]*(?=[\r\n])', text, re.IGNORECASE):
        text, separator = text[stated.end() :], separator or stated[1]
    separator = separator or _separator(text, request)
    try:
        cells, rows = _split(text, separator, request, strict=True)
    except csv.Error:
        cells, rows = _split(text, separator, request, strict=False)
    # Spreadsheets keep the zeros of a code that is written as ="007".
    if '="' in text:
        cells = cells.select(pl.all().str.replace(r'^="([^"]*)"$', "$1"))
    return Grid.of(cells, rows, request, separator)


def _text(request: Request) -> str:
    try:
        data = request.path.read_bytes()
        data = gzip.decompress(data) if data.startswith(b"\x1f\x8b") else data
    except (OSError, EOFError, zlib.error) as error:
        raise request.error(f"it cannot be read: {error}.") from error
    start = data[:2000]
    if len(re.findall(rb"[\x01-\x08\x0e-\x19\x1c-\x1f]", start)) > 0.03 * len(start):
        wide = start[:2] in (b"\xff\xfe", b"\xfe\xff") or start.count(0) > 0.1 * len(start)
        if not (wide and request.path.suffix.lower() in (".csv", ".tsv", ".txt")):
            raise request.error(
                "it is not text, and in no format that is known. Save it as CSV, Excel, SPSS, "
                "Stata, SAS or Parquet."
            )
    text = decode(data, request)
    for pattern, name in _OTHER_FORMATS.items():
        if re.match(rf"\s*{pattern}", text, re.IGNORECASE):
            raise request.error(f"it holds {name}. Save it as CSV, or as an Excel workbook.")
    return text


def _reader(text: str, separator: str, strict: bool = False) -> Iterator[tuple[int, list[str]]]:
    """Each record, after the number of its last line."""
    lines = io.StringIO(text, newline=None)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=strict)
    return ((reader.line_num, record) for record in reader)


def _separator(text: str, request: Request) -> str:
    """The one that splits the longest run of lines evenly."""
    runs = {}
    for separator in _SEPARATORS:
        records = []
        try:
            for _, record in itertools.islice(_reader(text[:2_000_000], separator), 300):
                records += [record] if "".join(record).strip() else []
        except csv.Error:
            continue
        groups = [list(run) for width, run in itertools.groupby(records, len) if width > 1]
        if separator == ",":
            # Lines whose commas are all decimal marks or thousands cannot start a table.
            groups = [run for run in groups if not _within_numbers(run[0], records)]
        if groups:
            runs[separator] = max(groups, key=len)
    if not runs:
        if re.match(r'"[^"\n]*"( "[^"\n]*")+\r?\n', text):
            return " "
        # One column, whose commas must stay.
        return "\t" if re.search(r"[^\s,]", text) else ","
    # A header, over lines whose commas are all within numbers, outweighs remarks with commas.
    if any(separator != "," and _has_decimal_commas(run) for separator, run in runs.items()):
        runs.pop(",", None)
    longest = max(map(len, runs.values()))
    best = [separator for separator, run in runs.items() if len(run) == longest]
    if len(best) > 1:
        raise request.error(
            f"its lines split evenly at {' and at '.join(map(repr, best))}. Pass "
            f"{' or '.join(f'separator={separator!r}' for separator in best)}."
        )
    return best[0]


def _has_decimal_commas(run: list[list[str]]) -> bool:
    cells = [cell.strip() for record in run[1:] for cell in record if "," in cell]
    return bool(cells) and all(map(is_number, cells)) and not any(map(is_number, run[0]))


def _within_numbers(record: list[str], records: list[list[str]]) -> bool:
    """Whether every comma of a line is between digits, unless it is the file's first."""
    pairs = itertools.pairwise(record)
    opens = bool(records) and record is records[0]
    return not opens and all(a[-1:].isdigit() and b[:1].isdigit() for a, b in pairs)


def _split(
    text: str, separator: str, request: Request, strict: bool
) -> tuple[pl.DataFrame, pl.DataFrame]:
    """Without `strict`, text may follow a closing quote, so no field may span lines."""
    reader, parts = _reader(text if strict else text + "\n\n", separator, strict), []
    ends, fields = [0], []
    try:
        while batch := list(itertools.islice(reader, _BATCH)):
            ends += [end for end, _ in batch]
            fields += [len(record) for _, record in batch]
            columns = itertools.zip_longest(*(record or [""] for _, record in batch))
            parts.append(
                pl.DataFrame([pl.Series(str(k), c, pl.String) for k, c in enumerate(columns)])
            )
    except csv.Error:
        if strict:
            raise
        raise request.error(
            f"a quotation mark after line {ends[-1]} is never closed, or a field has over "
            f"{csv.field_size_limit():,} characters. Correct that line."
        ) from None
    for before, end in () if strict else itertools.pairwise(ends):
        if end > before + 1:
            raise request.error(
                f"a quotation mark in line {before + 1} is not closed there, and the file's "
                "quotation marks do not pair up. Close it, or remove it."
            )
    rows = pl.DataFrame(
        {"number": [end + 1 for end in ends[:-1]], "fields": fields},
        {"number": pl.Int64, "fields": pl.Int64},
    )
    return pl.concat(parts, how="diagonal", rechunk=True) if parts else pl.DataFrame(), rows
