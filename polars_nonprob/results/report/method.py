"""The sections of a report that are written in words: its summary and its account of the method."""

from __future__ import annotations

import dataclasses
import datetime
import inspect
from collections.abc import Iterator
from contextlib import suppress
from importlib import metadata
from typing import Any

import polars as pl

from polars_nonprob.data.references import Population, Survey, Totals, WeightedFile
from polars_nonprob.data.terms import Terms
from polars_nonprob.errors import counted
from polars_nonprob.options import variance
from polars_nonprob.results.report.accounts import Account, Accounted
from polars_nonprob.results.report.document import (
    PERCENT,
    Cell,
    Number,
    Part,
    Row,
    Section,
    in_words,
)
from polars_nonprob.results.report.results import Results
from polars_nonprob.results.report.sections import IMPUTED, percent

_Pairs = Iterator[tuple[str, Cell]]
_TERMS = {
    "on": "Weighted to",
    "quantiles": "Weighted to the quantiles of",
    "selection": "Predictors of being in the sample",
    "outcome": "Predictors of the targets",
    "varying": "Groups with effects of their own",
}
_REPLICATES = {
    variance.Bootstrap: "the bootstrap",
    variance.Jackknife: "the jackknife",
    variance.BRR: "balanced repeated replication",
    variance.MiniBootstrap: "a bootstrap of the sample",
}
# Arguments that are told in words, or that do not bear on the numbers.
_TOLD = {
    *("target", "reference", "variance", "clusters", "nulls", "target_nulls", "weights"),
    *("over", "on_failure", "progress", "engine", "start"),
}
_MOST_TERMS, _LONGEST_SETTING = 60, 300


def _account(results: Results) -> Account:
    estimator = results.analysis.estimator
    if isinstance(estimator, Accounted):
        return estimator.account
    steps = (inspect.getdoc(results.fit._function) or "").partition("\n\n")[0]
    return Account(estimator.name, " ".join(steps.split()), "")


def _sum(results: Results, column: str) -> float | None:
    """A column of the summary, over the groups that have results. None if any lacks it."""
    values = [row.values[column] for row in results.summary if not row.values.get("error")]
    return None if None in values or not values else sum(values)


def _pairs(name: str, pairs: _Pairs) -> Section:
    return Section(name, name, [], [], [Part([Row(pair) for pair in pairs if pair[1] != ""])])


def summary(results: Results) -> Section:
    """What a reader should know first."""
    return _pairs("Summary", _summary(results))


def _summary(results: Results) -> _Pairs:
    yield "Method", _account(results).name
    if results.over:
        failed = sum(bool(row.values.get("error")) for row in results.summary)
        groups = f"{len(results.summary):,}, by {in_words(results.over)}"
        yield "Groups", groups + f". Of these, {failed:,} could not be fitted." * (failed > 0)
    yield (
        "Sample size" + " of the fitted groups" * bool(results.over),
        Number(_sum(results, "n_sample")),
    )
    if dropped := _sum(results, "dropped_sample"):
        yield "Rows left out for missing values", Number(dropped)
    if not results.over:
        values = results.summary[0].values
        if results.weighted:
            yield "Effective sample size", Number(values["effective_size"])
            yield "Weighting efficiency", Number(1 / values["design_effect"], PERCENT)
        size = values["reference_size"]
        yield "Population size", "Not given" if size is None else Number(size)
    count = len(results.warnings)
    yield "Warnings", f"{count:,}, listed under Warnings" if count else "None"
    yield "Date of this report", datetime.date.today().isoformat()


def method(results: Results) -> Section:
    """What was done, with which variables, and what the intervals allow for."""
    return _pairs("Method", _method(results))


def _method(results: Results) -> _Pairs:
    account = _account(results)
    yield "Method", f"{account.name}. {account.steps}"
    for argument, written in _variables(results.fit).items():
        yield _TERMS.get(argument, f"Variables of {argument}"), written
    yield "Assumption", account.assumption
    yield "Reference", _reference(results)
    yield "Trimming", _trimming(results)
    yield "Missing values", " ".join(_missing(results))
    yield "Uncertainty", " ".join(_uncertainty(results))
    yield "Settings", "; ".join(_settings(results.fit))
    version = ""
    with suppress(metadata.PackageNotFoundError):
        version = metadata.version("polars-nonprob")
    yield "Software", f"polars_nonprob {version}".strip()


def _variables(fit: Any) -> dict[str, str]:
    """The terms of each model, by its argument. Those that a method reads itself are as given."""
    given = {name: fit._arguments.get(name) for name in _TERMS}
    written = {
        name: in_words(map(_setting, terms)) if isinstance(terms, list | tuple) else _setting(terms)
        for name, terms in given.items()
        if terms is not None
    }
    return written | {name: _written(own) for name, own in fit._analysis.inputs.resolved.items()}


def _written(terms: Terms) -> str:
    names = [
        " × ".join(f"{v.name} (as a curve)" if v.basis else v.name for v in product)
        for product in terms.products
    ]
    if len(names) > _MOST_TERMS:
        names[_MOST_TERMS:] = [f"{len(names) - _MOST_TERMS:,} more"]
    return in_words(names) or "None"


def _reference(results: Results) -> str:
    reference = results.analysis.inputs.reference
    if isinstance(reference, WeightedFile):
        return f"None. The weights are those of the column {reference.weights.name}."
    if isinstance(reference, Totals):
        return "Known figures of the population, which are taken as exact."
    if isinstance(reference, Population):
        return "A census or register of the population, which is taken as exact."
    assert isinstance(reference, Survey)
    design, rows = reference.design(), None if results.over else _sum(results, "n_reference")
    parts = {"strata": design.strata, "clusters": design.clusters}
    named = [f"{k} of {in_words(v.name for v in own)}" for k, own in parts.items() if own]
    if design.replicates:
        named.append(counted(len(design.replicates), "replicate weight"))
    size = f" of {counted(rows, 'row')}" if rows else ""
    return f"A probability survey{size}, with {in_words(['its own weights', *named])}."


def _trimming(results: Results) -> str:
    if "trimmed" not in results.summary[0].values:
        return ""
    count = _sum(results, "trimmed")
    many = "" if count is None else f", which holds {counted(count, 'weight')} at a limit"
    return f"The weights were trimmed{many}. That lowers the variance, and may add bias."


def _missing(results: Results) -> Iterator[str]:
    options = results.analysis.options
    if dropped := _sum(results, "dropped_sample"):
        yield f"Missing values left out {counted(dropped, 'row')} of the sample."
    if not results.over and (dropped := _sum(results, "dropped_reference")):
        yield f"Missing values left out {counted(dropped, 'row')} of the reference."
    if options.nulls == "indicator":
        yield "In the variables above, a missing value counts as a category of its own."
    if options.target_nulls or results.table is not None:
        yield IMPUTED if results.imputes else "Those who skipped a question are not in its base."


def _uncertainty(results: Results) -> Iterator[str]:
    inputs, chosen = results.analysis.inputs, results.analysis.options.variance
    if chosen is None:
        yield "No standard errors or intervals were computed."
        return
    yield f"Intervals are at the {percent(results.asked.level)} level."
    if isinstance(chosen, variance.Resampling):
        count = None if results.over else _sum(results, "replicates")
        many = f", with {counted(count, 'replicate')}" if count else ""
        yield f"Standard errors come from {_REPLICATES[type(chosen)]}{many}."
    sources = ["the chance variation of the sample"]
    if inputs.clusters:
        sources.append(f"its clustering by {in_words(v.name for v in inputs.clusters)}")
    fixed = isinstance(inputs.reference, WeightedFile) or results.fit._arguments.get("learner")
    if results.weighted and not results.analysis.predictions and not fixed:
        sources.append("the fitting of the weights")
    if isinstance(inputs.reference, Survey):
        sources.append("the sampling error of the reference survey")
    yield f"The standard errors allow for {in_words(sources)}."


def _settings(fit: Any) -> Iterator[str]:
    """The arguments that are not at their defaults, for whoever would repeat the work."""
    first, *parameters = inspect.signature(fit._function).parameters.values()
    told = _TOLD | {first.name, *_variables(fit)}
    for name, default in ((p.name, p.default) for p in parameters if p.name not in told):
        text = _setting(fit._arguments.get(name, default))
        if text != _setting(default):
            yield f"{name} = {text[:_LONGEST_SETTING]}" + "…" * (len(text) > _LONGEST_SETTING)


def _setting(value: Any) -> str:
    """An argument, without the rows or the path of any frame in it."""
    if isinstance(value, pl.Expr):
        return value.meta.output_name(raise_if_undetermined=False) or "an expression"
    if isinstance(value, pl.DataFrame | pl.LazyFrame | pl.Series):
        return "a frame"
    if hasattr(value, "_analysis"):
        own = [*(f"{k} = {terms}" for k, terms in _variables(value).items()), *_settings(value)]
        return f"a fit of {value._analysis.estimator.name} ({'; '.join(own)})"
    if isinstance(value, list | tuple):
        return f"({', '.join(map(_setting, value))})"
    if isinstance(value, dict):
        return f"({', '.join(f'{_setting(k)}: {_setting(v)}' for k, v in value.items())})"
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        given = (
            f"{field.name} = {text}"
            for field in dataclasses.fields(value)
            if (text := _setting(getattr(value, field.name))) != _setting(field.default)
        )
        return f"{type(value).__name__}({', '.join(given)})"
    return " ".join(str(value).split())
