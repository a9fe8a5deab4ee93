"""The bootstrap of matching, which never falls below the analytic variance."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from polars_nonprob.data.references import Survey
from polars_nonprob.errors import warn
from polars_nonprob.inference.domain_estimates import DomainEstimates
from polars_nonprob.inference.intervals import Spread
from polars_nonprob.inference.resampled import Resampled, in_proportion
from polars_nonprob.inference.sandwich import Pairs
from polars_nonprob.inference.statistics import Statistic
from polars_nonprob.inference.sums import Linearised
from polars_nonprob.methods.matching.imputation import Donation


@dataclass(frozen=True)
class FlooredBootstrap(Resampled):
    """Uneven weights spread a row over more donors, so replicates hide the donors' noise."""

    def divided(
        self,
        found: Spread,
        together: bool,
        estimates: DomainEstimates,
        statistic: Statistic,
        pairs: Pairs | None,
    ) -> Spread:
        if not any(map(_rests_on_donors, statistic(estimates.full))):
            return super().divided(found, together, estimates, statistic, pairs)
        if (linear := self.linearised(estimates, statistic, pairs)) is None:
            return found
        assert found.draws is not None
        floor = linear.sample + linear.reference
        least = np.where(found.variance < floor, floor, found.variance)
        stretch = np.sqrt(np.where(found.variance > 0, least / found.variance, 1))
        draws = found.value + (found.draws - found.value) * stretch
        return in_proportion(replace(found, draws=draws), least, linear)

    def review_export(self, reference: object, result: str) -> None:
        if not isinstance(reference, Survey):
            warn(
                "matching_replicates",
                f"{result}: replicates of matching to a Population vary too little, above all "
                "with a small k. Take standard errors from mean() or total(), which allow for "
                "that.",
            )


def _rests_on_donors(estimate: Linearised) -> bool:
    curves = (term.curve for term in estimate.gradient)
    return any(isinstance(s, Donation) for curve in curves if curve for s in curve.smoothers)
