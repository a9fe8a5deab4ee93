"""Checks for models that use the whole distribution of a response, not only its mean."""

from __future__ import annotations

from functools import partial

import numpy as np

from polars_nonprob.data.layout import Columns
from polars_nonprob.data.table import Chunk
from polars_nonprob.errors import InputError, counted, listing
from polars_nonprob.kernels.jit import Floats
from polars_nonprob.models.curves import Response
from polars_nonprob.models.outcome.glm import require_range, response_moments
from polars_nonprob.solve.solver import Solver


def require_binary(solver: Solver, response: Response) -> None:
    """Fail unless every value is 0 or 1."""
    require_range(solver, response, "binomial")
    values, weight = solver.tables.sample.gather(partial(_fractions, response))
    if weight.sum():
        raise InputError(
            f"With family='binomial', this model needs the target {response.name!r} to be 0 or 1, "
            f"but in {counted(weight.sum(), 'row')} it is {listing(np.unique(values).tolist())}. "
            "For shares of cells, give the 0s and the 1s a row each, with case_weights=."
        )


def _fractions(response: Response, chunk: Chunk) -> tuple[Floats, Floats]:
    y = chunk[response][0]
    between = (y > 0) & (y < 1) & (chunk.count[0] > 0)
    return np.unique(y[between])[:100], chunk.count[0][between].sum(keepdims=True)


def residual_sd(solver: Solver, columns: Columns, theta: Floats, response: Response) -> float:
    """The root mean square of a linear model's residuals, which must be more than rounding."""
    y = response_moments(solver, response)
    squares = solver.tables.sample.sum(partial(_squares, columns, theta, response))
    sd = float(np.sqrt(squares / y.weight))
    if sd <= 1e-7 * y.sd + 1e-14 * abs(y.mean):
        raise InputError(
            f"The target {response.name!r} is constant, or the terms of outcome= predict it "
            "exactly, and this model needs residuals. Use mass_impute for it, or drop the term "
            "that restates it."
        )
    return sd


def _squares(columns: Columns, theta: Floats, response: Response, chunk: Chunk) -> float:
    return float((chunk.count * (chunk[response] - chunk[columns].times(theta[None])) ** 2).sum())
