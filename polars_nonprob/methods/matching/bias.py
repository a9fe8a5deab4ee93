"""The bias and the variance of a matched mean, by which k is chosen and the bias is judged."""

from __future__ import annotations

import numpy as np

from polars_nonprob.data.domains import Domains
from polars_nonprob.data.variables import SIDES
from polars_nonprob.errors import warn
from polars_nonprob.inference.design_variance import DesignVariance
from polars_nonprob.inference.sandwich import Sandwich
from polars_nonprob.inference.sums import DomainSums, WeightedMean
from polars_nonprob.inference.variance import Analytic
from polars_nonprob.models.curves import Curve, Response, variable_of
from polars_nonprob.models.overlap import curve_moments
from polars_nonprob.solve.solver import Solver


def review_bias(
    solver: Solver,
    response: Response,
    imputed: Curve,
    model: Curve,
    given: float | None,
    analytic: Analytic,
) -> None:
    """Warn if a model's prediction for the donors is far from that for the rows they serve.

    `given` is the first of these means, or None if donors were matched by their observed values.
    """
    estimate, wanted = (curve_moments(solver.tables.reference, c).mean for c in (imputed, model))
    bias = (estimate if given is None else given) - wanted
    # The whole variance is costly, and a bias far below one part of it cannot matter.
    if abs(bias) < _survey_error(solver, imputed, estimate) / 10:
        return
    se = np.sqrt(mean_variance(solver, response, imputed, analytic))
    if abs(bias) > se / 2 + 1e-12 * abs(estimate):
        remedy = "Give pn.NN or pn.PMM bias_correction=True."
        if given is None:
            remedy = "Use match='predicted': 'observed' is biased for a binary or coarse target."
        warn(
            "matching_bias",
            f"The matching bias of {response.name!r} is estimated at {bias:.3g}, which is "
            f"{abs(bias) / se:.2g} standard errors, so its interval may not cover. {remedy}",
        )


def _survey_error(solver: Solver, imputed: Curve, mean: float) -> float:
    """The standard error of the imputed mean if the imputed values were observed."""
    view = solver.data.base
    if view.design is None:
        return 0.0
    (values,) = view.tables.reference.gather(lambda chunk: (imputed.at(chunk).value[0],))
    effects = (values[:, None] - mean) / solver.data.size["reference"]
    return float(np.sqrt(DesignVariance(view.design).of(None, effects, None)[0]))


def mean_variance(solver: Solver, response: Response, imputed: Curve, analytic: Analytic) -> float:
    """The analytic variance of the imputed mean."""
    view = solver.data.view({"sample": [variable_of(response)]})
    domains = Domains([], view, SIDES)
    sums, part = DomainSums(view.tables, domains), WeightedMean.of("reference", None, imputed)
    mean = sums[part.total] / sums[part.size]
    variance = Sandwich(solver, view).of_estimate(mean, domains, None, None, analytic.donors)
    return float(variance.sample[0] + variance.reference[0])
