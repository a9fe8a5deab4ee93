"""The estimate that pools the weighted sample with a survey that has the target too."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Literal

from polars_nonprob.data.variables import ColumnList
from polars_nonprob.errors import OptionError
from polars_nonprob.options import checks
from polars_nonprob.options.variance import Interval
from polars_nonprob.results.fit.base import FitBase, FrameT, MeanOrTotal

if TYPE_CHECKING:
    from polars_nonprob.inference.solution import Solution
    from polars_nonprob.models.curves import Curve

SurveyWeights = Literal["fixed", "smoothed"]


class PooledMethods(FitBase[FrameT]):
    """Part of `Fit`."""

    def pooled(
        self,
        *,
        by: ColumnList | None = None,
        statistic: MeanOrTotal = "mean",
        share: float = 0.5,
        survey_weights: SurveyWeights = "fixed",
        level: float = 0.95,
        interval: Interval = "auto",
        details: bool = False,
    ) -> FrameT:
        """Estimate from the weighted sample and the survey together, with the columns of `mean`.

        The survey must have the targets, measured in the same way. A total is
        ``share × Σ_sample w y + (1 − share) × Σ_survey d y``. A mean divides it by the same sum of
        the weights, or by `pop_size`.

        Parameters
        ----------
        by
            Columns or expressions that both sources have.
        statistic
            ``"mean"`` or ``"total"``.
        share
            The sample's share. The default stacks the two sources with their weights as they are.
        survey_weights
            ``"smoothed"`` replaces d with the inverse of the inclusion probability that `two_arm`
            models under its exact likelihood.
        level, interval, details
            As in `mean`. ``naive`` and ``n`` describe the sample alone.
        """
        from polars_nonprob.results.estimates.pooled import pooled

        checks.choice("statistic", statistic, MeanOrTotal)
        checks.choice("survey_weights", survey_weights, SurveyWeights)
        checks.between("share", share, 0, 1)
        if statistic == "total":
            self._require_totals()
        smoothing = self._smoothing() if survey_weights == "smoothed" else None
        asked = self._asked(by, level, interval, details)
        return self._own(pooled(asked, statistic, float(share), smoothing))

    def _require_totals(self) -> None:
        """Fail if the weights do not stand for the whole population."""

    def _smoothing(self) -> Callable[[Solution, Curve | None], Curve | None]:
        """From the sample's weight to the factor that smooths the survey's."""
        raise OptionError(
            "survey_weights='smoothed' needs a model of the survey's inclusion probabilities. Use "
            "two_arm with likelihood='exact', or survey_weights='fixed'."
        )
