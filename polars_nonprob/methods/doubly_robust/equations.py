"""Both models of the doubly robust estimator, solved together so that its bias is stationary."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from polars_nonprob.data.layout import Columns
from polars_nonprob.data.table import Chunk
from polars_nonprob.kernels.jit import Floats
from polars_nonprob.kernels.links import link_terms, mean_terms
from polars_nonprob.models.curves import Response
from polars_nonprob.models.outcome.glm import Outcome
from polars_nonprob.models.selection.propensity import Selection, overfull_levels
from polars_nonprob.solve.equations import Equations, RowTerms, Setup
from polars_nonprob.solve.newton import Root
from polars_nonprob.solve.solver import Solver, furthest


@dataclass(frozen=True)
class BiasMinimising(Equations):
    """The estimator's derivatives in both sets of coefficients, set to 0 (Yang, Kim and Song).

    ::

        Σ_sample m′ x / π − Σ_reference d m′ x = 0
        Σ_sample (π′ / π²) (y − m) x = 0

    Under the logit link π′/π² is 1/π − 1. Block 0 is the selection model, block 1 the outcome's.
    """

    columns: Columns
    response: Response
    link: str
    family: str

    @property
    def blocks(self) -> tuple[Columns, ...]:
        return (self.columns, self.columns)

    @property
    def _outcome(self) -> Outcome:
        return Outcome(self.columns, self.response, self.family)

    def rows(self, chunk: Chunk, eta: Sequence[Floats]) -> RowTerms:
        mean, rate = mean_terms(self.family, eta[1])
        bent = rate * (1 - 2 * mean if self.family == "binomial" else self.family == "poisson")
        if chunk.side == "reference":
            return RowTerms({0: -rate}, {(0, 1): -bent})
        p, up, _, bend = link_terms(self.link, eta[0])
        pull, residual = up / p, chunk[self.response] - mean
        slopes = {
            (0, 0): -pull * rate,
            (0, 1): bent / p,
            (1, 0): pull * (bend - 2 * up) * residual,
            (1, 1): -pull * rate,
        }
        return RowTerms({0: rate / p, 1: pull * residual}, slopes)

    def setup(self, solver: Solver) -> Setup:
        """Start from the two models fitted apart, unless the user gave a start."""
        apart = Selection(self.columns, "calibrated", self.link), self._outcome
        setups = [solver.once(("setup", model), model.setup) for model in apart]
        starts = []
        for model, setup, name in zip(apart, setups, ("selection", "outcome"), strict=True):
            root = None if solver.starts(name) else solver.attempt(model)
            starts.append(root.theta[0] if root is not None and root.solved[0] else setup.start)
        size = solver.data.size
        scale = setups[1].scale * size["reference"] / size["sample"]
        scale = min(scale, setups[0].scale) if self.family == "gaussian" else scale
        return Setup(np.concatenate(starts), setups[0].units + setups[1].units, scale)

    def failure(self, solver: Solver, root: Root) -> str:
        moved = root.theta[0] - solver.once(("setup", self), self.setup).start
        moved[self.columns.width :] *= self.family != "gaussian"
        at_fault = "; ".join(overfull_levels(self.columns.layout)[:5]) or furthest(self, moved)
        return (
            f"The bias-minimising equations of {self.response.name!r} have no solution that the "
            f"solver can reach. The trouble is in {at_fault}. Merge levels, drop terms, or use "
            "minimize_bias=False."
        )

    def review(self, solver: Solver, root: Root) -> None:
        self._outcome.review(solver, root)
