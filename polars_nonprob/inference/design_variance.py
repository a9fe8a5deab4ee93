"""The design variance of survey totals."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import sparse

from polars_nonprob.caching import cached_property
from polars_nonprob.data.design import Design, Stage
from polars_nonprob.kernels.jit import Floats

# Margins that leave less of the noise than this leave nothing to estimate it from.
_LEAST_KEPT = 0.02


class DesignVariance:
    """The variance of Σ d z as a quadratic form, Σ_k sign[k] × (K z)[k]², in the cells' z.

    A stage gives ``factor × n/(n − 1) × (Σ t² − (Σ t)²/n)`` in each group, where t are the totals
    of its n units. So K has a row for each unit and for each group. With replicate weights it has
    a row for each replicate, which holds its change in the weights.
    """

    def __init__(self, design: Design) -> None:
        self._explained = None if design.margins is None else _Explained(design)
        if design.replicates is not None:
            assert design.factors is not None
            changes = design.by_cell(design.replicates - design.weight)
            self.rows, self.signs = sparse.csr_array(changes), design.factors
            return
        used = design.cell >= 0
        cell, weight = design.cell[used], design.weight[used]
        blocks, signs = [], []
        for stage in design.stages:
            unit = stage.unit[used]
            scale = stage.factor * stage.size / np.maximum(stage.size - 1, 1)
            for row, sign in ((unit, scale[stage.group]), (stage.group[unit], -scale / stage.size)):
                blocks.append(sparse.csr_array((weight, (row, cell)), (sign.size, design.cells)))
                signs.append(sign)
            if stage.centred.any():
                blocks.append(_around_the_mean(stage, blocks[-1]))
                signs.append(stage.factor[stage.centred])
        self.rows, self.signs = sparse.vstack(blocks, "csr"), np.concatenate(signs)

    @property
    def kept(self) -> float:
        """The share of its units' noise that is left once the survey's margins are taken out."""
        return 1.0 if self._explained is None else self._explained.kept

    def of(
        self,
        own: sparse.sparray | None,
        basis: Floats,
        mix: Floats | None,
        exact: Floats | None = None,
    ) -> Floats:
        """The variance for each column of z = `own` + `basis` @ `mix`, without forming z.

        Parameters
        ----------
        own : sparse (cells, estimates)
        basis : (cells, k)
        mix : (k, estimates)
            None stands for the identity.
        exact : (replicates, estimates)
            What replicate weights change directly, where not NaN, to use instead of ``K @ own``.
        """
        totals = self.rows @ basis
        direct = None if own is None else self.rows @ own
        if self._explained is not None:
            totals, mix = self._explained.removed(totals, own, basis, mix)
        if direct is not None and exact is not None:
            direct = sparse.csr_array(np.where(np.isnan(exact), direct.toarray(), exact))
        return signed_squares(self.signs, direct, totals, mix)


def signed_squares(
    signs: Floats, direct: sparse.sparray | None, totals: Floats, mix: Floats | None
) -> Floats:
    """Σ sign × z² for each column of z = `direct` + `totals` @ `mix`, and no less than 0."""
    variance, size = squares_and_size(signs, direct, totals, mix)
    return np.where(variance > 1e-13 * size, variance, 0.0)


def squares_and_size(
    signs: Floats, direct: sparse.sparray | None, totals: Floats, mix: Floats | None
) -> tuple[Floats, Floats]:
    """That sum, whatever its sign, and the size of the terms that cancel in it."""
    if mix is None:
        squares = (totals if direct is None else totals + direct.toarray()) ** 2
        return signs @ squares, np.abs(signs) @ squares
    signed = signs[:, None] * totals
    variance = ((totals.T @ signed @ mix) * mix).sum(axis=0)
    if direct is not None:
        variance += direct.multiply(direct).T @ signs
        variance += 2 * ((direct.T @ signed) * mix.T).sum(axis=1)
    return variance, np.zeros_like(variance)


def _around_the_mean(stage: Stage, groups: sparse.csr_array) -> sparse.csr_array:
    """Each lonely unit's total, less the mean total of all units."""
    mean = groups.sum(axis=0) / stage.group.size
    return sparse.csr_array(groups[np.flatnonzero(stage.centred)].toarray() - mean)


class _Explained:
    """The part of z that a survey's own margins explain, which has no variance."""

    def __init__(self, design: Design) -> None:
        assert design.margins is not None
        x, self._basis, rows = design.margins.x, design.margins.basis, np.arange(design.cell.size)
        by_row = DesignVariance(replace(design, cell=rows, cells=rows.size, margins=None))
        self._totals = (by_row.rows @ x) @ self._basis
        self._design, self._by_row, self._x = design, by_row, x
        used = design.cell >= 0
        places = rows[used], design.cell[used]
        self._sums = x.T @ sparse.csr_array(
            (design.weight[used], places), (rows.size, design.cells)
        )

    @cached_property
    def kept(self) -> float:
        """The expected variance of the residuals over that of z, if z is a cluster's own noise."""
        design, by_row = self._design, self._by_row
        if not design.stages:
            return 1.0
        first, rows = design.stages[0], np.arange(design.cell.size)
        units = sparse.csr_array((np.ones(rows.size), (rows, first.unit)))
        slopes = self._basis.T @ (self._x.T @ (sparse.diags_array(design.weight) @ units))
        direct = by_row.rows @ units
        whole = (by_row.signs @ direct.power(2)).sum()
        left = signed_squares(by_row.signs, direct, -self._totals, slopes).sum()
        return float(np.clip(left / whole, _LEAST_KEPT, 1.0)) if whole > 0 else 1.0

    def removed(
        self, totals: Floats, own: sparse.sparray | None, basis: Floats, mix: Floats | None
    ) -> tuple[Floats, Floats | None]:
        """The `totals` K `basis` and the `mix`, for the residuals of z from the margins."""
        totals = totals - self._totals @ (self._basis.T @ (self._sums @ basis))
        if own is None:
            return totals, mix
        slopes = self._basis.T @ (self._sums @ own).toarray()
        if mix is None:
            return totals - self._totals @ slopes, None
        return np.hstack([totals, -self._totals]), np.vstack([mix, slopes])
