"""A report as one HTML file, which needs no script and loads nothing."""

from __future__ import annotations

import html
import itertools
import operator
import re
from collections.abc import Iterator
from dataclasses import replace

from polars_nonprob.results.report.document import Cell, Document, Number, Section, Span, shown
from polars_nonprob.results.report.fitting import breaks, length

_STYLE = """
:root { color-scheme: light; --ink: #1c2733; --soft: #566472; --line: #d9dfe5; --blue: #1f4e79; }
* { box-sizing: border-box; print-color-adjust: exact; -webkit-print-color-adjust: exact; }
body { margin: 0 auto; max-width: 76rem; padding: 2rem 1.25rem 4rem; background: #fff;
  color: var(--ink); font: 15px/1.45 system-ui, "Segoe UI", Helvetica, Arial, sans-serif; }
h1, h2, h3, p, li { overflow-wrap: anywhere; }
h1 { margin: 0 0 .75rem; color: var(--blue); font-size: 1.9rem; }
h2 { margin: 2.5rem 0 .4rem; color: var(--blue); font-size: 1.3rem; break-after: avoid; }
h3 { margin: 1.6rem 0 .4rem; font-size: 1rem; break-after: avoid; }
p { max-width: 52rem; margin: 0 0 .5rem; color: var(--soft); break-after: avoid; }
a { color: var(--blue); }
nav { display: flex; flex-wrap: wrap; gap: .2rem 1.25rem; padding-bottom: .75rem;
  border-bottom: 2px solid var(--blue); }
summary { color: var(--blue); cursor: pointer; }
.grid { width: fit-content; max-width: 100%; max-height: 88vh; margin-top: .6rem; overflow: auto; }
table { border-collapse: separate; border-spacing: 0; font-variant-numeric: tabular-nums; }
th, td { padding: .3rem .7rem; border-bottom: 1px solid var(--line); text-align: left;
  vertical-align: top; font-weight: normal; white-space: pre-wrap; overflow-wrap: break-word; }
td { max-width: 48rem; }
tbody th { max-width: 18rem; }
tbody th:first-child { position: sticky; left: 0; min-width: 7rem; background: #fff; }
thead { position: sticky; top: 0; z-index: 1; }
thead th { max-width: 12rem; border: 0; background: var(--blue); color: #fff; font-weight: 600;
  vertical-align: bottom; }
thead th:first-child { position: sticky; left: 0; }
thead .banner { border-bottom: 1px solid #8fb0cf; }
thead .letters th { padding-top: 0; color: #cfe0f0; font-weight: normal; }
.edge { border-left: 1px solid var(--line); }
.number { text-align: right; }
td.number { white-space: nowrap; }
.base th:first-child, .base td { background: #f2f5f8; color: var(--soft); font-size: .88em; }
.net th, .net td { font-weight: 700; }
.doubtful { color: #8a5a00; font-style: italic; }
.base .doubtful { color: #8a5a00; }
.higher { display: block; color: var(--blue); font-size: .8em; font-weight: 700;
  font-style: normal; white-space: normal; }
.pairs th { font-weight: 600; }
.pairs .number { text-align: left; }
.crossed tbody th:first-child { width: 14rem; min-width: min(14rem, 35vw); }
.crossed td { min-width: 4.6rem; }
.bar { min-width: 13rem; background: linear-gradient(#a9c8e6, #a9c8e6) left center no-repeat; }
@media print {
  body { max-width: none; padding: 0; font-size: 9pt; }
  nav, details { display: none; }
  .grid { max-height: none; overflow: visible; }
  thead, thead th:first-child, tbody th:first-child { position: static; }
  th, td { padding: .2rem .35rem; }
  .crossed td, .crossed tbody th:first-child { min-width: 0; }
  p, tr, .crossed { break-inside: avoid; }
}
"""
_LANDSCAPE = "@page { size: landscape; }\n"
_POLICY = "default-src 'none'; style-src 'unsafe-inline'; img-src data:"
_CONTROLS = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\x7f-\x9f]")
# A section with more questions than this lists them first.
_FEW_PARTS = 5
# The columns of numbers that fit across an upright sheet of paper.
_UPRIGHT = 10
# The characters across that the banners of one table may take.
_STRIP = 100


def _text(text: str) -> str:
    return html.escape(_CONTROLS.sub("\ufffd", text))


def page(document: Document) -> bytes:
    """The file's contents."""
    sections = [section for section in document.sections if not section.listing]
    links = (f'<a href="#s{k}">{_text(section.name)}</a>' for k, section in enumerate(sections))
    wide = any(len(section.header) > _UPRIGHT for section in sections)
    lines = [
        "<!DOCTYPE html>",
        '<html lang="en">',
        '<head><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
        f"<title>{_text(document.title)}</title>",
        f"<style>{_STYLE}{_LANDSCAPE * wide}</style></head>",
        f"<body><h1>{_text(document.title)}</h1>",
        f"<nav>{' '.join(links)}</nav>",
        *(line for k, section in enumerate(sections) for line in _section(section, f"s{k}")),
        "</body></html>\n",
    ]
    return "\n".join(lines).encode(errors="replace")


def _section(section: Section, anchor: str) -> Iterator[str]:
    yield f'<section id="{anchor}"><h2>{_text(section.title)}</h2>'
    yield from (f"<p>{_text(note)}</p>" for note in section.notes)
    if len(section.parts) > _FEW_PARTS:
        yield "<details><summary>Go to a question</summary><ol>"
        for k, part in enumerate(section.parts):
            yield f'<li><a href="#{anchor}-{k}">{_text(part.heading or "")}</a></li>'
        yield "</ol></details>"
    grids = [_Grid(strip) for strip in _strips(section)]
    for k, part in enumerate(section.parts):
        if part.heading is not None:
            yield f'<h3 id="{anchor}-{k}">{_text(part.heading)}</h3>'
        if part.note:
            yield f"<p>{_text(part.note)}</p>"
        for grid in grids if part.rows else ():
            yield from grid.lines(k)
    yield "</section>"


def _strips(section: Section) -> Iterator[Section]:
    """A table in pieces that each fit a window and a sheet of paper, with its labels and total."""
    if not section.spans:
        yield section
        return
    banners = [k for k, span in enumerate(section.spans) for _ in range(span.width)]
    texts = zip(*(map(shown, row.cells) for row in section.rows), strict=True)
    widths = [
        max(6, *map(length, own), *map(length, label.split())) + 3
        for label, own in zip(section.header, texts, strict=True)
    ]
    edges = [k - 2 for k in range(2, len(banners)) if banners[k] != banners[k - 1]]
    starts = [0, *breaks(widths[2:], edges, _STRIP, 0), len(widths) - 2]
    for start, end in itertools.pairwise(starts):
        kept = operator.itemgetter(0, 1, *range(start + 2, end + 2))
        runs = itertools.groupby(kept(banners))
        yield replace(
            section,
            header=kept(section.header),
            letters=kept(section.letters),
            spans=[Span(section.spans[k].label, len(list(own))) for k, own in runs],
            parts=[
                part._replace(rows=[row._replace(cells=kept(row.cells)) for row in part.rows])
                for part in section.parts
            ],
        )


class _Grid:
    """Draws the parts of one section."""

    def __init__(self, section: Section) -> None:
        self._section = section
        self._edges, position = set[int](), 0
        for span in section.spans:
            self._edges.add(position)
            position += span.width
        self._edges.discard(0)
        self._head = "".join(self._header()) if section.header else ""
        bars = [] if section.bar is None else [row.cells[section.bar] for row in section.rows]
        self._longest = max((c.value or 0 for c in bars if isinstance(c, Number)), default=0)

    def _classes(self, column: int, **others: bool) -> str:
        names = [name for name, on in (others | {"edge": column in self._edges}).items() if on]
        return f' class="{" ".join(names)}"' if names else ""

    def _header(self) -> Iterator[str]:
        section, numeric = self._section, self._section.numeric
        yield "<thead>"
        if section.spans:
            yield "<tr>"
            position = 0
            for label, width in section.spans:
                classes = self._classes(position, banner=bool(label))
                yield f'<th colspan="{width}" scope="colgroup"{classes}>{_text(label)}</th>'
                position += width
            yield "</tr>"
        for start, labels in (("<tr>", section.header), ('<tr class="letters">', section.letters)):
            if any(labels):
                yield start
                for k, label in enumerate(labels):
                    classes = self._classes(k, number=numeric[k])
                    yield f'<th scope="col"{classes}>{_text(label)}</th>'
                yield "</tr>"
        yield "</thead>"

    def lines(self, position: int) -> Iterator[str]:
        section, part = self._section, self._section.parts[position]
        kind = "crossed" if section.spans else "plain" if section.header else "pairs"
        yield f'<div class="grid"><table class="{kind}">{self._head}<tbody>'
        for row in part.rows:
            cells = "".join(self._cell(k, cell) for k, cell in enumerate(row.cells))
            yield (
                f"<tr>{cells}</tr>"
                if row.kind == "plain"
                else f'<tr class="{row.kind}">{cells}</tr>'
            )
        yield "</tbody></table></div>"

    def _cell(self, column: int, cell: Cell) -> str:
        text = _text(shown(cell))
        if not isinstance(cell, Number):
            leads = column < self._section.labels
            return f'<th scope="row">{text}</th>' if leads else f"<td>{text}</td>"
        bar = column == self._section.bar and self._longest > 0
        attributes = self._classes(column, number=True, doubtful=cell.doubtful, bar=bar)
        if bar:
            attributes += f' style="background-size: {(cell.value or 0) / self._longest:.1%} 70%"'
        if cell.hint:
            attributes += f' title="{_text(cell.hint)}"'
        if cell.letters:
            text += f' <span class="higher">{_text(cell.letters)}</span>'
        return f"<td{attributes}>{text}</td>"
