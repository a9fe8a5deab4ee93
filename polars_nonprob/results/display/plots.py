"""Altair charts. They hold only aggregates, and user text only as data."""

from __future__ import annotations

import math
from typing import Any

import polars as pl

from polars_nonprob.data.terms import TermsLike
from polars_nonprob.data.variables import ColumnList, Frame
from polars_nonprob.errors import OptionError, require
from polars_nonprob.options import checks
from polars_nonprob.options.variance import Interval

_BLUE, _ORANGE, _GREY = "#1f6fb2", "#d9730d", "#666666"
_WIDTH, _MOST_ROWS = 420, 60


def _done(frame: Frame) -> pl.DataFrame:
    return frame.lazy().collect()


def _colours(alt: Any, colours: dict[str, str]) -> Any:
    scale = alt.Scale(domain=list(colours), range=list(colours.values()))
    return alt.Color("kind:N", scale=scale, legend=alt.Legend(title=None, orient="bottom"))


def _labels(frame: pl.DataFrame, names: list[str]) -> pl.Series:
    """One text for each row from the columns `names`."""
    unnamed = (frame.get_column(name).alias("") for name in names)
    columns = [series.cast(pl.String).fill_null("(missing)") for series in unnamed]
    return pl.Series("label", [", ".join(parts) for parts in zip(*columns, strict=True)], pl.String)


def _panels(alt: Any, chart: Any, data: pl.DataFrame, field: str, title: Any) -> Any:
    """The chart, once for each value of `field` if there are several."""
    if data.get_column(field).n_unique() == 1:
        return chart.properties(title=title)
    header = alt.Header(title=None, labelFontSize=12, labelFontWeight="bold", labelLimit=_WIDTH)
    panels = chart.facet(alt.Facet(f"{field}:N", header=header, sort=None), columns=2, title=title)
    return panels.resolve_scale(x="independent", y="independent")


def _title(alt: Any, text: str, *notes: str) -> Any:
    return alt.Title(text, subtitle=[note for note in notes if note], anchor="start")


def _log_x(alt: Any, field: str, values: pl.Series, title: str) -> Any:
    """A logarithmic axis with ticks at 1, 2 and 5, or over a long range only at powers of ten."""
    low, high = (math.log10(value) for value in values.sort().gather([0, -1]))
    powers = range(math.floor(low), math.ceil(high) + 1)
    ticks = [m * 10.0**k for k in powers for m in ((1, 2, 5) if high - low < 2.5 else (1,))]
    ticks = [tick for tick in ticks if low <= math.log10(tick) <= high]
    axis = alt.Axis(format="~g", **({"values": ticks} if len(ticks) > 1 else {}))
    scale = alt.Scale(type="log", nice=False)
    return alt.X(f"{field}:Q", scale=scale, axis=axis, title=f"{title} (log scale)")


def intervals(estimates: pl.DataFrame, level: float | None) -> Any:
    """Estimates and their intervals, one line for each row, beside the unweighted values."""
    from polars_nonprob.results.estimates.frames import ESTIMATES

    alt = require("altair", "plot")
    names = [name for name in estimates.columns if name not in ("target", *ESTIMATES)]
    data = estimates.select("target", "estimate", "ci_lower", "ci_upper", "naive")
    data = data.with_columns(_labels(estimates, names or ["target"]))
    shown = data.get_column("label").unique(maintain_order=True)
    data = data.filter(pl.col("label").is_in(shown.head(_MOST_ROWS).implode()))
    targets = data.get_column("target").unique()
    axis = f"Mean of {targets[0]}" if targets.len() == 1 else "Mean"
    y = alt.Y("label:N", sort=None, title=", ".join(n for n in names if n != "fit") or None)
    base = alt.Chart(data).encode(y=y)

    def x(field: str) -> Any:
        return alt.X(
            f"{field}:Q",
            title=axis,
            scale=alt.Scale(zero=False, padding=12),
            axis=alt.Axis(tickCount=6),
        )

    colour = _colours(alt, {"estimate": _BLUE, "unweighted sample": _ORANGE})
    estimate = base.transform_calculate(kind="'estimate'").encode(color=colour)
    naive = base.transform_calculate(kind="'unweighted sample'").encode(color=colour)
    chart = alt.layer(
        base.mark_rule(strokeWidth=2, color=_BLUE).encode(x=x("ci_lower"), x2="ci_upper:Q"),
        naive.mark_point(filled=True, size=45, opacity=1).encode(x=x("naive")),
        estimate.mark_point(filled=True, size=70, opacity=1).encode(
            x=x("estimate"),
            tooltip=["label:N", "estimate:Q", "ci_lower:Q", "ci_upper:Q", "naive:Q"],
        ),
    ).properties(width=_WIDTH, height=alt.Step(24))
    text = "Estimates"
    if data.get_column("ci_lower").is_not_null().any():
        text += f" with {f'{level * 100:g}% ' if level else ''}intervals"
    cut = f"The first {_MOST_ROWS} of {shown.len():,} rows" * (shown.len() > _MOST_ROWS)
    return _panels(alt, chart, data, "target", _title(alt, text, cut))


class Plots:
    """The charts of a fit. Making one collects what it shows."""

    def __init__(self, fit: Any) -> None:
        self._fit = fit

    def estimates(
        self, *, by: ColumnList | None = None, level: float = 0.95, interval: Interval = "auto"
    ) -> Any:
        """The means with their intervals, beside the unweighted ones."""
        require("altair", "plot")
        return intervals(_done(self._fit.mean(by=by, level=level, interval=interval)), level)

    def balance(self, terms: TermsLike | None = None) -> Any:
        """Standardised differences from the reference, before and after weighting."""
        alt, table = require("altair", "plot"), _done(self._fit.balance(terms))
        worst = table.sort(
            pl.col("smd_before").abs(), descending=True, nulls_last=True, maintain_order=True
        )
        data = worst.head(_MOST_ROWS).select("term", unweighted="smd_before", weighted="smd_after")
        data = data.unpivot(index="term", variable_name="kind").drop_nulls()
        colours = {"unweighted": _ORANGE, "weighted": _BLUE}
        x = alt.X(
            "value:Q",
            title="Sample less reference, in standard deviations",
            axis=alt.Axis(tickCount=7),
        )
        points = (
            alt.Chart(data)
            .mark_point(filled=True, size=55, opacity=0.9)
            .encode(
                x=x,
                y=alt.Y(
                    "term:N",
                    sort=worst.get_column("term").head(_MOST_ROWS).to_list(),
                    title=None,
                    axis=alt.Axis(grid=True),
                ),
                color=_colours(
                    alt, {k: v for k, v in colours.items() if k in data.get_column("kind")}
                ),
                tooltip=["term:N", "kind:N", "value:Q"],
            )
        )
        guides = alt.Chart(pl.DataFrame({"value": [-0.1, 0.1]})).mark_rule(
            color=_GREY, strokeDash=[4, 4]
        )
        zero = alt.Chart(pl.DataFrame({"value": [0.0]})).mark_rule(color=_GREY)
        cut = f"The {_MOST_ROWS} largest of {table.height:,}" * (table.height > _MOST_ROWS)
        title = _title(alt, "Balance", "The dashed lines mark ±0.1", cut)
        layers = guides.encode(x=x), zero.encode(x=x), points
        return alt.layer(*layers).properties(width=_WIDTH, height=alt.Step(15), title=title)

    def weights(self, *, bins: int = 30) -> Any:
        """A histogram of the units' weights."""
        from polars_nonprob.results.diagnostics.distributions import weight_histogram

        alt, data = require("altair", "plot"), _done(weight_histogram(self._fit._analysis, bins))
        x = alt.X("lower:Q", scale=alt.Scale(nice=False), title="Weight")
        if data.item(0, "lower") > 0:
            x = _log_x(alt, "lower", pl.concat([data["lower"], data["upper"]]), "Weight")
        bars = alt.Chart(data).mark_rect(color=_BLUE, stroke="white", strokeWidth=0.5)
        return bars.encode(
            x=x,
            x2="upper:Q",
            y=alt.Y("share:Q", title="Share of the sample", axis=alt.Axis(format="%")),
            y2=alt.datum(0),
        ).properties(width=_WIDTH, height=220, title=_title(alt, "Weights"))

    def overlap(self, *, bins: int = 20) -> Any:
        """The propensities in the reference, and in the sample before and after weighting."""
        alt, table = require("altair", "plot"), _done(self._fit.overlap(bins=bins))
        names = {
            "reference": "reference",
            "unweighted": "unweighted sample",
            "weighted": "weighted sample",
        }
        # A step needs a last point at which to end.
        closed = (
            pl.concat([table, table.tail(1).with_columns(lower="upper")])
            .drop("upper")
            .rename(names)
        )
        lines = alt.Chart(closed.unpivot(index="lower", variable_name="kind")).mark_line(
            interpolate="step-after", opacity=0.85
        )
        return lines.encode(
            x=_log_x(alt, "lower", closed["lower"], "Propensity"),
            y=alt.Y("value:Q", title="Share", axis=alt.Axis(format="%")),
            color=_colours(alt, dict(zip(names.values(), ("black", _ORANGE, _BLUE), strict=True))),
        ).properties(
            width=_WIDTH,
            height=220,
            title=_title(alt, "Overlap", "The weighted sample should follow the reference"),
        )

    def replicates(self, *, bins: int = 30) -> Any:
        """A histogram of each target's mean over the replicates."""
        import numpy as np

        checks.whole("bins", bins, 1)
        alt, draws = require("altair", "plot"), _done(self._fit.replicates()).drop_nulls()
        parts = []
        for target, estimate in _done(self._fit.mean()).select("target", "estimate").rows():
            values = draws.filter(target=target).get_column("estimate").to_numpy()
            # Replicates that differ only by rounding cannot be cut into bins.
            margin = 1e-9 * (abs(estimate) or 1.0)
            counts, edges = np.histogram(
                values, bins, (values.min() - margin, values.max() + margin)
            )
            columns = {"lower": edges[:-1], "upper": edges[1:], "count": counts}
            parts.append(
                pl.DataFrame(columns).with_columns(target=pl.lit(target), estimate=estimate)
            )
        data = pl.concat(parts)
        base, axis = alt.Chart(data), f"Mean of {target}" if len(parts) == 1 else "Mean"
        x = alt.X("lower:Q", title=axis, scale=alt.Scale(zero=False), axis=alt.Axis(tickCount=6))
        bars = base.mark_rect(color=_BLUE, stroke="white", strokeWidth=0.5)
        chart = alt.layer(
            bars.encode(x=x, x2="upper:Q", y=alt.Y("count:Q", title="Replicates"), y2=alt.datum(0)),
            base.mark_rule(color="black", strokeWidth=2).encode(x=alt.X("estimate:Q", title=axis)),
        ).properties(width=_WIDTH, height=200)
        return _panels(
            alt, chart, data, "target", _title(alt, "Replicates", "The line is the estimate")
        )

    def path(self) -> Any:
        """The cross-validated loss along each penalised path."""
        alt, table = require("altair", "plot"), _done(self._fit.path())
        panel = pl.concat_str("model", "target", separator=" model of ", ignore_nulls=True)
        data = table.filter(pl.col("strength") > 0).with_columns(
            panel=panel.replace("selection", "selection model"),
            low=pl.col("loss") - pl.col("se"),
            high=pl.col("loss") + pl.col("se"),
        )
        if data.get_column("loss").null_count() == data.height:
            raise OptionError(
                "plot.path() needs several strengths to cross-validate. Leave out strength=."
            )
        x = _log_x(alt, "strength", data["strength"], "Strength")
        y = {"title": "Cross-validated loss", "scale": alt.Scale(zero=False)}
        base = alt.Chart(data).encode(x=x)
        chosen = base.transform_filter("datum.chosen").transform_calculate(
            note="datum.terms + ' kept'"
        )
        chart = alt.layer(
            base.mark_area(color=_BLUE, opacity=0.15).encode(y=alt.Y("low:Q", **y), y2="high:Q"),
            base.mark_line(color=_BLUE).encode(
                y=alt.Y("loss:Q", **y), tooltip=["strength:Q", "terms:Q"]
            ),
            chosen.mark_rule(color=_GREY, strokeDash=[4, 4]),
            chosen.mark_text(align="left", dx=5, y=10).encode(text="note:N"),
        ).properties(width=_WIDTH * 0.8, height=200)
        title = _title(
            alt,
            "Penalised path",
            "The band is ±1 standard error, and the dashed line the chosen strength",
        )
        return _panels(alt, chart, data, "panel", title)
