"""The population that a file with its own weights stands for."""

from __future__ import annotations

from functools import partial

import numpy as np

from polars_nonprob.data.covariates import Number
from polars_nonprob.data.size import Size, are_normalised
from polars_nonprob.data.table import Chunk, Table
from polars_nonprob.errors import InputError, counted
from polars_nonprob.kernels.jit import Floats


def weighted_size(weights: Number, table: Table) -> Size:
    """The sum of the weights, which is the population's size unless they are normalised."""
    negative, positive, below_one, total = table.sum(partial(_counts, weights))
    if negative or not positive:
        fault = f"negative in {counted(negative, 'row')}" if negative else "0 in every row"
        raise InputError(f"weights: {weights.name!r} is {fault}. Correct or remove these rows.")
    return Size(float(total), not are_normalised(total / positive, below_one / positive))


def _counts(weights: Number, chunk: Chunk) -> Floats:
    w = chunk[weights][0]
    return np.array([w < 0, w > 0, (w > 0) & (w < 0.999), w]) @ chunk.count[0]
