"""The domains of one result, and the values of statistics in them."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace

import numpy as np

from polars_nonprob.caching import cached_property
from polars_nonprob.data.domains import Domains
from polars_nonprob.data.inputs import Inputs
from polars_nonprob.data.variables import Side, Variable
from polars_nonprob.errors import listing, warn
from polars_nonprob.inference.clustered import weights_by_cluster
from polars_nonprob.inference.degrees import alone
from polars_nonprob.inference.intervals import Spread
from polars_nonprob.inference.sandwich import Pairs
from polars_nonprob.inference.solution import Solution
from polars_nonprob.inference.statistics import Each, Estimation, Statistic
from polars_nonprob.inference.sums import DomainSums, Linearised, WeightedMean, WeightedSum
from polars_nonprob.kernels.jit import Floats, Mask
from polars_nonprob.models.curves import Among, Curve, Response, among
from polars_nonprob.solve.solver import Solver


@dataclass(frozen=True)
class Grouping:
    """The columns of domains, and the sources that have them. The first gives their types.

    Attributes
    ----------
    observed
        Further variables that the result reads from the reference.
    """

    variables: list[Variable]
    sides: tuple[Side, ...]
    observed: tuple[Variable, ...] = ()

    @classmethod
    def of(cls, inputs: Inputs, variables: list[Variable]) -> Grouping:
        """Find the sources."""
        return cls(variables, tuple(inputs.sides_with(variables)))


class DomainEstimates:
    """The domains of one result, and the statistics computed on them.

    Attributes
    ----------
    columns
        The further variables of the sample that the result asked for, as numbers or factors.
    further
        Whether they need models that the fit's own tables cannot give.
    full
        The estimation under the data's own weights.
    """

    def __init__(
        self, solution: Solution, grouping: Grouping, values: Sequence[Variable] = ()
    ) -> None:
        self.solution, data = solution, solution.data
        extra = {side: list(grouping.variables) for side in grouping.sides}
        extra["sample"] = [*extra.get("sample", ()), *values]
        if grouping.observed:
            extra["reference"] = [*extra.get("reference", ()), *grouping.observed]
        self.view = data.view(dict(extra))
        self.domains = Domains(grouping.variables, self.view, grouping.sides)
        self.columns = [data.target(variable, self.view) for variable in values]
        self.further = solution.predictions is not None and not data.base.readings["sample"].has(
            values
        )
        self.in_sample = "sample" in grouping.sides
        self.sums = DomainSums(self.view.tables, self.domains)
        self.full = self.under(solution.solver, self.sums)
        self.rows = self._count("sample")
        self._warn_of_gaps()

    def under(self, solver: Solver, sums: DomainSums) -> Estimation:
        """The estimation under the weights of a solver."""
        pop_size = None if self.domains.factors else self.solution.options.pop_size

        def means(response: Response) -> list[WeightedMean]:
            # A model of a column that the fit did not read needs the tables that have it.
            with solver.holding(lambda: sums.tables) if self.further else nullcontext():
                return self.solution.estimator.means(solver, response)

        return Estimation(means, sums, pop_size)

    def _count(self, side: Side) -> Floats:
        if side == "sample" and (counted := self._counted):
            return self.sums[WeightedSum(side, counted)].value[0]
        if not self.domains.factors:
            return np.array([self.solution.data.size[side]])
        if side not in self.domains.sides:
            return np.full(self.domains.count, np.nan)
        return self.sums[WeightedSum(side)].value[0]

    @cached_property
    def _empty(self) -> dict[Side, Mask]:
        return {"sample": self.rows == 0, "reference": self._count("reference") == 0}

    @cached_property
    def unknown(self) -> Mask:
        """Domains that have no row in a source that the estimator averages over."""
        parts = self.solution.estimator.averaged
        return np.any([self._empty[side] for side in parts], axis=0)

    def _warn_of_gaps(self) -> None:
        for side, empty in self._empty.items():
            if empty.any():
                rest = "Their estimates are null"
                if side not in self.solution.estimator.averaged:
                    rest = "Their estimates rest on the model alone"
                warn("empty_domain", f"The {side} has no rows in {self.describe(empty)}. {rest}.")

    def describe(self, chosen: Mask) -> str:
        """Name some domains in a message."""
        if not self.domains.factors:
            return "the population"
        return f"these domains: {listing(self.domains.names(chosen))}"

    def base(self, response: Response) -> Floats:
        """The units of the sample that have a response, in each domain."""
        if response.answers is None or not self.in_sample:
            return self.rows
        return self.sums[WeightedSum("sample", None, Among(response.answers, self._counted))].value[
            0
        ]

    @property
    def _counted(self) -> Curve | None:
        weights = self.solution.weights
        return weights.counted(self.solution.solver) if weights else None

    def effective_size(self, response: Response) -> Floats:
        """Kish's effective number of those units."""
        weight = self.solution.weight_behind(response)
        if weight is None or not self.in_sample:
            return self.base(response)
        total = self.sums[WeightedSum("sample", among(response, weight))].value[0]
        return total**2 / self.sums[WeightedSum("sample", weight, among(response, weight))].value[0]

    def with_bases(self, spread: Spread, statistic: Statistic, pairs: Pairs | None) -> Spread:
        """A spread with its `n`, and without what too few answers cannot show."""
        responses = statistic.responses[: len(spread.value)]
        n = np.array([self.base(response) for response in responses])
        few = (n <= 1) & (n < self.rows) & ("sample" in self.solution.estimator.averaged)
        none = few & (n == 0)
        firsts = {y.answers: k for k, y in reversed(list(enumerate(responses))) if y.answers}
        for answers, k in firsts.items():
            asked = listing(part.name for part in answers.parts)
            if none[k].any():
                warn(
                    "empty_domain",
                    f"Nobody answered {asked} in {self.describe(none[k])}. Its estimates are null.",
                )
            if (lone := few[k] & ~none[k]).any():
                warn(
                    "small_domain",
                    f"One row answered {asked} in {self.describe(lone)}. Its intervals are null.",
                )
        if pairs is not None:
            n, few, none = (a[:, pairs.left] + a[:, pairs.right] for a in (n, few, none))
        parts = {
            k: np.where(few, np.nan, getattr(spread, k))
            for k in ("variance", "sample", "reference")
        }
        return replace(spread, value=np.where(none, np.nan, spread.value), n=n, **parts)

    def of(self, statistic: Statistic, pairs: Pairs | None = None) -> Floats:
        """The (statistics, domains or pairs) values."""
        return self.values(statistic(self.full), pairs)[0]

    def naive(self, statistic: Statistic) -> Floats:
        """The statistic of the unweighted sample, where its rows can be given a domain."""
        if not self.in_sample:
            return np.full_like(self.of(statistic), np.nan)
        return np.concatenate([q.value for q in statistic(Estimation.naive(self.sums))])

    def naive_of(self, kind: str, responses: Sequence[Response]) -> Floats:
        """The unweighted means, or for the `kind` "total" those times the estimated sizes."""
        means = self.naive(Each("mean", responses))
        if kind != "total":
            return means
        known = self.full.pop_size
        sizes = [
            np.full((1, 1), known) if known and y.answers is None else self.full.size(y).value
            for y in responses
        ]
        return means * np.concatenate(sizes)

    def values(self, quantities: list[Linearised], pairs: Pairs | None) -> Floats:
        """(replicates, quantities, domains or pairs)."""
        values = np.stack(np.broadcast_arrays(*(q.value for q in quantities)), axis=1)
        values = np.where(self.unknown, np.nan, values)
        return values if pairs is None else values[..., pairs.left] - values[..., pairs.right]

    def shown(self, spread: Spread, pairs: Pairs | None) -> Spread:
        """A spread without the variances that cannot be known."""
        hidden = np.where(np.isfinite(spread.value) & ~self._lone(pairs), 0.0, np.nan)
        sample, reference = spread.sample + hidden, spread.reference + hidden
        return replace(
            spread, variance=spread.variance + hidden, sample=sample, reference=reference
        )

    def _lone(self, pairs: Pairs | None) -> Mask:
        """A weighted mean of one row shows no spread, which must not pass for certainty."""
        lone = (self.rows <= 1) & ~self.unknown & ("sample" in self.solution.estimator.averaged)
        if lone.any():
            warn(
                "small_domain",
                f"The sample has a single row in {self.describe(lone)}. Their intervals are null.",
            )
        lone = lone | self._in_one_cluster(lone | self.unknown)
        return lone if pairs is None else lone[pairs.left] | lone[pairs.right]

    def _in_one_cluster(self, told: Mask) -> Mask:
        """Nor does a mean of one cluster, or of one row of a survey."""
        solution, found = self.solution, np.zeros(self.domains.count, bool)
        averaged, clusters = solution.estimator.averaged, solution.data.sampling.clusters
        sources = {}
        if clusters is not None and "sample" in averaged:
            counted = WeightedSum("sample", self._counted)
            rows = weights_by_cluster(self.view.tables.sample, clusters, counted, self.domains)
            sources["sample has a single cluster"] = (rows > 0).sum(axis=0) == 1
        if (design := self.view.design) is not None and "reference" in averaged:
            unit = "cluster" if design.stages and design.stages[0].named else "row"
            stages = solution.sandwich(self.view).stages(self.domains)
            sources[f"survey has a single {unit}"] = alone(stages)
        for fault, lone in sources.items():
            if (lone := lone & ~told & ~found).any():
                warn(
                    "small_domain",
                    f"The {fault} in {self.describe(lone)}. Their intervals are null: merge "
                    "them with other domains.",
                )
                found |= lone
        return found
