"""What is saved of one solved fit: its steps, and which of them make each result."""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from polars_nonprob.data import recipes
from polars_nonprob.data.covariates import Covariate, Number
from polars_nonprob.data.layout import Columns
from polars_nonprob.data.predictors import place
from polars_nonprob.data.profile import Moments
from polars_nonprob.data.recipes import Recipe
from polars_nonprob.data.table import Chunk
from polars_nonprob.data.variables import Side, Variable
from polars_nonprob.errors import InputError, NonprobError, OptionError
from polars_nonprob.inference.solution import Solution
from polars_nonprob.models.curves import Curve
from polars_nonprob.results.analysis import Analysis
from polars_nonprob.results.diagnostics.balance import compared, compared_terms
from polars_nonprob.results.rows.outputs import inverse_propensity
from polars_nonprob.results.rows.predictions import level_remedy, predicted_targets, predictions
from polars_nonprob.results.saved import values
from polars_nonprob.results.saved.steps import Steps
from polars_nonprob.solve.rank import beyond_recipes, kept_relations, model_ranks

# So many rows of each chunk show that the steps give the fit's values.
_COMPARED = 256


@dataclass
class Description:
    """One fit's entry in the file, whose numbers of variables are still its own.

    Attributes
    ----------
    results
        The entry of each result that the fit has.
    refused
        Why it lacks the others.
    """

    steps: list[dict[str, Any]] = field(default_factory=list)
    variables: list[Variable] = field(default_factory=list)
    results: dict[str, dict[str, Any]] = field(default_factory=dict)
    refused: dict[str, str] = field(default_factory=dict)
    #: Whether the fit left out rows for their nulls.
    dropped: bool = False


def described(analysis: Analysis, with_targets: bool) -> Description:
    """Describe a fit, and with `with_targets` what its terms are compared with."""
    return analysis.run(lambda solution: _Writer(analysis, solution).describe(with_targets))


class _Writer:
    """Lists recipes as steps, each only once."""

    def __init__(self, analysis: Analysis, solution: Solution) -> None:
        self.analysis, self.solution, self.made = analysis, solution, Description()
        data = solution.data
        self.covariates = [data.covariate(v, data.base) for v in data.inputs.covariates]
        self._numbers: dict[Hashable, int] = {}
        self._done: dict[tuple[Recipe, Side], int] = {}
        self._origins: dict[int, Covariate] = {}

    def describe(self, with_targets: bool) -> Description:
        made, analysis = self.made, self.analysis
        made.dropped = bool(self.solution.data.base.readings["sample"].profile.dropped)
        targets = self.solution.data.targets
        # The fit's own message would put some of the answers in the file.
        if text := [target.name for target in targets if not isinstance(target, Number)]:
            made.refused["mean"] = f"mean() needs numbers, and the target {text[0]!r} is text."
        elif not targets:
            made.refused["mean"] = "mean() needs a target, and this model's fit had none."
        if analysis.weights:
            made.results["weights"] = self._weights()
        if analysis.propensities or analysis.predictions:
            self._predict()
        if with_targets:
            try:
                made.results["drift"] = self._drift()
            except (InputError, OptionError) as error:
                made.refused["drift"] = str(error)
        return made

    def step(self, recipe: Recipe, side: Side = "sample") -> int:
        if recipe.op == "by_rows":
            return self.step(recipe.of[side != "sample"], side)
        if (recipe, side) not in self._done:
            self._done[recipe, side] = self._added(recipe, [self.step(r, side) for r in recipe.of])
        return self._done[recipe, side]

    def _added(self, recipe: Recipe, of: list[int]) -> int:
        options = dict(recipe.options)
        if reads := recipe.op in ("number", "level"):
            options["variable"] = self._variable(recipe.origin.variable)
        if recipe.op == "number":
            options.setdefault("least", -np.inf)
        plain = {
            k: v if isinstance(v, np.ndarray) else values.written(v) for k, v in options.items()
        }
        key = (recipe.op, *of, *((k, _identity(v)) for k, v in plain.items()))
        if key not in self._numbers:
            self._numbers[key] = len(self.made.steps)
            self.made.steps.append({"op": recipe.op, **({"of": of} if of else {}), **plain})
        if reads:
            self._origins[self._numbers[key]] = recipe.origin
        return self._numbers[key]

    def _variable(self, variable: Variable) -> int:
        known = self.made.variables
        if (number := self._numbers.setdefault(variable.source, len(known))) == len(known):
            known.append(variable)
        return number

    def _result(
        self, side: Side, used: Sequence[Recipe], beyond: Sequence[Recipe]
    ) -> dict[str, Any]:
        """What a row needs for a result that is made of `used`."""
        checked = [covariate.recipe() for covariate in self.covariates]
        if side == "sample":
            # To a weight, a third value of a binary number is a level that the fit never saw.
            binary = (found.factor for found in self.covariates if isinstance(found, Number))
            checked += [factor.recipe() for factor in binary if factor is not None]
        shared = {covariate.variable for covariate in self.covariates}
        for recipe in _within(used, side):
            own = recipe.op in ("number", "level") and recipe.origin.variable not in shared
            checked += [recipe] * (own or "least" in recipe.options)
        return {
            "checked": sorted({self.step(recipe) for recipe in checked}),
            "complete": self._complete(side),
            "beyond": self.step(recipes.add(*beyond), side) if beyond else None,
        }

    def _complete(self, side: Side) -> list[int]:
        """The variables in which a null leaves a row out."""
        inputs, reading = self.analysis.inputs, self.solution.data.base.readings["sample"]
        query, dropping = reading.query, inputs.options.nulls == "drop"
        wanted = [*inputs.covariates, *(inputs.own["sample"] if side == "sample" else ())]
        found = [
            variable
            for variable in wanted
            if (name := query.field(variable)) in query.required
            and (dropping or (reading.profile.dropped and reading.profile.nulls[name]))
        ]
        return sorted(set(map(self._variable, found)))

    def _weights(self) -> dict[str, Any]:
        solution = self.solution
        if (curve := solution.weight) is None:
            solution.numbers("save()")
        assert curve is not None
        weight, beyond = curve.recipe(), []
        origins = (recipe.origin for recipe in _within([weight], "sample"))
        for columns in dict.fromkeys(o for o in origins if isinstance(o, Columns)):
            beyond += beyond_recipes(columns.layout, kept_relations(solution.solver, columns))
        inverse = inverse_propensity(solution)
        used = [weight, *(found.recipe() for found in inverse)]
        self._require_same("sample", [curve, *inverse], used)
        numbers = [found for found in self.covariates if isinstance(found, Number)]
        return self._result("sample", used, beyond) | {
            "weight": self.step(weight),
            "propensity": self.step(1 / used[1]) if inverse else None,
            "population": 1 / float(solution.weight_unit()),
            "mean": 1 / float(solution.weight_unit(mean=True)),
            "ranges": [self._range(number) for number in numbers if number.factor is None],
        }

    def _range(self, number: Number) -> dict[str, Any]:
        """Twice as far from the mean as any value was, in whole SDs, so that it is no row's."""
        seen = sum(number.moments.values(), Moments())
        far = 2 * max(seen.high - seen.mean, seen.mean - seen.low)
        reach = math.ceil(far / seen.sd) * seen.sd if seen.sd > 0 else 0.0
        reach += 1e-9 * abs(seen.mean)
        ends = {"low": seen.mean - reach, "high": seen.mean + reach}
        return {"step": self.step(number.recipe())} | {
            k: values.written(v) for k, v in ends.items()
        }

    def _predict(self) -> None:
        solution, made = self.solution, self.made
        inverse = inverse_propensity(solution)
        targets = predicted_targets(self.analysis)
        for target, levels in zip(solution.data.targets, targets.values(), strict=False):
            if levels is None and not isinstance(target, Number):
                made.refused["predict"] = (
                    f"predict() needs numbers, and the target {target.name!r} is text."
                    f"{level_remedy(solution.predictions)}"
                )
                return
        curves = [*inverse, *predictions(solution, targets, "save()")]
        used = [curve.recipe() for curve in curves]
        shared = {covariate.variable.source for covariate in self.covariates}
        for recipe in _within(used, "reference"):
            if recipe.op in ("number", "level") and recipe.origin.variable.source not in shared:
                made.refused["predict"] = (
                    f"predict() does not apply to this model, whose propensity depends on "
                    f"{recipe.origin.name!r}. Use weights()."
                )
                return
        self._require_same("reference", curves, used)
        ranks = model_ranks(solution.solver).items()
        beyond = [found for layout, r in ranks for found in beyond_recipes(layout, r.relations)]
        made.results["predict"] = self._result("reference", used, beyond) | {
            "propensity": self.step(1 / used[0], "reference") if inverse else None,
            "targets": [self.step(recipe, "reference") for recipe in used[len(inverse) :]],
        }

    def _drift(self) -> dict[str, Any]:
        found = compared(compared_terms(self.analysis, None, "drift()"), self.solution)
        slots = [slot for slot in found.layout.slots[1:] if slot.width]
        places = [place(slot) for slot in slots]
        sizes = [recipes.multiply(*(f.recipe(False, False) for f in s.features)) for s in slots]
        return self._result("sample", [*places, *sizes], []) | {
            "terms": [
                {"place": self.step(at), "value": self.step(size), "width": slot.width}
                for slot, at, size in zip(slots, places, sizes, strict=True)
            ],
            "names": found.layout.names[1:],
            "reference": found.columns["reference"],
            "spread": found.spread,
            "smd_fit": found.columns["smd_after"],
        }

    def _require_same(self, side: Side, curves: Sequence[Curve], used: Sequence[Recipe]) -> None:
        """Fail unless the steps give the curves' values on the sample."""
        outputs = [self.step(recipe, side) for recipe in used]
        steps = Steps(self.made.steps)
        origins = {number: self._origins[number] for number in steps.inputs(outputs)}
        work = partial(_agrees, steps, outputs, origins, curves, side)
        if not all(self.solution.solver.tables.sample.map(work)):
            raise NonprobError(
                "save() wrote nothing, because the saved form of this model would not give the "
                "fit's values. Pickle the fit instead."
            )


def _identity(value: Any) -> Hashable:
    return (value.shape, value.tobytes()) if isinstance(value, np.ndarray) else repr(value)


def _within(outputs: Iterable[Recipe], side: Side) -> list[Recipe]:
    """All recipes that some are made of."""
    found: dict[Recipe, None] = {}
    waiting = list(outputs)
    while waiting:
        if (recipe := waiting.pop()) not in found:
            found[recipe] = None
            waiting += [recipe.of[side != "sample"]] if recipe.op == "by_rows" else recipe.of
    return list(found)


def _agrees(
    steps: Steps,
    outputs: Sequence[int],
    origins: dict[int, Covariate],
    curves: Sequence[Curve],
    side: Side,
    chunk: Chunk,
) -> bool:
    chunk = Chunk(replace(chunk.segment, side=side))
    rows = np.flatnonzero(chunk.count[0] > 0)[:: -(-chunk.size // _COMPARED)]
    inputs = {number: np.ravel(chunk[origin])[rows] for number, origin in origins.items()}
    for saved, curve in zip(steps.at(outputs, inputs, rows.size), curves, strict=True):
        own = curve.at(chunk).value[0][rows]
        margin = 1e-9 * np.abs(own[np.isfinite(own)]).max(initial=0.0)
        if not np.allclose(saved, own, rtol=1e-9, atol=margin, equal_nan=True):
            return False
    return True
