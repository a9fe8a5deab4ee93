"""The effective size of the weights that a regression gives the sample's rows."""

from __future__ import annotations

from contextlib import nullcontext
from functools import partial

import numpy as np

from polars_nonprob.data.domains import Domains
from polars_nonprob.data.layout import Columns
from polars_nonprob.data.table import Chunk
from polars_nonprob.inference.degrees import over
from polars_nonprob.inference.domain_estimates import DomainEstimates
from polars_nonprob.inference.sums import WeightedSum
from polars_nonprob.kernels.jit import Floats
from polars_nonprob.models.curves import Response
from polars_nonprob.models.outcome.model import Glm


def implied_size(estimates: DomainEstimates, y: Response) -> Floats:
    """Kish's 1/(x̄ᵀ (XᵀX)⁻¹ x̄) at each domain's mean x̄. Other models count all of the sample."""
    solver, model = estimates.solution.solver, estimates.solution.predictions
    tables, rows = estimates.view.tables, solver.among(y).data.size["sample"]
    if not isinstance(model, Glm):
        return np.full(estimates.domains.count, rows)
    with solver.holding(lambda: tables) if estimates.further else nullcontext():
        columns = model.columns(solver, y)
    gram = tables.sample.sum(partial(_gram, columns, y))
    totals = tables.reference.sum(partial(_totals, columns, estimates.domains))
    squares = (totals * np.linalg.lstsq(gram, totals.T)[0].T).sum(axis=1)
    return np.fmin(
        over(estimates.sums[WeightedSum("reference")].value[0] ** 2, squares, rows), rows
    )


def _gram(columns: Columns, y: Response, chunk: Chunk) -> Floats:
    answered = np.ones(chunk.size) if y.answers is None else chunk[y.answers] * 1.0
    return chunk[columns].gram(chunk.count, answered[None])[0]


def _totals(columns: Columns, domains: Domains, chunk: Chunk) -> Floats:
    return chunk[columns].grouped_gradient(chunk.count, chunk[domains], domains.count)
