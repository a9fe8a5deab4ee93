"""Estimation when who joins the sample depends on the target itself."""

from polars_nonprob.methods.nonignorable.fit import NonignorableFit
from polars_nonprob.methods.nonignorable.function import nonignorable

__all__ = ["NonignorableFit", "nonignorable"]
