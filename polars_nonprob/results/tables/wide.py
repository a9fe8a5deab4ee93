"""The wide view of a table: answers down the side and banners across, as text or as HTML."""

from __future__ import annotations

import html
import math
import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import Any, NamedTuple

import polars as pl

from polars_nonprob.data.frames import as_frame
from polars_nonprob.data.labels import label
from polars_nonprob.data.variables import Frame, schema_of
from polars_nonprob.errors import InputError, listing
from polars_nonprob.options import checks

#: An effective base below this is marked.
SMALL_BASE = 50
_KEYS = ("question", "answer", "banner", "column")
_CELLS = ("estimate", "se", "ci_lower", "ci_upper", "higher_than")
_BASES = ("letter", "n", "effective_n")


class Heading(NamedTuple):
    """One column of a block. It is `small` if its effective base is."""

    banner: str
    label: str
    letter: str | None
    n: int | None
    effective_n: float | None
    small: bool
    weighted_n: float | None = None


class Row(NamedTuple):
    """One answer of a block, with an entry for each column."""

    answer: str
    is_mean: bool
    estimate: list[float | None]
    se: list[float | None]
    ci_lower: list[float | None]
    ci_upper: list[float | None]
    higher_than: list[str | None]


@dataclass(frozen=True)
class Block:
    """The answers of one question that share their bases, in one group of ``over=``."""

    group: dict[str, Any]
    question: str
    columns: list[Heading]
    rows: list[Row]

    @property
    def title(self) -> str:
        """The question, with its group."""
        group = ", ".join(f"{name}={label(value)}" for name, value in self.group.items())
        return f"{self.question} ({group})" if group else self.question


def blocks(table: pl.DataFrame, small_base: float = SMALL_BASE) -> list[Block]:
    """The blocks of a long frame, in its order. Columns before ``question`` are groups."""
    if missing := [name for name in (*_KEYS, *_CELLS, *_BASES) if name not in table.columns]:
        raise InputError(
            f"This frame lacks {listing(missing)}. Give the result of fit.table() with all its "
            "columns. Its rows may be filtered."
        )
    groups = table.columns[: min(map(table.columns.index, (*_KEYS, *_CELLS, *_BASES)))]
    found: dict[tuple[Any, ...], dict[str, dict[tuple[str, str], dict[str, Any]]]] = {}
    for row in table.iter_rows(named=True):
        # A group that failed has no answers.
        if row["answer"] is None:
            continue
        key = (*(row[name] for name in groups), row["question"])
        cells = found.setdefault(key, {}).setdefault(row["answer"], {})
        if cells.setdefault((row["banner"], row["column"]), row) is not row:
            raise InputError(
                f"The frame has the cell {listing(row[name] for name in _KEYS)} twice. If it "
                "stacks several tables, put a column that tells them apart before 'question'."
            )
    return [
        block
        for (*group, question), answers in found.items()
        for block in _of_question(
            dict(zip(groups, group, strict=True)), question, answers, small_base
        )
    ]


def _of_question(
    group: dict[str, Any],
    question: str,
    answers: dict[str, dict[tuple[str, str], dict[str, Any]]],
    small_base: float,
) -> Iterator[Block]:
    places = list(dict.fromkeys(place for cells in answers.values() for place in cells))
    banners = list(dict.fromkeys(banner for banner, _ in places))
    places.sort(key=lambda place: banners.index(place[0]))
    # A factor may have an answer "mean" too, which then is needed to make up the whole.
    first = [cells.get(places[0], {}).get("estimate") or 0.0 for cells in answers.values()]
    shares = len(first) > 1 and min(first) >= 0 and math.isclose(sum(first), 1.0)
    parts: list[tuple[dict[tuple[str, str], dict[str, Any]], list[Row]]] = []
    for answer, cells in answers.items():
        if not parts or any(parts[-1][0].get(k, c)["n"] != c["n"] for k, c in cells.items()):
            parts.append(({}, []))
        parts[-1][0].update(cells)
        values = ([cells.get(place, {}).get(name) for place in places] for name in _CELLS)
        parts[-1][1].append(Row(_visible(answer), answer == "mean" and not shares, *values))
    for bases, rows in parts:
        columns = []
        for place in places:
            letter, n, size = (bases.get(place, {}).get(name) for name in _BASES)
            small, weighted = (
                size is not None and size < small_base,
                bases.get(place, {}).get("weighted_n"),
            )
            columns.append(Heading(place[0], _visible(place[1]), letter, n, size, small, weighted))
        yield Block(group, question, columns, rows)


def _visible(text: str) -> str:
    return text if text.strip() else f'"{text}"'


def mean_decimals(row: Row) -> int:
    """The decimals that show three digits of a row's means, and the first of their errors."""
    largest = max((abs(x) for x in row.estimate if x), default=1.0)
    error = max((x for x in row.se if x), default=0.0)
    digits = 2 - math.floor(math.log10(largest))
    # A mean that the weights fix has an error that is only rounding.
    if error > 1e-7 * largest:
        digits = max(digits, -math.floor(math.log10(error)))
    return min(max(digits, 0), 15)


def _numbers(row: Row, decimals: int) -> list[str]:
    def share(value: float) -> str:
        text, least = f"{value:.{decimals}%}", 10.0**-decimals
        if 100 * value > 0 and float(text[:-1]) == 0:
            return f"<{least:.{decimals}f}%"
        return f">{100 - least:.{decimals}f}%" if value < 1 and float(text[:-1]) == 100 else text

    digits = mean_decimals(row) + decimals
    return [
        "-" if x is None else f"{x:,.{digits}f}" if row.is_mean else share(x) for x in row.estimate
    ]


#: A row of the view: its label, and for each column a number and what follows it.
_Line = tuple[str, list[tuple[str, str]]]


def _lines(block: Block, decimals: int) -> list[_Line]:
    def count(value: float | None) -> str:
        return "-" if value is None else f"{value:,.0f}"

    found: list[_Line] = [
        (
            row.answer,
            [(x, y or "") for x, y in zip(_numbers(row, decimals), row.higher_than, strict=True)],
        )
        for row in block.rows
    ]
    found.append(("Base", [(count(c.n), "") for c in block.columns]))
    if any(c.weighted_n is not None for c in block.columns):
        found.append(("Weighted base", [(count(c.weighted_n), "") for c in block.columns]))
    found.append(("Effective base", [(count(c.effective_n), "*" * c.small) for c in block.columns]))
    return found


def _plain(text: str) -> str:
    return "".join(" " if unicodedata.category(c) in ("Cc", "Zl", "Zp") else c for c in text)


def _width(text: str) -> int:
    wide = sum(unicodedata.east_asian_width(c) in "WF" for c in text)
    return len(text) + wide - sum(unicodedata.combining(c) > 0 for c in text)


def _padded(text: str, width: int) -> str:
    return text + " " * (width - _width(text))


def _mark(heading: Heading) -> str:
    return f"({heading.letter})" if heading.letter else ""


def _banners(columns: Sequence[Heading]) -> list[tuple[str, int]]:
    """Each banner's name, blank for the total, and its number of columns."""
    found = [(name, len(list(own))) for name, own in groupby(c.banner for c in columns)]
    return [("" if name == "Total" else name, count) for name, count in found]


def _as_text(block: Block, decimals: int) -> str:
    lines, columns = _lines(block, decimals), []
    for k, heading in enumerate(block.columns):
        digits = max(len(cells[k][0]) for _, cells in lines)
        cells = [f"{own[k][0]:>{digits}} {own[k][1]}".rstrip() for _, own in lines]
        columns.append([_plain(heading.label) + "*" * heading.small, _mark(heading), *cells])
    side = ["", "", *(_plain(name) for name, _ in lines)]
    widths, top, start = [max(map(_width, own)) + 2 for own in (side, *columns)], "", 1
    for name, count in _banners(block.columns):
        widths[start + count - 1] += max(_width(name) + 2 - sum(widths[start : start + count]), 0)
        top += _padded(_plain(name), sum(widths[start : start + count]))
        start += count
    rows = ["".join(map(_padded, row, widths)).rstrip() for row in zip(side, *columns, strict=True)]
    rule, head = "-" * (sum(widths) - 2), [(" " * widths[0] + top).rstrip(), *rows[:2]]
    end = 2 + len(block.rows)
    parts = [_plain(block.title), *filter(None, head), rule, *rows[2:end], rule, *rows[end:]]
    return "\n".join(parts)


def _as_html(block: Block, decimals: int) -> str:
    def cell(tag: str, content: str, heading: Heading) -> str:
        style = "text-align:right" + ";font-style:italic;opacity:0.7" * heading.small
        return f'<{tag} style="{style}">{content}</{tag}>'

    banners = "".join(
        f'<th colspan="{count}" style="text-align:center">{html.escape(name)}</th>'
        for name, count in _banners(block.columns)
    )
    names = "".join(
        cell("th", f"{html.escape(c.label)}{'*' * c.small}<br>{html.escape(_mark(c))}", c)
        for c in block.columns
    )
    body = "".join(
        f'<tr><th style="text-align:left">{html.escape(name)}</th>'
        + "".join(
            cell("td", html.escape(x) + f" <sup><b>{html.escape(y)}</b></sup>" * bool(y), heading)
            for (x, y), heading in zip(cells, block.columns, strict=True)
        )
        + "</tr>"
        for name, cells in _lines(block, decimals)
    )
    return (
        '<table><caption style="caption-side:top;text-align:left"><b>'
        f"{html.escape(block.title)}</b></caption><thead><tr><th></th>{banners}</tr>"
        f"<tr><th></th>{names}</tr></thead><tbody>{body}</tbody></table>"
    )


@dataclass(frozen=True, repr=False)
class Wide:
    """What `wide` gives. It prints as text, and a notebook shows it as HTML."""

    blocks: list[Block]
    small_base: float
    decimals: int

    @property
    def _notes(self) -> list[str]:
        columns = [column for block in self.blocks for column in block.columns]
        notes = ["A letter names a column that is significantly lower."]
        small = [f"* The effective base is under {self.small_base:g}."]
        return notes * any(c.letter for c in columns) + small * any(c.small for c in columns)

    def __repr__(self) -> str:
        parts = [_as_text(block, self.decimals) for block in self.blocks] or ["(an empty table)"]
        return "\n\n".join(filter(None, [*parts, "\n".join(self._notes)]))

    def _repr_html_(self) -> str:
        parts = [_as_html(block, self.decimals) for block in self.blocks]
        notes = "<br>".join(map(html.escape, self._notes))
        return f"<div>{''.join(parts)}<p><small>{notes}</small></p></div>"

    @property
    def frame(self) -> pl.DataFrame:
        """The same as text: the groups, ``question``, ``answer``, and a column for each column."""
        rows = []
        for block in self.blocks:
            names = [
                c.label if c.banner == "Total" else f"{c.banner}: {c.label}" for c in block.columns
            ]
            keys = {name: label(value) for name, value in block.group.items()}
            keys["question"] = block.question
            if any(column.letter for column in block.columns):
                letters = (column.letter or "" for column in block.columns)
                rows.append(keys | {"answer": "Letter"} | dict(zip(names, letters, strict=True)))
            for answer, cells in _lines(block, self.decimals):
                texts = (" ".join(cell).rstrip() for cell in cells)
                rows.append(keys | {"answer": answer} | dict(zip(names, texts, strict=True)))
        names = list(dict.fromkeys(name for row in rows for name in row))
        return pl.DataFrame(
            {k: pl.Series([r.get(k) for r in rows], dtype=pl.String) for k in names}
        )


def wide(table: Frame, *, small_base: float = SMALL_BASE, decimals: int = 0) -> Wide:
    """Lay out the result of `Fit.table` for reading. Print it, or show it in a notebook.

    Parameters
    ----------
    table
        The long frame, whose rows may have been filtered. A LazyFrame is collected. Columns
        before ``question``, such as those of ``over=``, give each group its own tables.
    small_base
        Columns whose effective base is below this are marked with a star.
    decimals
        The decimals of percentages. Means get as many more than they need.
    """
    checks.between("small_base", small_base, 0, closed="low")
    checks.whole("decimals", decimals, 0)
    checks.between("decimals", decimals, 0, 10, closed="both")
    schema_of(frame := as_frame(table, "table"), "table")
    return Wide(blocks(frame.lazy().collect(), small_base), small_base, decimals)
