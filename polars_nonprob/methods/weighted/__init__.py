"""Estimates from a file that has its weights already."""

from polars_nonprob.methods.weighted.function import weighted

__all__ = ["weighted"]
