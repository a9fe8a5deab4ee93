"""What a pickle holds of a solved fit, besides the call that made it.

The solved state is made of this package's internal classes, so only the same code can read it.
Other code solves the call again, and uses a record of the rows to see that they are the same.
"""

from __future__ import annotations

import hashlib
import io
import pickle
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from polars_nonprob.data.store import Store, fits_in_memory
from polars_nonprob.errors import Notice, ResourceError, warn
from polars_nonprob.inference.solution import Solution
from polars_nonprob.models.curves import Curve
from polars_nonprob.results.analysis import Analysis


@cache
def _code() -> str:
    """Stands for the code that reads and writes the state."""
    found = hashlib.sha256(f"{pl.__version__} {np.__version__}".encode())
    for path in sorted(Path(__file__).parents[2].rglob("*.py")):
        found.update(path.read_bytes())
    return found.hexdigest()


class _Pickler(pickle.Pickler):
    """Leaves the frames to the outer pickle, which has them, and fetches a cluster's rows."""

    def __init__(self, file: io.BytesIO, frames: list[Any], engine: Any) -> None:
        super().__init__(file, pickle.HIGHEST_PROTOCOL)
        self._frames, self._engine, self._fetched, self._size = frames, engine, dict[int, Any](), 0

    def persistent_id(self, value: Any) -> int | None:
        if self._engine is not None and value is self._engine:
            return -1
        if not isinstance(value, pl.DataFrame | pl.LazyFrame):
            return None
        for position, frame in enumerate(self._frames):
            if frame is value or _equal(frame, value):
                return position
        self._frames.append(value)
        return len(self._frames) - 1

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, Store):
            self._size += value.size
            if not fits_in_memory(self._size):
                raise ResourceError("its rows exceed the memory budget")
        elif isinstance(value, Curve):
            # A curve's own pickle is for workers, and may leave out what they do not need.
            return object.__new__, (type(value),), vars(value)
        elif self._engine is not None:
            from polars_nonprob.data.cluster import brought_home

            return brought_home(value, self._fetched)
        return NotImplemented


def _equal(left: Any, right: Any) -> bool:
    eager = isinstance(left, pl.DataFrame) and isinstance(right, pl.DataFrame)
    return eager and left.schema == right.schema and left.equals(right)


class _Unpickler(pickle.Unpickler):
    def __init__(self, state: bytes, frames: Sequence[Any]) -> None:
        super().__init__(io.BytesIO(state))
        self._frames = frames

    def persistent_load(self, position: int) -> Any:
        frame = None if position < 0 else self._frames[position]
        return frame.clone() if isinstance(frame, pl.DataFrame) else frame


def stored(analysis: Analysis, arguments: Mapping[str, Any]) -> dict[str, Any] | None:
    """What there is to keep of an analysis besides its call."""
    given = arguments["frame"], getattr(arguments.get("reference"), "frame", None)
    frames = [frame for frame in given if frame is not None]

    def write(solution: Solution) -> dict[str, Any]:
        records = solution.data.records()
        try:
            _Pickler(file := io.BytesIO(), frames, analysis.inputs.options.engine).dump(analysis)
        except (ResourceError, pickle.PicklingError, TypeError, AttributeError) as error:
            warn(
                "unpicklable",
                f"The fit's solution cannot be pickled: {error}. Once loaded, the fit reads its "
                "sources and solves again.",
            )
            return _outline(analysis, records)
        state = {"code": _code(), "state": file.getvalue(), "frames": frames}
        return _outline(analysis, records) | state

    if analysis.solution is None:
        return None if analysis.expected is None else _outline(analysis, analysis.expected)
    return analysis.resume(write)


def _outline(analysis: Analysis, records: Mapping[Any, Any]) -> dict[str, Any]:
    """What any version can read."""
    return {"records": records, "warnings": [tuple(notice) for notice in analysis.notices]}


def recall(analysis: Analysis, kept: Mapping[str, Any] | None) -> None:
    """Tell a fit that must solve again what its earlier copy read, and what that warned of."""
    if kept is not None:
        analysis.expected = kept["records"]
        analysis.notices.add(*(Notice(*pair) for pair in kept.get("warnings", ())))


def restored(kept: Mapping[str, Any]) -> Analysis | None:
    """The solved analysis, if this code can read it."""
    if kept.get("code") == _code():
        # A model of another package may refuse its own older state in any way.
        with suppress(Exception):
            return _Unpickler(kept["state"], kept["frames"]).load()
    return None
