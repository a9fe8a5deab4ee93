"""The shape of the errors of a sheet's means, by the rules of `skewness`."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from polars_nonprob.inference.skewness import (
    _HOPELESS,
    _UNSEEN,
    _lognormal,
    _tail,
    steps,
    through_weights,
)
from polars_nonprob.inference.tables.cells import WeightedCells
from polars_nonprob.kernels.jit import Floats, Mask


class Shapes(NamedTuple):
    """What `limits.Student` takes, as (estimates, answers).

    Attributes
    ----------
    hopeless : (columns, answers)
        Whether a column has too few rows to have met the tail of its number.
    """

    skew: Floats
    down: Floats
    up: Floats
    hopeless: Mask

    @classmethod
    def of(cls, cells: WeightedCells, variance: Floats) -> Shapes:
        """From the deviations of `cells`, and the estimates' own variances."""
        sheet, (concern, heavy, shaped) = cells.sheet, cells.doubts
        zeros = np.zeros((3, *variance.shape))
        found = cls(zeros[0], zeros[1], zeros[2], np.zeros(cells.value.shape, bool))
        (left, right), columns = sheet.pairs, len(cells.value)
        for k in np.flatnonzero(shaped.any(axis=0)) if np.isfinite(variance).any() else ():
            y, answer, own = sheet.numbers[k], sheet.means[k], variance[:, sheet.means[k]]
            n, kish, size = (x[:, sheet.item[answer]] for x in (cells.n, cells.kish, cells.weight))
            _, second, third, squares, cubes, *amounts = cells.deviations[k].T
            (sign, end), seen = _tail(y), y.moments["sample"]
            tail = sign * np.fmax(sign * third, _UNSEEN * _lognormal(*amounts) * second**1.5)
            weighted = heavy[:, k] * (1 - concern[:, k]) * through_weights(second, third)
            third = (concern[:, k] * tail + weighted) / size**3
            second = second / size**2
            # One more domain stands for the rest, so that all add up to the whole sample.
            total = seen.weight * (seen.mean - end)
            rest = np.array([0, total, seen.squares + total * (seen.mean - end)]) - np.sum(
                amounts, 1
            )
            n_more, kish_more = np.append(n, 0), np.append(kish, 0)
            alike = np.append(second <= (1e-9 * seen.sd) ** 2, False)
            down, up = (
                steps(y, n_more, kish_more, np.column_stack([amounts, rest]), alike)[:, :-1]
                * shaped[:, k]
            )
            free = ~(own[:columns] < 1e-12 * second)
            found.down[:, answer] = np.append(down * free, np.maximum(down[left], up[right]))
            found.up[:, answer] = np.append(up * free, np.maximum(up[left], down[right]))
            second, third = cells.both(second, 1), cells.both(third, -1)
            # What the models explain of a number no longer skews the estimate.
            skew = third / second**1.5 * np.minimum(1.5 * own / second, 1)
            found.skew[:, answer] = np.nan_to_num(skew)
            rows, squares, cubes = (sheet.over_banner(np.add, x) for x in (n, squares, cubes))
            skew = concern[:, k] * abs(cubes) / squares**1.5 * rows**0.5
            found.hopeless[:, answer] = (n > 1) & (skew / np.sqrt(n) > _HOPELESS)
        return found
