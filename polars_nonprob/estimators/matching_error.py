"""The bias and the variance of a matched mean, by which k is chosen and the bias is judged."""

from __future__ import annotations

import numpy as np

from polars_nonprob.data.domains import Domains
from polars_nonprob.data.variables import SIDES
from polars_nonprob.errors import warn
from polars_nonprob.inference.design_variance import DesignVariance
from polars_nonprob.inference.sandwich import Sandwich
from polars_nonprob.inference.sums import Part, Sums
from polars_nonprob.models.curves import Curve, Response, variable_of
from polars_nonprob.models.fitter import Fitter
from polars_nonprob.models.overlap import curve_moments


def review_bias(
    fitter: Fitter, response: Response, imputed: Curve, model: Curve, given: float | None
) -> None:
    """Warn if a model's prediction for the donors is far from that for the rows they serve.

    `given` is the first of these means, or None if donors were matched by their observed values.
    """
    estimate, wanted = (curve_moments(fitter.tables.reference, c).mean for c in (imputed, model))
    bias = (estimate if given is None else given) - wanted
    # The whole variance is costly, and a bias far below one part of it cannot matter.
    if abs(bias) < _survey_error(fitter, imputed, estimate) / 10:
        return
    se = np.sqrt(mean_variance(fitter, response, imputed))
    if abs(bias) > se / 2 + 1e-12 * abs(estimate):
        remedy = "Pass bias_correction=True, or use a smaller k."
        if given is None:
            remedy = "match='observed' is biased for a binary or coarse target."
        warn(
            f"The matching bias of {response.name!r} is estimated at {bias:.3g}, which is "
            f"{abs(bias) / se:.2g} standard errors, so its interval may not cover. {remedy}"
        )


def _survey_error(fitter: Fitter, imputed: Curve, mean: float) -> float:
    """The standard error of the imputed mean if the imputed values were observed."""
    view = fitter.data.base
    if view.design is None:
        return 0.0
    (values,) = view.tables.reference.gather(lambda chunk: (imputed.at(chunk).value[0],))
    effects = (values[:, None] - mean) / fitter.data.size["reference"]
    return float(np.sqrt(DesignVariance(view.design).of(None, effects, None)[0]))


def mean_variance(fitter: Fitter, response: Response, imputed: Curve) -> float:
    """The analytic variance of the imputed mean."""
    view = fitter.data.view({"sample": [variable_of(response)]})
    domains = Domains([], view, SIDES)
    sums, part = Sums(view.tables, domains), Part.of("reference", None, imputed)
    mean = sums[part.total] / sums[part.size]
    variance = Sandwich(fitter, view).of_quantity(mean, domains, None)
    return float(variance.sample[0] + variance.reference[0])
