"""The chart of areas' estimates beside their direct ones."""

from __future__ import annotations

from typing import Any

import polars as pl

from polars_nonprob.data.variables import ColumnList
from polars_nonprob.errors import OptionError, require
from polars_nonprob.options.variance import Interval
from polars_nonprob.results.display.plots import (
    _BLUE,
    _ORANGE,
    _WIDTH,
    Plots,
    _colours,
    _done,
    _labels,
    _panels,
    _title,
)

# Altair refuses more rows than this.
_MOST_POINTS = 5_000
# Up to this many areas have room for their names.
_MOST_NAMED = 40


class MrpPlots(Plots):
    """The charts of a multilevel fit."""

    def areas(
        self, by: ColumnList | None = None, *, level: float = 0.95, interval: Interval = "auto"
    ) -> Any:
        """Each area's estimate and interval beside its direct estimate, in order of the former.

        A direct estimate is the plain mean of the area's own rows, and its mark's size shows their
        number. `by` names the areas, and is the factors of the first varying term by default.
        """
        from polars_nonprob.methods.mrp.results import multilevel
        from polars_nonprob.results.estimates.frames import ESTIMATES

        alt, fit = require("altair", "plot"), self._fit
        model, asked = multilevel(fit._analysis), {"level": level, "interval": interval}
        if by is None:
            by = [variable.expr.alias(variable.name) for variable in model.varying[0].factors]
        if model.joint:
            parts = (
                _done(fit.proportion(t.name, by=by, **asked)) for t in fit._analysis.inputs.targets
            )
            named = pl.format("{}[{}]", "target", pl.col("level").cast(pl.String)).alias("target")
            table = pl.concat(part.with_columns(named).drop("level") for part in parts)
        else:
            table = _done(fit.mean(by=by, **asked))
        if not (names := [name for name in table.columns if name not in ("target", *ESTIMATES)]):
            raise OptionError("plot.areas() needs by=, the columns of the areas.")
        data = table.select("target", "estimate", "ci_lower", "ci_upper", "naive", "n")
        data = data.with_columns(_labels(table, names)).drop_nulls("estimate")
        data = data.with_columns(rank=pl.col("estimate").rank("ordinal").over("target"))
        count, targets = data.get_column("rank").n_unique(), data.get_column("target").unique()
        step = -(-count // (_MOST_POINTS // targets.len()))
        data = data.filter((pl.col("rank") - 1) % step == 0)
        axis = f"Mean of {targets[0]}" if targets.len() == 1 else "Mean"

        def y(field: str) -> Any:
            return alt.Y(f"{field}:Q", title=axis, scale=alt.Scale(zero=False, padding=8))

        x = alt.X(
            "rank:Q",
            title=f"{', '.join(names)}, in order of the estimate",
            scale=alt.Scale(domain=[0, count + 1], nice=False),
            axis=alt.Axis(tickMinStep=1, grid=False),
        )
        if count <= _MOST_NAMED:
            order = alt.EncodingSortField("rank", op="min")
            x = alt.X("label:N", sort=order, title=", ".join(names))
        tips = ["label:N", "estimate:Q", "ci_lower:Q", "ci_upper:Q", "naive:Q", "n:Q"]
        base, many = alt.Chart(data).encode(x=x, tooltip=tips), count > 100
        colour = _colours(alt, {"estimate": _BLUE, "direct estimate": _ORANGE})
        rows = alt.Size("n:Q", title="Rows", scale=alt.Scale(range=[4, 40 if many else 160]))
        chart = alt.layer(
            base.mark_rule(color=_BLUE, opacity=0.15 if many else 0.6).encode(
                y=y("ci_lower"), y2="ci_upper:Q"
            ),
            base.transform_calculate(kind="'direct estimate'")
            .mark_circle(opacity=0.6)
            .encode(y=y("naive"), color=colour, size=rows),
            base.transform_calculate(kind="'estimate'")
            .mark_circle(size=10 if many else 35, opacity=1)
            .encode(y=y("estimate"), color=colour),
        ).properties(width=_WIDTH, height=260)
        bounded = data.get_column("ci_lower").is_not_null().any()
        notes = (
            f"The lines are {level * 100:g}% intervals" * bounded,
            f"One in {step} of {count:,} areas" * (step > 1),
        )
        return _panels(
            alt, chart, data, "target", _title(alt, "Areas and their direct estimates", *notes)
        )
