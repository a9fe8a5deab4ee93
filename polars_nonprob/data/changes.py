"""Noticing that a source is no longer what the fit read."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from polars_nonprob.caching import cached_property
from polars_nonprob.data.covariates import Covariate
from polars_nonprob.data.digest import Digest
from polars_nonprob.data.sources import Reading
from polars_nonprob.errors import InputError, counted
from polars_nonprob.kernels.jit import Floats


def changed(side: str, detail: str = "") -> InputError:
    """The error for a source whose rows are not those of the fit."""
    return InputError(
        f"The rows of the {side} changed since the fit read them{detail}. To fit the new rows, "
        "scan them again and make a new fit. If they should be the same, collect the query first."
    )


class Baseline:
    """The reading that a fit was solved on, with which later ones are compared.

    Attributes
    ----------
    exact
        Whether last digits count too: because the query has no rounding of its own, or because
        the fit recognises rows by their values.
    """

    def __init__(self, reading: Reading, parts: Sequence[Covariate], exact: bool) -> None:
        self.reading, self._parts, self.exact = reading, parts, exact
        self.side = reading.query.side

    @cached_property
    def digest(self) -> Digest:
        """What is summed over the rows."""
        return Digest.of(self._parts, self.reading.query)

    @cached_property
    def _hashed(self) -> Floats:
        return self.reading.table.sum(partial(self.digest.sums, waves=False))

    @cached_property
    def _waved(self) -> Floats:
        return self.reading.table.sum(self.digest.sums)

    def require_sums(self, later: Floats) -> None:
        """Fail unless these sums of the digest are those of the fit's rows."""
        first = self._hashed if self.exact else self._waved
        if not self.digest.agree(first, later[: first.size], exactly=self.exact):
            sizes = f" ({counted(first[0], 'unit')} then, {later[0]:,.0f} now)"
            raise changed(self.side, sizes * (round(first[0]) != round(later[0])))

    def require(self, later: Reading, *, rounded: bool = False) -> None:
        """Fail unless a reading has the fit's rows, and its design.

        With `rounded`, last digits do not count in any case.
        """
        first, digest = self.reading, self.digest
        if first.profile.rows != later.profile.rows:
            sizes = f" ({counted(first.profile.rows, 'row')} then, {later.profile.rows:,} now)"
            raise changed(self.side, sizes)
        if not rounded:
            self.require_sums(later.table.sum(partial(digest.sums, waves=not self.exact)))
        elif not digest.agree(self._waved, later.table.sum(digest.sums), exactly=False):
            raise changed(self.side)
        if not self._alike(self._design(first, digest), self._design(later, digest)):
            raise changed(self.side, ", in their strata, clusters or replicate weights")

    def identical(self, later: Reading) -> bool:
        """Whether a reading has the fit's rows to the bit."""
        sums = later.table.sum(partial(self.digest.sums, waves=False))
        return self.digest.agree(self._hashed, sums, exactly=True)

    def record(self) -> dict[str, Any]:
        """What `require_record` needs, in plain values that any later version can read."""
        return {
            "rows": self.reading.profile.rows,
            "scales": list(self.digest.scales),
            "sums": self._waved.tolist(),
            "design": self._design(self.reading, self.digest).tolist(),
        }

    def require_record(self, record: dict[str, Any]) -> None:
        """Fail unless this fit read what an earlier one did."""
        if len(record["scales"]) != len(self.digest.scales):
            raise changed(self.side)
        digest = replace(self.digest, scales=record["scales"])
        sums = self.reading.table.sum(digest.sums)
        if not (
            record["rows"] == self.reading.profile.rows
            and digest.agree(np.array(record["sums"]), sums, exactly=False)
            and self._alike(np.array(record["design"]), self._design(self.reading, digest))
        ):
            raise changed(self.side)

    @staticmethod
    def _design(reading: Reading, digest: Digest) -> Floats:
        if reading.design is None:
            return np.zeros(0)
        return digest.of_design(reading.design, reading.table)

    def _alike(self, first: Floats, later: Floats) -> bool:
        return first.shape == later.shape and np.allclose(first, later, 4 * self.digest.noise, 0)
