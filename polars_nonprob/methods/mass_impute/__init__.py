"""Mass imputation."""

from polars_nonprob.methods.mass_impute.function import mass_impute

__all__ = ["mass_impute"]
