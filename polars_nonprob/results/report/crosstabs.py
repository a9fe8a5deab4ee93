"""The tables of a report: questions down the side and banners across the top."""

from __future__ import annotations

import itertools
import re
from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from typing import Any

import polars as pl

from polars_nonprob.results.report.document import (
    PERCENT,
    Cell,
    Number,
    Part,
    Row,
    Section,
    Span,
    Style,
    visible,
)
from polars_nonprob.results.report.results import Results, group_labels
from polars_nonprob.results.report.sections import IMPUTED, grid, percent
from polars_nonprob.results.tables import wide
from polars_nonprob.results.tables.wide import SMALL_BASE, Block, blocks, mean_decimals

_ADJUSTMENTS = {
    None: "",
    "holm": ", with Holm's correction for many tests",
    "bonferroni": ", with Bonferroni's correction for many tests",
    "fdr": ", with the false discovery rate held at that level",
}
_BASES = {"Unweighted base": "n", "Weighted base": "weighted_n", "Effective base": "effective_n"}
_TEXT = r'"(?:[^"\\]|\\.)*"'


def tables(results: Results) -> list[Section]:
    """A section for each group, and then the long listing of all cells."""
    if results.table is None or results.table.is_empty():
        return []
    found, sections = blocks(results.table), []
    for group, own in itertools.groupby(found, lambda b: (_group(b), _layout(b))):
        sections.append(_crossed(results, group[0], list(own)))
    return [*sections, _listing(results, found)]


def _group(block: Block) -> tuple[str, ...]:
    return group_labels(block.group.values())


def _layout(block: Block) -> list[tuple[str, str, str | None]]:
    return [(column.banner, column.label, column.letter) for column in block.columns]


def _crossed(results: Results, group: Sequence[str], found: Sequence[Block]) -> Section:
    columns, nets = found[0].columns, _nets(results, found)
    spans = [
        Span("" if position == 0 else banner, len(list(own)))
        for position, (banner, own) in enumerate(itertools.groupby(c.banner for c in columns))
    ]
    named = ", ".join(f"{name}: {label}" for name, label in zip(results.over, group, strict=True))
    return Section(
        f"Tables {', '.join(group)}".strip(),
        f"Tables, {named}" if group else "Tables",
        list(_notes(results, found)),
        ["", *(visible(column.label) for column in columns)],
        [_part(results, block, nets[block.question]) for block in found],
        spans=[Span("", 1), *spans] if len(spans) > 1 else [],
        letters=["", *(f"({column.letter})" if column.letter else "" for column in columns)],
        legend=_legend(found),
    )


def _notes(results: Results, found: Sequence[Block]) -> Iterator[str]:
    asked, columns = results.asked, [column for block in found for column in block.columns]
    within = "" if asked.base is None else f", within the filter {described(asked.base)}"
    note = f"Base: all who answered the question{within}."
    if results.imputes:
        note = f"Figures are for the whole population{within}. {IMPUTED}"
        if any(row.values["kind"] == "weights_alone" for row in results.warnings):
            note += (
                " Banners that use the weights alone, as Warnings says, are of those who answered."
            )
    note += " Percentages are of their column."
    if any(column.small and column.n for column in columns):
        note += f" Italics mark an effective base under {SMALL_BASE}: read these with caution."
    if asked.min_base is not None:
        note += f" Figures with an unweighted base under {asked.min_base:,} are withheld."
    yield note
    if any(column.letter for column in columns):
        yield (
            "Letters under a figure name the columns of the same banner that it is significantly "
            f"above, at the {percent(1 - asked.level)} level{_ADJUSTMENTS[asked.adjust]}."
        )


def _legend(found: Sequence[Block]) -> str:
    columns = [column for block in found for column in block.columns]
    small = ["Italics: a small base."] * any(column.small and column.n for column in columns)
    letters = ["Letters: significantly above those columns."] * any(c.letter for c in columns)
    return " ".join(small + letters)


def _nets(results: Results, found: Sequence[Block]) -> dict[str, set[str]]:
    """The nets of each table. One that is named as an answer has been given a table apart."""
    cells = {(block.question, row.answer) for block in found for row in block.rows}
    nets = defaultdict[str, set[str]](set)
    for question in results.questions:
        apart = f"{question.name} (nets)"
        moved = all((apart, label) in cells for label in question.nets)
        nets[apart if moved else question.name].update(question.nets)
    return nets


def _part(results: Results, block: Block, nets: Collection[str]) -> Part:
    own = [question for question in results.questions if question.name == block.question]
    rows, notes = list(_rows(block, results.asked.level, nets)), []
    if results.asked.base is not None:
        notes.append(f"Filter: {described(results.asked.base)}.")
    if any(question.selected or question.mentions is not None for question in own):
        notes.append("Several answers were possible.")
    if any(row.kind == "net" for row in rows):
        notes.append("Rows in bold combine answers.")
    return Part(rows, block.question, " ".join(notes))


def described(condition: Any) -> str:
    """A filter by its name or alias, or else as a formula."""
    if not isinstance(condition, pl.Expr):
        return f"“{condition}”"
    if not condition.meta.undo_aliases().meta.eq(condition):
        return f"“{condition.meta.output_name()}”"
    text = str(condition)
    # Each pattern first matches quoted text, which it leaves as it is.
    for pattern in (r'col\("([^"]*)"\)|dyn \w+: ', rf"(?<!\w)\(({_TEXT}|[\w.-]+)\)"):
        text = re.sub(f"({_TEXT})|{pattern}", lambda m: m[1] or m[2] or "", text)
    text = re.sub(rf"({_TEXT})|(?<!\w)(\()\[|\](\))(?=\]|\s[^\w\s])", _outer, text)
    return text[1:-1] if text.startswith("[") and text.endswith("]") else text


def _outer(found: re.Match[str]) -> str:
    return found[1] or found[2] or found[3]


def _answer(row: wide.Row) -> str:
    return "Mean" if row.is_mean else visible(row.answer)


def _style(row: wide.Row) -> Style:
    return Style(mean_decimals(row)) if row.is_mean else PERCENT


def _rows(block: Block, level: float, nets: Collection[str]) -> Iterator[Row]:
    small = [bool(column.small and column.n) for column in block.columns]
    for label, name in _BASES.items():
        sizes = [getattr(column, name) for column in block.columns]
        if any(size is not None for size in sizes):
            cells = (Number(size, doubtful=own) for size, own in zip(sizes, small, strict=True))
            yield Row([label, *cells], "base")
    for row in block.rows:
        style, line = _style(row), list[Cell]([_answer(row)])
        for k, estimate in enumerate(row.estimate):
            low, high, hint = row.ci_lower[k], row.ci_upper[k], ""
            if low is not None and high is not None:
                hint = f"{percent(level)} interval: {style.text(low)} to {style.text(high)}"
            line.append(Number(estimate, style, row.higher_than[k] or "", hint, small[k]))
        yield Row(line, "net" if row.answer in nets and not row.is_mean else "plain")


def _listing(results: Results, found: Sequence[Block]) -> Section:
    rows = []
    for block in found:
        group = _group(block)
        for row in block.rows:
            style, answer = _style(row), _answer(row)
            for k, column in enumerate(block.columns):
                numbers = (row.estimate, row.se, row.ci_lower, row.ci_upper)
                cells: list[Cell] = [block.question, answer, column.banner, visible(column.label)]
                cells += [Number(values[k], style) for values in numbers]
                cells += [Number(getattr(column, name)) for name in _BASES.values()]
                rows.append((group, [*cells, column.letter or "", row.higher_than[k] or ""]))
    level = percent(results.asked.level)
    header = ["Question", "Answer", "Banner", "Column", "Estimate", "Standard error"]
    header += [f"Lower {level} limit", f"Upper {level} limit", *_BASES]
    header += ["Letter", "Higher than"]
    note = "Every cell of the tables on a row of its own, to filter or to pivot. Their notes apply."
    return replace(grid(results, "Table data", "Table data", [note], header, rows), listing=True)
