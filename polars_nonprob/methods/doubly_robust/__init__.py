"""Doubly robust estimation."""

from polars_nonprob.methods.doubly_robust.function import doubly_robust

__all__ = ["doubly_robust"]
