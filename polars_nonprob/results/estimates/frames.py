"""Frames of estimates: means, totals, proportions and ratios."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import polars as pl

from polars_nonprob.data.answers import jointly
from polars_nonprob.data.covariates import Factor, require_number
from polars_nonprob.data.doubts import review_columns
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
from polars_nonprob.inference.automatic import Automatic
from polars_nonprob.inference.domain_estimates import DomainEstimates, Grouping
from polars_nonprob.inference.domain_noise import with_domain_noise
from polars_nonprob.inference.intervals import Confidence, Spread
from polars_nonprob.inference.sandwich import Pairs
from polars_nonprob.inference.solution import Solution
from polars_nonprob.inference.statistics import Each, Ratio, Shares, Statistic
from polars_nonprob.inference.unseen import review_domains, with_bias
from polars_nonprob.inference.untrimmed import Untrimmed, is_trimmed
from polars_nonprob.kernels.jit import Floats
from polars_nonprob.models.curves import Indicator, Response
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
    details: bool = False

    @classmethod
    def of(
        cls,
        analysis: Analysis,
        by: ColumnList | None,
        level: float,
        interval: str,
        details: bool = False,
    ) -> EstimateOptions:
        """Check the arguments."""
        checks.between("level", level, 0, 1)
        checks.choice("interval", interval, Interval)
        checks.flag("details", details)
        if analysis.options.variance is None:
            given = {
                "level": level != 0.95 and level,
                "interval": interval not in ("auto", "normal") and interval,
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
                "if there are any, of the method 'bootstrap'. Use interval='auto'."
            )
        variables = analysis.inputs.groups(by, analysis.estimator.sides)
        return cls(analysis, Grouping.of(analysis.inputs, variables), level, interval, details)

    @property
    def columns(self) -> dict[str, Any]:
        """The columns of numbers."""
        further = ["df", "effective_n", "design_effect"] if self.details else []
        further += ["trim_shift"] if self.details and is_trimmed(self.analysis.estimator) else []
        return ESTIMATES | dict.fromkeys(further, pl.Float64)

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

        def compute() -> Spread:
            found = self.analysis.variance.spread(estimates, statistic, pairs)
            return with_domain_noise(estimates, statistic, pairs, found)

        return estimates.with_bases(on_own_thread(compute), statistic, pairs)

    def frame(
        self,
        labels: Mapping[str, Any],
        compute: Callable[[DomainEstimates], EstimateRows],
        values: Sequence[Variable] = (),
    ) -> Frame:
        """A result with one row for each domain and each row of the `labels` columns."""
        by = by_schema(self.analysis, self.grouping, [*labels, *self.columns])

        def build(solution: Solution) -> pl.DataFrame:
            estimates = DomainEstimates(solution, self.grouping, values)
            return compute(estimates).frame(estimates.domains.frame(by))

        return self.analysis.frame({**by, **labels, **self.columns}, build)

    def rows(
        self, estimates: DomainEstimates, names: Sequence[str], spread: Spread, naive: Floats
    ) -> EstimateRows:
        """Rows for the targets `names`, with ordinary intervals."""
        bounds = self.confidence(estimates).bounds(spread)
        return EstimateRows(pl.DataFrame({"target": names}), spread, bounds, naive)

    def estimated(
        self,
        estimates: DomainEstimates,
        names: Sequence[str],
        statistic: Statistic,
        naive: Floats,
        pairs: Pairs | None = None,
        spread: Spread | None = None,
    ) -> EstimateRows:
        """Rows of a statistic, with the intervals and the details that were asked for."""
        spread = spread or self.spread(estimates, statistic, pairs)
        biases = review_domains(estimates, statistic.responses, spread.se)
        confidence = self.confidence(estimates)
        if self.interval == "auto":
            wider = with_bias(estimates, statistic, pairs, spread, biases)
            wider, limits = Automatic(estimates, confidence, self.spread).of(
                statistic, wider, pairs
            )
            spread = replace(spread, value=wider.value)
            labels = pl.DataFrame({"target": names})
            rows = EstimateRows(labels, spread, limits.at(confidence.z), naive)
        else:
            rows, limits = self.rows(estimates, names, spread, naive), confidence.limits(spread)
        if not self.details:
            return rows
        details = self.sizes(estimates, statistic.responses[: len(names)], spread, pairs)
        if "trim_shift" in self.columns:
            shift = estimates.of(statistic, pairs) - estimates.of(Untrimmed(statistic), pairs)
            details["trim_shift"] = shift
        if pairs is not None:
            details["p_value"] = limits.p_value()
        return replace(rows, details=details)

    def sizes(
        self,
        estimates: DomainEstimates,
        responses: Sequence[Response],
        spread: Spread,
        pairs: Pairs | None = None,
    ) -> dict[str, Floats]:
        """The details that all estimates have. A difference counts both domains, as `n` does."""
        size = np.array([estimates.effective_size(response) for response in responses])
        size = np.where(np.array([estimates.base(y) for y in responses]) == 0, 0.0, size)
        size = size if pairs is None else size[:, pairs.left] + size[:, pairs.right]
        degrees = self.confidence(estimates).degrees_of(spread)
        return {"df": degrees, "effective_n": size, "design_effect": np.asarray(spread.n) / size}


@dataclass(frozen=True)
class EstimateRows:
    """The (quantities, domains) numbers of a result, and a frame that labels the quantities."""

    labels: pl.DataFrame
    spread: Spread
    bounds: tuple[Floats, Floats]
    naive: Floats
    details: Mapping[str, Floats] = field(default_factory=dict)

    def frame(self, domains: pl.DataFrame) -> pl.DataFrame:
        """The rows, domain by domain."""
        spread, (quantities, count) = self.spread, self.spread.value.shape
        parts = np.sqrt(spread.sample), np.sqrt(spread.reference)
        numbers = (spread.value, spread.se, *self.bounds, *parts, self.naive)
        columns = [
            *(gathered(by, np.repeat(np.arange(count), quantities)) for by in domains),
            *(column[np.tile(np.arange(quantities), count)] for column in self.labels),
            *(pl.Series(k, v.T.ravel()) for k, v in zip(_NUMBERS, numbers, strict=True)),
            pl.Series("n", np.asarray(spread.n).T.ravel().round(), nan_to_null=True),
            *(pl.Series(name, values.T.ravel()) for name, values in self.details.items()),
        ]
        return side_by_side(columns)


def of_targets(asked: EstimateOptions, kind: str) -> Frame:
    """The mean or the total of each target."""
    asked.analysis.inputs.require_targets(f"{kind}()")

    def compute(estimates: DomainEstimates) -> EstimateRows:
        responses = estimates.solution.numbers(f"{kind}()")
        if kind == "total":
            estimates.solution.require_totals("total()")
        statistic, names = Each(kind, responses), [response.name for response in responses]
        spread, naive = asked.spread(estimates, statistic), estimates.naive_of(kind, responses)
        review_shares(asked.analysis, responses, spread.value, kind)
        rows = asked.estimated(estimates, names, statistic, naive, spread=spread)
        if kind == "mean" and not asked.grouping.variables:
            asked.analysis.shown = asked.level, rows.frame(pl.DataFrame())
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
        fitted = estimates.solution.data.inputs.targets
        further = [c for c in estimates.columns if c.variable not in fitted]
        review_columns(further, estimates.view.readings)
        statistic = Ratio(
            jointly([require_number(value, "ratio()") for value in estimates.columns])
        )
        spread, naive = asked.spread(estimates, statistic), estimates.naive(statistic)
        rows = asked.estimated(estimates, [f"{top}/{bottom}"], statistic, naive, spread=spread)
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
        spread, naive = asked.spread(estimates, statistic), estimates.naive(statistic)
        own = [y for y in estimates.solution.responses if y.variable.source == variable.source]
        review_shares(analysis, own[:1], spread.value[-1:][: len(own)], "mean")
        rows = asked.estimated(estimates, [factor.name] * count, statistic, naive, spread=spread)
        if asked.interval != "auto":
            size = estimates.effective_size(responses[0])
            rows = replace(rows, bounds=asked.confidence(estimates).share_bounds(spread, size))
        levels = factor.series("sample", dtype).alias("level")
        spread = replace(spread, value=np.clip(spread.value, 0, 1))
        return replace(rows, labels=rows.labels.with_columns(levels), spread=spread)

    return asked.frame({"target": pl.String, "level": dtype}, compute, [variable])
