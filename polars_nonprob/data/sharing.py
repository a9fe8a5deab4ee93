"""Readings of a reference that many fits have in common, as the groups of ``over=`` do."""

from __future__ import annotations

import threading
from collections.abc import Callable, Hashable
from dataclasses import replace
from typing import Any

from polars_nonprob.data.query import Query
from polars_nonprob.data.store import Store
from polars_nonprob.data.table import Dictionary, Table

_MOST_KEPT = 4


class Shared:
    """The latest readings of rows that cannot change. A copy starts without any."""

    def __init__(self) -> None:
        self._readings: dict[Hashable, Any] = {}
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[Any, ...]:
        return Shared, ()

    def reading(self, query: Query, read: Callable[[Query], Any]) -> Any:
        """What ``read(query)`` gives. What a fit then encodes of the rows stays its own."""
        key = (*query.variables.items(), query.weight, query.required, query.modelled, query.scale)
        with self._lock:
            found = self._readings.pop(key, None) or read(query)
            self._readings[key] = found
            if len(self._readings) > _MOST_KEPT:
                del self._readings[next(iter(self._readings))]
        return replace(found, query=query, table=_own(found.table))


def _own(table: Table) -> Table:
    if not table.segments:
        return table
    first = table.segments[0]
    store = Store(first.store)
    dictionaries = {name: Dictionary(found.values) for name, found in first.dictionaries.items()}
    segments = [replace(s, store=store, dictionaries=dictionaries) for s in table.segments]
    return replace(table, segments=segments)
