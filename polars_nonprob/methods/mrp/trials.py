"""Successes out of trials, which are read as a row of each kind with a frequency."""

from __future__ import annotations

from dataclasses import replace

import polars as pl

from polars_nonprob.data.inputs import Inputs
from polars_nonprob.data.references import numeric
from polars_nonprob.data.variables import COUNTED, Column, Frame, Partitions, Resolver, Variable
from polars_nonprob.errors import OptionError

_OUTCOME, _FAULT = "(success)", "(fault)"
#: What the values of the column of faults mean.
FAULTS = {
    1: "is not a whole number of successes. For a share, multiply it by the trials and round",
    2: "is negative or exceeds the trials. Give the number of successes",
    3: "has trials that are negative, infinite or not whole. Give their number",
    4: "has null trials. Fill them, or pass nulls='drop'",
}


def expanded(inputs: Inputs, trials: Column) -> tuple[Inputs, Variable]:
    """The inputs with a 0/1 target, and the variable that marks rows with one of the `FAULTS`."""
    if len(inputs.targets) > 1:
        raise OptionError("trials= belongs to a single target. Fit the targets one at a time.")
    (target,), resolver = inputs.targets, inputs.resolver
    y = numeric(target, resolver, "target").expr.cast(pl.Float64).fill_nan(None)
    n = numeric(resolver.one(trials, "trials", "number"), resolver, "trials").expr
    n = n.cast(pl.Float64).fill_nan(None)

    def uneven(count: pl.Expr) -> pl.Expr:
        return ((count - count.round()).abs() > 1e-6) | count.is_infinite()

    fault = (
        pl.when(n.is_null() & y.is_not_null())
        .then(0 if inputs.options.nulls == "drop" else 4)
        .when(uneven(n) | (n < 0))
        .then(3)
        .when((y < 0) | (y > n + 1e-6))
        .then(2)
        .when(uneven(y))
        .then(1)
        .otherwise(0)
    )
    usable = y.is_not_null() & n.is_not_null() & (fault == 0)
    given = pl.lit(1.0) if inputs.case_weights is None else inputs.case_weights.expr
    # Blank rows stay blank. A row that cannot be split stays one, for the usual treatment of nulls.
    filled = pl.any_horizontal(pl.all().is_not_null())

    def rows(frame: Frame) -> Frame:
        successes, failures = (
            frame.lazy().with_columns(
                pl.when(usable | (fault > 0)).then(kind).alias(_OUTCOME),
                pl.when(usable)
                .then(units.round() * given)
                .when(filled)
                .then(kind * given)
                .alias(COUNTED),
                pl.when(filled).then(fault).alias(_FAULT),
            )
            for kind, units in ((1, y), (0, n - y))
        )
        both = pl.concat([successes, failures.filter(pl.col(COUNTED) > 0)])
        return both.collect() if isinstance(frame, pl.DataFrame) else both

    sample = inputs.given["sample"]
    split = Partitions(map(rows, sample.frames)) if isinstance(sample, Partitions) else rows(sample)
    found = Inputs(split, _OUTCOME, inputs.reference, replace(inputs.options, case_weights=COUNTED))
    found.targets[0] = found.own["sample"][0] = replace(found.targets[0], name=target.name)
    # The terms and the clusters were resolved before the frame had more columns to select.
    found.resolver, found.resolved, found.covariates = resolver, inputs.resolved, inputs.covariates
    found.clusters, found.own["sample"][1:] = inputs.clusters, inputs.own["sample"][1:]
    found.own["sample"].append(
        faults := Resolver(found.schemas["sample"], "sample").one(_FAULT, "trials", "number")
    )
    return found, faults
