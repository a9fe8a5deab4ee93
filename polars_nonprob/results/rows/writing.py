"""Writing the weights as Parquet files, which appear all together or not at all."""

from __future__ import annotations

import os
import shutil
import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from polars_nonprob.data import plan
from polars_nonprob.data.deferral import deferred
from polars_nonprob.data.threads import check_cancelled, serially, shielded
from polars_nonprob.data.variables import Schema
from polars_nonprob.errors import InputError, OptionError, ResourceError, listing
from polars_nonprob.inference.solution import Solution
from polars_nonprob.kernels.jit import Floats
from polars_nonprob.results.analysis import Analysis
from polars_nonprob.results.rows.outputs import (
    Compute,
    extended,
    weighing,
    weight_outputs,
    with_outputs,
)
from polars_nonprob.results.rows.reader import RowReader, RowSource

_Prepare = Callable[[Solution], Compute]
_Write = Callable[[Path], list[Path]]


def write_weights(
    analysis: Analysis, folder: Path, name: str, propensity: str | None, mean: bool, overwrite: bool
) -> list[Path]:
    """Write the sample's rows with their weights."""
    outputs = weight_outputs(analysis, name, propensity, "write_weights()")
    write = partial(_write, analysis, outputs, partial(weighing, mean))
    return write_files(
        folder, overwrite, analysis.inputs.schemas["sample"], analysis.upstream, write
    )


def write_files(
    folder: Path, overwrite: bool, schema: Schema, upstream: Sequence[pl.LazyFrame], write: _Write
) -> list[Path]:
    """Have `write` make files in a hidden folder, and move them in place once all are whole."""
    if objects := [name for name, kind in schema.items() if kind == pl.Object]:
        raise InputError(
            f"Parquet cannot hold the Python objects in {listing(objects)}. Drop these columns "
            "from the sample, or convert them."
        )
    _require_room(upstream, folder, overwrite)
    return shielded(partial(_staged, upstream, write, folder, overwrite))


def _staged(
    upstream: Sequence[pl.LazyFrame], write: _Write, folder: Path, overwrite: bool
) -> list[Path]:
    # A folder that does not exist yet can appear in one step.
    whole = not folder.exists()
    home = next(path for path in [folder.absolute(), *folder.absolute().parents] if path.exists())
    staging = home / f".writing-{uuid.uuid4().hex}"
    try:
        staging.mkdir()
        parts = write(staging)
        _require_room(upstream, folder, overwrite)
        check_cancelled()
        return _publish(parts, staging, folder, whole)
    except (OSError, pl.exceptions.PolarsError) as error:
        raise ResourceError(
            f"The weights could not be written to {str(folder)!r}: {error} Check that it is a "
            "folder that you, and with engine= all workers, may write to, and that it has room."
        ) from error
    finally:
        _discard(staging)


def _require_room(upstream: Sequence[pl.LazyFrame], folder: Path, overwrite: bool) -> None:
    if folder.exists() and not folder.is_dir():
        raise OptionError(f"{str(folder)!r} is a file. Give write_weights() a folder.")
    if not (present := {path.resolve() for path in _parquet_files(folder)}):
        return
    read = (Path(path).resolve() for frame in upstream for path in plan.files(frame))
    if present.intersection(read):
        raise OptionError(
            f"The folder {str(folder)!r} already has Parquet files, which this fit reads. Choose "
            "another folder."
        )
    if not overwrite:
        raise OptionError(
            f"The folder {str(folder)!r} already has Parquet files. Pass overwrite=True to "
            "replace them all, or choose another folder."
        )


def _parquet_files(folder: Path) -> list[Path]:
    """Those of the folder, and of its partitions such as ``region=north``."""
    nested = (path for part in folder.glob("*=*") for path in part.rglob("*.parquet"))
    return [path for path in [*folder.glob("*.parquet"), *nested] if path.is_file()]


def _write(analysis: Analysis, outputs: list[str], prepare: _Prepare, staging: Path) -> list[Path]:
    client = analysis.inputs.options.engine
    if client is not None:
        from polars_nonprob.data.cluster import ClusterSource, results, run_tasks

        source, rows, compute = analysis.run(
            lambda solution: (
                solution.data.sources["sample"],
                RowSource.own(solution.data, "sample"),
                prepare(solution),
            )
        )
        assert isinstance(source, ClusterSource)
        if source.partitions is not None:
            task = partial(_write_partition, rows.reader, outputs, compute, staging)
            written = results(
                run_tasks(client, task, source.partitions), analysis.options.progress, "Writing"
            )
            paths, digests = zip(*written, strict=True)
            rows.require([sums for own in digests for sums in own])
            return list(paths)
    path = staging / "part"
    with_outputs(analysis, "sample", outputs, prepare).sink_parquet(path)
    return [path]


def _write_partition(
    reader: RowReader, outputs: list[str], compute: Compute, staging: Path, part: Any
) -> tuple[Path, list[Floats]]:
    """Write one file. Its name is new each time, since a worker given up for lost may go on."""
    path, digests = staging / uuid.uuid4().hex, list[Floats]()

    def batches(names: list[str]) -> Iterator[pl.DataFrame]:
        own = [name for name in names if name not in outputs]
        with serially():
            for batch, sums in reader.map(part.query, own, partial(extended, outputs, compute)):
                digests.append(sums)
                yield batch

    schema = {**reader.query.schema, **dict.fromkeys(outputs, pl.Float64)}
    deferred(schema, batches).sink_parquet(path)
    return path, [np.sum(digests, axis=0)] if digests else []


def _publish(parts: list[Path], staging: Path, folder: Path, whole: bool) -> list[Path]:
    """Move the old files out and the new ones in. If a move fails, all are undone."""
    names = [f"part-{number:05}.parquet" for number in range(len(parts))]
    if whole and not folder.exists():
        (ready := staging / "ready").mkdir()
        folder.parent.mkdir(parents=True, exist_ok=True)
        moves = [(part, ready / name) for part, name in zip(parts, names, strict=True)]
        moves.append((ready, folder))
    else:
        moves = [(old, staging / f"old-{k}") for k, old in enumerate(_parquet_files(folder))]
        moves += [(part, folder / name) for part, name in zip(parts, names, strict=True)]
    for done, (source, target) in enumerate(moves):
        try:
            os.replace(source, target)
        except BaseException:
            for before, after in reversed(moves[:done]):
                os.replace(after, before)
            raise
    return [folder / name for name in names]


def _discard(staging: Path) -> None:
    # Under another name, the folder is out of reach of tasks that are still running.
    with suppress(OSError):
        shutil.rmtree(staging.rename(staging.with_suffix(".gone")), ignore_errors=True)
