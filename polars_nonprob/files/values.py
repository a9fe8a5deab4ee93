"""Giving each column of a table its type."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import polars as pl

from polars_nonprob.errors import InputError, listing, warn
from polars_nonprob.files.grid import EXACT, Grid, shown
from polars_nonprob.files.numerals import Numerals
from polars_nonprob.files.request import listed
from polars_nonprob.files.xlsx import UNCOMPUTED

#: What stands for "missing" among numbers, dates and Booleans, in lower case.
NO_NUMBER = [
    "na",
    "n/a",
    "n.a.",
    "nan",
    "null",
    "<na>",
    "\\n",
    ".",
    "..",
    "...",
    "-",
    "–",
    "—",
    ":",
]
#: What programs write for "missing", and what may be a level too.
_NO_TEXT = ["NA", "NULL", "NaN", "nan", "<NA>", "\\N"]
_SHEET_NULLS = ["#N/A", "#NULL!", "#NV"]
_SHEET_ERRORS = ["#DIV/0!", "#VALUE!", "#REF!", "#NAME?", "#NUM!", "#SPILL!", "#CALC!"]
_CODE = "^[1-9][0-9]?([.,][1-9][0-9]?)?$"
_DAY = "[0-9]{4}-[0-9]{2}-[0-9]{2}"
_CLOCK = r"[0-9]{2}:[0-9]{2}(:[0-9]{2}(\.[0-9]+)?)?"


def typed(table: Grid) -> pl.DataFrame:
    """The frame of a grid whose columns have their names."""
    request = table.request
    columns = [_Column(table.cells[name], table) for name in request.chosen(table.cells.columns)]
    found = {column.name: column.numerals for column in columns if column.numerals is not None}
    comma = decimal_comma(found, table)
    # Lists of answers look like decimals, but not like 0,5 or 1234,25.
    proven = any(not own.only(True).str.contains(_CODE).all() for own in found.values())
    for column in columns:
        column.require_no_codes(proven)
    frame = pl.DataFrame([column.converted(comma) for column in columns])
    if request.date_format and not any(column.dated for column in columns):
        raise request.error(
            f"no column has only dates of the form date_format={request.date_format!r}. Correct "
            "it, or give the other values to null_values=."
        )
    # A program that writes NA among numbers means the same by it among text.
    texts = [c for c in columns if frame[c.name].dtype == pl.String and c.may_be_missing]
    used = {code for c in columns if frame[c.name].dtype != pl.String for code in c.codes}
    return frame.with_columns(column.without(used) for column in texts)


def decimal_comma(columns: Mapping[str, Numerals], grid: Grid) -> bool:
    """Whether the numbers of a file have a decimal comma."""
    request = grid.request
    if request.decimal_comma is not None:
        return request.decimal_comma
    seen: dict[bool, str] = {}
    for name, numerals in columns.items():
        shows = {comma: numerals.only(comma) for comma in (False, True)}
        for comma, cells in shows.items():
            if len(cells) and not len(shows[not comma]):
                seen.setdefault(comma, f"{cells[0]!r} in {name!r}")
    if len(seen) == 2:
        raise request.error(
            f"it has {seen[False]}, but {seen[True]}. Pass decimal_comma=True or "
            "decimal_comma=False, and the other column stays text unless numbers= names it."
        )
    for name, numerals in columns.items():
        for cell in numerals.open().head(1):
            # Where commas separate the fields, a point is a decimal point unless shown otherwise.
            pointed = grid.separator == "," and "." in cell
            # 950 beside 1.200 suggests thousands, whatever the other columns have.
            hundreds = numerals.cells.str.contains("^[1-9][0-9]{2}$").any()
            decimal = ("," in cell) == (True in seen) and not len(numerals.only(True in seen))
            if ((True in seen) if pointed else not seen) or (hundreds and decimal):
                values = (numerals.values(c).filter(numerals.cells == cell)[0] for c in (0, 1))  # type: ignore[arg-type]
                raise request.error(
                    "{!r} in {!r} is {:.10g} with decimal_comma=False, and {:.10g} with "
                    "decimal_comma=True. Pass one of them.".format(cell, name, *values)
                )
    return True in seen


def without_codes(values: pl.Expr, dtype: pl.DataType, codes: Sequence[object] | None) -> pl.Expr:
    """A column with nulls for some values. A number matches its text, and the reverse."""
    if not codes or dtype.is_nested() or dtype == pl.Binary:
        return values
    texts = pl.Series([str(code) for code in codes])
    if dtype.is_numeric():
        numbers = texts.cast(pl.Float64, strict=False).drop_nulls()
        wide = values.cast(pl.String) if dtype == pl.Float32 else values
        return pl.when(~wide.cast(pl.Float64).is_in(numbers.to_list())).then(values)
    return pl.when(~values.cast(pl.String).is_in(texts.to_list())).then(values)


def narrowed(numbers: pl.Series) -> pl.Series:
    """Floats as integers, if all are whole."""
    whole = numbers.count() and ((numbers == numbers.floor()) & (numbers.abs() <= 2**53)).all()
    return numbers.cast(pl.Int64) if whole else numbers


def require_computed(cells: pl.Series, grid: Grid) -> None:
    """Fail for formulas that were saved without their results."""
    if (found := cells == UNCOMPUTED).any():
        raise grid.request.error(
            f"row {grid.rows['number'].filter(found)[0]} has a formula whose result was not "
            "saved. Open the file in a spreadsheet program, and save it again."
        )


class _Column:
    """A column's cells, and what its distinct values could be."""

    def __init__(self, cells: pl.Series, table: Grid) -> None:
        self.name, self._table, self._request = cells.name, table, table.request
        self._forced = self.name in listed(self._request.numbers)
        self._declared = self._request.nulls_of(self.name)
        self._as_text = self.name in listed(self._request.text)
        self.dated, self.numerals = False, None
        require_computed(cells, table)
        self._cells = self._without_nulls(cells)
        distinct = self._cells.drop_nulls().unique(maintain_order=True)
        missing = distinct.str.to_lowercase().is_in(NO_NUMBER)
        self.codes, self._distinct = distinct.filter(missing).to_list(), distinct.filter(~missing)
        self.may_be_missing = bool(self.codes) and not self._as_text and self._declared is None
        self._plain = self._plain_numbers()
        if self._plain is None and not self._as_text and len(self._distinct):
            self.numerals = self._numerals()

    def _without_nulls(self, cells: pl.Series) -> pl.Series:
        gone = [str(code) for code in self._declared or ()]
        if not self._as_text:
            errors = cells.filter(cells.is_in(_SHEET_ERRORS) & ~cells.is_in(gone))
            if len(errors):
                message = (
                    f"{self.name!r} has {listing(errors.unique(maintain_order=True))} in "
                    f"{len(errors):,} of its cells, which become nulls. Correct the formulas, or "
                    "give these values to null_values=."
                )
                warn("sheet_errors", self._request.about(message))
            gone += _SHEET_NULLS + _SHEET_ERRORS
        return cells.set(cells.str.strip_prefix(EXACT).is_in(gone).fill_null(False), None)

    def _plain_numbers(self) -> pl.Series | None:
        """The distinct values, if they are numbers in which no decimal mark has to be told."""
        cells = self._distinct
        if self._as_text or not len(cells) or self._dates() is not None:
            return None
        if cells.str.starts_with(EXACT).all():
            return narrowed(cells.str.strip_prefix(EXACT).cast(pl.Float64))
        digits = r"^[+-]?[0-9]+$" if self._forced else r"^(0|-?[1-9][0-9]*)$"
        if cells.str.contains(digits).all():
            whole = cells.cast(pl.Int64, strict=False)
            return None if whole.has_nulls() else whole
        return None

    def _numerals(self) -> Numerals | None:
        """The distinct values as numbers, unless the column is something else."""
        cells = self._distinct
        if not self._forced:
            codes = cells.str.contains(r"^[+-]?(0[0-9]|[0-9]{16,}$)").any()
            # Digits that are left here are too long for integers, or are telephone numbers.
            if (
                codes
                or cells.str.contains("^[0-9]+E[0-9]+$").all()
                or cells.str.contains(r"^([0-9]+|\+[0-9]{7,})$").all()
                or self._dates() is not None
            ):
                return None
            if not cells.head(200).str.contains("[0-9０-９]").any():
                return None
        numerals = Numerals.of(cells)
        odd = cells.filter(~numerals.numeric)
        if self._forced and len(odd):
            raise self._error(odd, "which is no number. Give such values to null_values=.")
        if not self._forced and not len(odd):
            stated = self._request.decimal_comma
            if stated is not None:
                odd = numerals.only(not stated)
            elif len(numerals.only(False)) and len(numerals.only(True)):
                odd = min(numerals.only(False), numerals.only(True), key=len)
            if numerals.currencies() > 1 or cells.str.contains(r"^\(|inf|Inf|INF").all():
                return None
        if not len(odd):
            return numerals
        fractions = (numerals.values(False) % 1 != 0).any()
        share = self._cells.is_in(odd.implode()).sum() / self._cells.count()
        # Among a few whole numbers, "4+" is a level like the others.
        words = not odd.str.contains("[0-9]").any()
        if share <= 0.2 and (fractions or words or len(cells) - len(odd) > 12):
            problem = (
                "among numbers, so it stays text. Give such values to null_values=, or name the "
                "column in text= or numbers=."
            )
            warn("text_among_numbers", str(self._error(odd, problem)))
        return None

    def _error(self, cells: pl.Series, problem: str) -> InputError:
        row = self._table.rows["number"].filter(self._cells == cells[0])[0]
        return self._request.error(
            f"{self.name!r} has {listing(map(shown, cells), 3)} ({self._table.unit} {row}), "
            f"{problem}"
        )

    def _dates(self) -> pl.Series | None:
        """The distinct values under `date_format`, if it fits them all."""
        if (form := self._request.date_format) is None or self._forced:
            return None
        cells = self._distinct.str.strip_prefix(EXACT)
        try:
            if any(part in form for part in ("%H", "%I", "%T", "%R")):
                dates = cells.str.to_datetime(form, strict=False)
            else:
                dates = cells.str.to_date(form, strict=False)
        except pl.exceptions.PolarsError:
            return None
        return None if dates.has_nulls() else dates

    def _numbers(self, numerals: Numerals, comma: bool) -> pl.Series:
        values, cells = numerals.values(comma), numerals.cells
        if numerals.percent.any():
            # A sheet holds what it shows as 51% as 0.51.
            fraction = cells.str.starts_with(EXACT) & (values.abs() <= 1)
            if len(bare := cells.filter(~numerals.percent & ~fraction & (values != 0))):
                raise self._error(
                    bare,
                    "without the percent sign that others have. Write all alike, or name the "
                    "column in text=. For population figures, pass margins=True.",
                )
        decimals = cells.str.contains("^[^\ufdd0]*" + ("," if comma else r"\.")).any()
        return values if decimals or numerals.percent.any() else narrowed(values)

    def require_no_codes(self, comma_proven: bool) -> None:
        """Fail for lists of answers, and for numbering such as 1.1 to 1.10."""
        if self.numerals is None or self._forced:
            return
        cells = self._distinct.str.strip_prefix(EXACT)
        if not cells.str.contains(_CODE).all():
            return
        if len(
            longer := cells.filter(
                cells.is_in((cells + "0").implode()) & cells.str.contains("[.,]")
            )
        ):
            raise self._error(
                longer,
                f"and {longer[0][:-1]!r} too, which may be different codes. Name the column in "
                "text= or numbers=.",
            )
        pairs = cells.filter(cells.str.contains(",", literal=True))
        stated = self._table.separator == ";" or self._request.decimal_comma is not None
        if not (stated or comma_proven) and len(pairs) and cells.str.contains("^[0-9]+$").any():
            raise self._error(
                pairs,
                "which may be decimals or lists of answers. Pass decimal_comma=True, or name the "
                "column in text=.",
            )

    def _others(self) -> pl.Series | None:
        """The distinct values as dates, times or Booleans, if they all are."""
        cells = self._distinct
        if (dates := self._dates()) is not None:
            self.dated = True
            return dates
        if (lower := cells.str.to_lowercase()).is_in(["true", "false"]).all():
            return lower == "true"
        if cells.str.contains(f"^{_DAY}$").all():
            found = cells.str.to_date("%F", strict=False)
        elif cells.str.contains(f"^{_DAY}([ T]{_CLOCK})?$").all():
            full = cells.str.replace("T", " ").str.replace(f"^({_DAY})$", "$1 00:00")
            full = full.str.replace("( [0-9]{2}:[0-9]{2})$", "$1:00")
            found = full.str.to_datetime("%F %T%.f", time_unit="us", strict=False)
        else:
            return None
        return None if found.has_nulls() else found

    def converted(self, comma: bool) -> pl.Series:
        """The column in its type."""
        values = self._plain
        if self.numerals is not None:
            values = self._numbers(self.numerals, comma)
        elif values is None and not self._as_text and len(self._distinct):
            values = self._others()
        if values is None:
            if self._forced:
                return self._cells.cast(pl.Float64, strict=False)
            return self._cells.str.strip_prefix(EXACT)
        column = self._cells.replace_strict(self._distinct, values, default=None)
        numbers = [code for code in self._declared or () if not isinstance(code, str)]
        return pl.select(without_codes(pl.lit(column), column.dtype, numbers)).to_series()

    def without(self, used: set[str]) -> pl.Series:
        """The text with nulls for the codes that the file's other columns use."""
        cells, codes = self._cells.str.strip_prefix(EXACT), set(self.codes) & set(_NO_TEXT)
        # NA is Namibia among countries, and North America among regions.
        if len(self._distinct) and self._distinct.str.contains("^[A-Z]{2,5}$").all():
            codes, used = (codes if "NA" in used else codes - {"NA"}), used - {"NA"}
        if doubtful := sorted(codes - used) if len(self._distinct) else []:
            message = (
                f"{self.name!r} has {listing(doubtful)}, which stays text. If it means missing, "
                f"pass null_values={doubtful!r}. If not, name the column in text=."
            )
            warn("missing_as_text", self._request.about(message))
        return cells.set(cells.is_in(list(codes.difference(doubtful))).fill_null(False), None)
