"""Weighting by the posterior mean propensity of the hierarchical two-arm model."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from polars_nonprob.data.table import Chunk
from polars_nonprob.data.terms import Terms
from polars_nonprob.errors import InputError, warn
from polars_nonprob.inference.estimator import Estimator
from polars_nonprob.inference.resampled import OwnVariance, standard_variance
from polars_nonprob.inference.sums import WeightedMean
from polars_nonprob.inference.variance import Variance
from polars_nonprob.methods.two_arm.posterior import Model, Posterior
from polars_nonprob.methods.two_arm.sampler import Sampling
from polars_nonprob.methods.two_arm.variance import MultipleImputation
from polars_nonprob.methods.two_arm.weights import Threshold
from polars_nonprob.models.curves import Curve, Response
from polars_nonprob.models.overlap import review_weights
from polars_nonprob.models.protocols import (
    Propensities,
    Summarised,
    Weights,
)
from polars_nonprob.models.selection.propensity import overfull_levels
from polars_nonprob.options.variance import VarianceMethod
from polars_nonprob.results.report.accounts import Account
from polars_nonprob.solve.solver import Solver

_MOST_R_HAT, _LEAST_SIZE, _MOST_DIVERGENT = 1.05, 100, 0.01


@dataclass(frozen=True)
class Hierarchical(Estimator, Weights, Propensities, Summarised, OwnVariance):
    """The model, its sampler, the number of draws behind each variance, and its rule, if any."""

    model: Model
    sampling: Sampling
    imputations: int
    rule: str | None
    name = "two_arm"
    account = Account(
        "Bayesian two-arm weighting",
        "A Bayesian model estimates the chances of being in the sample and of being in the "
        "reference together. The less likely a member was to join the sample, the more weight it "
        "gets.",
    )

    @property
    def terms(self) -> Terms:
        return self.model.terms

    @property
    def summary_columns(self) -> dict[str, type]:
        counts = dict.fromkeys(("draws", "chains", "divergences"), int)
        numbers = ("r_hat", "ess_bulk", "ess_tail", "threshold", "least_inclusion", "excluded")
        return {"survey_model": str, **counts, **dict.fromkeys(numbers, float)}

    def options(self) -> dict[str, Any]:
        return {
            "method": self.model.likelihood,
            "link": "logit",
            "threshold": self.model.threshold,
            "draws": self.sampling.draws,
            "chains": self.sampling.chains,
        }

    def posterior(self, solver: Solver) -> Posterior:
        """The draws, made once."""
        count = self.imputations if self.rule == "sandwich" else 0
        return solver.once(self, lambda full: Posterior(full, self.model, self.sampling, count))

    def weight(self, solver: Solver, response: Response | None) -> Curve:
        return self.posterior(solver).weight

    def inverse_propensity(self, solver: Solver, response: Response | None) -> Curve:
        return self.posterior(solver).unthresholded

    def counted(self, solver: Solver) -> Curve | None:
        return self.posterior(solver).threshold

    def own_variance(self, method: VarianceMethod) -> Variance:
        if self.rule == "imputation":
            return MultipleImputation(self.posterior, self.imputations)
        return standard_variance(method)

    def means(self, solver: Solver, response: Response) -> list[WeightedMean]:
        return [self.posterior(solver).weight.mean(response)]

    def findings(self, solver: Solver, responses: Sequence[Response]) -> dict[str, Any]:
        posterior = self.posterior(solver)
        found = {
            "converged": not _sampling_faults(posterior),
            "iterations": self.sampling.warmup + self.sampling.draws,
            "divergences": int(posterior.diverged.sum()),
            "r_hat": posterior.mixing["r_hat"].max(),
            "ess_bulk": posterior.mixing["ess_bulk"].min(),
            "ess_tail": posterior.mixing["ess_tail"].min(),
        }
        if posterior.modelled:
            found["survey_model"] = "normal" if posterior.normal else "logistic"
        if (threshold := posterior.threshold) is not None:
            excluded = solver.tables.sample.sum(partial(_excluded, threshold))
            found |= {"least_inclusion": threshold.least, "excluded": excluded}
        return found

    def review(self, solver: Solver, responses: Sequence[Response]) -> None:
        posterior = self.posterior(solver)
        if faults := _sampling_faults(posterior):
            warn(
                "sampler",
                f"The chains may not represent the posterior: {'; '.join(faults)}. See "
                "diagnostics(). Raise draws=, warmup= or target_accept=, or use fewer terms.",
            )
        if crowded := overfull_levels(posterior.columns.parts[0].layout):
            warn(
                "whole_population",
                "The sample has more units than the reference gives the population in "
                f"{'; '.join(crowded[:5])}. No propensity below 1 fits there: merge these levels "
                "with others, or check the reference's weights.",
            )
        if (threshold := posterior.threshold) is not None:
            excluded = solver.tables.sample.sum(partial(_excluded, threshold))
            if excluded >= solver.data.size["sample"] * (1 - 1e-9):
                raise InputError(
                    f"threshold={self.model.threshold!r} leaves out the whole sample. Lower it."
                )
        if posterior.normal and (misfit := posterior.describe_misfit()):
            warn(
                "model_misfit",
                f"{misfit} The propensities may be far off. Add the variables of the survey's "
                "design to selection=, or use survey_model='logistic'.",
            )
        review_weights(solver, posterior.unthresholded, on_reference=True)


def _sampling_faults(posterior: Posterior) -> list[str]:
    r_hat, faults = posterior.mixing["r_hat"], []
    size = np.minimum(posterior.mixing["ess_bulk"], posterior.mixing["ess_tail"])

    def named(position: Any) -> str:
        return "{1!r} of the {0} model".format(*posterior.labels[position])

    if not r_hat.max() <= _MOST_R_HAT:
        faults.append(f"R-hat is {r_hat.max():.3f} for {named(r_hat.argmax())}")
    if not size.min() >= _LEAST_SIZE:
        faults.append(
            f"the effective number of draws is {size.min():.0f} for {named(size.argmin())}"
        )
    if (diverged := posterior.diverged).mean() > _MOST_DIVERGENT:
        faults.append(f"{diverged.sum():,} of {diverged.size:,} draws diverged")
    return faults


def _excluded(threshold: Threshold, chunk: Chunk) -> float:
    return float((chunk.count * (1 - threshold.at(chunk).value)).sum())
