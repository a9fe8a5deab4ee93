"""The variance that comes from the noise in the donors' own responses.

Some models impute Σ_j c_ij y_j. Donor j then has the weight K_j = Σ_i c_ij in an estimate,
and with e_j an estimate of its noise, the donors add

    Σ_j (K_j² − Σ_i c_ij²) e_j².

The second part is taken out because the sandwich has it already: it treats the imputed values as
data, noise included. Where a donor's y also enters directly, with the weight α_j, as in a doubly
robust estimate, 2 Σ_j α_j K_j e_j² is added.

With clusters, each K_j e_j joins its cluster's total in the sandwich instead.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from polars_nonprob.data.answers import Answers
from polars_nonprob.data.domains import Domains
from polars_nonprob.data.sampling import Nesting
from polars_nonprob.data.table import Chunk, Table, Tables
from polars_nonprob.data.variables import Side
from polars_nonprob.errors import OptionError
from polars_nonprob.kernels.jit import Floats
from polars_nonprob.solve.equations import Block

Reader = Callable[[Chunk], Floats]


class UnlikeDonorsError(OptionError):
    """The responses of one estimate have different donors, so it has no analytic variance."""


@dataclass(frozen=True)
class Exposure:
    """How estimates depend on imputed values.

    Attributes
    ----------
    slopes
        For a chunk, each estimate's (1, rows) derivative in a unit's value from each smoother.
    factor
        1 − π for a chunk of the sample.
    counted
        For a chunk of a survey, the sum of d² over each cell's rows as far as the design
        variance counts a row's own noise. None for a population, whose variance counts nothing.
    combine
        Turns an array by domain into one by estimate, with the given sign for what is subtracted.
    restricted
        Gives the rows of the sample that answered.
    """

    tables: Tables
    sides: tuple[Side, ...]
    domains: Domains
    slopes: Callable[[Chunk], dict[Any, Floats]]
    factor: Reader
    counted: Reader | None
    combine: Callable[[Any, int], Any]

    restricted: Callable[[Answers], Table]
    clusters: Nesting | None

    def among(self, answers: Answers | None) -> Exposure:
        """The same for a model of the rows that answered, since no other has a slope in it."""
        if answers is None:
            return self
        return replace(self, tables=Tables(self.restricted(answers), self.tables.reference))

    def own_noise(self, side: Side) -> Reader | None:
        """What the sandwich multiplies a row's squared influence by."""
        return self.counted if side == "reference" else partial(_times_count, self.factor)


def _times_count(factor: Reader, chunk: Chunk) -> Floats:
    return chunk.count * factor(chunk)


@dataclass
class DonorTerms:
    """What donors add to the sample's variance, and to D and Σ a ψ for a bias correction.

    Attributes
    ----------
    twice
        Σ c² e², which is taken out of `variance` already.
    totals : sparse (clusters, estimates)
        Σ √(1 − π) K e, if the sample has clusters.
    """

    variance: Floats
    twice: Floats
    totals: Any = None
    derivative: dict[Block, Floats] = field(default_factory=dict)
    cross: dict[Block, Floats] = field(default_factory=dict)


#: Gives the donors' terms for the smoothers of all the responses of one estimate.
DonorVariance = Callable[[list[Any], Exposure], DonorTerms]


def domain_of(domains: Domains, chunk: Chunk) -> Any:
    """Each row's domain, also where there is only one."""
    domain = chunk[domains]
    return np.zeros(chunk.size, np.uint32) if domain is None else domain
