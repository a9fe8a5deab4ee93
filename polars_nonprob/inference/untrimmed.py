"""Statistics under the weights as they were before trimming."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

from polars_nonprob.inference.estimator import Estimator
from polars_nonprob.inference.statistics import Estimation, Statistic
from polars_nonprob.inference.sums import Linearised, WeightedMean
from polars_nonprob.models.curves import Curve, Response
from polars_nonprob.models.protocols import Weights, offered
from polars_nonprob.models.weighting.trimming import TrimmedWeight


def is_trimmed(estimator: Estimator) -> bool:
    """Whether trimming is the last step of an estimator's weights."""
    return getattr(offered(estimator, Weights), "trim", None) is not None


def untrimmed(weight: Curve | None) -> Curve | None:
    """A weight without that step."""
    return weight.weight if isinstance(weight, TrimmedWeight) else weight


@dataclass(frozen=True)
class Untrimmed:
    """A statistic under such weights. It needs no model that the trimmed one does not."""

    statistic: Statistic

    @property
    def responses(self) -> Sequence[Response]:
        """Those of the statistic."""
        return self.statistic.responses

    def __call__(self, estimation: Estimation) -> list[Linearised]:
        def means(response: Response) -> list[WeightedMean]:
            return [
                WeightedMean(*(replace(s, weight=untrimmed(s.weight)) for s in (m.total, m.size)))
                for m in estimation.means(response)
            ]

        return self.statistic(replace(estimation, means=means))
