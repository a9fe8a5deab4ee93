"""The warning for estimates of a 0/1 target that no share can have."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from polars_nonprob.data.covariates import Number
from polars_nonprob.data.doubts import is_binary
from polars_nonprob.errors import counted, warn
from polars_nonprob.kernels.jit import Floats
from polars_nonprob.results.analysis import Analysis

_ROUNDING = 1e-9


def review_shares(analysis: Analysis, targets: Sequence[Number], values: Floats, kind: str) -> None:
    """Warn if the default Gaussian model puts (targets, domains) means or totals out of range."""
    if not analysis.default_family or analysis.predictions is None:
        return
    if analysis.settings.get("family") != "gaussian":
        return
    for target, found in zip(targets, values, strict=True):
        scale, most = (1.0, 1.0) if kind == "mean" else (np.nansum(np.abs(found)), np.inf)
        outside = found[(found < -_ROUNDING * scale) | (found > most + _ROUNDING)]
        if outside.size and is_binary(target):
            remedy = "Pass family='binomial'"
            if not all(map(is_binary, targets)):
                remedy = "Fit it apart from the other targets, with family='binomial'"
            if "reference" not in analysis.inputs.schemas:
                remedy += " and a Survey or a Population as the reference, or use calibrate()"
            where = "outside 0 to 1" if kind == "mean" else "below 0"
            worst = outside[np.abs(outside - 0.5).argmax()]
            warn(
                "binary_target",
                f"The target {target.name!r} is 0 or 1, but its outcome model is Gaussian, which "
                f"is the default, and puts {counted(outside.size, 'estimate')} {where}, as far as "
                f"{worst:.4g}. {remedy}.",
            )
