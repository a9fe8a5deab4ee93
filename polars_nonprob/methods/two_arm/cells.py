"""Both sources stacked as cells, and the likelihood on them."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy import linalg, sparse
from scipy.special import expit

from polars_nonprob.caching import cached_property
from polars_nonprob.data.covariates import Number
from polars_nonprob.data.store import require_memory
from polars_nonprob.data.table import Chunk
from polars_nonprob.data.variables import SIDES
from polars_nonprob.kernels.hashing import hash_rows
from polars_nonprob.kernels.jit import Floats
from polars_nonprob.methods.two_arm import kernels as two_arm
from polars_nonprob.methods.two_arm.columns import ModelColumns
from polars_nonprob.methods.two_arm.kernels import (
    CERTAIN,
    INVERSE,
    LOGIT,
    OBSERVED,
    REFERENCE,
    SAMPLE,
    SQUARES,
    WEIGHTS,
)
from polars_nonprob.solve.solver import Solver

_GRID = 2.0**-22
_ERRORS = 3.5


@dataclass(frozen=True)
class Cells:
    """The distinct rows of the model matrix, with the amounts that `kernels.two_arm` describes.

    Attributes
    ----------
    modelled
        Whether the survey's inclusion probability has coefficients of its own.
    dispersion
        That of the logistic model of the survey's weights, or 0 for the normal model.
    """

    x: sparse.csr_array
    amounts: Floats
    clw: bool
    modelled: bool
    within: float
    dispersion: float = 0.0

    @property
    def normal(self) -> bool:
        """Whether the logits of the survey's probabilities are normal, with a spread φ."""
        return self.modelled and self.dispersion == 0

    @cached_property
    def arguments(self) -> tuple[Any, ...]:
        """The kernels' arguments."""
        indices = self.x.indptr.astype(np.uint32), self.x.indices.astype(np.uint32)
        scalars = self.clw, self.modelled, self.within, self.dispersion
        return *indices, self.x.data, self.amounts, *scalars

    def log_likelihood(self, theta: Floats, phi: float) -> tuple[float, Floats]:
        """The log likelihood and its gradient in the coefficients."""
        gradient = np.empty(theta.size)
        arguments: Any = (*self.arguments, theta, phi, gradient)
        return two_arm.log_likelihood(*arguments)[0], gradient

    def chances(self, theta: Floats, phi: float) -> tuple[Floats, Floats]:
        """Each cell's probability of being in the sample, and in the reference."""
        own = expit(self.x @ theta[: self.x.shape[1]])
        if not self.modelled:
            return own, 1 / self.amounts[:, INVERSE]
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
        if not self.normal:
            direct = amounts[:, WEIGHTS] * other * (1 - other) / self.dispersion
            return linalg.block_diag(first, self.gram(direct))
        past = (self.x @ theta[len(first) :] - two_arm.CENSORED) / phi
        direct = (amounts[:, OBSERVED] + amounts[:, CERTAIN] * expit(-2 * past)) / phi**2
        cross = -self.gram(binomial * (1 - own) * (1 - other))
        return np.block([[first, cross], [cross, self.gram(binomial * (1 - other) ** 2 + direct)]])

    def spread(self, theta: Floats) -> float:
        """The root mean square of the survey's logits around their fitted values."""
        mu, amounts = self.x @ theta[self.x.shape[1] :], self.amounts
        squares = self.within + amounts[:, OBSERVED] @ (amounts[:, LOGIT] - mu) ** 2
        squares += amounts[:, CERTAIN] @ np.minimum(mu - two_arm.CENSORED, 0) ** 2
        return float(np.sqrt(squares / amounts[:, REFERENCE].sum()))

    def around(self, theta: Floats) -> Cells:
        """The cells under the logistic model, with its fitted π and its dispersion plugged in.

        Each survey row counts d π times among the members. That is once if the model is exact, and
        otherwise keeps the propensities consistent however wrong the model is.
        """
        chance, (rows, first, second) = self.chances(theta, 0.0)[1], self._powers
        squares = rows.sum() - 2 * first @ chance + second @ chance**2
        # A dispersion that fell at once would make the next step of the search too bold.
        least = max(two_arm.LEAST_SPREAD**2, min(self.dispersion, 1.0) / 4)
        amounts = self.amounts.copy()
        amounts[:, REFERENCE], amounts[:, INVERSE] = first * chance, 1 / chance
        dispersion = float(max(squares / (rows @ (1 - chance) + 1), least))
        return replace(self, amounts=amounts, dispersion=dispersion)

    def misfit(self, theta: Floats, phi: float, width: int) -> Floats:
        """By how much the modelled weights miss the survey's totals of the first `width` columns.

        It is a share of each total's scale, and 0 where chance could explain it.
        """
        x, (rows, first, second) = self.x[:, :width], self._powers
        inverse, squared = np.where(rows > 0, 1 / self.chances(theta, phi)[1], 0.0), x.power(2)
        gap = (rows * inverse - first) @ x
        scatter = (rows * inverse**2 - 2 * inverse * first + second) @ squared
        noise = _ERRORS**2 * np.minimum(scatter, second @ squared)
        return np.where(gap**2 > noise, gap / np.sqrt(first.sum() * (first @ squared)), 0.0)

    @property
    def _powers(self) -> tuple[Floats, Floats, Floats]:
        amounts = self.amounts.T
        return amounts[OBSERVED] + amounts[CERTAIN], amounts[WEIGHTS], amounts[SQUARES]


def stack(solver: Solver, columns: ModelColumns, likelihood: str, weight: Number | None) -> Cells:
    """Gather the cells. `weight` is the survey's design weight, if the likelihood is exact.

    A sampler magnifies the last bit of its data. So the numbers are rounded to about seven digits
    and the cells are sorted, and the draws do not depend on the order or the chunks of the rows.
    """
    tables = solver.tables
    filled = sum(len(part.layout.slots) for part in columns.parts)
    size = (tables.sample.rows + tables.reference.rows) * (36 * filled + 200)
    require_memory(size, "two_arm()", "round the numeric terms so that rows repeat")
    found = [row for side in SIDES for row in tables[side].map(partial(_rows, columns, weight))]
    x = sparse.vstack([matrix for matrix, _ in found], "csr")
    keys, in_sample, count, d = map(np.concatenate, zip(*(rest for _, rest in found), strict=True))
    _, firsts, cell = np.unique(keys, return_index=True, return_inverse=True)
    total = partial(np.bincount, cell, minlength=firsts.size)
    amounts, known, within = np.zeros((firsts.size, 8)), 1.0, 0.0
    rows, d = np.where(in_sample, 0.0, count / d), np.maximum(d, 1.0)
    amounts[:, SAMPLE], amounts[:, REFERENCE] = total(count * in_sample), total(rows)
    if weight is not None:
        moments = weight.moments["reference"]
        known = max(moments.high, 1.0) if moments.high <= moments.low * (1 + 1e-6) else 0.0
    if known == 0:
        amounts[:, WEIGHTS], amounts[:, SQUARES] = total(rows * d), total(rows * d**2)
        logit = -np.log(np.maximum(d - 1, 1e-9))
        observed = rows * (logit < two_arm.CENSORED)
        amounts[:, OBSERVED], amounts[:, CERTAIN] = total(observed), total(rows - observed)
        amounts[:, LOGIT] = total(observed * logit) / np.maximum(amounts[:, OBSERVED], 0.5)
        within = float(_rounded(observed @ (logit - amounts[cell, LOGIT]) ** 2))
        amounts[:, LOGIT] = _rounded(amounts[:, LOGIT])
    amounts[:, INVERSE] = known
    amounts = amounts.astype(np.float32).astype(np.float64)
    return Cells(x[firsts], amounts, likelihood == "clw", known == 0, within)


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
