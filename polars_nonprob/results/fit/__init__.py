"""The class `Fit`, whose methods are grouped by subject."""

from polars_nonprob.results.fit.base import FrameT
from polars_nonprob.results.fit.estimates import Fit, _rebuild

__all__ = ["Fit", "FrameT", "_rebuild"]
