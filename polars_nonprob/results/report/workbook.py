"""A report as an Excel workbook. Text is only ever written as text."""

from __future__ import annotations

import io
import itertools
import math
import re
import textwrap
import unicodedata
from collections.abc import Iterable, Sequence
from typing import Any

from polars_nonprob.errors import OptionError, require
from polars_nonprob.results.report.document import Cell, Document, Number, Row, Section, shown

_MOST_ROWS, _MOST_COLUMNS, _MOST_CHARACTERS, _LONGEST_NAME = 1_048_576, 16_384, 32_767, 31
_LINE, _TALLEST, _DEFAULT_WIDTH = 14, 409, 8.43
# Every system has this font or one of its widths, so columns and pages come out alike.
_FONT = {"font_name": "Arial", "font_size": 10}
# What a page holds at full size, in characters and lines, and the least scale that is legible.
_PAGE_WIDTH, _PAGE_LINES, _LEAST_SCALE = 112, 32, 0.55
_BLUE, _SOFT = "#1F4E79", "#566472"
_HEADER = {"bold": True, "font_color": "#FFFFFF", "bg_color": _BLUE, "valign": "bottom"}
_RULE = {"bottom": 1, "bottom_color": "#D9DFE5"}
_EDGE = {"left": 1, "left_color": "#D9DFE5"}
_LEFT = {"align": "left", "indent": 1}
_BASE = {"bg_color": "#F2F5F8", "font_color": _SOFT}
_DOUBTFUL = {"italic": True, "font_color": "#8A5A00"}
# What XML cannot hold, or a reader cannot see.
_UNFIT = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


def workbook(document: Document) -> bytes:
    """The file's contents."""
    file = io.BytesIO()
    options = {"in_memory": True, "default_format_properties": _FONT}
    book = require("xlsxwriter", "report").Workbook(file, options)
    book.set_properties({"title": _cut(document.title, 255)})
    formats, names = _Formats(book), sheet_names(section.name for section in document.sections)
    for position, (name, section) in enumerate(zip(names, document.sections, strict=True)):
        title = section.title if position else document.title
        _Sheet(book.add_worksheet(name), formats, section).draw(title)
    book.close()
    return file.getvalue()


def _cut(text: str, most: int) -> str:
    """Text that a workbook can hold, of at most so many UTF-16 units, as Excel counts them."""
    text = _UNFIT.sub("\ufffd", text)
    if 2 * len(text) <= most or len(units := text.encode("utf-16-le")) <= 2 * most:
        return text
    return units[: 2 * most - 2].decode("utf-16-le", "ignore") + "…"


def sheet_names(wanted: Iterable[str]) -> list[str]:
    """Names that Excel accepts: short, without reserved characters, and distinct in any case."""
    names, taken = [], {"history"}
    for text in wanted:
        # Excel reads _x0041_ as an escaped character.
        plain = re.sub(r"[\[\]:*?/\\]|_(?=x[0-9A-Fa-f]{4}_)", " ", text)
        plain = " ".join(plain.split()).strip("' ") or "Sheet"
        name, count = _cut(plain, _LONGEST_NAME), 1
        while name.casefold() in taken:
            count += 1
            name = _cut(plain, _LONGEST_NAME - len(f" ({count})")) + f" ({count})"
        taken.add(name.casefold())
        names.append(name)
    return names


def _length(text: str) -> int:
    """About how many digits are as wide as the text."""
    if text.isascii():
        return len(text)
    return sum(2 if unicodedata.east_asian_width(c) in "WF" else 1 for c in text)


def _lines(text: str, width: float) -> int:
    """About how many lines the text takes in a cell."""
    if "\n" not in text and _length(text) < width - 2:
        return 1
    room = max(1, int((width - 2) * len(text) / _length(text)))
    return sum(len(textwrap.wrap(line, room)) or 1 for line in text[:5000].split("\n"))


def _breaks(places: Sequence[tuple[int, float]], room: float, repeated: float) -> list[int]:
    """Where to start new pages, of some rows or columns and their distances from the first."""
    found, top = [], 0.0
    for (place, distance), (_, end) in itertools.pairwise(places):
        if end - top > room:
            found.append(place)
            top = distance - repeated
    return found


class _Formats:
    """Makes each cell format once."""

    def __init__(self, book: Any) -> None:
        self.book, self._made = book, dict[Any, Any]()

    def __call__(self, properties: dict[str, Any]) -> Any:
        if (key := tuple(properties.items())) not in self._made:
            self._made[key] = self.book.add_format({"valign": "top"} | properties)
        return self._made[key]


class _Sheet:
    """Draws one section, from the top down."""

    def __init__(self, sheet: Any, formats: _Formats, section: Section) -> None:
        self._sheet, self._formats, self._section, self._line = sheet, formats, section, 0
        self._numeric, self._edges = section.numeric, set[int]()
        self._widths, self._heights = self._column_widths(), list[float]()
        #: The widths of the first columns, which a window shows without scrolling.
        self._window = list[float]()
        for width in itertools.chain(self._widths, itertools.repeat(_DEFAULT_WIDTH)):
            if sum(self._window) >= (110 if len(self._window) < len(self._widths) else 80):
                break
            self._window.append(width)
        #: The height of the header, which every printed page has.
        self._repeated = 0.0

    def _column_widths(self) -> list[float]:
        section, widths = self._section, list[float]()
        for k, column in enumerate(zip(*(row.cells for row in section.rows), strict=True)):
            longest = max(_length(shown(cell)) for cell in column)
            label = section.header[k] if section.header else ""
            # A label may take a few lines, but its words stay whole.
            word = max(map(_length, label.split()), default=0)
            needed = min(
                max(word, _length(label) // (3 if section.spans else 2)) + 3 * section.listing, 24
            )
            most = 40 if k < section.labels or section.listing else 100
            widths.append(min(max(longest, needed, 6) + 4, most))
        if section.spans:
            widths[0] = max(widths[0], 28)
        return widths or [100]

    def draw(self, title: str) -> None:
        sheet, section = self._sheet, self._section
        if len(self._widths) > _MOST_COLUMNS:
            raise self._too_large(f"{_MOST_COLUMNS:,} columns")
        for k, width in enumerate(self._widths):
            sheet.set_column(k, k, width)
        self._paragraph(title, {"bold": True, "font_size": 15, "font_color": _BLUE}, 1.5)
        for note in section.notes:
            self._paragraph(note, {"font_color": _SOFT, "font_size": 9})
        self._next(0.4)
        top = self._line
        if section.header and section.rows:
            self._header()
            self._repeated = sum(self._heights[top:])
            sheet.repeat_rows(top, self._line - 1)
            # Frozen columns that filled the window would leave nothing to scroll.
            labels = section.labels if sum(self._widths[: section.labels]) <= 70 else 0
            sheet.freeze_panes(self._line, labels)
            if labels:
                sheet.repeat_columns(0, labels - 1)
        first, starts = self._line, []
        for part in section.parts:
            starts.append(self._line)
            if part.heading is not None:
                self._heading(part.heading)
            for row in part.rows:
                self._row(row)
        self._finish(first)
        self._lay_out_pages(starts)

    def _finish(self, first: int) -> None:
        sheet, section, last = self._sheet, self._section, self._line - 1
        if section.bar is not None and section.labels == 1:
            self._chart(first, last, section.bar)
        if section.listing and section.rows:
            sheet.autofilter(first - 1, 0, last, len(self._widths) - 1)
        sheet.hide_gridlines(2)
        # Labels such as 007 are text on purpose.
        sheet.ignore_errors({"number_stored_as_text": "A1:XFD1048576"})

    def _chart(self, first: int, last: int, column: int) -> None:
        chart, name = self._formats.book.add_chart({"type": "column"}), self._sheet.name
        cells = {
            "categories": [name, first, 0, last, 0],
            "values": [name, first, column, last, column],
        }
        chart.add_series(cells | {"fill": {"color": _BLUE}, "gap": 25})
        font = {"name": _FONT["font_name"], "size": 9, "bold": False}
        fonts, header = {"name_font": font, "num_font": font}, self._section.header
        chart.set_x_axis(fonts | {"name": header[0]})
        lines = {"major_gridlines": {"visible": True, "line": {"color": _RULE["bottom_color"]}}}
        chart.set_y_axis(fonts | lines | {"name": header[column], "num_format": "0%", "min": 0})
        chart.set_legend({"none": True})
        chart.set_chartarea({"border": {"none": True}})
        chart.set_size({"width": 620, "height": 300})
        self._sheet.insert_chart(last + 2, 0, chart, {"description": self._section.title})

    def _lay_out_pages(self, starts: Sequence[int]) -> None:
        """Print across few pages, and keep each question on one."""
        sheet, width = self._sheet, sum(self._widths)
        sheet.set_landscape()
        sheet.set_paper(9)
        sheet.set_margins(0.5, 0.5, 0.6, 0.7)
        sheet.set_footer("&L&A&RPage &P of &N")
        if all(part.heading is None for part in self._section.parts):
            sheet.fit_to_pages(1, 0)
            return
        scale = min(1.0, max(_LEAST_SCALE, _PAGE_WIDTH / width))
        tops = [0.0, *itertools.accumulate(self._heights)]
        down = [(line, tops[line]) for line in [*starts[1:], self._line]]
        sheet.set_h_pagebreaks(_breaks(down, _PAGE_LINES / scale, self._repeated))
        if scale > _LEAST_SCALE:
            sheet.fit_to_pages(1, 0)
            return
        sheet.set_print_scale(round(100 * scale))
        edges = [*sorted(k for k in self._edges if k >= len(self._window)), len(self._widths)]
        across = [(column, sum(self._widths[:column])) for column in edges]
        sheet.set_v_pagebreaks(_breaks(across, _PAGE_WIDTH / scale + 1, self._widths[0]))

    def _too_large(self, limit: str) -> OptionError:
        return OptionError(
            f"The sheet {self._section.name!r} would pass Excel's limit of {limit}. Give fewer "
            "questions or banners, or write an .html file."
        )

    def _text(self, column: int, text: str, properties: dict[str, Any]) -> None:
        if self._line >= _MOST_ROWS:
            raise self._too_large(f"{_MOST_ROWS:,} rows")
        text, form = _cut(text, _MOST_CHARACTERS - 200), self._formats(properties)
        if text.startswith("<r>") and text.endswith("</r>"):
            # XlsxWriter takes this for markup of its own, unless it comes in pieces.
            self._sheet.write_rich_string(self._line, column, text[0], text[1], text[2:], form)
        elif text:
            self._sheet.write_string(self._line, column, text, form)
        else:
            self._sheet.write_blank(self._line, column, None, form)

    def _across(self, first: int, count: int, text: str, properties: dict[str, Any]) -> int:
        """Write over several columns, and return the number of lines that it takes."""
        properties = properties | {"text_wrap": True}
        if count > 1:
            form = self._formats(properties)
            self._sheet.merge_range(self._line, first, self._line, first + count - 1, "", form)
        self._text(first, text, properties)
        width = sum(self._widths[first : first + count])
        return _lines(text, width / 1.1 if properties.get("bold") else width)

    def _next(self, lines: float) -> None:
        if lines != 1:
            self._sheet.set_row(self._line, min(lines * _LINE, _TALLEST))
        self._heights.append(lines)
        self._line += 1

    def _paragraph(self, text: str, properties: dict[str, Any], size: float = 1) -> None:
        """Text that runs over as many columns as a window shows."""
        self._across(0, len(self._window), text, properties)
        self._next(size * _lines(text, sum(self._window) / size))

    def _heading(self, text: str) -> None:
        self._next(0.6)
        properties = {"bold": True, "font_color": _BLUE}
        if sum(self._widths) <= _PAGE_WIDTH / _LEAST_SCALE:
            self._paragraph(text, properties)
        else:
            # Only the first column stays in view as the reader scrolls, and is on every page.
            self._next(self._across(0, 1, text, properties))

    def _header(self) -> None:
        section, position, lines = self._section, 0, 1
        for label, width in section.spans:
            self._edges |= {position} if position else set()
            banner = _HEADER | _LEFT | (_RULE if label else {}) | self._edge(position)
            lines = max(lines, self._across(position, width, label, banner))
            position += width
        if section.spans:
            self._next(min(lines, 3))
        for labels, own in ((section.header, {}), (section.letters, {"bold": False})):
            if any(labels):
                lines = max(
                    self._across(k, 1, label, _HEADER | own | self._side(k) | self._edge(k))
                    for k, label in enumerate(labels)
                )
                self._next(min(lines, 6))

    def _edge(self, column: int) -> dict[str, Any]:
        return _EDGE if column in self._edges else {}

    def _side(self, column: int) -> dict[str, Any]:
        right = self._numeric[column] and self._section.header
        return {"align": "right"} if right else _LEFT

    def _row(self, row: Row) -> None:
        letters = [cell.letters if isinstance(cell, Number) else "" for cell in row.cells]
        own = (_BASE if row.base else {}) | ({} if any(letters) else _RULE)
        self._next(max([self._cell(k, cell, own) for k, cell in enumerate(row.cells)]))
        if any(letters):
            own = _RULE | {"bold": True, "font_size": 9, "font_color": _BLUE}
            self._next(max([self._cell(k, text, own) for k, text in enumerate(letters)]))

    def _cell(self, column: int, cell: Cell, properties: dict[str, Any]) -> int:
        properties = properties | self._side(column) | self._edge(column)
        if isinstance(cell, str) and self._section.listing:
            self._text(column, cell, properties)
            return 1
        if isinstance(cell, str):
            topic = column == 0 and not self._section.header
            return self._across(column, 1, cell, properties | ({"bold": True} if topic else {}))
        properties |= _DOUBTFUL if cell.doubtful else {}
        if cell.value is not None and math.isfinite(cell.value):
            form = self._formats(properties | {"num_format": cell.style.pattern})
            self._sheet.write_number(self._line, column, cell.value, form)
        else:
            gap = cell.value is None and self._section.listing
            self._text(column, "" if gap else shown(cell), properties)
        return 1
