"""Multilevel regression and post-stratification: mass imputation from a multilevel model."""

from __future__ import annotations

from dataclasses import dataclass

from polars_nonprob.data.terms import Terms
from polars_nonprob.estimators.mass_imputation import MassImputation
from polars_nonprob.models.multilevel import Multilevel


@dataclass(frozen=True)
class Mrp(MassImputation):
    """Σ_reference d m(x), where m has varying intercepts."""

    outcome: Multilevel
    name = "mrp"

    @property
    def terms(self) -> Terms:
        return self.outcome.terms.union(self.outcome.varying)
