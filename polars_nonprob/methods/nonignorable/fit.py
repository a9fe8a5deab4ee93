"""The fit that `nonignorable` returns."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, cast

from polars_nonprob.data.terms import TermsLike
from polars_nonprob.data.variables import ColumnList, Frame
from polars_nonprob.errors import OptionError
from polars_nonprob.options.variance import Interval
from polars_nonprob.results.fit import Fit
from polars_nonprob.results.fit.base import FrameT
from polars_nonprob.results.saved.model import Unseen

if TYPE_CHECKING:
    from polars_nonprob.methods.nonignorable.estimator import Nonignorable
    from polars_nonprob.results.estimates.frames import EstimateOptions


class NonignorableFit(Fit[FrameT]):
    """A fit whose selection model includes the target."""

    @property
    def _estimator(self) -> Nonignorable:
        return cast("Nonignorable", self._analysis.estimator)

    def _asked(
        self, by: ColumnList | None, level: float, interval: Interval, details: bool = False
    ) -> EstimateOptions:
        if by is not None and "reference" in self._analysis.estimator.sides:
            purpose = "by= with a model-based estimator"
            self._analysis.inputs.require_rows(purpose, "fit.update(estimator='greg')")
        return super()._asked(by, level, interval, details)

    def goodness_of_fit(self) -> FrameT:
        """Test the distribution that the outcome and selection models imply for the sample.

        A small p-value says that at least one model is wrong. A large one does not show that
        both are right: other pairs of models can fit the sample as well.

        Returns
        -------
        frame
            ``target``, ``test``, ``statistic``, ``df`` and ``p_value``. A binomial target gets
            the test ``hosmer_lemeshow``. A Gaussian one gets ``unif_grouped``, the UNIF test in
            each fifth of the fitted means, which is the one to read first; ``unif``, over the
            whole sample; and ``unif_unadjusted``, which takes the coefficients as known.
        """
        from polars_nonprob.methods.nonignorable.results import goodness_of_fit

        return self._own(goodness_of_fit(self._analysis))

    def predict(
        self,
        frame: Frame,
        *,
        name: str | Mapping[str, str] | None = None,
        propensity: str | None = None,
        unseen: Unseen = "error",
    ) -> FrameT:
        """New rows with their chance of joining, averaged over the target, and their prediction."""
        if (method := self._estimator.method) != "sample_likelihood":
            raise OptionError(
                f"predict() needs an outcome model, since the propensity depends on the target, "
                f"and method={method!r} has none. Use weights(), or method='sample_likelihood'."
            )
        return cast(Any, super().predict(frame, name=name, propensity=propensity, unseen=unseen))

    def _require_final_weights(self, result: str) -> None:
        if getattr(self._estimator, "response", None) is not None:
            raise OptionError(
                f"{result} does not apply with response=: the survey's respondents do not "
                "represent the population by their design weights. Compare weights() with the "
                "known totals instead."
            )

    def balance(self, terms: TermsLike | None = None) -> FrameT:
        """How the sample's means compare with the reference's, as in `Fit.balance`."""
        self._require_final_weights("balance()")
        return cast(Any, super().balance(terms))

    def distances(self, terms: TermsLike | None = None) -> FrameT:
        """How the sample's distributions compare with the reference's, as in `Fit.distances`."""
        self._require_final_weights("distances()")
        return cast(Any, super().distances(terms))

    def overlap(self, *, bins: int = 20) -> FrameT:
        """Refused, because the reference's propensities are unknown."""
        raise OptionError(
            "overlap() needs the reference's propensities, which here depend on a target that "
            "the reference lacks. Use distances(), or plot.weights()."
        )

    def update(self, **options: Any) -> NonignorableFit[FrameT]:
        """A new fit with some arguments changed, such as ``estimator``."""
        return cast("NonignorableFit[FrameT]", super().update(**options))
