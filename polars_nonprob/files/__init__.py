"""Reading files as people save them."""

from polars_nonprob.files.function import read

__all__ = ["read"]
