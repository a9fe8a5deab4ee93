"""The fits of `mrp` and `heckman`."""

from __future__ import annotations

from typing import Any, NoReturn

from polars_nonprob.data.variables import ColumnList
from polars_nonprob.errors import OptionError
from polars_nonprob.options import checks
from polars_nonprob.options.variance import Interval
from polars_nonprob.results.fit import Fit
from polars_nonprob.results.fit_base import FrameT


def _no_quantiles(name: str) -> OptionError:
    return OptionError(
        f"quantile() does not apply to {name}, which models means. For the share below a value, "
        "give a target such as pl.col(...) <= value, with family='binomial'."
    )


class MrpFit(Fit[FrameT]):
    """A multilevel regression, post-stratified."""

    def mean(
        self, *, by: ColumnList | None = None, level: float = 0.95, interval: Interval = "normal"
    ) -> FrameT:
        """As `Fit.mean`. The intervals of a binomial model are symmetric on the logit scale."""
        from polars_nonprob.results.estimates import of_targets
        from polars_nonprob.results.multilevel import ShareRequest

        request = self._request(by, level, interval)
        if self._arguments["family"] == "binomial":
            request = ShareRequest(**vars(request))
        return self._own(of_targets(request, "mean"))

    def coefficients(self) -> FrameT:
        """``model``, ``target``, ``term``, ``estimate`` and ``se``.

        ``model`` is ``"outcome"`` for a fixed effect, ``"varying"`` for the intercept of a level,
        and ``"sd"`` for the SD of a varying term or, as ``Residual``, of a Gaussian model's errors.
        """
        from polars_nonprob.results import multilevel, parameters

        return self._own(self._study.frame(parameters.SCHEMA, multilevel.coefficients))

    def quantile(self, *arguments: Any, **options: Any) -> NoReturn:
        """Not available for this estimator."""
        raise _no_quantiles("mrp")

    def ratio(self, *arguments: Any, **options: Any) -> NoReturn:
        """Not available for this estimator."""
        raise OptionError(
            "ratio() does not apply to mrp: its standard error needs the correlation of two "
            "targets' varying intercepts, which are modelled apart. Use mass_impute."
        )


class HeckmanFit(Fit[FrameT]):
    """A sample-selection model."""

    def coefficients(self) -> FrameT:
        """``model``, ``target``, ``term``, ``estimate`` and ``se``.

        ``model`` is ``"selection"``, ``"outcome"``, or ``"errors"`` for the correlation ``rho``
        and a Gaussian model's SD ``sigma``.
        """
        from polars_nonprob.results import heckman, parameters

        return self._own(self._study.frame(parameters.SCHEMA, heckman.coefficients))

    def correlation(self, *, level: float = 0.95) -> FrameT:
        """The correlation of each target's errors with those of selection.

        Returns
        -------
        frame
            ``target``, ``estimate``, ``se``, ``ci_lower`` and ``ci_upper``. The interval is
            symmetric in atanh ρ, so it stays within −1 and 1.
        """
        from polars_nonprob.results.heckman import correlation

        checks.between("level", level, 0, 1)
        if self._study.variance is None:
            checks.unused("with variance=None", level=level != 0.95 and level)
        return self._own(correlation(self._study, level))

    def quantile(self, *arguments: Any, **options: Any) -> NoReturn:
        """Not available for this estimator."""
        raise _no_quantiles("heckman")
