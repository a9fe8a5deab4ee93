"""The variance that a slope misses in the middle levels of an ordinal target.

Such a share peaks as the linear predictor rises, and at the peak it has no slope, however uncertain
the predictor is. Its curvature m″ then adds (m″ V)² / 2, for a predictor of variance V.
"""

from __future__ import annotations

import numpy as np

from polars_nonprob.inference.degrees import over
from polars_nonprob.inference.domain_estimates import DomainEstimates
from polars_nonprob.inference.sums import Linearised, WeightedSum
from polars_nonprob.kernels.jit import Floats
from polars_nonprob.methods.mrp.prediction import Predicted
from polars_nonprob.methods.mrp.slopes import slopes_of


def of_curvature(estimates: DomainEstimates, quantity: Linearised) -> Floats:
    """What it adds in each domain. The domain's shares stand for those of all its cells."""
    terms = {t.value: s[0] for t, s in quantity.gradient.items() if isinstance(t.value, Predicted)}
    first, none = next(iter(terms)), np.zeros(estimates.domains.count)
    family, model = first.predictor.design.family, first.model
    if family.name != "ordinal" or any(curve.model is not model for curve in terms) or not model:
        return none
    rises = sum(np.outer(np.diff(curve.scores), slope) for curve, slope in terms.items()) + none
    peaked = (rises > 0).any(axis=0) & (rises < 0).any(axis=0)
    if not peaked.any():
        return none

    def mean(scores: Floats) -> Linearised:
        curve = Predicted(first.predictor, tuple(scores.tolist()), model)
        return estimates.sums[WeightedSum("reference", None, curve)] / units

    units, levels = estimates.sums[WeightedSum("reference")], np.arange(family.outputs) * 1.0
    passing = np.concatenate([mean((levels > k) * 1.0).value for k in levels[:-1]])
    slope = passing * (1 - passing)
    (slopes,) = slopes_of(estimates, [mean(levels)], None)
    variance = over(model.posterior.typical.forms(slopes[model]), slope.sum(axis=0) ** 2, 0.0)
    bend = (rises * slope * (1 - 2 * passing)).sum(axis=0) * units.value[0]
    # Shares are bounded, so the term stops growing with V.
    return np.where(peaked, np.nan_to_num(bend * variance / (1 + variance / 4)) ** 2 / 2, 0.0)
