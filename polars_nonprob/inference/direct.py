"""An estimate's direct dependence on the rows, through its weighted sums."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from polars_nonprob.data.domains import Domains
from polars_nonprob.data.sampling import Nesting
from polars_nonprob.data.table import Chunk, Table
from polars_nonprob.data.variables import Side
from polars_nonprob.inference.clustered import weights_by_cluster
from polars_nonprob.inference.degrees import powers
from polars_nonprob.inference.donors import domain_of
from polars_nonprob.inference.influence import StackedEquations, meat_of
from polars_nonprob.inference.sums import WeightedSum
from polars_nonprob.kernels.jit import Floats
from polars_nonprob.kernels.sums import weighted_sums
from polars_nonprob.models.curves import Among, Curve, Slopes, Values, combined
from polars_nonprob.solve.equations import Block


@dataclass(frozen=True)
class Direct:
    """How an estimate depends on the sums: the (domains,) derivative in each."""

    gradient: dict[WeightedSum, Floats]
    domains: Domains
    stack: StackedEquations

    def _factors(self, chunk: Chunk) -> Iterator[tuple[Any, Values]]:
        domain = chunk[self.domains]
        for term, by_domain in self.gradient.items():
            if term.side == chunk.side:
                yield by_domain[0] if domain is None else by_domain.take(domain), term.at(chunk)

    def slopes(self, chunk: Chunk) -> Slopes:
        """The estimate's derivative in a unit's linear predictors and imputed values."""
        return combined(*((factor, values.slopes) for factor, values in self._factors(chunk)))

    def effect(self, chunk: Chunk) -> Floats:
        """Each row's a."""
        return sum(
            (f * values.value for f, values in self._factors(chunk)), np.zeros((1, chunk.size))
        )

    def derivative(self, chunk: Chunk) -> Floats:
        """The chunk's share of D, as (domains, parameters)."""
        domain, count = chunk[self.domains], self.domains.count
        derivative = np.zeros((count, self.stack.width))
        for block, slope in self.slopes(chunk).items():
            if isinstance(block, Block):
                found = chunk[block.columns].grouped_gradient(chunk.count * slope, domain, count)
                derivative[:, self.stack.spans[block]] = found
        return derivative

    def of_sample(
        self, pairs: Sequence[tuple[Block, Block]], factor: Curve, chunk: Chunk
    ) -> tuple[Floats, Floats, Floats, list[Floats]]:
        """D, Σ (1 − π) a² and Σ (1 − π) a ψ by domain, and the missing pieces of the meat."""
        meat, count = meat_of(self.stack, pairs, factor, chunk), self.domains.count
        cross = np.zeros((count, self.stack.width))
        if all(term.side != "sample" for term in self.gradient):
            return np.zeros_like(cross), np.zeros(count), cross, meat
        effect, derivative, domain = self.effect(chunk), self.derivative(chunk), chunk[self.domains]
        scaled = chunk.count * factor.at(chunk).value * effect
        for block, score in chunk.memo("scores", lambda: self.stack.scores(chunk)).items():
            found = chunk[block.columns].grouped_gradient(scaled * score, domain, count)
            cross[:, self.stack.spans[block]] = found
        return derivative, weighted_sums(scaled, effect, domain, count)[0], cross, meat

    def of_survey(self, chunk: Chunk) -> tuple[Floats, Any]:
        return self.effect(chunk)[0], domain_of(self.domains, chunk)

    def sums_over(self, side: Side) -> bool:
        """Whether any of the sums is over a source."""
        return any(term.side == side for term in self.gradient)

    def divides_by(self, side: Side) -> bool:
        """Whether the estimate has a source's sum of weights in it, as a mean does."""
        return any(term.side == side and _counts(term.value) for term in self.gradient)

    @property
    def centred(self) -> bool:
        """Whether the sample's residuals are from their domain's mean."""
        return self.divides_by("sample")

    @property
    def counting(self) -> WeightedSum:
        """The weights of the sample's rows that the estimate has answers from."""
        term = next(term for term in self.gradient if term.side == "sample")
        answered = Among(term.value.answers) if isinstance(term.value, Among) else None
        return WeightedSum("sample", term.weight, answered)

    def weight(self, chunk: Chunk) -> Floats:
        """Those weights, as (rows,)."""
        return self.counting.at(chunk).value[0]

    def weights_by(self, clusters: Nesting, table: Table) -> Any:
        """Their sparse (clusters, domains) sums."""
        return weights_by_cluster(table, clusters, self.counting, self.domains)

    def powers(self, chunk: Chunk) -> Floats:
        """The sums of their `powers` by domain."""
        values = powers(self.weight(chunk))
        return weighted_sums(chunk.count, values, chunk[self.domains], self.domains.count)


def _counts(value: Curve | None) -> bool:
    return value is None or (isinstance(value, Among) and value.curve is None)
