"""What Polars' plan of a query shows: whether every run gives the same rows, and which files.

Only steps that are known to be safe count as such, so a step that a later Polars adds or renames
costs time, but never a wrong result.
"""

from __future__ import annotations

import os
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import unquote, urlsplit

import polars as pl

from polars_nonprob.data.deferral import Deferred

# Steps of the streaming engine that keep the rows' order, and take each row by itself or by its
# position. An expression that looks at other rows becomes further steps.
_ROW_BY_ROW = {
    "select",
    "with-columns",
    "filter",
    "ordered-union",
    "with-row-index",
    "slice",
    "negative-slice",
    "in-memory-source",
    "multi-scan[parquet]",
    "multi-scan[ipc]",
    "multi-scan[csv]",
}
# Sources that keep their order, but whose slices are not to be trusted: those of NDJSON overlap
# if it has blank lines.
_UNSLICED = {"multi-scan[ndjson]", "streaming-python-scan"}
_STEP = re.compile(r'^\d+ \[label="([^\\"]*)', re.MULTILINE)
_FOREIGN_CODE = re.compile(r"python_udf|\.(so|pyd|dll|dylib):")
_IPC_SCAN = re.compile(r"Ipc SCAN \[(.*?)(, \.\.\. \d+ other sources?)?\]$", re.MULTILINE)
#: How Polars says that it cannot read something.
FAILURES = (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError)


@dataclass(frozen=True)
class QueryPlan:
    """What is certain of a query.

    Attributes
    ----------
    repeatable
        Unless its sources change, every run gives the same rows in the same order, to the bit.
    sliceable
        Also, its slices may be read apart, in other processes.
    opaque
        Some of its rows come from Python code, of which nothing is known.
    external
        Not all of them are in memory.
    """

    repeatable: bool = True
    sliceable: bool = True
    opaque: bool = False
    external: bool = False

    @classmethod
    def of(cls, frame: pl.LazyFrame) -> QueryPlan:
        """Inspect a query without running it."""
        graph = ""
        with suppress(*FAILURES):
            graph += str(
                frame.show_graph(
                    engine="streaming",
                    plan_stage="physical",
                    raw_output=True,
                    optimizations=pl.QueryOptFlags.none(),
                )
            )
        steps = set(_STEP.findall(graph))
        known = bool(steps) and not _FOREIGN_CODE.search(graph)
        return cls(
            known and steps <= _ROW_BY_ROW | _UNSLICED,
            known and steps <= _ROW_BY_ROW,
            "streaming-python-scan" in steps,
            any("scan" in step for step in steps),
        )


def seeks(frame: pl.LazyFrame) -> bool:
    """Whether Polars hands a slice of the query straight to a single scan of files."""
    plan = frame.slice(1, 1).explain()
    steps = r"^\s*(SLICE\[|FILTER|SELECTION|UNION)"
    return (
        plan.count(" SCAN [") == 1 and "SLICE:" in plan and not re.search(steps, plan, re.MULTILINE)
    )


def files(frame: pl.LazyFrame) -> list[str]:
    """The paths that a query reads, as far as its plan names them."""
    found: list[str] = []
    with suppress(*FAILURES):
        found += _scanned(frame, frame._ldf.visit(), set())
    return list(dict.fromkeys(found))


def _scanned(frame: pl.LazyFrame, walker: Any, seen: set[int]) -> Iterator[str]:
    seen.add(walker.get_node())
    inputs = walker.get_inputs()
    try:
        node = None if inputs else walker.view_current_node()
    except NotImplementedError:
        node = None
        yield from _ipc_files(frame)
    yield from map(_local_path, map(str, getattr(node, "paths", ())))
    if type(node).__name__ == "PythonScan":
        source = getattr(getattr(node, "options", [None])[0], "io_source", None)
        for upstream in source.upstream if isinstance(source, Deferred) else ():
            yield from files(upstream)
    for number in inputs:
        if number not in seen:
            walker.set_node(number)
            yield from _scanned(frame, walker, seen)


def _local_path(path: str) -> str:
    return unquote(urlsplit(path).path) if path.startswith("file:") else path


def _ipc_files(frame: pl.LazyFrame) -> Iterator[str]:
    """Polars names only the first of many IPC files, so its like nearby stand for the rest."""
    for named, others in _IPC_SCAN.findall(frame.explain(optimized=False)):
        whole = os.path.exists(_local_path(named))
        paths = list(map(_local_path, [named] if whole else named.split(", ")))
        yield from paths
        if others:
            first = Path(paths[0])
            folder = next((parent for parent in first.parents if "=" not in parent.name), first)
            pattern = "*/" * (len(first.parts) - len(folder.parts) - 1) + f"*{first.suffix}"
            yield from map(str, sorted(folder.glob(pattern)))


def stamps(frame: pl.LazyFrame) -> dict[str, tuple[int, ...]]:
    """What shows that a file was written, for each file of a query that is on this machine."""
    found: dict[str, tuple[int, ...]] = {}
    for path in files(frame):
        with suppress(OSError, ValueError):
            status = os.stat(path)
            found[path] = (status.st_size, status.st_mtime_ns, status.st_ctime_ns, status.st_ino)
    return found
