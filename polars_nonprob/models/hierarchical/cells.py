"""Both sources stacked as cells, and the likelihood on them."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import sparse
from scipy.special import expit

from polars_nonprob.data.covariates import Number
from polars_nonprob.data.store import require_memory
from polars_nonprob.data.table import Chunk
from polars_nonprob.data.variables import SIDES
from polars_nonprob.kernels import two_arm
from polars_nonprob.kernels.hashing import hash_rows
from polars_nonprob.kernels.jit import Floats
from polars_nonprob.kernels.two_arm import CERTAIN, LOGIT, OBSERVED, REFERENCE, SAMPLE
from polars_nonprob.models.fitter import Fitter
from polars_nonprob.models.hierarchical.columns import ModelColumns

_GRID = 2.0**-22


@dataclass(frozen=True)
class Cells:
    """The distinct rows of the model matrix, with the amounts that `kernels.two_arm` describes."""

    x: sparse.csr_array
    amounts: Floats
    clw: bool
    known: float
    within: float

    @property
    def modelled(self) -> bool:
        """Whether the survey's inclusion probability has coefficients of its own."""
        return self.known == 0

    @cached_property
    def arguments(self) -> tuple[Any, ...]:
        """The kernels' arguments."""
        indices = self.x.indptr.astype(np.uint32), self.x.indices.astype(np.uint32)
        return *indices, self.x.data, self.amounts, self.clw, self.known, self.within

    def log_likelihood(self, theta: Floats, phi: float) -> tuple[float, Floats]:
        """The log likelihood and its gradient in the coefficients."""
        gradient = np.empty(theta.size)
        return two_arm.log_likelihood(*self.arguments, theta, phi, gradient)[0], gradient

    def chances(self, theta: Floats, phi: float) -> tuple[Floats, Floats]:
        """Each cell's probability of being in the sample, and in the reference."""
        own = expit(self.x @ theta[: self.x.shape[1]])
        if not self.modelled:
            return own, np.full_like(own, 1 / self.known)
        return own, expit(self.x @ theta[self.x.shape[1] :] - phi**2 / 2)

    def gram(self, weight: Floats) -> Floats:
        """Xᵀ diag(weight) X."""
        return (self.x.T @ (self.x * weight[:, None])).toarray()

    def information(self, theta: Floats, phi: float) -> Floats:
        """The expected information of the coefficients."""
        (own, other), amounts = self.chances(theta, phi), self.amounts
        if self.clw:
            return self.gram(amounts[:, REFERENCE] * own * (1 - own))
        share = own / (own + other)
        binomial = (amounts[:, SAMPLE] + amounts[:, REFERENCE]) * share * (1 - share)
        first = self.gram(binomial * (1 - own) ** 2)
        if not self.modelled:
            return first
        past = (self.x @ theta[len(first) :] - two_arm.CENSORED) / phi
        normal = (amounts[:, OBSERVED] + amounts[:, CERTAIN] * expit(-2 * past)) / phi**2
        cross = -self.gram(binomial * (1 - own) * (1 - other))
        return np.block([[first, cross], [cross, self.gram(binomial * (1 - other) ** 2 + normal)]])

    def spread(self, theta: Floats) -> float:
        """The root mean square of the survey's logits around their fitted values."""
        mu, amounts = self.x @ theta[self.x.shape[1] :], self.amounts
        squares = self.within + amounts[:, OBSERVED] @ (amounts[:, LOGIT] - mu) ** 2
        squares += amounts[:, CERTAIN] @ np.minimum(mu - two_arm.CENSORED, 0) ** 2
        return float(np.sqrt(squares / amounts[:, REFERENCE].sum()))


def stack(fitter: Fitter, columns: ModelColumns, likelihood: str, weight: Number | None) -> Cells:
    """Gather the cells. `weight` is the survey's design weight, if the likelihood is exact.

    A sampler magnifies the last bit of its data. So the numbers are rounded to about seven digits
    and the cells are sorted, and the draws do not depend on the order or the chunks of the rows.
    """
    tables = fitter.tables
    filled = sum(len(part.layout.slots) for part in columns.parts)
    size = (tables.sample.rows + tables.reference.rows) * (36 * filled + 200)
    require_memory(size, "two_arm()", "round the numeric terms so that rows repeat")
    found = [row for side in SIDES for row in tables[side].map(partial(_rows, columns, weight))]
    x = sparse.vstack([matrix for matrix, _ in found], "csr")
    keys, in_sample, count, d = map(np.concatenate, zip(*(rest for _, rest in found), strict=True))
    _, firsts, cell = np.unique(keys, return_index=True, return_inverse=True)
    total = partial(np.bincount, cell, minlength=firsts.size)
    amounts, known, within = np.zeros((firsts.size, 5)), 1.0, 0.0
    rows = np.where(in_sample, 0.0, count / d)
    amounts[:, SAMPLE], amounts[:, REFERENCE] = total(count * in_sample), total(rows)
    if weight is not None:
        moments = weight.moments["reference"]
        known = max(moments.high, 1.0) if moments.high <= moments.low * (1 + 1e-6) else 0.0
    if known == 0:
        logit = -np.log(np.maximum(d - 1, 1e-9))
        observed = rows * (logit < two_arm.CENSORED)
        amounts[:, OBSERVED], amounts[:, CERTAIN] = total(observed), total(rows - observed)
        amounts[:, LOGIT] = total(observed * logit) / np.maximum(amounts[:, OBSERVED], 0.5)
        within = float(_rounded(observed @ (logit - amounts[cell, LOGIT]) ** 2))
        amounts[:, LOGIT] = _rounded(amounts[:, LOGIT])
    amounts = amounts.astype(np.float32).astype(np.float64)
    return Cells(x[firsts], amounts, likelihood == "clw", float(np.float32(known)), within)


def _rounded(values: Any) -> Any:
    return np.round(values / _GRID) * _GRID + 0.0


def _rows(
    columns: ModelColumns, weight: Number | None, chunk: Chunk
) -> tuple[sparse.csr_array, tuple[Any, ...]]:
    place, batches = columns.distinct(chunk)
    keys, matrices = [], []
    for batch in map(_rounded, batches):
        keys.append(hash_rows(np.ascontiguousarray(batch.T), len(batch)))
        matrices.append(sparse.csr_array(batch))
    in_sample = chunk.side == "sample"
    d = np.ones(chunk.size) if weight is None or in_sample else chunk[weight][0]
    rest = np.concatenate(keys)[place], np.full(chunk.size, in_sample), chunk.count[0], d
    return sparse.vstack(matrices, "csr")[place], rest
