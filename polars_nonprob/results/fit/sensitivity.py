"""Sensitivity methods of a fit."""

from __future__ import annotations

from collections.abc import Sequence

from polars_nonprob.data.variables import ColumnList
from polars_nonprob.options import checks
from polars_nonprob.options.variance import Interval
from polars_nonprob.results.fit.base import FitBase, FrameT, MeanOrTotal


class SensitivityMethods(FitBase[FrameT]):
    """Part of `Fit`."""

    def sensitivity(
        self,
        dependence: float | Sequence[float] | None = None,
        *,
        threshold: float | None = None,
        by: ColumnList | None = None,
        statistic: MeanOrTotal = "mean",
        level: float = 0.95,
        interval: Interval = "auto",
        details: bool = False,
    ) -> FrameT:
        """An IPW or doubly robust fit's estimates if selection also depended on the target.

        The propensity becomes link(π) = xγ + δ y. The data cannot tell δ, so it is assumed, and
        the models are refitted for each value. δ = 0 gives the fit's own estimates.

        Parameters
        ----------
        dependence
            The values of δ. Under the logit link, exp(δ) is the odds ratio of being in the sample
            for one more unit of the target, between units with equal terms. By default, nine
            values from −1 to 1 divided by the target's SD in the sample.
        threshold
            The conclusion to test is that the truth lies on the estimate's side of this value.
        by, level, interval, details
            As in `mean`.
        statistic
            ``"mean"`` or ``"total"``.

        Returns
        -------
        frame
            The columns of `mean` with ``dependence`` and the weights' ``effective_size``, in a row
            for each domain, target and δ. A ``threshold`` adds the δ nearest 0 at which the
            estimate reaches it, ``tipping_estimate``, and at which the interval does,
            ``tipping_interval``. They are null if none is found up to 4 per SD of the target.
        """
        from polars_nonprob.results.estimates.sensitivity import Sensitivity, refittable

        refittable(self._analysis)
        checks.choice("statistic", statistic, MeanOrTotal)
        asked = self._asked(by, level, interval, details)
        return self._own(Sensitivity.of(asked, statistic, dependence, threshold).frame())
