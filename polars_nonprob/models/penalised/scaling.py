"""Which columns a penalty acts on, in which groups, and on what scale."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from polars_nonprob.data.layout import Columns, Slot
from polars_nonprob.errors import OptionError, listing, suggestion
from polars_nonprob.kernels.jit import Floats, Integers
from polars_nonprob.options.penalty import Penalty
from polars_nonprob.solve.solver import ColumnMoments


@dataclass(frozen=True)
class Scaling:
    """θ = `matrix` @ φ, where each group of φ has the identity as its covariance in the sample.

    Attributes
    ----------
    group
        Each column's group, or −1 if it is never penalised. A group's columns are adjacent.
    """

    matrix: sparse.csr_array
    group: Integers

    @classmethod
    def of(cls, columns: Columns, moments: ColumnMoments, penalty: Penalty) -> Scaling:
        """Group and scale the columns."""
        slots = [columns.layout.columns[position][0] for position in columns.positions]
        free = _free(columns, slots, penalty)
        names = [slot.term for slot in slots] if penalty.grouped else list(range(len(slots)))
        changes = [k == 0 or names[k] != names[k - 1] or free[k - 1] for k in range(len(slots))]
        group = np.where(free, -1, np.cumsum(changes))
        variance = np.diag(moments.metric) - moments.mean**2
        scales = np.where(free | (variance <= 0), 1.0, 1 / np.sqrt(np.maximum(variance, 1e-300)))
        matrix = sparse.lil_array(sparse.diags_array(scales))
        for own in (
            np.flatnonzero(group == g) for g in np.flatnonzero(np.bincount(group + 1)[1:] > 1)
        ):
            covariance = moments.metric[np.ix_(own, own)] - np.outer(
                moments.mean[own], moments.mean[own]
            )
            values, vectors = np.linalg.eigh(covariance)
            roots = np.where(values > 1e-10 * values[-1], np.maximum(values, 1e-300) ** -0.5, 0.0)
            matrix[np.ix_(own, own)] = (vectors * roots) @ vectors.T
        return cls(matrix.tocsr(), group)

    def norms(self, values: Floats) -> Floats:
        """For each column, the root mean square of (replicates, columns) `values` in its group."""
        sizes = np.bincount(self.group + 1)
        squares = np.array([np.bincount(self.group + 1, row**2) for row in values])
        return np.sqrt(squares / np.maximum(sizes, 1))[:, self.group + 1]


def _free(columns: Columns, slots: list[Slot], penalty: Penalty) -> Floats:
    layout, kept = columns.layout, [_bare(name) for name in penalty.kept]
    known = [*dict.fromkeys(slot.term for slot in layout.slots), *layout.names]
    if unknown := [name for name in kept if name not in known]:
        raise OptionError(
            f"keep: the model has no term or column {listing(unknown)}."
            f"{suggestion(unknown[0], known)} Its terms are {listing(known, 10)}."
        )
    pairs = zip(slots, columns.names, strict=True)
    return np.array([not slot.parts or slot.term in kept or name in kept for slot, name in pairs])


def _bare(name: str) -> str:
    return name[2:-1] if name[:2] in ("C(", "I(") and name.endswith(")") else name
