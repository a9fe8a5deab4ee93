"""The frame of ``Fit.regress``."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial, reduce
from typing import Any, cast

import numpy as np
import polars as pl

from polars_nonprob.data import covariates, labels
from polars_nonprob.data.answers import Answers
from polars_nonprob.data.covariates import Covariate, Factor, Number, require_number
from polars_nonprob.data.crosses import Crosses
from polars_nonprob.data.dataset import Dataset, View
from polars_nonprob.data.doubts import review_numbers
from polars_nonprob.data.expansion import MAX_COLUMNS
from polars_nonprob.data.features import Feature, features
from polars_nonprob.data.keys import RowKeys
from polars_nonprob.data.layout import Columns, Layout
from polars_nonprob.data.table import Chunk, Table, Tables
from polars_nonprob.data.terms import Terms, TermsLike, resolve_terms
from polars_nonprob.data.threads import on_own_thread
from polars_nonprob.data.variables import Column, Frame, Variable
from polars_nonprob.errors import InputError, OptionError, counted, listing, warn
from polars_nonprob.inference.intervals import Confidence
from polars_nonprob.inference.limits import Limits, Spanning
from polars_nonprob.inference.solution import Solution
from polars_nonprob.inference.tables.regression import Regressed
from polars_nonprob.inference.tables.weighting import Weighting, has_weights, whole_of
from polars_nonprob.kernels.jit import Floats
from polars_nonprob.models.curves import Curve
from polars_nonprob.options import checks
from polars_nonprob.results.analysis import Analysis
from polars_nonprob.results.diagnostics.parameters import conversion
from polars_nonprob.results.tables.asked import of_sample, one_of
from polars_nonprob.results.tables.questions import Family
from polars_nonprob.solve.rank import independent

SCHEMA: dict[str, Any] = {
    "term": pl.String,
    **dict.fromkeys(("estimate", "se", "ci_lower", "ci_upper", "p_value"), pl.Float64),
}


def require_weights(analysis: Analysis, result: str) -> None:
    """Fail unless one set of weights serves any column."""
    if has_weights(analysis.estimator, analysis.inputs):
        return
    if analysis.weights is not None and "sample" in analysis.estimator.averaged:
        raise OptionError(
            f"{result} needs one set of weights, and in this fit each target has its own. Pick "
            "one with fit.update(target=...)."
        )
    raise OptionError(
        f"{result} needs a fit that weights the sample, and this fit of {analysis.estimator.name} "
        "imputes the population instead. Use calibrate(), ipw() or doubly_robust() on the same "
        "sample and reference, or coefficients() for this fit's own model."
    )


def regress(
    analysis: Analysis, target: Column, terms: TermsLike, family: Family, level: float
) -> Frame:
    """Check the arguments, and make the frame."""
    checks.choice("family", family, Family)
    checks.between("level", level, 0, 1)
    if analysis.options.variance is None:
        checks.unused("with variance=None, which gives no intervals", level=level != 0.95 and level)
    require_weights(analysis, "regress()")
    y, inputs = one_of(of_sample(analysis, target, "target", "auto"), "target"), analysis.inputs
    skipped = [v.roots[0] for v in filter(None, [y, inputs.case_weights]) if v.plain]
    resolved = resolve_terms(terms, inputs.resolver, "terms", skipped)
    if any(variable.source == y.source for variable in resolved.variables):
        raise OptionError(f"terms includes the target {y.name!r}. Leave it out of the terms.")
    return analysis.frame(SCHEMA, partial(_frame, analysis, y, resolved, family, level))


def _frame(
    analysis: Analysis,
    target: Variable,
    terms: Terms,
    family: str,
    level: float,
    solution: Solution,
) -> pl.DataFrame:
    data, whole = solution.data, whole_of(solution, [target, *terms.variables])
    y, *read = (data.target(variable, whole.view) for variable in (target, *terms.variables))
    further = [x for x in read if x.variable not in data.inputs.covariates]
    review_numbers(further, [] if target in data.inputs.targets else [y], whole.view.readings)
    complete = _complete(data, [require_number(y, "regress()"), *read], whole.view)
    view = whole.view if complete is data else complete.base
    response = cast(
        Number, covariates.by_itself(target, view.readings["sample"].seen(target), "sample")
    )
    weightings = Weighting.spanned(whole.solution)
    weight = cast(Curve, weightings[0](solution.solver).curve)

    def compute() -> tuple[list[str], Floats, Floats, Limits]:
        columns = _columns(_layout(terms, complete, view), view.tables.sample, weight)
        names, matrix = conversion(columns)
        matrix, variance = matrix[:, columns.positions], analysis.variance
        models = [Regressed(whole, own, columns, response, family, matrix) for own in weightings]
        found = [model.spread(variance, RowKeys([y, *read])) for model in models]
        spread, infinite = found[0]
        if endless := [name for name, flag in zip(names, infinite, strict=True) if flag]:
            warn(
                "separation",
                f"The regression of {y.name!r} is separated: the outcomes are all alike in some "
                f"level or range, so the coefficients of {listing(endless)} "
                "are infinite. They are null. Merge levels, or drop the term.",
            )
        limits: list[Limits] = [
            model.limits(own, variance) for model, (own, _) in zip(models, found, strict=True)
        ]
        return names, spread.value, spread.se, reduce(Spanning, limits)

    try:
        names, estimate, se, limits = on_own_thread(compute)
    finally:
        if complete.answers is not None:
            # Or a loop of regressions would keep a copy of the rows for each.
            del data._among[complete.answers]
    bounds = limits.at(Confidence(level, "auto", np.inf).z)
    return pl.DataFrame(
        dict(zip(SCHEMA, (names, estimate, se, *bounds, limits.p_value()), strict=True))
    )


def _complete(data: Dataset, columns: Sequence[Covariate], view: View) -> Dataset:
    """The sample's rows that have all of the target and the terms."""
    skipped = [column for column in columns if column.answers is not None]
    if not skipped:
        return data
    answers, query = Answers(columns, data._edition), view.readings["sample"].query
    # A column may be read as a factor for one model, and as a number for the next.
    answers.token = (answers.token, frozenset(query.field(c.variable) for c in columns))
    complete = data.among(answers)
    y = cast(Number, columns[0]).moments["sample"]
    if (lost := y.weight - complete.size["sample"]) > 1e-9 * y.weight:
        names = listing(column.name for column in skipped if column is not columns[0])
        warn(
            "dropped_rows",
            f"regress() left out {counted(lost, 'row')} with a null in {names}, and kept "
            f"{complete.size['sample']:,.0f}. The weights stay those of the fit. To keep these "
            "rows, fill the nulls, as pl.col(...).fill_null(...) does.",
        )
    return complete


def _layout(terms: Terms, data: Dataset, view: View) -> Layout:
    """The columns of the terms in the sample alone, which the reference need not have."""
    reading = view.readings["sample"]
    ingredients: dict[Variable, Factor | tuple[Feature, ...]] = {}
    for variable in terms.variables:
        found = covariates.covariate(variable, {"sample": reading.seen(variable)})
        if isinstance(found, Factor):
            if len(found.labels) > MAX_COLUMNS:
                labels.refuse_many_levels(variable, found.labels, "sample")
            ingredients[variable] = found
        else:
            ingredients[variable] = features(found, reading.table)
            # The rows that are left out may have nulls, which must not reach a sum.
            found.nulls = data.answers is not None
    tables = Tables(reading.table, Table("reference", [], 0, True))
    layout = Layout(terms, ingredients, crosses=Crosses(tables, None, data.size["sample"]))
    layout.answers = data.answers
    if layout.width >= (rows := max(data.size["sample"], reading.table.rows)):
        raise InputError(
            f"The regression has {layout.width:,} columns, and only {counted(rows, 'row')} to fit "
            "them. It needs more rows than columns: leave out ids or terms, or merge levels."
        )
    return layout


def _columns(layout: Layout, table: Table, weight: Curve) -> Columns:
    """Those that are not constant or collinear among the rows that have weight."""
    gram, rows = table.sum(partial(_gram, layout, weight))
    if not (kept := independent(gram / max(rows, 1e-300))).any():
        raise InputError(
            "Every column of the regression is 0 in the rows that have weight. Give it an "
            "intercept or other terms."
        )
    dropped = [layout.names[k] for k in np.flatnonzero(~kept)]
    if dropped := dropped + [slot.term for slot in layout.slots if not slot.width]:
        warn(
            "dropped_columns",
            "These columns are constant or collinear, and were dropped from the regression: "
            f"{listing(dropped, 10)}.",
        )
    return Columns(layout, np.flatnonzero(kept))


def _gram(layout: Layout, weight: Curve, chunk: Chunk) -> tuple[Floats, float]:
    used = (weight.at(chunk).value != 0) * 1.0
    return chunk[layout].gram(chunk.count, used)[0], float((chunk.count * used).sum())
