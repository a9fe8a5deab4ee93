"""The one set of weights that serves any column of the sample, where a fit has one."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import cast

from polars_nonprob.data.inputs import Inputs
from polars_nonprob.data.terms import Terms
from polars_nonprob.data.variables import Variable
from polars_nonprob.inference.domain_estimates import DomainEstimates, Grouping
from polars_nonprob.inference.estimator import Estimator
from polars_nonprob.inference.solution import Solution
from polars_nonprob.inference.sums import DomainSums, WeightedMean, WeightedSum
from polars_nonprob.inference.untrimmed import is_trimmed, untrimmed
from polars_nonprob.models.curves import Curve, Observed, Response
from polars_nonprob.models.outcome.model import OutcomeModel
from polars_nonprob.models.protocols import Weights, offered
from polars_nonprob.solve.solver import Solver


def has_weights(estimator: Estimator, inputs: Inputs) -> bool:
    """Whether there is such a set. The weights that an outcome model implies are none."""
    weights = offered(estimator, Weights)
    if weights is None or isinstance(weights, OutcomeModel):
        return False
    return not weights.by_target or len(inputs.targets) == 1


def only_weights(estimator: Estimator, inputs: Inputs) -> bool:
    """Whether every estimate is a mean under that set."""
    return has_weights(estimator, inputs) and estimator.sides == ("sample",)


@dataclass(frozen=True)
class WeightsAlone(Estimator, Weights):
    """The weights of an estimator, without its outcome model. `first` is its first target."""

    inner: Estimator
    first: Response | None

    @property
    def name(self) -> str:
        return self.inner.name

    @property
    def terms(self) -> Terms:
        return self.inner.terms

    @property
    def _weights(self) -> Weights:
        return cast(Weights, offered(self.inner, Weights))

    @property
    def trim(self) -> object:
        """The weights' last step, if that is trimming."""
        return getattr(self._weights, "trim", None)

    def weight(self, solver: Solver, response: Response | None) -> Curve | None:
        return self._weights.weight(solver, self.first)

    def sampling_weight(self, solver: Solver, response: Response | None) -> Curve | None:
        return self._weights.sampling_weight(solver, self.first)

    def counted(self, solver: Solver) -> Curve | None:
        return self._weights.counted(solver)

    def means(self, solver: Solver, response: Response) -> list[WeightedMean]:
        return [WeightedMean.of("sample", self.weight(solver, None), Observed(response))]

    def solve(self, solver: Solver, responses: Sequence[Response]) -> None:
        self.inner.solve(solver, responses)


def under_weights(solution: Solution) -> Solution:
    """A fit that `has_weights`, as one that has nothing else."""
    if only_weights(solution.estimator, solution.data.inputs):
        return solution
    estimator = WeightsAlone(solution.estimator, solution.first)
    return solution.kept("weights alone", lambda: solution.under(estimator, solution.responses))


def whole_of(solution: Solution, variables: Sequence[Variable]) -> DomainEstimates:
    """The population as one domain under the weights alone, with more of the sample's columns."""
    whole = DomainEstimates(under_weights(solution), Grouping([], ("sample",)))
    whole.view = solution.data.view({"sample": variables})
    whole.sums = DomainSums(whole.view.tables, whole.domains)
    whole.full = whole.under(solution.solver, whole.sums)
    return whole


@dataclass(frozen=True)
class Weighting:
    """Gives the sum of the weights, under the full fit's solver or under replicates'.

    Its curve is the weight, and its `weight` is the one behind the variance's factor 1 − π.
    """

    estimator: Estimator
    first: Response | None
    trimmed: bool = True

    @classmethod
    def of(cls, solution: Solution) -> Weighting:
        """That of a fit that has `only_weights`."""
        return cls(solution.estimator, solution.first)

    @classmethod
    def spanned(cls, solution: Solution) -> list[Weighting]:
        """Those that an interval spans: the fit's, and if it is trimmed the one before that."""
        own = cls.of(solution)
        both = solution.options.variance is not None and is_trimmed(solution.estimator)
        return [own, replace(own, trimmed=False)] if both else [own]

    def __call__(self, solver: Solver) -> WeightedSum:
        # The sum of the weights does not look at the response, so a fit without any has one too.
        (mean,) = self.estimator.means(solver, cast(Response, self.first))
        return mean.size if self.trimmed else replace(mean.size, weight=untrimmed(mean.size.weight))
