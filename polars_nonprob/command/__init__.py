"""The command ``polars-nonprob``, which runs jobs that are written as data."""

from polars_nonprob.command.line import main

__all__ = ["main"]
