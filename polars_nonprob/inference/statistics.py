"""Means, totals and shares as functions of an estimator's weighted means."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

from polars_nonprob.inference.sums import DomainSums, Linearised, WeightedMean, added
from polars_nonprob.models.curves import Observed, Response


@dataclass(frozen=True)
class Estimation:
    """Estimates by domain under one set of weights.

    Attributes
    ----------
    pop_size
        What means divide by, if not by the estimated size. A domain's size is always estimated.
    """

    means: Callable[[Response], list[WeightedMean]]
    sums: DomainSums
    pop_size: float | None

    @classmethod
    def naive(cls, sums: DomainSums) -> Estimation:
        """The same statistics of the unweighted sample."""
        return cls(
            lambda response: [WeightedMean.of("sample", None, Observed(response))], sums, None
        )

    def of(self, response: Response) -> list[WeightedMean]:
        """The weighted means of a response, among the sample's rows that have it."""
        return [mean.among(response.answers) for mean in self.means(response)]

    def prepare(self, responses: Sequence[Response]) -> None:
        """Find the sums of several responses in one pass."""
        parts = [part for response in responses for part in self.of(response)]
        self.sums.compute(term for part in parts for term in (part.total, part.size))

    def total(self, response: Response) -> Linearised:
        """The total."""
        parts = self.of(response)
        if response.answers is not None and len({part.size for part in parts}) > 1:
            # The residuals of those who answered stand for everyone's.
            return self.hajek(response) * self.size(response)
        return added(self.sums[part.total] for part in parts)

    def size(self, response: Response) -> Linearised:
        """The number of units."""
        return self.sums[self.of(response)[0].size]

    def hajek(self, response: Response) -> Linearised:
        """The mean, with each part divided by its own sum of weights."""
        return added(self.sums[part.total] / self.sums[part.size] for part in self.of(response))

    def mean(self, response: Response) -> Linearised:
        """The mean."""
        if self.pop_size is None or response.answers is not None:
            return self.hajek(response)
        return self.total(response) / self.pop_size


@dataclass(frozen=True)
class Each:
    """One statistic of each response: "mean", "hajek" or "total"."""

    kind: str
    responses: Sequence[Response]

    def __call__(self, estimation: Estimation) -> list[Linearised]:
        estimation.prepare(self.responses)
        return [getattr(estimation, self.kind)(response) for response in self.responses]


@dataclass(frozen=True)
class Ratio:
    """The ratio of two means."""

    responses: Sequence[Response]

    def __call__(self, estimation: Estimation) -> list[Linearised]:
        numerator, denominator = Each("mean", self.responses)(estimation)
        return [numerator / denominator]


@dataclass(frozen=True)
class Shares:
    """The share of each level. Separate non-linear models of the levels are scaled to sum to 1."""

    responses: Sequence[Response]
    rescale: bool

    def __call__(self, estimation: Estimation) -> list[Linearised]:
        shares = Each("mean", self.responses)(estimation)
        if not self.rescale:
            return shares
        whole = added(Each("hajek", self.responses)(estimation))
        return [share / whole for share in shares]


class Statistic(Protocol):
    """Smooth functions of the sums of some responses."""

    @property
    def responses(self) -> Sequence[Response]:
        """For each value, the response whose rows are its base. More may follow."""

    def __call__(self, estimation: Estimation) -> list[Linearised]:
        """The values."""
