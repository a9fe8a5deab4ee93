"""The fit that `heckman` returns."""

from __future__ import annotations

from typing import Any, NoReturn

from polars_nonprob.options import checks
from polars_nonprob.results.fit import Fit
from polars_nonprob.results.fit.base import FrameT, no_quantiles


class HeckmanFit(Fit[FrameT]):
    """A sample-selection model."""

    def coefficients(self) -> FrameT:
        """``model``, ``target``, ``term``, ``estimate`` and ``se``.

        ``model`` is ``"selection"``, ``"outcome"``, or ``"errors"`` for the correlation ``rho``
        and a Gaussian model's SD ``sigma``.
        """
        from polars_nonprob.methods.heckman.results import coefficients

        return self._own(coefficients(self._analysis))

    def correlation(self, *, level: float = 0.95) -> FrameT:
        """The correlation of each target's errors with those of selection.

        Returns
        -------
        frame
            ``target``, ``estimate``, ``se``, ``ci_lower`` and ``ci_upper``. The interval is
            symmetric in atanh ρ, so it stays within −1 and 1.
        """
        from polars_nonprob.methods.heckman.results import correlation

        checks.between("level", level, 0, 1)
        if self._analysis.options.variance is None:
            checks.unused("with variance=None", level=level != 0.95 and level)
        return self._own(correlation(self._analysis, level))

    def quantile(self, *arguments: Any, **options: Any) -> NoReturn:
        """Not available for this estimator."""
        raise no_quantiles("heckman")
