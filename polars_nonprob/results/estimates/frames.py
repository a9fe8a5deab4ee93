"""Frames of estimates: means, totals, proportions and ratios."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import polars as pl

from polars_nonprob.data.answers import jointly
from polars_nonprob.data.covariates import Factor, require_number
from polars_nonprob.data.references import Survey
from polars_nonprob.data.threads import on_own_thread
from polars_nonprob.data.variables import (
    Column,
    ColumnList,
    Frame,
    Variable,
    gathered,
    side_by_side,
)
from polars_nonprob.errors import InputError, OptionError, listing
from polars_nonprob.inference.domain_estimates import DomainEstimates, Grouping
from polars_nonprob.inference.intervals import Confidence, Spread
from polars_nonprob.inference.sandwich import Pairs
from polars_nonprob.inference.solution import Solution
from polars_nonprob.inference.statistics import Each, Ratio, Shares, Statistic
from polars_nonprob.kernels.jit import Floats
from polars_nonprob.models.curves import Indicator
from polars_nonprob.options import checks
from polars_nonprob.options.variance import Bootstrap, Interval
from polars_nonprob.results.analysis import Analysis
from polars_nonprob.results.estimates.shares import review_shares

_NUMBERS = ("estimate", "se", "ci_lower", "ci_upper", "se_sample", "se_reference", "naive")
ESTIMATES: dict[str, Any] = {**dict.fromkeys(_NUMBERS, pl.Float64), "n": pl.Int64}
_MOST_LEVELS = 200


def by_schema(
    analysis: Analysis, grouping: Grouping, taken: Sequence[str]
) -> dict[str, pl.DataType]:
    """The `by` columns in their own types. Their names must not be among `taken`."""
    side = grouping.sides[0]
    schema = {v.name: v.dtype(analysis.inputs.schemas[side], side) for v in grouping.variables}
    if clash := [name for name in schema if name in taken]:
        raise OptionError(
            f"by={listing(clash)} has the name of a column of the result. Give it another: "
            f"by=pl.col({clash[0]!r}).alias(...)."
        )
    return schema


@dataclass(frozen=True)
class EstimateOptions:
    """What all frames of estimates share: domains, and the kind of interval."""

    analysis: Analysis
    grouping: Grouping
    level: float
    interval: str

    @classmethod
    def of(
        cls, analysis: Analysis, by: ColumnList | None, level: float, interval: str
    ) -> EstimateOptions:
        """Check the arguments."""
        checks.between("level", level, 0, 1)
        checks.choice("interval", interval, Interval)
        if analysis.options.variance is None:
            given = {
                "level": level != 0.95 and level,
                "interval": interval != "normal" and interval,
            }
            checks.unused("with variance=None, which gives no intervals", **given)
        reference = analysis.inputs.reference
        shipped = reference.replicates if isinstance(reference, Survey) else None
        if interval == "percentile" and (
            not isinstance(analysis.options.variance, Bootstrap)
            or (shipped and shipped.method != "bootstrap")
        ):
            raise OptionError(
                "interval='percentile' needs variance=pn.Bootstrap(...), and survey replicates, "
                "if there are any, of the method 'bootstrap'. Use interval='normal' or 't'."
            )
        variables = analysis.inputs.groups(by, analysis.estimator.sides)
        return cls(analysis, Grouping.of(analysis.inputs, variables), level, interval)

    def confidence(self, estimates: DomainEstimates) -> Confidence:
        """The intervals' settings, with the design's degrees of freedom or else the sample's."""
        design, data = estimates.view.design, estimates.solution.data
        degrees = data.sampling.degrees(data.size["sample"])
        if self.interval == "t" and design is not None:
            degrees = min(design.degrees, degrees) if data.sampling.clusters else design.degrees
            if degrees < 1:
                raise InputError("The design has no degrees of freedom. Use interval='normal'.")
        return Confidence(
            self.level, self.interval, min(degrees, self.analysis.variance.most_degrees)
        )

    def spread(
        self, estimates: DomainEstimates, statistic: Statistic, pairs: Pairs | None = None
    ) -> Spread:
        """A statistic with the fit's variance."""
        found = on_own_thread(partial(self.analysis.variance.spread, estimates, statistic, pairs))
        return estimates.with_bases(found, statistic, pairs)

    def frame(
        self,
        labels: Mapping[str, Any],
        compute: Callable[[DomainEstimates], EstimateRows],
        values: Sequence[Variable] = (),
    ) -> Frame:
        """A result with one row for each domain and each row of the `labels` columns."""
        by = by_schema(self.analysis, self.grouping, [*labels, *ESTIMATES])

        def build(solution: Solution) -> pl.DataFrame:
            estimates = DomainEstimates(solution, self.grouping, values)
            return compute(estimates).frame(estimates.domains.frame(by))

        return self.analysis.frame({**by, **labels, **ESTIMATES}, build)

    def rows(
        self, estimates: DomainEstimates, names: Sequence[str], spread: Spread, naive: Floats
    ) -> EstimateRows:
        """Rows for the targets `names`, with ordinary intervals."""
        bounds = self.confidence(estimates).bounds(spread)
        return EstimateRows(pl.DataFrame({"target": names}), spread, bounds, naive)


@dataclass(frozen=True)
class EstimateRows:
    """The (quantities, domains) numbers of a result, and a frame that labels the quantities."""

    labels: pl.DataFrame
    spread: Spread
    bounds: tuple[Floats, Floats]
    naive: Floats

    def frame(self, domains: pl.DataFrame) -> pl.DataFrame:
        """The rows, domain by domain."""
        spread, (quantities, count) = self.spread, self.spread.value.shape
        parts = np.sqrt(spread.sample), np.sqrt(spread.reference)
        numbers = (spread.value, spread.se, *self.bounds, *parts, self.naive)
        columns = [
            *(gathered(by, np.repeat(np.arange(count), quantities)) for by in domains),
            *(column.gather(np.tile(np.arange(quantities), count)) for column in self.labels),
            *(pl.Series(k, v.T.ravel()) for k, v in zip(_NUMBERS, numbers, strict=True)),
            pl.Series("n", np.asarray(spread.n).T.ravel().round(), nan_to_null=True),
        ]
        return side_by_side(columns)


def of_targets(asked: EstimateOptions, kind: str) -> Frame:
    """The mean or the total of each target."""
    asked.analysis.inputs.require_targets(f"{kind}()")

    def compute(estimates: DomainEstimates) -> EstimateRows:
        responses = estimates.solution.numbers(f"{kind}()")
        if kind == "total":
            estimates.solution.require_totals("total()")
        spread = asked.spread(estimates, Each(kind, responses))
        review_shares(asked.analysis, responses, spread.value, kind)
        naive = estimates.naive_of(kind, responses)
        rows = asked.rows(estimates, [response.name for response in responses], spread, naive)
        if kind == "mean" and not asked.grouping.variables:
            asked.analysis.shown = asked.level, rows.frame(pl.DataFrame()).fill_nan(None)
        return rows

    return asked.frame({"target": pl.String}, compute)


def sample_variable(
    analysis: Analysis, item: Column, argument: str, role: Any = "auto"
) -> Variable:
    """Resolve a column of the sample. A name may also be that of a target's expression."""
    for target in analysis.inputs.targets:
        if isinstance(item, str) and item == target.name:
            return replace(target, role=role)
    return analysis.inputs.resolver.one(item, argument, role)


def ratio(asked: EstimateOptions, numerator: Column, denominator: Column) -> Frame:
    """The ratio of two columns' means."""
    variables = [
        sample_variable(asked.analysis, numerator, "numerator"),
        sample_variable(asked.analysis, denominator, "denominator"),
    ]
    top, bottom = (variable.name for variable in variables)

    def compute(estimates: DomainEstimates) -> EstimateRows:
        statistic = Ratio(
            jointly([require_number(value, "ratio()") for value in estimates.columns])
        )
        spread, naive = asked.spread(estimates, statistic), estimates.naive(statistic)
        rows = asked.rows(estimates, [f"{top}/{bottom}"], spread, naive)
        names = {"numerator": pl.lit(top), "denominator": pl.lit(bottom)}
        return replace(rows, labels=rows.labels.with_columns(**names))

    labels = dict.fromkeys(("target", "numerator", "denominator"), pl.String)
    return asked.frame(labels, compute, variables)


def proportion(asked: EstimateOptions, column: Column) -> Frame:
    """The share of each level of a column."""
    analysis = asked.analysis
    variable = sample_variable(analysis, column, "column", "factor")
    dtype = variable.dtype(analysis.inputs.schemas["sample"], "sample")

    def compute(estimates: DomainEstimates) -> EstimateRows:
        (factor,) = estimates.columns
        assert isinstance(factor, Factor)
        if (count := len(factor.labels)) > _MOST_LEVELS:
            raise InputError(
                f"{factor.name!r} has {count:,} levels, and proportion() takes {_MOST_LEVELS}. "
                "Bin it first, or use quantile()."
            )
        responses = [Indicator(factor, code) for code in range(count)]
        model = analysis.predictions
        statistic = Shares(responses, rescale=model is not None and not model.linear)
        spread = asked.spread(estimates, statistic)
        own = [y for y in estimates.solution.responses if y.variable.source == variable.source]
        review_shares(analysis, own[:1], spread.value[-1:][: len(own)], "mean")
        bounds = asked.confidence(estimates).share_bounds(
            spread, estimates.effective_size(responses[0])
        )
        labels = factor.series("sample", dtype).alias("level").to_frame()
        labels = labels.with_columns(target=pl.lit(factor.name))
        spread = replace(spread, value=np.clip(spread.value, 0, 1))
        return EstimateRows(labels, spread, bounds, estimates.naive(statistic))

    return asked.frame({"target": pl.String, "level": dtype}, compute, [variable])
