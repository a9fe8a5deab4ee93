"""The margins to which a survey's own weights were calibrated."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import polars as pl
from scipy import sparse

from polars_nonprob.data.expansion import MAX_COLUMNS
from polars_nonprob.data.terms import Terms
from polars_nonprob.data.variables import Schema, Variable
from polars_nonprob.errors import InputError, counted
from polars_nonprob.kernels.jit import Floats

# Directions with less than this share of the largest variance are repeats of other margins.
_REPEATED = 1e-11


@dataclass(frozen=True)
class SurveyMargins:
    """Columns `x` of the survey's rows, such that ``x @ basis`` is orthonormal under `weight`."""

    x: sparse.csr_array
    basis: Floats
    weight: Floats

    def restored(self, weights: Floats) -> Floats:
        """A replicate's (rows,) weights, calibrated linearly to the same totals."""
        gram = self.basis.T @ _gram(self.x, weights) @ self.basis
        gap = self.basis.T @ (self.x.T @ (self.weight - weights))
        step = np.linalg.pinv(gram, _REPEATED, hermitian=True) @ gap
        return weights * (1 + self.x @ (self.basis @ step))

    @property
    def keys(self) -> Floats:
        """A number that tells rows apart by their columns."""
        return self.x @ np.sqrt(np.arange(2, self.x.shape[1] + 2))


def _gram(x: sparse.csr_array, weights: Floats) -> Floats:
    return (x.T @ x.multiply(weights[:, None])).toarray()


def margin_expressions(terms: Terms | None, schema: Schema) -> list[pl.Expr]:
    """The variables of the terms, under the names that `survey_margins` reads."""

    def read(variable: Variable) -> pl.Expr:
        if variable.stored(variable.dtype(schema, "reference")).coded:
            return variable.expr.cast(pl.String)
        return variable.expr.to_physical().cast(pl.Float64)

    return [read(v).alias(f"margin{i}") for i, v in enumerate(terms.variables if terms else ())]


def survey_margins(frame: pl.DataFrame, terms: Terms, weight: Floats) -> SurveyMargins:
    """The margins of the survey in `frame`. Null is a level of a factor."""
    series = {v: frame.get_column(f"margin{i}") for i, v in enumerate(terms.variables)}
    blocks = []
    for product in (*([()] if terms.intercept else []), *terms.products):
        code, value = np.zeros(weight.size, np.int64), np.ones(weight.size)
        for variable in product:
            if (column := series[variable]).dtype == pl.String:
                own = column.rank("dense").fill_null(0).to_numpy().astype(np.int64)
                code = np.unique(code * (own.max() + 1) + own, return_inverse=True)[1]
            else:
                value = value * _finite(column.to_numpy(), variable, weight)
        if terms.intercept and product and not code.any() and np.ptp(value) > 0:
            value = value - np.average(value, weights=weight)
        norm = np.sqrt(np.bincount(code, weight * value**2))
        value = value / np.where(norm > 0, norm, 1.0)[code]
        blocks.append(sparse.csr_array((value, (np.arange(weight.size), code))))
    x = sparse.hstack(blocks, "csr")
    if x.shape[1] <= MAX_COLUMNS:
        sizes, directions = np.linalg.eigh(_gram(x, weight))
        if (kept := sizes > _REPEATED * sizes.max()).sum() < (weight > 0).sum():
            return SurveyMargins(x, directions[:, kept] / np.sqrt(sizes[kept]), weight)
    raise InputError(
        f"calibrated= gives {x.shape[1]:,} columns for a survey of {counted(weight.size, 'row')}, "
        "which is too many. Name only the margins that its weights were made to meet."
    )


def _finite(values: Floats, variable: Variable, weight: Floats) -> Floats:
    if (wrong := ~np.isfinite(values) & (weight > 0)).any():
        raise InputError(
            f"calibrated: {variable.name!r} is null or infinite in {counted(wrong.sum(), 'row')} "
            "of the reference. Give the values that the calibration used."
        )
    return np.where(weight > 0, values, 0.0)
