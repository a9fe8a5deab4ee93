"""The numeric ingredients of model columns: scaled values, spline bases and null flags."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from polars_nonprob.data import recipes
from polars_nonprob.data.covariates import Number
from polars_nonprob.data.profile import Moments
from polars_nonprob.data.quantiles import table_quantiles
from polars_nonprob.data.recipes import Recipe
from polars_nonprob.data.table import Chunk, Encoder, Table
from polars_nonprob.errors import InputError, listing, warn
from polars_nonprob.kernels.jit import Floats


@dataclass(frozen=True)
class Feature:
    """One numeric column that a variable gives to its terms.

    The solver sees ``(value − centre) / scale``, and the user sees the value.
    """

    name: str
    number: Number
    spline: Spline | None = None
    position: int = 0
    flag: bool = False
    centre: float = 0.0
    scale: float = 1.0

    @property
    def binary(self) -> bool:
        """Whether this is the value of a binary number."""
        return self.number.factor is not None and not self.flag

    def values(self, chunk: Chunk, centred: bool) -> Floats:
        """The (rows,) values that the solver sees. A null counts as the sample's mean."""
        raw = chunk[self.number][0]
        if self.flag:
            return np.isnan(raw).astype(np.float64)
        if self.spline is not None:
            return chunk[self.spline][self.position]
        if self.number.nulls:
            raw = np.where(np.isnan(raw), self.centre, raw)
        return (raw - self.centre if centred else raw) * (1 / self.scale)

    def recipe(self, centred: bool, scaled: bool = True) -> Recipe:
        """The recipe of `values`, or without `scaled` of those on the user's scale."""
        raw = self.number.recipe()
        if self.flag:
            return recipes.is_null(raw)
        if (spline := self.spline) is not None:
            chosen = np.eye(spline.width + 1)[self.position + 1]
            inside = recipes.filled(raw, spline.knots[0])
            return recipes.spline(inside, spline.knots, chosen, spline.degree)
        if self.number.nulls:
            raw = recipes.filled(raw, self.centre)
        return (raw - self.centre if centred else raw) * (1 / self.scale if scaled else 1.0)


class Spline(Encoder[Floats]):
    """A B-spline basis without its first function, as (columns, rows). Nulls give zeros."""

    def __init__(self, number: Number, knots: Floats, degree: int) -> None:
        super().__init__()
        self.number, self.knots, self.degree = number, knots, degree
        self.width = knots.size - degree - 2

    def encode(self, chunk: Chunk) -> Floats:
        from scipy.interpolate import BSpline

        x = chunk[self.number][0]
        x = np.where(np.isfinite(x), x, self.knots[0])
        basis = BSpline.design_matrix(x, self.knots, self.degree, extrapolate=True)
        return np.ascontiguousarray(basis.toarray().T[1:])


def features(number: Number, sample: Table) -> tuple[Feature, ...]:
    """The features of a numeric variable."""
    if number.variable.basis is None:
        moments = number.moments["sample"]
        # Spread that is only rounding must not be blown up to look like a real column.
        constant = moments.sd <= 1e-14 * abs(moments.mean)
        scale = (abs(moments.mean) or 1.0) if constant else moments.sd
        found = [Feature(number.name, number, centre=moments.mean, scale=scale)]
    else:
        spline = _spline(number, sample)
        found = [
            Feature(f"{number.name}[s{k + 1}]", number, spline, k) for k in range(spline.width)
        ]
    if number.nulls:
        found.append(Feature(f"{number.name}[(missing)]", number, flag=True))
    return tuple(found)


def _spline(number: Number, sample: Table) -> Spline:
    basis, both = number.variable.basis, sum(number.moments.values(), Moments())
    assert basis is not None
    if not both.low < both.high:
        raise InputError(f"{number.name!r} is constant, so it has no spline. Leave it out.")
    if basis.knots is None:
        shares = np.linspace(0, 1, basis.df - basis.degree + 2)[1:-1]
        found = table_quantiles(sample, number.read, shares, both.low, both.high)
        inner = np.unique(found[(found > both.low) & (found < both.high)])
        if inner.size < shares.size:
            warn(
                "dropped_columns",
                f"The spline of {number.name!r} has {inner.size + basis.degree} columns, not "
                f"df={basis.df}, because its quantiles coincide. Lower df, or give knots=.",
            )
    else:
        inner = np.array(basis.knots)
        if outside := [knot for knot in basis.knots if not both.low < knot < both.high]:
            raise InputError(
                f"The knots {listing(outside)} lie outside the range of {number.name!r}, "
                f"{both.low:g} to {both.high:g}. Give inner knots only."
            )
    ends = np.ones(basis.degree + 1)
    return Spline(number, np.concatenate([both.low * ends, inner, both.high * ends]), basis.degree)
