"""The methods of a fit that follow from its weights."""

from __future__ import annotations

from polars_nonprob.options import checks
from polars_nonprob.results.fit.base import FitBase, FrameT


class WeightingMethods(FitBase[FrameT]):
    """Part of `Fit`."""

    def subsample(self, size: int | None = None, *, seed: int | None = None) -> FrameT:
        """Inverse sampling: draw rows of the sample that represent the population unweighted.

        A unit is drawn with the chance `size` × its share of the weights, without replacement.
        Rows keep their order and columns. One with a case weight appears once for each of its
        units that was drawn, and then counts once.

        Parameters
        ----------
        size
            The number of rows. By default the most that the weights allow: their sum over the
            largest.
        seed
            By default, the fit's.
        """
        from polars_nonprob.results.rows.subsample import subsample

        if size is not None:
            checks.whole("size", size, 1)
        if seed is not None:
            checks.whole("seed", seed, 0)
        return self._own(
            subsample(self._analysis, size, self._analysis.options.seed if seed is None else seed)
        )

    def likelihood_interval(self, *, level: float = 0.95) -> FrameT:
        """The frame of `mean`, with pseudo-empirical-likelihood ratio intervals.

        The fit must be of `calibrate` with ``method="empirical_likelihood"``. The ratio is scaled
        by the fit's own variance. The limits follow the skew of the target, and stay within its
        range in the sample.
        """
        from polars_nonprob.models.protocols import offered
        from polars_nonprob.results.protocols import Profiled, not_profiled

        asked = self._asked(None, level, "normal")
        if (model := offered(self._analysis.estimator, Profiled)) is None:
            raise not_profiled()
        return self._own(model.likelihood_interval(asked))
