"""The arguments of `read`, checked, and the errors that name its file."""

from __future__ import annotations

import codecs
import os
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any, Literal, TypeAlias

from polars_nonprob.errors import InputError, OptionError, listing, suggestion
from polars_nonprob.options import checks

Names: TypeAlias = str | Sequence[str]
Codes: TypeAlias = str | float | Sequence[str | float]
ShortRows: TypeAlias = Literal["error", "fill"]

_EVERYWHERE = {"path", "columns", "null_values", "margins", "amount", "unit"}
_GRIDS = {
    *("header_row", "last_row", "skip_rows", "cells", "names"),
    *("decimal_comma", "text", "numbers", "date_format"),
}
_APPLIES: dict[str, set[str]] = {
    "text": _GRIDS | {"encoding", "separator", "short_rows"},
    "workbook": _GRIDS | {"sheet"},
    "SPSS": {"labels", "encoding"},
    "SPSS portable": {"labels"},
    "Stata": {"labels", "encoding"},
    "SAS": {"labels", "encoding", "catalog"},
    "SAS transport": {"labels", "encoding", "catalog"},
    "Parquet": set(),
    "Arrow": set(),
}
_CELLS = re.compile(r"([A-Z]{1,3})([1-9][0-9]*)?:([A-Z]{1,3})([1-9][0-9]*)?")


@dataclass(frozen=True)
class Request:
    """A file and how to read it. `read` describes the fields."""

    path: Path
    sheet: str | int | None = None
    columns: Names | None = None
    encoding: str | None = None
    separator: str | None = None
    decimal_comma: bool | None = None
    header_row: int | None = None
    last_row: int | None = None
    skip_rows: int | Sequence[int] | None = None
    cells: str | None = None
    names: Sequence[str] | None = None
    short_rows: ShortRows = "error"
    null_values: Codes | Mapping[str, Codes] | None = None
    text: Names | None = None
    numbers: Names | None = None
    date_format: str | None = None
    labels: bool | Mapping[str, bool] = True
    catalog: str | os.PathLike[str] | None = None
    margins: bool = False
    amount: str | None = None
    unit: float | None = None

    def __post_init__(self) -> None:
        for name in ("columns", "names", "text", "numbers"):
            if not all(isinstance(item, str) for item in listed(getattr(self, name))):
                raise OptionError(f"{name}={getattr(self, name)!r} must be names of columns.")
        for name in ("encoding", "separator", "cells", "date_format", "amount"):
            if not isinstance(getattr(self, name), str | None):
                raise OptionError(f"{name}={getattr(self, name)!r} must be text.")
        if both := set(listed(self.text)) & set(listed(self.numbers)):
            raise OptionError(f"text= and numbers= both name {listing(sorted(both))}. Keep one.")
        if not isinstance(self.sheet, str | None):
            checks.whole("sheet", self.sheet, 1)
        if not isinstance(self.catalog, str | os.PathLike | None):
            raise OptionError(f"catalog={self.catalog!r} must be the path of a .sas7bcat file.")
        if self.decimal_comma is not None:
            checks.flag("decimal_comma", self.decimal_comma)
        for flag in self.labels.values() if isinstance(self.labels, Mapping) else [self.labels]:
            checks.flag("labels", flag)
        checks.choice("short_rows", self.short_rows, ShortRows)
        self._check_text()
        self._check_rows()
        self._check_margins()

    def _check_text(self) -> None:
        if self.separator is not None and (len(self.separator) != 1 or self.separator in '"\r\n'):
            raise OptionError(f"separator={self.separator!r} must be one character, such as ';'.")
        if self.encoding is not None:
            try:
                "".encode(codecs.lookup(self.encoding).name)
            except (LookupError, ValueError):
                raise OptionError(
                    f"encoding={self.encoding!r} is not known. Give one such as 'cp1252'."
                ) from None
        given = self.null_values
        for codes in given.values() if isinstance(given, Mapping) else [given]:
            if not all(isinstance(code, str) or checks.is_number(code) for code in listed(codes)):
                raise OptionError(
                    f"null_values={given!r} must be a list of texts and numbers, or a dict of "
                    "such lists by column."
                )

    def _check_rows(self) -> None:
        for name in ("header_row", "last_row"):
            if getattr(self, name) is not None:
                checks.whole(name, getattr(self, name), 1)
        for row in listed(self.skip_rows):
            checks.whole("skip_rows", row, 0 if row is self.skip_rows else 1)
        if self.cells is not None:
            self.area()
            checks.unused("with cells=", header_row=self.header_row, last_row=self.last_row)

    def _check_margins(self) -> None:
        checks.flag("margins", self.margins)
        if not self.margins:
            checks.unused("without margins=True", amount=self.amount, unit=self.unit)
            return
        if self.unit is not None:
            checks.between("unit", self.unit, 0)
        names = ("columns", "names", "text", "numbers", "date_format", "null_values")
        checks.unused("with margins=True", **{name: getattr(self, name) for name in names})
        checks.unused("with margins=True", short_rows=self.short_rows == "fill" and "fill")

    def require_format(self, kind: str) -> None:
        """Refuse the arguments that a format has no use for."""
        for field in fields(self):
            given = getattr(self, field.name)
            if field.name not in _EVERYWHERE | _APPLIES[kind] and given != field.default:
                raise OptionError(
                    f"{field.name}= does not apply to {self.path.name!r}, which is a {kind} file. "
                    "Leave it out."
                )

    def area(self) -> tuple[int | None, int | None, range | None]:
        """The first and last row that were asked for, from 1, and the columns, from 0."""
        if self.cells is None:
            return self.header_row, self.last_row, None
        found = _CELLS.fullmatch(self.cells.upper().replace("$", "").strip())
        if found is None:
            raise OptionError(f"cells={self.cells!r} must be a range such as 'B3:F40' or 'B:F'.")
        first, last = (row and int(row) for row in (found[2], found[4]))
        return first or None, last or None, range(position(found[1]), position(found[3]) + 1)

    def nulls_of(self, name: str) -> list[str | float] | None:
        """The values that were declared missing in a column, if any were."""
        given = self.null_values
        codes = given.get(name) if isinstance(given, Mapping) else given
        return None if codes is None else listed(codes)

    def chosen(self, names: Sequence[str]) -> list[str]:
        """The columns to return. Every column that an argument names must be among `names`."""
        for argument in ("columns", "text", "numbers", "null_values", "labels"):
            given = getattr(self, argument)
            if argument in ("null_values", "labels"):
                given = list(given) if isinstance(given, Mapping) else None
            for name in listed(given):
                if name not in names:
                    hint = suggestion(name, names) or f" It has {listing(names, 10)}."
                    raise self.error(f"{argument}= names {name!r}, which is no column.{hint}")
        return list(dict.fromkeys(names if self.columns is None else listed(self.columns)))

    def error(self, message: str) -> InputError:
        """An error about this file."""
        return InputError(self.about(message))

    def about(self, message: str) -> str:
        """A message led by the file's name."""
        sheet = "" if self.sheet is None else f", sheet {self.sheet!r}"
        return f"{self.path.name}{sheet}: {message}"


def listed(given: Any) -> list[Any]:
    """None as no items, one item as one, and several as they are."""
    if given is None:
        return []
    several = isinstance(given, Iterable) and not isinstance(given, str | bytes | Mapping)
    return list(given) if several else [given]


def position(letters: str) -> int:
    """The place of a spreadsheet's column, from 0."""
    return sum(26**k * (ord(letter) - 64) for k, letter in enumerate(reversed(letters))) - 1


def letters(place: int) -> str:
    """The letters of a spreadsheet's column."""
    return (letters(place // 26 - 1) if place >= 26 else "") + chr(65 + place % 26)
