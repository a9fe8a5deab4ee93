"""The fit that `mrp` returns."""

from __future__ import annotations

from typing import Any, NoReturn

from polars_nonprob.data.variables import ColumnList
from polars_nonprob.errors import OptionError
from polars_nonprob.options.variance import Interval
from polars_nonprob.results.fit import Fit
from polars_nonprob.results.fit.base import FrameT, no_quantiles


class MrpFit(Fit[FrameT]):
    """A multilevel regression, post-stratified."""

    def mean(
        self,
        *,
        by: ColumnList | None = None,
        level: float = 0.95,
        interval: Interval = "auto",
        details: bool = False,
    ) -> FrameT:
        """As `Fit.mean`. A binomial model's "normal" and "t" intervals are on the logit scale."""
        from polars_nonprob.methods.mrp.results import ShareOptions, multilevel
        from polars_nonprob.results.estimates.frames import of_targets

        asked = self._asked(by, level, interval, details)
        if multilevel(self._analysis).family == "binomial":
            asked = ShareOptions(**vars(asked))
        return self._own(of_targets(asked, "mean"))

    def coefficients(self) -> FrameT:
        """``model``, ``target``, ``term``, ``estimate`` and ``se``.

        ``model`` is ``"outcome"`` for a fixed effect, ``"varying"`` for the intercept of a level,
        and ``"sd"`` for the SD of a varying term or, as ``Residual``, of a Gaussian model's errors.
        """
        from polars_nonprob.methods.mrp.results import coefficients

        return self._own(coefficients(self._analysis))

    def quantile(self, *arguments: Any, **options: Any) -> NoReturn:
        """Not available for this estimator."""
        raise no_quantiles("mrp")

    def ratio(self, *arguments: Any, **options: Any) -> NoReturn:
        """Not available for this estimator."""
        raise OptionError(
            "ratio() does not apply to mrp: its standard error needs the correlation of two "
            "targets' varying intercepts, which are modelled apart. Use mass_impute."
        )
