"""The contents of a saved model, checked as they are read."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import polars as pl

from polars_nonprob.errors import OptionError
from polars_nonprob.kernels.jit import Floats
from polars_nonprob.results.saved import values
from polars_nonprob.results.saved.expressions import built
from polars_nonprob.results.saved.steps import Steps

_RESULTS = ("weights", "predict", "drift")


@dataclass(frozen=True)
class SavedVariable:
    """A column or an expression, and what `kind_of` said of its values in the fit's sample."""

    name: str
    kind: str
    expression: Mapping[str, Any]


@dataclass(frozen=True)
class Needs:
    """What a row needs for a result, and the steps that give its values.

    Attributes
    ----------
    checked
        The inputs whose values must be usable.
    complete
        The variables in which a null leaves the row out, if the frame has them.
    beyond
        The step that is not 0 where the fit's sample had no row alike, if there are such rows.
    """

    checked: list[int]
    complete: list[int]
    beyond: int | None
    outputs: list[int]


@dataclass(frozen=True)
class Targets:
    """What `drift` compares with: for each term its `widths` columns, with their `names`."""

    widths: list[int]
    names: list[str]
    reference: Floats
    spread: Floats
    smd_fit: Floats


class SavedFit:
    """One fit, or one group's.

    Attributes
    ----------
    needs
        By result. The outputs of ``weights`` and ``predict`` are their columns, and those of
        ``drift`` are each term's place and value.
    propensity
        Whether those columns begin with a propensity.
    factors
        What the weights are multiplied by, for each scale.
    ranges
        For the step of each number, the values beyond which weights get a warning.
    """

    def __init__(self, entry: Mapping[str, Any], variables: int) -> None:
        self.steps, self.needs = Steps(entry["steps"]), dict[str, Needs]()
        self.propensity = False
        for step in self.steps.listed:
            _require_below(variables, [step.options["variable"]] if step.reads else [])
        for name in _RESULTS:
            if (result := entry.get(name)) is not None:
                self._take(name, result, variables)
        if weights := entry.get("weights"):
            self.factors = {scale: float(weights[scale]) for scale in ("population", "mean")}
            self.ranges = {
                found["step"]: (float(values.read(found["low"])), float(values.read(found["high"])))
                for found in weights["ranges"]
            }
            if not self.ranges.keys() <= set(weights["checked"]):
                raise ValueError("a range is of no input")
        if drift := entry.get("drift"):
            arrays = [drift[name] for name in ("reference", "spread", "smd_fit")]
            self.targets = Targets([t["width"] for t in drift["terms"]], drift["names"], *arrays)
            if {(len(drift["names"]),), *(a.shape for a in arrays)} != {
                (sum(self.targets.widths),)
            }:
                raise ValueError("the targets do not match their terms")

    def _take(self, name: str, result: Mapping[str, Any], variables: int) -> None:
        if name == "drift":
            outputs = [term[part] for term in result["terms"] for part in ("place", "value")]
        else:
            self.propensity = result["propensity"] is not None
            outputs = [result["propensity"]] * self.propensity
            outputs += [result["weight"]] if name == "weights" else result["targets"]
        needs = Needs(result["checked"], result["complete"], result["beyond"], outputs)
        self.steps.require_outputs([*needs.checked, *outputs, needs.beyond or 0])
        _require_below(variables, needs.complete)
        if not all(self.steps.listed[number].reads for number in needs.checked):
            raise ValueError("a checked step is no input")
        self.needs[name] = needs


class Contents:
    """A document, understood. `fits` has None for each group that failed."""

    def __init__(self, document: Mapping[str, Any]) -> None:
        self.estimator = str(document["estimator"])
        self.targets = [str(name) for name in document["targets"]]
        self.variables = [
            SavedVariable(str(v["name"]), v["kind"], v["expression"]) for v in document["variables"]
        ]
        for variable in self.variables:
            built(variable.expression)
        self.types = {
            c["name"]: list(map(values.read_type, c["types"])) for c in document["columns"]
        }
        count = len(self.variables)
        self.case_weights: int | None = document["case_weights"]
        self.over: list[int] = document["over"]
        _require_below(
            count, self.over + ([] if self.case_weights is None else [self.case_weights])
        )
        self.groups = values.read_table(document["groups"])
        self.fits = [entry and SavedFit(entry, count) for entry in document["fits"]]
        self.solved: list[SavedFit] = [fit for fit in self.fits if fit is not None]
        self.tables = {name: values.read_table(t) for name, t in document["tables"].items()}
        self.refused = {name: str(why) for name, why in document["refused"].items()}
        first = self.solved[0]
        if self.groups.width != len(self.over) or len(self.fits) != max(self.groups.height, 1):
            raise ValueError("the fits do not match the groups")
        if any(_outline(fit) != _outline(first) for fit in self.solved):
            raise ValueError("the groups have different results")
        given = {*first.needs, *self.tables, *self.refused}
        if missing := {*_RESULTS, "mean", "coefficients", "summary"} - given:
            raise ValueError(f"{min(missing)} is missing")
        self.propensity = first.propensity
        #: The targets that `predict` gives, with the levels of those that have a column for each.
        self.predicted = dict(zip(self.targets, document["levels"], strict=False))
        columns = sum(1 if levels is None else len(levels) for levels in self.predicted.values())
        predict = first.needs.get("predict")
        if predict and len(predict.outputs) != self.propensity + columns:
            raise ValueError("the predictions do not match the targets")

    def offers(self, result: str) -> bool:
        """Whether the model has a result."""
        return result not in self.refused

    def require(self, result: str) -> None:
        """Fail with the saved reason if it does not."""
        if not self.offers(result):
            raise OptionError(self.refused[result])

    def table(self, name: str) -> pl.DataFrame:
        """One of the fit's own results."""
        self.require(name)
        return self.tables[name].clone()


def _outline(fit: SavedFit) -> Any:
    return fit.propensity, {k: k == "drift" or len(v.outputs) for k, v in fit.needs.items()}


def _require_below(count: int, numbers: Sequence[int]) -> None:
    if not all(isinstance(number, int) and 0 <= number < count for number in numbers):
        raise ValueError("a variable is not in the list")
