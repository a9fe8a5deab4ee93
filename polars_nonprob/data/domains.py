"""Domains: the combinations of `by` values that either source has, in a fixed order."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from functools import partial, reduce
from typing import Any

import numpy as np
import polars as pl

from polars_nonprob.data.covariates import Factor
from polars_nonprob.data.dataset import View
from polars_nonprob.data.table import Chunk, Encoder
from polars_nonprob.data.variables import Side, Variable, gathered
from polars_nonprob.errors import InputError, listing
from polars_nonprob.kernels.jit import Codes, Integers


class Domains(Encoder[Codes | None]):
    """Each row's domain, or None if the whole population is the only one.

    Attributes
    ----------
    sides
        The sources whose rows can be given a domain.
    """

    def __init__(self, variables: Sequence[Variable], view: View, sides: Sequence[Side]) -> None:
        super().__init__()
        self.sides = tuple(sides)
        self.factors = [
            Factor(v, {side: view.readings[side].seen(v) for side in sides}) for v in variables
        ]
        self._shape = tuple(len(factor.labels) for factor in self.factors)
        if math.prod(self._shape) >= 2**63:
            names = listing(variable.name for variable in variables)
            raise InputError(f"by={names} has too many combinations of values. Use fewer columns.")
        self._present: Integers = np.arange(math.prod(self._shape) if len(variables) < 2 else 0)
        for side in sides if len(variables) > 1 else ():
            found = view.tables[side].map(partial(_combinations, self))
            self._present = reduce(np.union1d, found, self._present)
        self.count = self._present.size

    def combined(self, chunk: Chunk) -> Any:
        """Each row's combination of levels as one number."""
        return np.ravel_multi_index([chunk[factor] for factor in self.factors], self._shape)

    def encode(self, chunk: Chunk) -> Codes | None:
        if len(self.factors) < 2:
            return chunk[self.factors[0]] if self.factors else None
        return np.searchsorted(self._present, self.combined(chunk)).astype(np.uint32)

    @property
    def codes(self) -> tuple[Any, ...]:
        """For each factor, its level in each domain."""
        return np.unravel_index(self._present, self._shape) if self.factors else ()

    def names(self, chosen: Any) -> list[str]:
        """How messages call the domains picked by a mask."""
        parts = [
            [f"{factor.name}={factor.labels[code]}" for code in codes[chosen]]
            for factor, codes in zip(self.factors, self.codes, strict=True)
        ]
        return [", ".join(names) for names in zip(*parts, strict=True)]

    def frame(self, schema: Mapping[str, pl.DataType]) -> pl.DataFrame:
        """One row for each domain, with the `by` columns in the given types."""
        columns = {
            factor.name: gathered(factor.series(self.sides[0], schema[factor.name]), codes)
            for factor, codes in zip(self.factors, self.codes, strict=True)
        }
        return pl.DataFrame(columns)


def _combinations(domains: Domains, chunk: Chunk) -> Integers:
    return np.unique(domains.combined(chunk))
