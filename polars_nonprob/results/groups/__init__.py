"""Fits by group. Each group is an ordinary fit of its own rows, and results are put together."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from polars_nonprob.data.references import Population, Survey, Totals


def are_references(given: Mapping[Any, Any]) -> bool:
    """Whether a dict holds references, and so is one by group."""
    entries = (v[0] if isinstance(v, list | tuple) and v else v for v in given.values())
    return any(isinstance(entry, Survey | Population | Totals) for entry in entries)
