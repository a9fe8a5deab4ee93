"""Reports read back as a reader's program would read them."""

from html.parser import HTMLParser

import openpyxl


def sheets(path):
    """The rows of each sheet that are not empty, without the empty cells at their ends."""
    found = {}
    for sheet in openpyxl.load_workbook(path):
        rows = [list(row) for row in sheet.iter_rows(values_only=True)]
        for row in rows:
            while row and row[-1] is None:
                row.pop()
        found[sheet.title] = [row for row in rows if row]
    return found


def records(rows):
    """The rows under a sheet's header, as dicts."""
    start = next(k for k, row in enumerate(rows) if len(row) > 1)
    header = rows[start]
    return [
        dict(zip(header, row + [None] * (len(header) - len(row)), strict=True))
        for row in rows[start + 1 :]
    ]


def pairs(rows):
    return dict(row for row in rows if len(row) == 2)


class Page(HTMLParser):
    """A page's tags and attributes, and each section's headings, notes and rows as text."""

    def __init__(self, path):
        super().__init__()
        self.tags, self.attributes, self.sections = set(), [], {}
        self._open, self._rows, self._text = [], [], ""
        self.feed(path.read_text(encoding="utf-8"))
        assert not self._open

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.attributes += attributes
        self._open += [] if tag == "meta" else [tag]
        if tag in ("tr", "p", "h3"):
            self._rows.append([])
        if tag != "span":
            self._text = ""

    def handle_data(self, data):
        self._text += data

    def handle_endtag(self, tag):
        assert self._open.pop() == tag
        if tag in ("h1", "h2"):
            self._rows = self.sections[self._text] = []
        elif tag in ("th", "td", "p", "h3"):
            self._rows[-1].append(self._text)
