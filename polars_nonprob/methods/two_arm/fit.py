"""The fit of the hierarchical two-arm model."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Literal, NoReturn, cast

from polars_nonprob.data.variables import ColumnList
from polars_nonprob.errors import OptionError
from polars_nonprob.options import checks
from polars_nonprob.options.variance import Interval
from polars_nonprob.results.fit import Fit
from polars_nonprob.results.fit.base import FrameT

if TYPE_CHECKING:
    from polars_nonprob.inference.solution import Solution
    from polars_nonprob.methods.two_arm.estimator import Hierarchical
    from polars_nonprob.methods.two_arm.posterior import Model
    from polars_nonprob.models.curves import Curve
    from polars_nonprob.results.estimates.frames import EstimateOptions

Arm = Literal["selection", "survey"]


class TwoArmFit(Fit[FrameT]):
    """A `Fit` whose propensities have a posterior."""

    def draws(self) -> FrameT:
        """``chain``, ``draw``, ``model``, ``term``, ``value``, and whether the draw ``diverged``.

        The model is ``"selection"`` for the sample's propensity, and ``"survey"`` for the survey's
        inclusion probability. Terms such as ``sd(linear)`` are the priors' scales.
        """
        from polars_nonprob.methods.two_arm.results import draws

        return self._own(draws(self._analysis))

    def diagnostics(self) -> FrameT:
        """Each parameter's ``mean``, ``sd``, ``r_hat``, ``ess_bulk`` and ``ess_tail``."""
        from polars_nonprob.methods.two_arm.results import diagnostics

        return self._own(diagnostics(self._analysis))

    def propensities(
        self, name: str = "propensity", *, level: float = 0.95, model: Arm = "selection"
    ) -> FrameT:
        """Every row and column of the sample, with its propensity and a credible interval.

        Parameters
        ----------
        name
            The column of posterior means. The limits add ``_lower`` and ``_upper`` to it.
        level
            The posterior probability between the limits.
        model
            ``"survey"`` gives the row's chance of being drawn for the survey instead.
        """
        from polars_nonprob.methods.two_arm.results import propensities

        checks.choice("model", model, Arm)
        return self._own(propensities(self._analysis, name, level, model))

    def coefficients(self) -> FrameT:
        """``model``, ``target``, ``term``, the posterior mean ``estimate`` and its sd ``se``."""
        from polars_nonprob.methods.two_arm.results import coefficients

        return self._own(coefficients(self._analysis))

    def likelihood(self) -> NoReturn:
        """Not available for this estimator."""
        raise OptionError(
            "likelihood() does not apply to two_arm, which samples and has no maximum. See "
            "diagnostics(), or use ipw(method='two_arm')."
        )

    def total(
        self,
        *,
        by: ColumnList | None = None,
        level: float = 0.95,
        interval: Interval = "auto",
        details: bool = False,
    ) -> FrameT:
        """The population total of each target, as in `mean`. The fit must have no threshold."""
        self._require_totals()
        frame: Any = super().total(by=by, level=level, interval=interval, details=details)
        return frame

    def update(self, **options: Any) -> TwoArmFit[FrameT]:
        """A new fit with some arguments changed, such as ``likelihood`` or ``draws``."""
        return cast("TwoArmFit[FrameT]", super().update(**options))

    @property
    def _model(self) -> Model:
        return cast("Hierarchical", self._analysis.estimator).model

    def _asked(
        self, by: ColumnList | None, level: float, interval: Interval, details: bool = False
    ) -> EstimateOptions:
        if interval == "percentile":
            raise OptionError(
                "interval='percentile' does not apply to two_arm. Use 'auto', 'normal' or 't'."
            )
        return super()._asked(by, level, interval, details)

    def _require_totals(self) -> None:
        if self._model.threshold is not None:
            raise OptionError(
                "With threshold=, part of the population has no weight, so a total would fall "
                "short. Estimate means, or use fit.update(threshold=None)."
            )

    def _smoothing(self) -> Callable[[Solution, Curve | None], Curve | None]:
        from polars_nonprob.methods.two_arm.results import smoothing

        return smoothing if self._model.likelihood == "exact" else super()._smoothing()
