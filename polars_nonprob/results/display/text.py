"""A fit as text and as HTML. Neither starts any work."""

from __future__ import annotations

import math
from html import escape
from typing import Any, NamedTuple

import polars as pl

from polars_nonprob.data.labels import label
from polars_nonprob.data.terms import Terms
from polars_nonprob.errors import listing
from polars_nonprob.results.analysis import Analysis
from polars_nonprob.results.diagnostics.summary import options

_PENDING = "No estimates yet: mean() gives them, and they then show here."
_HEADER = ("target", "estimate", "se", "interval", "unweighted")
_MOST_ROWS = 20


class Over(NamedTuple):
    """What a fit by group shows besides: its keys, further facts, and its latest means."""

    keys: list[str]
    facts: dict[str, str]
    shown: tuple[float, pl.DataFrame] | None


def _written(terms: Terms) -> str:
    def name(variable: Any) -> str:
        if variable.basis is not None:
            return f"spline({variable.name})"
        return f"C({variable.name})" if variable.role == "factor" else variable.name

    names = [":".join(map(name, product)) for product in terms.products]
    more = f" + ... ({len(names)} terms)" if len(names) > 12 else ""
    return (" + ".join(names[:12]) or "1") + more + ("" if terms.intercept else " - 1")


def _facts(analysis: Analysis, over: Over | None) -> dict[str, str]:
    inputs, chosen = analysis.inputs, options(analysis)
    facts = {"target": listing(target.name for target in inputs.targets).replace("'", "") or "none"}
    facts |= {argument: _written(terms) for argument, terms in inputs.resolved.items()}
    plain = {"estimator": chosen["estimator"], "nulls": "error", "seed": 0}
    shown = {
        k: v for k, v in chosen.items() if v is not None and v is not False and plain.get(k) != v
    }
    facts |= {k: f"{v:,.10g}" if isinstance(v, float) else str(v) for k, v in shown.items()}
    facts |= {"reference": repr(inputs.reference), "variance": str(analysis.options.variance)}
    if (solution := analysis.solution) is not None:
        size = solution.data.size
        whole = f"{size['reference']:,.0f}" if solution.data.size_known else "an unknown number"
        facts["size"] = f"{size['sample']:,.0f} in the sample, {whole} in the population"
    return facts | (over.facts if over else {})


def _rows(analysis: Analysis, over: Over | None) -> tuple[tuple[str, ...], list[tuple[str, ...]]]:
    def text(value: float | None) -> str:
        if value is None or math.isnan(value):
            return ""
        return f"{value:,.0f}" if abs(value) >= 1e4 else f"{value:#.4g}"

    keys, shown = (over.keys, over.shown) if over else ([], analysis.shown)
    if shown is None:
        return _HEADER, []
    level, frame = shown
    names = [*keys, "target", "estimate", "se", "ci_lower", "ci_upper", "naive"]
    rows: list[tuple[str, ...]] = [
        (
            *map(label, group),
            target,
            text(estimate),
            text(se),
            f"{text(low)} to {text(high)}" if text(se) else "",
            text(naive),
        )
        for *group, target, estimate, se, low, high, naive in (
            map(row.__getitem__, names) for row in frame.head(_MOST_ROWS).rows(named=True)
        )
    ]
    if frame.height > _MOST_ROWS:
        rows.append(("...", *[""] * (len(rows[0]) - 1)))
    return (*keys, *_HEADER[:3], f"{level * 100:g}% interval", _HEADER[4]), rows


def as_text(analysis: Analysis, over: Over | None = None) -> str:
    """The fit's settings, and its means once they have been computed."""
    facts, (header, rows) = _facts(analysis, over), _rows(analysis, over)
    width = max(map(len, facts))
    lines = [
        f"{analysis.estimator.name} fit",
        *(f"  {k:<{width}}  {v}" for k, v in facts.items()),
        "",
    ]
    widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
    table = ["  " + "  ".join(map(str.rjust, row, widths)) for row in (header, *rows)]
    return "\n".join(lines + (table if rows else [f"  {_PENDING}"]))


def as_html(analysis: Analysis, over: Over | None = None) -> str:
    """`as_text` for notebooks."""

    def cell(tag: str, text: str, side: str) -> str:
        return f'<{tag} style="text-align:{side};padding:2px 10px">{escape(text)}</{tag}>'

    def row(tag: str, texts: tuple[str, ...]) -> str:
        return (
            "<tr>"
            + "".join(cell(tag, t, "right" if k else "left") for k, t in enumerate(texts))
            + "</tr>"
        )

    facts = _facts(analysis, over).items()
    settings = "".join(f"<tr>{cell('th', k, 'left')}{cell('td', v, 'left')}</tr>" for k, v in facts)
    header, rows = _rows(analysis, over)
    estimates = f"<p><em>{_PENDING}</em></p>"
    if rows:
        body = "".join(row("td", texts) for texts in rows)
        head = f"<thead>{row('th', header)}</thead>"
        estimates = f'<table style="margin-top:8px">{head}<tbody>{body}</tbody></table>'
    title = f"<p><strong>{escape(analysis.estimator.name)} fit</strong></p>"
    return f"<div>{title}<table>{settings}</table>{estimates}</div>"
