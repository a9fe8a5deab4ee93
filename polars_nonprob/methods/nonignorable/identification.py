"""The columns of a selection model that includes the target, and whether they are identified."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from polars_nonprob.data.covariates import Number
from polars_nonprob.data.layout import Columns, Layout
from polars_nonprob.data.table import Chunk, ones
from polars_nonprob.data.terms import Terms
from polars_nonprob.data.variables import Variable
from polars_nonprob.errors import InputError, counted, listing, warn
from polars_nonprob.kernels.jit import Floats
from polars_nonprob.methods.nonignorable.constraints import Constraints, Geometry, SampleColumns
from polars_nonprob.solve.rank import estimable, independent, require_levels
from polars_nonprob.solve.solver import Solver

# The usual threshold of a weak first stage.
_WEAK = 10.0
# Bounds on the log odds: between the values of a binary target, and per SD of any other.
_BINARY_BOUND, _BOUND = 12.0, 6.0


@dataclass(frozen=True)
class Specification:
    """The terms of both models.

    Attributes
    ----------
    drivers
        The targets among the terms of `selection`.
    """

    selection: Terms
    outcome: Terms
    drivers: tuple[Variable, ...]

    def _stripped(self, only_with_target: bool) -> Terms:
        products = (
            tuple(variable for variable in product if variable not in self.drivers)
            for product in self.selection.products
            if not only_with_target or set(product) & set(self.drivers)
        )
        return Terms.of(filter(None, products), True)

    @property
    def covariates(self) -> Terms:
        """The selection model's terms with the targets struck out."""
        return self._stripped(False)

    @property
    def modifiers(self) -> Terms:
        """What the targets are multiplied by."""
        return self._stripped(True)

    @property
    def constrained(self) -> Terms:
        """The terms whose totals are known."""
        return self.outcome.union(self.covariates)

    def constraints(self, solver: Solver) -> Constraints:
        """The equations of the selection model, once it is known to be identified."""
        return solver.once(("constraints", self), self._constraints)

    def _constraints(self, full: Solver) -> Constraints:
        data = full.data
        require_levels(data.layout(self.constrained), "selection model", both_ways=True)
        estimable(full, data.layout(self.outcome), "outcome model")
        estimable(full, data.layout(self.covariates), "selection model")
        columns, layout = kept_columns(full, self.constrained), data.layout(self.selection)
        bounds = self._bounds(layout)
        order = np.argsort(np.isfinite(bounds), kind="stable")
        kept = np.zeros(layout.width, bool)
        kept[order] = independent(full.layout_moments(layout).metric[np.ix_(order, order)])
        if (lost := np.isfinite(bounds) & ~kept).any():
            raise InputError(
                f"The columns {listing(layout.names[k] for k in np.flatnonzero(lost))} of the "
                "selection model are constant, or follow from its other columns, so nothing "
                "shows how selection depends on the target. The target must vary, also within "
                "any level that it is crossed with."
            )
        selection = SampleColumns(Columns(layout, np.flatnonzero(kept)))
        return Constraints(selection, columns, _geometry(full, selection, columns, bounds[kept]))

    def _bounds(self, layout: Layout) -> Floats:
        bounds = np.full(layout.width, np.inf)
        for position, (slot, _) in enumerate(layout.columns):
            for feature in slot.features:
                if feature.number.variable in self.drivers:
                    y = feature.number.moments["sample"]
                    binary = two_valued(feature.number) and y.high > y.low
                    bounds[position] = _BINARY_BOUND * y.sd / (y.high - y.low) if binary else _BOUND
        return bounds


def two_valued(number: Number) -> bool:
    """Whether the sample has only two values: then its variance is the largest possible."""
    y = number.moments["sample"]
    return bool(y.sd**2 >= (y.high - y.mean) * (y.mean - y.low) * (1 - 1e-9))


def kept_columns(solver: Solver, terms: Terms) -> Columns:
    """The independent columns of terms that were derived from the user's, without a warning."""

    def find(full: Solver) -> Columns:
        layout = full.data.layout(terms)
        return Columns(layout, np.flatnonzero(independent(full.layout_moments(layout).metric)))

    return solver.once(("kept", terms), find)


def _cross(left: Columns, right: Columns, chunk: Chunk) -> Floats:
    return chunk[left].cross(chunk[right], chunk.count, ones(chunk.size))[0]


def _geometry(full: Solver, selection: Columns, columns: Columns, bounds: Floats) -> Geometry:
    size, tilting = full.data.size["sample"], np.isfinite(bounds)
    names = listing(name for name, tilts in zip(selection.names, tilting, strict=True) if tilts)
    spare = columns.width - int((~tilting).sum())
    if spare < tilting.sum():
        raise InputError(
            f"The model is not identified: selection has {counted(tilting.sum(), 'column')} with "
            f"a target ({names}), and outcome only {counted(spare, 'column')} that selection "
            "lacks, apart from constant and collinear ones. It needs one for each. Add a "
            "covariate to outcome that predicts the target but not who joins."
        )
    # In these coordinates, the columns of the constraints are orthonormal over the sample.
    whiten = np.linalg.inv(np.linalg.cholesky(full.moments(columns).metric))
    projected = whiten @ full.tables.sample.sum(partial(_cross, columns, selection)) / size
    basis = np.linalg.qr(projected[:, ~tilting], mode="complete")[0][:, -spare:]
    targets, explained = projected[:, tilting], basis.T @ projected[:, tilting]
    total = full.moments(selection).metric[np.ix_(tilting, tilting)]
    noise = total - targets.T @ targets + 1e-12 * total
    ratio = np.linalg.eigvals(np.linalg.solve(noise, explained.T @ explained)).real.min()
    strength = float(max(ratio, 0.0) * max(size - columns.width, 0.0) / spare)
    if strength < _WEAK:
        warn(
            "weak_identification",
            "Identification is weak: the outcome terms that selection lacks barely predict "
            f"{names} (F = {strength:.3g}, and {_WEAK:g} is the least that is usual). The "
            "estimate can be far off, and its interval wrong. Add a covariate to outcome that "
            "predicts the target but not who joins.",
        )
    return Geometry(bounds, whiten.T @ projected[:, ~tilting], whiten.T @ basis, strength)
