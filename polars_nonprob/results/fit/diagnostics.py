"""The methods that say how far a fit can be trusted, and how it shows itself."""

from __future__ import annotations

from polars_nonprob.data.terms import TermsLike
from polars_nonprob.options import checks
from polars_nonprob.results.display.plots import Plots
from polars_nonprob.results.fit.base import FitBase, FrameT


class DiagnosticMethods(FitBase[FrameT]):
    """Part of `Fit`."""

    def coefficients(self) -> FrameT:
        """``model``, ``target``, ``term``, ``estimate`` and ``se`` of each column that was kept."""
        from polars_nonprob.results.diagnostics.coefficients import coefficients

        return self._own(coefficients(self._analysis))

    def path(self, *, coefficients: bool = False) -> FrameT:
        """The penalised paths: ``model``, ``target``, ``strength``, and whether it was ``chosen``.

        Parameters
        ----------
        coefficients
            If False, each strength has its cross-validated ``loss``, the loss's ``se``, and the
            number of penalised ``terms`` kept. If True, it has a row for each shrunken coefficient
            that is not 0, with ``term`` and ``estimate``.
        """
        from polars_nonprob.results.diagnostics.path import path

        checks.flag("coefficients", coefficients)
        return self._own(path(self._analysis, coefficients))

    def balance(self, terms: TermsLike | None = None) -> FrameT:
        """How the sample compares with the reference, before and after weighting.

        Parameters
        ----------
        terms
            Any terms that both sources have. By default, those of the fit.

        Returns
        -------
        frame
            For each number and level: its mean in the ``reference``, ``unweighted`` and
            ``weighted``; the differences in the reference's standard deviations, ``smd_before``
            and ``smd_after``; and ``total_difference``, the weighted total less the reference's.
        """
        from polars_nonprob.results.diagnostics.balance import balance

        return self._own(balance(self._analysis, terms))

    def summary(self) -> FrameT:
        """One row with the options, the sizes, the spread of the weights and the convergence."""
        from polars_nonprob.results.diagnostics.summary import summary

        return self._own(summary(self._analysis))

    def distances(self, terms: TermsLike | None = None) -> FrameT:
        """How far each variable's distribution is from the reference's, ``before`` and ``after``.

        A factor's ``distance`` is the total variation. A number's is Kolmogorov and Smirnov's,
        taken at the reference's percentiles. `terms` is as in `balance`.
        """
        from polars_nonprob.results.diagnostics.distributions import distances

        return self._own(distances(self._analysis, terms))

    def overlap(self, *, bins: int = 20) -> FrameT:
        """Bins of the propensity from ``lower`` to ``upper``, with three shares in each.

        They are of the ``reference``, and the sample ``unweighted`` and ``weighted``. If the
        population's size is unknown, the propensities are relative to that of the mean weight.
        """
        from polars_nonprob.results.diagnostics.distributions import overlap

        return self._own(overlap(self._analysis, bins))

    def residuals(self) -> FrameT:
        """For each target, the quartiles, range, mean, ``rmse`` and ``r_squared`` of y − m."""
        from polars_nonprob.results.diagnostics.distributions import residuals

        return self._own(residuals(self._analysis))

    def likelihood(self) -> FrameT:
        """Each model's number of ``parameters``, ``log_likelihood`` and ``aic``, where they exist.

        Against a survey, ``method="mle"`` has a pseudo-likelihood, and so no AIC.
        """
        from polars_nonprob.results.diagnostics.coefficients import likelihood

        return self._own(likelihood(self._analysis))

    @property
    def plot(self) -> Plots:
        """Altair charts of the fit. They need the extra ``plot``."""
        return Plots(self)

    def __repr__(self) -> str:
        from polars_nonprob.results.display.text import as_text

        return as_text(self._analysis)

    def _repr_html_(self) -> str:
        from polars_nonprob.results.display.text import as_html

        return as_html(self._analysis)
