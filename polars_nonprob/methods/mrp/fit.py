"""The fit that `mrp` returns."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, cast

from polars_nonprob.data.variables import ColumnList, Frame
from polars_nonprob.errors import OptionError, listing
from polars_nonprob.methods.mrp.plots import MrpPlots
from polars_nonprob.options import checks
from polars_nonprob.options.variance import Interval
from polars_nonprob.results.fit import Fit
from polars_nonprob.results.fit.base import FrameT
from polars_nonprob.results.saved.model import Unseen

if TYPE_CHECKING:
    from polars_nonprob.methods.mrp.results import MultilevelOptions


class MrpFit(Fit[FrameT]):
    """A multilevel regression, post-stratified."""

    def draws(self, *, by: ColumnList | None = None, n: int = 1000) -> FrameT:
        """Joint draws of the means, from which to count seats or rank areas.

        Each estimate's draws have its value as their mean and its ``se`` as their SD, and the
        fit's `seed` fixes them.

        Parameters
        ----------
        by
            The columns of domains, as in `mean`.
        n
            The number of draws.

        Returns
        -------
        frame
            ``draw``, from 1, the `by` columns, ``target`` and ``estimate``. A multinomial or
            ordinal fit draws the share of each ``level``.
        """
        from polars_nonprob.methods.mrp.draws import draws

        checks.whole("n", n, 1)
        if self._analysis.options.variance is None:
            raise OptionError("draws() needs a variance. Use fit.update(variance='analytic').")
        return self._own(draws(self._asked(by, 0.95, "auto"), n))

    def coefficients(self) -> FrameT:
        """``model``, ``target``, ``term``, ``estimate`` and ``se``.

        ``model`` is ``"outcome"`` for a fixed effect, ``"threshold"`` for a cut of an ordinal
        model, ``"varying"`` for the effect of a level, and ``"sd"`` or ``"correlation"`` for those
        of varying effects. The SD of a Gaussian model's errors is ``Residual``.
        """
        from polars_nonprob.methods.mrp.parameters import coefficients

        return self._own(coefficients(self._analysis))

    def likelihood(self) -> FrameT:
        """Laplace's approximation of each log-likelihood, with the AIC. REML's is null."""
        from polars_nonprob.methods.mrp.parameters import likelihood

        return self._own(likelihood(self._analysis))

    def quantile(
        self,
        q: float | Sequence[float],
        *,
        by: ColumnList | None = None,
        level: float = 0.95,
        interval: Interval = "auto",
        details: bool = False,
    ) -> FrameT:
        """As `Fit.quantile`, from multilevel models of the share below each of a grid of values."""
        from polars_nonprob.methods.mrp.results import multilevel

        model = multilevel(self._analysis)
        if model.exposure is not None or self._arguments.get("trials") is not None:
            raise OptionError(
                "quantile() does not apply with exposure= or trials=, since the target is then a "
                "sum over units. For quantiles of the areas' means, use draws()."
            )
        if model.known is not None and model.family in ("gaussian", "poisson"):
            raise OptionError(
                "quantile() needs models of its own, which known= would not shift. Use "
                "fit.update(known=None)."
            )
        self._analysis.inputs.require_rows("quantile() of mrp")
        found: Any = super().quantile(q, by=by, level=level, interval=interval, details=details)
        return found

    def predict(
        self,
        frame: Frame,
        *,
        name: str | Mapping[str, str] | None = None,
        propensity: str | None = None,
        unseen: Unseen = "error",
    ) -> FrameT:
        """As `Fit.predict`. The rows are shifted as the reference's are."""
        from polars_nonprob.methods.mrp.results import multilevel

        known, shared = multilevel(self._analysis).known, self._analysis.inputs.covariates
        if lacking := [key.name for key in (known.keys if known else ()) if key not in shared]:
            raise OptionError(
                f"predict() needs the areas of known= in the sample too, which lacks "
                f"{listing(lacking)}. Add them to it, or use imputed()."
            )
        found: Any = super().predict(frame, name=name, propensity=propensity, unseen=unseen)
        return found

    def update(self, **options: Any) -> MrpFit[FrameT]:
        """A new fit with some arguments changed, such as ``outcome`` or ``known``."""
        return cast("MrpFit[FrameT]", super().update(**options))

    @property
    def plot(self) -> MrpPlots:
        """Altair charts of the fit, with ``areas``. They need the extra ``plot``."""
        return MrpPlots(self)

    def _asked(
        self, by: ColumnList | None, level: float, interval: Interval, details: bool = False
    ) -> MultilevelOptions:
        from polars_nonprob.methods.mrp.results import MultilevelOptions

        return MultilevelOptions(**vars(super()._asked(by, level, interval, details)))
