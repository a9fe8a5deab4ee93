"""The multilevel outcome model: which fitted model serves a response, and its predictions."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import polars as pl

from polars_nonprob.data import labels
from polars_nonprob.data.covariates import Factor, Number, require_number
from polars_nonprob.data.dataset import Dataset
from polars_nonprob.data.doubts import is_binary
from polars_nonprob.data.keys import RowKeys
from polars_nonprob.data.table import Chunk
from polars_nonprob.data.terms import Terms
from polars_nonprob.data.variables import Variable
from polars_nonprob.errors import InputError, OptionError, listing, warn
from polars_nonprob.kernels.jit import Floats
from polars_nonprob.methods.mrp import shifts
from polars_nonprob.methods.mrp.fitting import Fitted, fit
from polars_nonprob.methods.mrp.known import Known
from polars_nonprob.methods.mrp.notation import Varying
from polars_nonprob.methods.mrp.observed import Subject, Target
from polars_nonprob.methods.mrp.prediction import Predicted, Predictor, spreads_of
from polars_nonprob.methods.mrp.structure import Structure, means_of_totals
from polars_nonprob.models.curves import Curve, Indicator, Response, variable_of
from polars_nonprob.models.outcome.model import Glm, OutcomeModel
from polars_nonprob.options.variance import Resampling
from polars_nonprob.solve.solver import Solver

# Counts that vary this many times as much as Poisson's make intervals a fifth too short.
_OVERDISPERSED = 1.5


@dataclass(frozen=True)
class Multilevel(OutcomeModel):
    """Fixed effects `terms`, and normal effects in each level of the `varying` terms.

    Attributes
    ----------
    effects
        Whether predictions take the sampled levels' effects at their "mode", or their "mean".
    counted
        Whether the sample's units are trials, of which other columns say nothing.
    """

    varying: tuple[Varying, ...]
    family: str
    exposure: Variable | None = None
    known: Known | None = None
    effects: str = "mode"
    counted: bool = False

    @property
    def joint(self) -> bool:
        """Whether the levels of a factor share a model."""
        return self.family in ("multinomial", "ordinal")

    @property
    def all_terms(self) -> Terms:
        """The fixed terms, the slopes and the groupings."""
        products = [p for term in self.varying for p in (*term.effects.products, term.factors)]
        return self.terms.union(Terms.of(products, intercept=True))

    def options(self) -> dict[str, Any]:
        return {"model": "multilevel", "family": self.family}

    def findings(self, solver: Solver, responses: Sequence[Response]) -> dict[str, Any]:
        counts = [self.fitted(solver, y).iterations + 1 for y in self.subjects(solver.data)]
        return {"iterations": max(counts, default=0)}

    def subjects(self, data: Dataset) -> list[Subject]:
        """The targets that have a model of their own."""
        return [y for y in data.targets if self.joint or isinstance(y, Number)]

    def fitted(self, solver: Solver, subject: Subject) -> Fitted:
        """The model on the full data."""
        return solver.among(subject).once((self, subject), partial(self._fit, subject))

    def predictor(self, solver: Solver, subject: Subject) -> Predictor:
        """The model under a solver's weights."""
        own = solver.among(subject)
        return own.memo((self, "predictor", subject), partial(self._predictor, own, subject))

    def prediction(self, solver: Solver, response: Response) -> Predicted:
        key = self, "scores", response
        subject, scores = solver.whole.once(key, partial(self._served, response))
        return Predicted(self.predictor(solver, subject), scores, self.fitted(solver, subject))

    def output_levels(self, dtype: pl.DataType) -> list[str] | None:
        """The levels that a target of this type has a predicted share of, if it is no number."""
        return (
            labels.as_list(dtype.categories) if self.joint and isinstance(dtype, pl.Enum) else None
        )

    def level_predictions(
        self, solver: Solver, target: Factor | Number, levels: Sequence[str]
    ) -> list[Curve]:
        """Those shares."""
        fitted = self.fitted(solver, target)
        factor, outputs = fitted.target.factor, fitted.design.family.outputs
        codes = [factor.code(level) if factor else labels.meaning(level) for level in levels]
        given = len(factor.labels) if factor else 2
        scores = (tuple(float(k == code and k < given) for k in range(outputs)) for code in codes)
        return [Predicted(self.predictor(solver, target), own, fitted) for own in scores]

    def _served(self, response: Response, solver: Solver) -> tuple[Subject, tuple[float, ...]]:
        """The subject whose model predicts a response, and the response's value in each output.

        Whatever follows from a target's categories comes from the target's model.
        """
        variable, subjects = variable_of(response), self.subjects(solver.data)
        for subject in [] if response in subjects else solver.data.targets:
            if set(variable.roots) & set(subject.variable.roots):
                if subject in subjects and self.family not in ("gaussian", "poisson"):
                    target = self.fitted(solver, subject).target
                    sums = solver.tables.sample.sum(partial(_by_category, target, response))
                    count, total, squares, unlike = sums
                    if count.all() and not unlike.any():
                        scores = total / count
                        if (squares / count - scores**2 <= 1e-12 * scores**2).all():
                            return subject, tuple(scores.tolist())
                if self.known is not None and subject.variable.source in self.known.forms:
                    raise OptionError(
                        f"This result needs another model of a value that depends on "
                        f"{subject.name!r}, and known= would not shift that one. Use "
                        "fit.update(known=None)."
                        + " For shares, use family='binomial' or 'multinomial'."
                        * (self.family in ("gaussian", "poisson"))
                    )
        if self.exposure is not None and variable.source == self.exposure.source:
            raise OptionError(
                f"{variable.name!r} is the exposure, which has no model. For the rate, use mean() "
                "with a reference whose weights are multiplied by it, as in count=pl.col(...) * "
                f"pl.col({variable.name!r})."
            )
        if self.counted and variable.source != solver.data.targets[0].variable.source:
            raise OptionError(
                f"With trials=, a row stands for its trials, and only the target describes those. "
                f"For {variable.name!r}, use a fit without trials=."
            )
        if isinstance(response, Indicator) and self.joint:
            count = max(len(response.factor.labels), 2)
            return response.factor, tuple(np.eye(count)[response.code].tolist())
        target = self.fitted(solver, response).target
        if target.factor is not None:
            values = [float(value) for _, value in sorted(target.factor.values["sample"].items())]
            return response, tuple(values * (2 if len(values) == 1 else 1))
        return response, (0.0, 1.0) if target.family.outputs > 1 else (1.0,)

    def _family(self, data: Dataset, subject: Subject) -> str:
        own = subject in data.targets
        if isinstance(subject, Factor):
            return self.family if own else "multinomial"
        if not isinstance(subject, Number):
            # The levels of a proportion are binary, but Totals allow only a linear model.
            return "binomial" if data.base.totals is None else self.family
        if self.family in ("gaussian", "poisson") or (own and not self.joint):
            return self.family
        return (
            "binomial"
            if is_binary(subject) and not (own and self.known)
            else self.family
            if own
            else "gaussian"
        )

    def _structure(self, subject: Subject, solver: Solver) -> Structure:
        data, asked = (
            solver.data,
            subject if not isinstance(subject, Factor) else Indicator(subject, 0),
        )
        columns = Glm(self.terms, self.family).columns(solver, asked)
        keys = RowKeys([data.covariate(v, data.base) for v in self.all_terms.variables])
        return Structure.of(solver, columns, self.varying, keys)

    def _exposure(self, data: Dataset) -> Number | None:
        if (variable := self.exposure) is None:
            return None
        shared = variable in data.inputs.covariates
        found = data.covariate(variable, data.base) if shared else data.column(variable, "sample")
        number = require_number(found, "exposure=")
        if number.nulls or min(seen.low for seen in number.moments.values()) < 0:
            raise InputError(
                f"exposure: {number.name!r} is null or negative in some rows. Correct them, or "
                "filter them out."
            )
        return number

    def _fit(self, subject: Subject, solver: Solver) -> Fitted:
        data = solver.data
        structure = solver.once(self, partial(self._structure, subject))
        family, exposure = self._family(data, subject), self._exposure(data)
        if isinstance(subject, Factor):
            _warn_of_unused(subject, data)
        return fit(
            solver, structure, Target.of(solver, subject, family, structure.columns, exposure)
        )

    def _predictor(self, solver: Solver, subject: Subject) -> Predictor:
        fitted, data = self.fitted(solver, subject), solver.data
        averaged, target = self.effects == "mean", fitted.target
        theta = np.array(
            [fitted.theta(v + averaged * fitted.skew) for v in fitted.refitted(solver)]
        )
        if solver.full is not solver:
            full = self.predictor(solver.full, subject)
            found = replace(full, theta=theta)
            return (
                found if full.shifts is None else shifts.shifted(found, full.shifts, solver, target)
            )
        exposed, totals = (
            self.exposure in data.inputs.covariates,
            means_of_totals(fitted.design, data),
        )
        found = Predictor(
            fitted.design, theta, spreads_of(fitted, averaged), target.exposure, exposed, totals
        )
        if target.family.name == "poisson":
            _review_dispersion(solver, fitted, found)
        own = next((y.variable.source for y in data.targets if y == subject), "")
        if self.known is None or own not in self.known.forms:
            return found
        start = shifts.read(self.known, self.known.forms[own], target, data)
        return shifts.shifted(found, start, solver, target)


def _by_category(target: Target, response: Response, chunk: Chunk) -> Floats:
    """Each category's rows, with a response's total and squares, and the rows that only one has."""
    has, also = (
        chunk[y.answers] if y.answers else np.ones(chunk.size, bool)
        for y in (target.subject, response)
    )
    units, y = target.units(chunk)[has & also], chunk[response][0][has & also]
    unlike = np.full(target.family.outputs, (has != also).sum())
    return np.array([units.sum(axis=0), y @ units, y**2 @ units, unlike])


def _warn_of_unused(factor: Factor, data: Dataset) -> None:
    dtype = factor.variable.dtype(data.inputs.schemas["sample"], "sample")
    listed = labels.as_list(dtype.categories) if isinstance(dtype, pl.Enum) else []
    if unused := [level for level in listed if factor.code(level) == len(factor.labels)]:
        warn(
            "separation",
            f"Nobody gave {listing(unused)} as {factor.name!r}. The model takes the share of such "
            "a level as 0, and the results have no row for it.",
        )


def _pearson(target: Target, predictor: Predictor, chunk: Chunk) -> Floats:
    mean, y = predictor.means(chunk)[0, :, 0], target.units(chunk)[:, 1]
    squares = np.where(mean > 1e-9, (y - mean) ** 2 / mean, 0.0)
    return np.array([chunk.count[0] @ squares, chunk.count[0] @ squares**2])


def _review_dispersion(solver: Solver, fitted: Fitted, predictor: Predictor) -> None:
    options, size = solver.data.inputs.options, solver.data.size["sample"]
    if isinstance(options.variance, Resampling | None):
        return
    squares, fourth = solver.tables.sample.sum(partial(_pearson, fitted.target, predictor))
    noise = np.sqrt(max(fourth - squares**2 / size, 0.0))
    if squares > max(_OVERDISPERSED * size, size + 2 * noise):
        warn(
            "overdispersion",
            f"{fitted.target.subject.name!r} varies {squares / size:.1f} times as much as a "
            "Poisson count would, so the intervals are too short. Pass "
            "variance=pn.Bootstrap(200), which allows for that.",
        )
