"""Frames of estimates: means, totals, proportions and ratios."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import polars as pl

from polars_nonprob.data.covariates import Factor, require_number
from polars_nonprob.data.references import Survey
from polars_nonprob.data.variables import (
    Column,
    ColumnList,
    Frame,
    Variable,
    gathered,
    side_by_side,
)
from polars_nonprob.errors import InputError, OptionError, listing
from polars_nonprob.inference.intervals import Confidence, Spread
from polars_nonprob.inference.statistics import Each, Ratio, Shares
from polars_nonprob.kernels.jit import Floats
from polars_nonprob.models.curves import Indicator
from polars_nonprob.options import checks
from polars_nonprob.options.variance import Bootstrap, Interval
from polars_nonprob.results.evaluation import Evaluation, Grouping
from polars_nonprob.results.study import Solved, Study

_NUMBERS = ("estimate", "se", "ci_lower", "ci_upper", "se_sample", "se_reference", "naive")
ESTIMATES: dict[str, Any] = {**dict.fromkeys(_NUMBERS, pl.Float64), "n": pl.Int64}
_MOST_LEVELS = 200


def by_schema(study: Study, grouping: Grouping, taken: Sequence[str]) -> dict[str, pl.DataType]:
    """The `by` columns in their own types. Their names must not be among `taken`."""
    side = grouping.sides[0]
    schema = {v.name: v.dtype(study.inputs.schemas[side], side) for v in grouping.variables}
    if clash := [name for name in schema if name in taken]:
        raise OptionError(
            f"by={listing(clash)} has the name of a column of the result. Give it another: "
            f"by=pl.col({clash[0]!r}).alias(...)."
        )
    return schema


@dataclass(frozen=True)
class Request:
    """What all frames of estimates share: domains, and the kind of interval."""

    study: Study
    grouping: Grouping
    level: float
    interval: str

    @classmethod
    def of(cls, study: Study, by: ColumnList | None, level: float, interval: str) -> Request:
        """Check the arguments."""
        checks.between("level", level, 0, 1)
        checks.choice("interval", interval, Interval)
        if study.variance is None:
            given = {
                "level": level != 0.95 and level,
                "interval": interval != "normal" and interval,
            }
            checks.unused("with variance=None, which gives no intervals", **given)
        reference = study.inputs.reference
        shipped = reference.replicates if isinstance(reference, Survey) else None
        if interval == "percentile" and (
            not isinstance(study.variance, Bootstrap) or (shipped and shipped.method != "bootstrap")
        ):
            raise OptionError(
                "interval='percentile' needs variance=pn.Bootstrap(...), and survey replicates, "
                "if there are any, of the method 'bootstrap'. Use interval='normal' or 't'."
            )
        variables = study.inputs.groups(by, study.estimator.sides)
        return cls(study, Grouping.of(study, variables), level, interval)

    def confidence(self, evaluation: Evaluation) -> Confidence:
        """The intervals' settings, with the design's degrees of freedom or else the sample's."""
        design, degrees = evaluation.view.design, evaluation.solved.data.size["sample"] - 1
        if self.interval == "t" and design is not None:
            degrees = design.degrees
            if degrees < 1:
                raise InputError("The design has no degrees of freedom. Use interval='normal'.")
        return Confidence(self.level, self.interval, degrees)

    def frame(
        self,
        labels: Mapping[str, Any],
        compute: Callable[[Evaluation], Rows],
        values: Sequence[Variable] = (),
    ) -> Frame:
        """A result with one row for each domain and each row of the `labels` columns."""
        by = by_schema(self.study, self.grouping, [*labels, *ESTIMATES])

        def build(solved: Solved) -> pl.DataFrame:
            evaluation = self.study.evaluation(solved, self.grouping, values)
            return compute(evaluation).frame(evaluation.domains.frame(by))

        return self.study.frame({**by, **labels, **ESTIMATES}, build)

    def rows(
        self, evaluation: Evaluation, names: Sequence[str], spread: Spread, naive: Floats
    ) -> Rows:
        """Rows for the targets `names`, with ordinary intervals."""
        bounds = self.confidence(evaluation).bounds(spread)
        return Rows(pl.DataFrame({"target": names}), spread, bounds, naive, evaluation.rows)


@dataclass(frozen=True)
class Rows:
    """The (quantities, domains) numbers of a result, and a frame that labels the quantities."""

    labels: pl.DataFrame
    spread: Spread
    bounds: tuple[Floats, Floats]
    naive: Floats
    n: Floats

    def frame(self, domains: pl.DataFrame) -> pl.DataFrame:
        """The rows, domain by domain."""
        spread, (quantities, count) = self.spread, self.spread.value.shape
        parts = np.sqrt(spread.sample), np.sqrt(spread.reference)
        numbers = (spread.value, spread.se, *self.bounds, *parts, self.naive)
        columns = [
            *(gathered(by, np.repeat(np.arange(count), quantities)) for by in domains),
            *(column.gather(np.tile(np.arange(quantities), count)) for column in self.labels),
            *(pl.Series(k, v.T.ravel()) for k, v in zip(_NUMBERS, numbers, strict=True)),
            pl.Series("n", np.repeat(self.n, quantities).round(), nan_to_null=True),
        ]
        return side_by_side(columns)


def of_targets(request: Request, kind: str) -> Frame:
    """The mean or the total of each target."""
    request.study.inputs.require_targets(f"{kind}()")

    def compute(evaluation: Evaluation) -> Rows:
        responses = evaluation.solved.numbers(f"{kind}()")
        spread = evaluation.spread(Each(kind, responses))
        naive = evaluation.naive_of(kind, responses)
        rows = request.rows(evaluation, [response.name for response in responses], spread, naive)
        if kind == "mean" and not request.grouping.variables:
            request.study.shown = request.level, rows.frame(pl.DataFrame()).fill_nan(None)
        return rows

    return request.frame({"target": pl.String}, compute)


def sample_variable(study: Study, item: Column, argument: str, role: Any = "auto") -> Variable:
    """Resolve a column of the sample. A name may also be that of a target's expression."""
    for target in study.inputs.targets:
        if isinstance(item, str) and item == target.name:
            return replace(target, role=role)
    return study.inputs.resolver.one(item, argument, role)


def ratio(request: Request, numerator: Column, denominator: Column) -> Frame:
    """The ratio of two columns' means."""
    variables = [
        sample_variable(request.study, numerator, "numerator"),
        sample_variable(request.study, denominator, "denominator"),
    ]
    top, bottom = (variable.name for variable in variables)

    def compute(evaluation: Evaluation) -> Rows:
        statistic = Ratio([require_number(value, "ratio()") for value in evaluation.values])
        spread, naive = evaluation.spread(statistic), evaluation.naive(statistic)
        rows = request.rows(evaluation, [f"{top}/{bottom}"], spread, naive)
        names = {"numerator": pl.lit(top), "denominator": pl.lit(bottom)}
        return replace(rows, labels=rows.labels.with_columns(**names))

    labels = dict.fromkeys(("target", "numerator", "denominator"), pl.String)
    return request.frame(labels, compute, variables)


def proportion(request: Request, column: Column) -> Frame:
    """The share of each level of a column."""
    study = request.study
    variable = sample_variable(study, column, "column", "factor")
    dtype = variable.dtype(study.inputs.schemas["sample"], "sample")

    def compute(evaluation: Evaluation) -> Rows:
        (factor,) = evaluation.values
        assert isinstance(factor, Factor)
        if (count := len(factor.labels)) > _MOST_LEVELS:
            raise InputError(
                f"{factor.name!r} has {count:,} levels, and proportion() takes {_MOST_LEVELS}. "
                "Bin it first, or use quantile()."
            )
        responses = [Indicator(factor, code) for code in range(count)]
        statistic = Shares(responses, rescale=not study.estimator.linear)
        spread = evaluation.spread(statistic)
        bounds = request.confidence(evaluation).share_bounds(spread, evaluation.effective_size)
        labels = factor.series("sample", dtype).alias("level").to_frame()
        labels = labels.with_columns(target=pl.lit(factor.name))
        spread = replace(spread, value=np.clip(spread.value, 0, 1))
        return Rows(labels, spread, bounds, evaluation.naive(statistic), evaluation.rows)

    return request.frame({"target": pl.String, "level": dtype}, compute, [variable])
