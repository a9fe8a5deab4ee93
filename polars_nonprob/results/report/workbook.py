"""A report as an Excel workbook. Text is only ever written as text."""

from __future__ import annotations

import io
import itertools
import math
from dataclasses import replace
from typing import Any

from polars_nonprob.errors import OptionError, require
from polars_nonprob.results.report.document import Cell, Document, Number, Part, Row, Section, shown
from polars_nonprob.results.report.fitting import breaks, cut, length, lines_of, sheet_names

_MOST_ROWS, _MOST_COLUMNS, _MOST_CHARACTERS = 1_048_576, 16_384, 32_767
_MOST_LINKS = 65_530
_LINE, _TALLEST, _DEFAULT_WIDTH = 14, 409, 8.43
# Every system has this font or one of its widths, so columns and pages come out alike.
_FONT: dict[str, Any] = {"font_name": "Arial", "font_size": 10}
# What a page holds at full size, in characters and lines.
_PAGE_WIDTH, _PAGE_LINES = 112, 32
# A table that would print smaller than the first scale takes several pages across, at the second.
_LEAST_SCALE, _WIDE_SCALE = 0.55, 0.65
_BLUE, _SOFT = "#1F4E79", "#566472"
_HEADER = {"bold": True, "font_color": "#FFFFFF", "bg_color": _BLUE, "valign": "bottom"}
_RULE = {"bottom": 1, "bottom_color": "#D9DFE5"}
_EDGE = {"left": 1, "left_color": "#D9DFE5"}
_LEFT = {"align": "left", "indent": 1}
_ROWS: dict[str, dict[str, Any]] = {
    "plain": {},
    "base": {"bg_color": "#F2F5F8", "font_color": _SOFT},
    "net": {"bold": True},
}
_NOTE = {"font_color": _SOFT, "font_size": 9}
# More questions than this get a sheet that lists them.
_UNLISTED = 10
_INDEX = Section("Questions", "Questions", [], ["Question", "Its table"], [], labels=0)
_DOUBTFUL = {"italic": True, "font_color": "#8A5A00"}


def workbook(document: Document) -> bytes:
    """The file's contents."""
    file = io.BytesIO()
    options = {"in_memory": True, "default_format_properties": _FONT}
    book = require("xlsxwriter", "report").Workbook(file, options)
    book.set_properties({"title": cut(document.title, 255)})
    sections = list(document.sections)
    if indexed := sum(part.heading is not None for s in sections for part in s.parts) > _UNLISTED:
        sections.insert(1, _INDEX)
    formats, entries = _Formats(book), list[Row]()
    sheets = list(map(book.add_worksheet, sheet_names(section.name for section in sections)))
    for sheet, section in zip(sheets, sections, strict=True):
        if section is not _INDEX:
            drawn = _Sheet(sheet, formats, section)
            drawn.draw(document.title if sheet is sheets[0] else section.title)
            for part, line in zip(section.parts, drawn.starts, strict=False):
                entries.append(Row([part.heading or "", _Link(sheet.name, line + 2)]))
    if indexed:
        _Sheet(sheets[1], formats, replace(_INDEX, parts=[Part(entries)])).draw(_INDEX.title)
    book.close()
    return file.getvalue()


class _Link(str):
    """The way to a row of another sheet."""

    address: str

    def __new__(cls, sheet: str, row: int) -> _Link:
        link = super().__new__(cls, f"{sheet}, row {row}")
        quoted = sheet.replace("'", "''")
        link.address = f"internal:'{quoted}'!A{row}"
        return link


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
        self._wide = bool(section.spans) and sum(self._widths) > _PAGE_WIDTH / _LEAST_SCALE
        #: The columns that stay in view: the labels, and in a wide table the total.
        self._fixed = section.labels + self._wide
        #: The line at which each question begins.
        self.starts = list[int]()
        #: The height of the header, which every printed page has.
        self._repeated = 0.0

    def _column_widths(self) -> list[float]:
        section, widths = self._section, list[float]()
        for k, column in enumerate(zip(*(row.cells for row in section.rows), strict=True)):
            longest = max(length(shown(cell)) for cell in column)
            label = section.header[k] if section.header else ""
            # A label may take a few lines, but its words stay whole.
            word = max(map(length, label.split()), default=0)
            needed = min(
                max(word, length(label) // (3 if section.spans else 2)) + 3 * section.listing, 24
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
        self._top(title)
        top = self._line
        if section.header and section.rows:
            self._header()
            self._repeated = sum(self._heights[top:])
            sheet.repeat_rows(top, self._line - 1)
            # Frozen columns that filled the window would leave nothing to scroll.
            fixed = self._fixed if sum(self._widths[: self._fixed]) <= 70 else 0
            sheet.freeze_panes(self._line, fixed)
            if fixed:
                sheet.repeat_columns(0, fixed - 1)
        first = self._line
        for part in section.parts:
            if part.heading is not None:
                self._heading(part.heading, part.note)
            for row in part.rows:
                self._row(row)
        self._finish(first)
        self._lay_out_pages()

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

    def _lay_out_pages(self) -> None:
        """Print across few pages, and keep each question on one."""
        sheet, section = self._sheet, self._section
        sheet.set_landscape()
        sheet.set_paper(9)
        sheet.set_margins(0.5, 0.5, 0.6, 0.7)
        sheet.set_footer(f"&L&8&A&C&8{section.legend}&R&8Page &P of &N")
        scale = _WIDE_SCALE if self._wide else min(1.0, _PAGE_WIDTH / sum(self._widths))
        if self.starts:
            room = _PAGE_LINES / scale
            sheet.set_h_pagebreaks(breaks(self._heights, self.starts[1:], room, self._repeated))
        if not self._wide:
            sheet.fit_to_pages(1, 0)
            return
        sheet.set_print_scale(round(100 * scale))
        fixed, first = sum(self._widths[: self._fixed]), len(self._window)
        widths = [sum(self._window), *self._widths[first:]]
        edges = [k - first + 1 for k in self._edges if k >= first]
        found = breaks(widths, edges, _PAGE_WIDTH / scale, fixed)
        sheet.set_v_pagebreaks([k + first - 1 for k in found])

    def _too_large(self, limit: str) -> OptionError:
        return OptionError(
            f"The sheet {self._section.name!r} would pass Excel's limit of {limit}. Give fewer "
            "questions or banners, or write an .html file."
        )

    def _text(self, column: int, text: str, properties: dict[str, Any]) -> None:
        if self._line >= _MOST_ROWS:
            raise self._too_large(f"{_MOST_ROWS:,} rows")
        text, form = cut(text, _MOST_CHARACTERS - 200), self._formats(properties)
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
        return lines_of(text, width / 1.1 if properties.get("bold") else width)

    def _next(self, lines: float) -> None:
        if lines != 1:
            self._sheet.set_row(self._line, min(lines * _LINE, _TALLEST))
        self._heights.append(lines)
        self._line += 1

    def _paragraph(self, text: str, properties: dict[str, Any], columns: range) -> None:
        """Text that runs over some columns of the window."""
        self._across(columns.start, len(columns), text, properties)
        size = max(properties.get("font_size", 0) / _FONT["font_size"], 1.05)
        lines = lines_of(text, sum(self._window[columns.start : columns.stop]) / size)
        self._next(lines * size if size > 1.05 else lines)

    def _top(self, title: str) -> None:
        # What began in the columns that every page repeats would be cut off on later pages.
        columns = range(self._fixed if self._wide else 0, len(self._window))
        self._paragraph(title, {"bold": True, "font_size": 15, "font_color": _BLUE}, columns)
        for note in self._section.notes:
            self._paragraph(note, _NOTE, columns)
        self._next(0.4)

    def _heading(self, heading: str, note: str) -> None:
        # In a wide table, it must stay in view as the reader scrolls, and be on every page.
        columns = range(self._fixed if self._wide else len(self._window))
        self.starts.append(self._line)
        self._next(0.6)
        self._paragraph(heading, {"bold": True, "font_color": _BLUE}, columns)
        if note:
            self._paragraph(note, _NOTE, columns)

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
        # Figures stand next to their letters, also beside a label of several lines.
        own = _ROWS[row.kind] | ({"valign": "bottom"} if any(letters) else _RULE)
        self._next(max([self._cell(k, cell, own) for k, cell in enumerate(row.cells)]))
        if any(letters):
            own = _RULE | {"bold": True, "font_size": 9, "font_color": _BLUE}
            self._next(max([self._cell(k, text, own) for k, text in enumerate(letters)]))

    def _cell(self, column: int, cell: Cell, properties: dict[str, Any]) -> int:
        properties = properties | self._side(column) | self._edge(column)
        if isinstance(cell, _Link) and self._line < _MOST_LINKS:
            form = self._formats(properties | {"font_color": _BLUE, "underline": 1})
            self._sheet.write_url(self._line, column, cell.address, form, str(cell))
            return 1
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
