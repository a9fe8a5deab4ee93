"""Numbers as people write them: with either decimal mark, thousands, signs and units."""

from __future__ import annotations

import re
from dataclasses import dataclass

import polars as pl

from polars_nonprob.files.grid import EXACT

_GROUPS = " \xa0\u2009\u202f'’"
_CURRENCY = "[$€£¥₹]"
_PLAIN = str.maketrans("０１２３４５６７８９．，％−–－＋", "0123456789.,%---+")
_PERCENT = r"\s*(%|[Pp]er ?cent|pct)$"
#: Rewritings that leave a sign and digits. Python's and Polars' patterns agree on them.
_STEPS = [
    (_PERCENT, ""),
    (r"^\((.*[0-9].*)\)$", "-{}"),
    (r"^(.*[0-9][.,][0-9]+)-$", "-{}"),
    (rf"^([+-]?){_CURRENCY}\s*", "{}"),
    (rf"\s*{_CURRENCY}$", ""),
]


def _pattern(mark: str, thousands: str) -> str:
    whole = f"[0-9]+|[1-9][0-9]{{0,2}}(([{_GROUPS}][0-9]{{3}})+|([{thousands}][0-9]{{3}})+)" + (
        "|[1-9][0-9]?(,[0-9]{2})+,[0-9]{3}" if thousands == "," else ""
    )
    digits = f"(({whole})([{mark}][0-9]+)?|[{mark}][0-9]+)([eE][+-]?[0-9]{{1,3}})?"
    return f"^[+-]?({digits}|[Ii]nf(inity)?|INF)$"


_POINT, _COMMA = _pattern(".", ","), _pattern(",", ".")


def is_number(cell: str) -> bool:
    """Whether a cell is a number under either decimal mark."""
    if cell.startswith(EXACT):
        return True
    cell = cell.translate(_PLAIN)
    for pattern, replacement in _STEPS:
        cell = re.sub(pattern, replacement.format(r"\1"), cell)
    return bool(re.match(_POINT, cell) or re.match(_COMMA, cell))


def is_year(cell: str) -> bool:
    """Whether a cell could be a year of these times."""
    return bool(re.fullmatch("(19|20)[0-9]{2}", cell.removeprefix(EXACT)))


@dataclass(frozen=True)
class Numerals:
    """Cells with their value under each decimal mark, null where they are no number so."""

    cells: pl.Series
    point: pl.Series
    comma: pl.Series
    percent: pl.Series

    @classmethod
    def of(cls, cells: pl.Series) -> Numerals:
        if cells.str.contains(r"^-?[0-9]+(\.[0-9]+)?$").all():
            # What programs write needs none of the rewriting below.
            either = cells.str.contains(r"^-?([0-9]+|[1-9][0-9]{0,2}\.[0-9]{3})$")
            comma = cells.str.replace(".", "", literal=True).set(~either, None)
            point = cells.cast(pl.Float64)
            return cls(cells, point, comma.cast(pl.Float64), cells.str.ends_with("%"))
        cell, bare, exact = pl.col("cell"), pl.col("bare"), pl.col("cell").str.starts_with(EXACT)
        stripped = plain = cell.str.replace_many({chr(k): chr(v) for k, v in _PLAIN.items()})
        for pattern, replacement in _STEPS:
            stripped = stripped.str.replace(pattern, replacement.format("${1}"))
        frame = cells.to_frame("cell").with_columns(
            bare=stripped, percent=plain.str.contains(_PERCENT)
        )

        def value(pattern: str, thousands: str) -> pl.Expr:
            text = bare.str.replace_all(f"[{_GROUPS}{thousands}]", "").str.replace(",", ".")
            # Moving the point in the text gives 0.07 for 7%, where a division may not.
            text = pl.when("percent").then(text + "e-2").otherwise(text)
            text = pl.when(bare.str.contains(pattern)).then(text)
            text = pl.when(exact).then(cell.str.strip_prefix(EXACT)).otherwise(text)
            return text.cast(pl.Float64, strict=False)

        values = frame.select(point=value(_POINT, ","), comma=value(_COMMA, "."))
        return cls(cells, values["point"], values["comma"], frame["percent"])

    @property
    def numeric(self) -> pl.Series:
        """Which cells are numbers under some mark."""
        return self.point.is_not_null() | self.comma.is_not_null()

    def only(self, comma: bool) -> pl.Series:
        """The cells that are numbers under this mark alone."""
        own, other = (self.comma, self.point) if comma else (self.point, self.comma)
        return self.cells.filter(own.is_not_null() & other.is_null())

    def open(self) -> pl.Series:
        """The cells that have another value under each mark, such as ``1,234``."""
        return self.cells.filter(self.point != self.comma)

    def values(self, comma: bool) -> pl.Series:
        """The values under a mark. A cell that only the other mark fits is read by that."""
        return self.comma.fill_null(self.point) if comma else self.point.fill_null(self.comma)

    def currencies(self) -> int:
        """How many currencies the cells name."""
        return self.cells.str.extract(_CURRENCY, 0).drop_nulls().n_unique()
