"""From a fit, with or without groups, to the document of its file."""

from __future__ import annotations

import os
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import polars as pl

from polars_nonprob.data import plan
from polars_nonprob.data.variables import Variable, column, unreadable
from polars_nonprob.data.whole import require_writable
from polars_nonprob.errors import InputError, NonprobError, OptionError
from polars_nonprob.results.analysis import Analysis
from polars_nonprob.results.rows.conforming import fitted_types
from polars_nonprob.results.rows.outputs import require_weights
from polars_nonprob.results.rows.predictions import predicted_targets
from polars_nonprob.results.rows.reader import kind_of
from polars_nonprob.results.saved import archive, values
from polars_nonprob.results.saved.describing import Description, described
from polars_nonprob.results.saved.translation import translated

# An expression's saved form is compared with it on so many rows of the sample.
_COMPARED = 100_000
_ABSENT = {
    "weights": "weights() needs weights, and this {} model has none. Use predict().",
    "predict": "predict() needs a propensity or an outcome model: this {} model has neither. "
    "Use weights().",
}


def save(fit: Any, path: Path) -> None:
    """Solve the fit if need be, and write its file."""
    analysis, groups = fit._analysis, fit._groups
    require_writable(path)
    _require_no_source(path, (groups or analysis).upstream)
    if analysis.weights:
        require_weights(analysis, "save()")
    refused = {name: text.format(analysis.estimator.name) for name, text in _ABSENT.items()}
    try:
        (groups.call.stand_in if groups else fit).balance()
    except (InputError, OptionError) as error:
        refused["drift"] = f"drift() needs what balance() shows, which this fit lacked. {error}"
    work = partial(_described, "drift" not in refused)
    found = groups.each(work) if groups else [work(fit)]
    for entry in found:
        if isinstance(entry, _Refusal):
            raise entry.error
    parts = [entry if isinstance(entry, Description) else None for entry in found]
    if not (solved := [part for part in parts if part is not None]):
        raise InputError("Every group failed, so there is no model to save. See summary().")
    refused |= {name: why for part in solved for name, why in part.refused.items()}
    offered = [name for name in solved[0].results if all(name in p.results for p in solved)]
    sample = groups.call.sample.given if groups else analysis.inputs.given["sample"]
    variables = _Variables(analysis, sample.lazy())
    tables = {"coefficients": fit.coefficients, "summary": fit.summary, "mean": fit.mean}
    written = {
        name: values.written_table(result().lazy().collect())
        for name, result in tables.items()
        if name not in refused
    }
    weights = analysis.inputs.case_weights if {"weights", "drift"} & {*offered} else None
    document = {
        "estimator": analysis.estimator.name,
        "targets": [target.name for target in analysis.inputs.targets],
        "levels": list(predicted_targets(analysis).values()),
        "case_weights": weights and variables.number(weights),
        "over": [variables.number(variable) for variable in groups.variables] if groups else [],
        "groups": values.written_table(groups.keys) if groups else [],
        "fits": [part and _entry(part, offered, variables) for part in parts],
        "variables": variables.listed,
        "columns": variables.columns(),
        "tables": written,
        "refused": {name: why for name, why in refused.items() if name not in offered},
    }
    archive.write(path, document)


class _Refusal:
    """Why a fit cannot be saved. As a value, it is not taken for the failure of a group."""

    def __init__(self, error: NonprobError) -> None:
        self.error = error


def _described(with_targets: bool, fit: Any) -> Description | _Refusal:
    fit._analysis.run(lambda solution: None)
    try:
        return described(fit._analysis, with_targets)
    except NonprobError as error:
        return _Refusal(error)


def _require_no_source(path: Path, upstream: Sequence[pl.LazyFrame]) -> None:
    for source in (name for frame in upstream for name in plan.files(frame)):
        with suppress(OSError):
            if os.path.samefile(source, path):
                raise OptionError(f"{str(path)!r} is a file that this fit reads. Choose another.")


class _Variables:
    """The variables of all groups, each listed once."""

    def __init__(self, analysis: Analysis, sample: pl.LazyFrame) -> None:
        self.schema, self._sample = analysis.inputs.schemas["sample"], sample
        self._schemas = list(analysis.inputs.schemas.values())
        self._clusters = {name for variable in analysis.inputs.clusters for name in variable.roots}
        self._computed: list[Variable] = []
        self.listed: list[dict[str, Any]] = []
        self._known: dict[tuple[str, str], list[tuple[pl.Expr, int]]] = {}

    def columns(self) -> list[dict[str, Any]]:
        """The types of the columns that the expressions read."""
        listed = []
        for name, (own, *others) in fitted_types(self._computed, self._schemas).items():
            types = [
                own,
                *(t for t in others if not (t.is_nested() or t in (pl.Object, pl.Binary))),
            ]
            listed.append({"name": name, "types": list(map(values.written_type, types))})
        return listed

    def _rows(self, variable: Variable) -> pl.DataFrame:
        rows = self._sample.head(_COMPARED)
        if variable.roots and not (variable.part_of or variable.expr.meta.has_multiple_outputs()):
            rows = rows.select(map(column, variable.roots))
        try:
            return rows.collect()
        except (pl.exceptions.PolarsError, OSError) as error:
            raise OptionError(
                "save() compares the saved form of each expression with the original on the "
                "sample's rows, so save the fit while they are there. "
                f"{unreadable(error, 'sample')}"
            ) from error

    def number(self, variable: Variable) -> int:
        """The variable's place in the list."""
        alike = self._known.setdefault((variable.name, str(variable.expr)), [])
        for other, number in alike:
            if other.meta.eq(variable.expr):
                return number
        node: dict[str, Any] = {"column": variable.roots[0]} if variable.plain else {}
        node = node or translated(variable, self.schema, self._rows(variable), self._clusters)
        self._computed.append(variable)
        kind = kind_of(variable.dtype(self.schema, "sample"))
        alike.append((variable.expr, len(self.listed)))
        self.listed.append({"name": variable.name, "kind": kind, "expression": node})
        return len(self.listed) - 1


def _entry(part: Description, offered: Sequence[str], variables: _Variables) -> dict[str, Any]:
    """A fit's entry, with the numbers that its variables have in the file."""

    def complete(numbers: Sequence[int]) -> list[int]:
        found = []
        for number in numbers:
            try:
                found.append(variables.number(part.variables[number]))
            except OptionError:
                # No step reads it, so it matters only if its nulls left out rows of the sample.
                if part.dropped:
                    raise
        return found

    steps = [
        step | {"variable": variables.number(part.variables[step["variable"]])}
        if "variable" in step
        else step
        for step in part.steps
    ]
    results = {name: part.results[name] for name in offered}
    return {"steps": steps} | {
        name: result | {"complete": complete(result["complete"])}
        for name, result in results.items()
    }
