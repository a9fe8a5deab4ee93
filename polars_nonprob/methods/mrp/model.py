"""The multilevel outcome model: a GLM with normal varying intercepts."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from polars_nonprob.caching import cached_property
from polars_nonprob.data import labels
from polars_nonprob.data.covariates import Factor, Number
from polars_nonprob.data.crosses import Crosses
from polars_nonprob.data.layout import Columns, Layout, where_large
from polars_nonprob.data.store import require_memory
from polars_nonprob.data.table import Chunk, Encoder
from polars_nonprob.data.terms import Terms
from polars_nonprob.errors import ConvergenceError, InputError, listing, warn
from polars_nonprob.kernels.jit import Floats, Integers
from polars_nonprob.kernels.links import residual_terms
from polars_nonprob.methods.mrp.laplace import Mode, Search
from polars_nonprob.methods.mrp.sd_posterior import SdPosterior
from polars_nonprob.models.curves import Curve, Prediction, Response
from polars_nonprob.models.outcome.checks import require_binary, residual_sd
from polars_nonprob.models.outcome.glm import Outcome, response_moments
from polars_nonprob.models.outcome.model import Glm, OutcomeModel
from polars_nonprob.models.protocols import Likelihood
from polars_nonprob.solve.equations import Block, Equations, RowTerms, Setup
from polars_nonprob.solve.newton import Root
from polars_nonprob.solve.solver import Solver

_DOUBTFUL = 4.0


class MixedLayout(Layout):
    """The columns of the fixed effects, then one for every level of each varying term."""

    def __init__(
        self, fixed: Layout, varying: Sequence[Sequence[Factor]], crosses: Crosses
    ) -> None:
        Encoder.__init__(self)
        self.slots, self.width = list(fixed.slots), fixed.width
        self.factors = list(dict.fromkeys([*fixed.factors, *(f for t in varying for f in t)]))
        full = sum(math.prod(len(factor.labels) for factor in term) for term in varying)
        large = where_large(crosses, self.width + full)
        for term in varying:
            names = [factor.name for factor in term]
            cells = large.cells(term, names) if large and len(term) > 1 else None
            self._add(":".join(names), term, (0,) * len(term), frozenset(), 0, cells)
        self.varying = self.slots[len(fixed.slots) :]


@dataclass(frozen=True)
class Structure:
    """The fixed columns that were kept, all the columns, and where each term's intercepts lie."""

    fixed: Columns
    columns: Columns
    spans: tuple[slice, ...]
    names: tuple[str, ...]


@dataclass(frozen=True)
class Fitted:
    """A response's model on the full data.

    Attributes
    ----------
    plain
        The model without varying intercepts.
    scale
        The prior mode of the SDs: about half the SD of the response on the scale of η.
    """

    structure: Structure
    plain: Outcome
    mode: Mode
    scale: float

    @cached_property
    def active(self) -> Integers:
        """The coefficients that are not held at 0 by a variance of 0."""
        return np.flatnonzero(np.append(np.ones(self.mode.fixed), self.mode.each) > 0)

    @cached_property
    def posterior(self) -> SdPosterior:
        """The uncertainty of all coefficients."""
        return SdPosterior.of(self.mode, self.scale)

    @cached_property
    def equations(self) -> Shrunk:
        """The equations whose root is the mode."""
        mode, active, columns = self.mode, self.active, self.structure.columns
        precision = np.append(np.full(mode.fixed, mode.anchor), 1 / mode.each[mode.each > 0])
        kept = Columns(columns.layout, columns.positions[active])
        theta, score = mode.theta[active], mode.score[active]
        count = mode.fixed + mode.variances.size + (self.plain.family == "gaussian")
        return Shrunk(
            kept, self.plain, mode.dispersion, precision, theta, score, mode.likelihood, count
        )


@dataclass(frozen=True)
class Shrunk(Equations, Likelihood):
    """Σ_sample (y − m) x / dispersion = score + precision × (θ − mode), for known SDs.

    For a varying intercept the right side is u/τ. For a fixed effect it is the slope of the
    determinant in Laplace's approximation, which replicates keep, as they keep the SDs.
    """

    columns: Columns
    plain: Outcome
    dispersion: float
    precision: Floats = field(compare=False)
    mode: Floats = field(compare=False)
    score: Floats = field(compare=False)
    likelihood: float = field(compare=False)
    parameters: int
    sides = ("sample",)
    posterior = True

    @property
    def blocks(self) -> tuple[Columns, ...]:
        return (self.columns,)

    def rows(self, chunk: Chunk, eta: Sequence[Floats]) -> RowTerms:
        residual, slope = residual_terms(self.plain.family, eta[0], chunk[self.plain.response])
        return RowTerms({0: residual / self.dispersion}, {(0, 0): slope / self.dispersion})

    def prior(self, theta: Floats) -> tuple[Floats, Floats]:
        return -self.score - self.precision * (theta - self.mode), -np.diag(self.precision)

    def setup(self, solver: Solver) -> Setup:
        plain = self.plain.setup(solver)
        return Setup(self.mode, plain.units, plain.scale / self.dispersion)

    def log_likelihood(self, solver: Solver, block: Block) -> tuple[float, int, bool]:
        return self.likelihood, self.parameters, self in solver.roots

    def failure(self, solver: Solver, root: Root) -> str:
        return (
            f"The multilevel model of {self.plain.response.name!r} did not converge. Look for "
            "extreme values in its terms, or drop some."
        )


@dataclass(frozen=True)
class Multilevel(OutcomeModel):
    """Fixed effects `terms`, and an intercept for each level of each of the `varying` terms."""

    varying: Terms
    family: str

    def options(self) -> dict[str, Any]:
        return {"model": "multilevel", "family": self.family}

    def findings(self, solver: Solver, responses: Sequence[Response]) -> dict[str, Any]:
        return {"iterations": max(self.fitted(solver, y).mode.iterations + 1 for y in responses)}

    def fitted(self, solver: Solver, response: Response) -> Fitted:
        """The SDs and the mode, found once on the full data."""
        solver = solver.among(response)
        return solver.once((self, response), partial(self._fit, response))

    def blocks(self, solver: Solver, response: Response) -> tuple[Block, ...]:
        return solver.solve(self.fitted(solver, response).equations)

    def prediction(self, solver: Solver, response: Response) -> Curve:
        family = self.fitted(solver, response).plain.family
        return Prediction(self.blocks(solver, response)[0], family)

    def _structure(self, response: Response, solver: Solver) -> Structure:
        data = solver.data
        fixed = Glm(self.terms, self.family).columns(solver, response)
        factors: Any = [[data.covariate(v, data.base) for v in t] for t in self.varying.products]
        layout = MixedLayout(
            fixed.layout, factors, Crosses(data.base.tables, data.base.totals, data.size["sample"])
        )
        layout.answers = data.answers
        require_memory(80 * layout.width**2, "The multilevel model", "merge levels of varying=")
        if data.base.totals:
            data.base.totals.add(layout)
        positions = np.append(fixed.positions, np.arange(fixed.layout.width, layout.width))
        dropped = fixed.layout.width - fixed.width
        spans = tuple(slice(s.start - dropped, s.start + s.width - dropped) for s in layout.varying)
        names = tuple(slot.term for slot in layout.varying)
        structure = Structure(fixed, Columns(layout, positions), spans, names)
        _require_variation(solver, structure)
        for factor in dict.fromkeys(factor for term in factors for factor in term):
            _warn_of_new_levels(factor)
        return structure

    def _fit(self, response: Response, solver: Solver) -> Fitted:
        structure = solver.once(self, partial(self._structure, response))
        # The levels of a proportion are binary, but Totals allow only a linear model.
        given = isinstance(response, Number) or solver.data.base.totals is not None
        family = self.family if given else "binomial"
        if family == "binomial":
            require_binary(solver, response)
        plain, control = Outcome(structure.fixed, response, family), solver.control
        (block,) = solver.solve(plain)
        if family == "gaussian":
            residual_sd(solver, structure.fixed, block.theta[0], response)
        rows = solver.tables.sample, structure.columns, structure.spans
        separated = bool(solver.roots[plain].drifting.any())
        search = Search(*rows, response, family, solver.data.size["sample"], separated)
        mode, converged = search.run(block.theta[0], control.tol, control.max_iter)
        if not converged:
            remedy = (
                f"The search stopped at max_iter={control.max_iter}: more may help."
                if mode.iterations >= control.max_iter
                else f"The target hardly varies within the levels of "
                f"{structure.names[mode.variances.argmax()]!r}: merge levels, or leave it out."
            )
            raise ConvergenceError(
                f"The SDs of {listing(structure.names)} in the model of {response.name!r} did "
                f"not converge. {remedy}"
            )
        if family == "binomial" and (sd := np.sqrt(mode.variances.max())) > _DOUBTFUL:
            warn(
                "separation",
                f"{structure.names[mode.variances.argmax()]!r} has an SD of {sd:.1f} in the model "
                f"of {response.name!r}, so many of its levels have outcomes that are all alike. "
                "Laplace's approximation is poor there, as are the intervals of small domains.",
            )
        scale = response_moments(solver, response).sd / 2 if family == "gaussian" else 1.0
        return Fitted(structure, plain, mode, scale)


def _require_variation(solver: Solver, structure: Structure) -> None:
    """Fail for a term whose SD the sample cannot tell from the fixed effects or the residuals."""
    metric, p = solver.moments(structure.columns).metric, structure.fixed.width
    explained = (metric[:p] * np.linalg.solve(metric[:p, :p], metric[:p])).sum(axis=0)
    for name, span in zip(structure.names, structure.spans, strict=True):
        shares = np.diag(metric)[span]
        if np.count_nonzero(shares) < 2:
            cause = "has a single level in the sample"
        elif shares.sum() - explained[span].sum() < 1e-9:
            cause = "has no differences between levels that the terms of outcome= do not fit"
        elif np.count_nonzero(shares) >= solver.data.size["sample"]:
            cause = "has a level for each row of the sample"
        else:
            continue
        raise InputError(
            f"varying: {name!r} {cause}, so its SD cannot be estimated. Leave it out of varying=, "
            "or use other levels."
        )


def _warn_of_new_levels(factor: Factor) -> None:
    seen, reference = factor.weights["sample"] > 0, factor.weights.get("reference")
    if reference is not None and (new := ~seen & (reference > 0)).any():
        names = [factor.labels[code] for code in np.flatnonzero(new)]
        near = labels.near_misses(names, [factor.labels[code] for code in np.flatnonzero(seen)])
        warn(
            "unsampled_levels",
            f"{factor.name!r} has levels in the reference that the sample lacks: {listing(names)}, "
            f"with {reference[new].sum() / reference.sum():.1%} of the population.{near} Their "
            "varying intercepts are taken as 0, and the standard errors allow for that.",
        )
