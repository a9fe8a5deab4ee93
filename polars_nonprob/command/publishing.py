"""Putting a job's outputs in place: all of them, or none, and never over an input."""

from __future__ import annotations

import os
import re
import shutil
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from polars_nonprob.command.outputs import Output
from polars_nonprob.data.whole import require_writable
from polars_nonprob.errors import OptionError, ResourceError


def require_free(outputs: Sequence[Output], inputs: Sequence[Path]) -> None:
    """Fail if an output would replace an input or another output, or become an input."""
    for k, output in enumerate(outputs):
        shown = f"{output.key} = {str(output.path)!r}"
        for read in inputs:
            among = "*" in str(read) and _real(output.path).match(str(_real(read)))
            inside = _holds(read, output.path) and (read.is_dir() or read.is_file())
            if among or inside or _holds(output.path, read):
                raise OptionError(
                    f"{shown} would overwrite or join the input {str(read)!r}. Choose another path."
                )
        for other in outputs[:k]:
            if _holds(other.path, output.path) or _holds(output.path, other.path):
                raise OptionError(f"{shown} is also used for {other.key}. Give each its own path.")
        if output.method != "write_weights":
            require_writable(output.path)
        elif output.path.exists() and not _is_own(output.path):
            raise OptionError(
                f"{shown} holds other files than an earlier run's weights. Choose a new folder."
            )


def _real(path: Path) -> Path:
    return Path(os.path.realpath(path))


def _holds(outer: Path, inner: Path) -> bool:
    """Whether two paths are one, or the second is within the first."""
    with suppress(OSError):
        if outer.samefile(inner):
            return True
    return _real(inner).is_relative_to(_real(outer))


def _is_own(folder: Path) -> bool:
    parts = (re.fullmatch(r"part-[0-9]+\.parquet", path.name) for path in folder.glob("*"))
    return folder.is_dir() and all(parts)


@contextmanager
def staged(paths: Sequence[Path]) -> Iterator[list[Path]]:
    """Give hidden paths to write to, which take the places of `paths` if the block succeeds."""
    finals, token = [_real(path) for path in paths], uuid.uuid4().hex
    folders = [
        next(home for home in final.parents if home.exists()) / f".writing-{token}-{k}"
        for k, final in enumerate(finals)
    ]
    drafts = [folder / path.name for folder, path in zip(folders, paths, strict=True)]
    try:
        for folder in folders:
            folder.mkdir()
        yield drafts
        _publish(drafts, finals)
    except OSError as error:
        raise ResourceError(
            f"The outputs could not be written: {error}. Check that you may write to their "
            "folders, that the disk has room, and that no program has them open."
        ) from error
    finally:
        for folder in folders:
            shutil.rmtree(folder, ignore_errors=True)


def _publish(drafts: Sequence[Path], finals: Sequence[Path]) -> None:
    """Move the new files in. If a move fails, the old ones come back."""
    for draft, final in zip(drafts, finals, strict=True):
        final.parent.mkdir(parents=True, exist_ok=True)
        if draft.is_file():
            with draft.open("rb+") as file:
                os.fsync(file.fileno())
        with suppress(OSError):
            shutil.copymode(final, draft)
    begun = []
    try:
        for draft, final in zip(drafts, finals, strict=True):
            old = draft.with_name(f"{draft.name}.old")
            begun.append((draft, final, old))
            if final.exists():
                _set_aside(final, old)
            os.replace(draft, final)
    except BaseException:
        for draft, final, old in reversed(begun):
            if not draft.exists():
                os.replace(final, draft)
            if old.exists():
                os.replace(old, final)
        raise


def _set_aside(final: Path, old: Path) -> None:
    """With a second name for the old file, a reader never finds its path empty."""
    try:
        os.link(final, old)
    except OSError:
        os.replace(final, old)
