"""The chance that a target is at most some value, which is Φ(xβ) under a Gaussian model."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from polars_nonprob.data.table import Chunk
from polars_nonprob.kernels.jit import Floats
from polars_nonprob.models.curves import OfBlock, Values
from polars_nonprob.models.outcome.glm import Outcome, response_moments
from polars_nonprob.solve.equations import RowTerms, Setup
from polars_nonprob.solve.solver import Solver


def _density(eta: Floats) -> Floats:
    return np.exp(-0.5 * eta**2) / np.sqrt(2 * np.pi)


@dataclass(frozen=True)
class Probit(Outcome):
    """Σ_sample (y − Φ(xβ)) x = 0 for a 0/1 response, so that residuals sum to 0 in each level."""

    family: str = "binomial"

    def rows(self, chunk: Chunk, eta: Sequence[Floats]) -> RowTerms:
        from scipy.special import ndtr

        sign = 2 * chunk[self.response] - 1
        return RowTerms({0: sign * ndtr(-sign * eta[0])}, {(0, 0): -_density(eta[0])})

    def setup(self, solver: Solver) -> Setup:
        from scipy.special import ndtri

        y = response_moments(solver, self.response)
        level = float(ndtri(np.clip(y.mean, 1e-9, 1 - 1e-9)))
        return Setup(
            solver.start(self.columns, "distribution", None, level), (None,), float(y.weight)
        )


@dataclass(frozen=True)
class ProbitShare(OfBlock):
    """Φ(xβ)."""

    def compute(self, chunk: Chunk) -> Values:
        from scipy.special import ndtr

        eta = self.block.eta(chunk)
        return Values(ndtr(eta), {self.block: _density(eta)})
