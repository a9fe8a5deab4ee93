"""Writing a file so that it appears whole or not at all."""

from __future__ import annotations

import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from polars_nonprob.errors import OptionError, ResourceError


def require_writable(path: Path) -> None:
    """Fail before any work if no file can have this path."""
    if os.path.isdir(path):
        raise OptionError(f"{str(path)!r} is a folder. Give the name of a file.")
    home = next(folder for folder in path.absolute().parents if os.path.exists(folder))
    if not home.is_dir():
        raise OptionError(f"{str(path)!r} cannot be written, because {str(home)!r} is a file.")


@contextmanager
def whole_file(path: Path) -> Iterator[Path]:
    """Give a hidden path to write to, which replaces `path` if the block ends without an error.

    Missing folders are made. A link is followed, and a replaced file's permissions are kept.
    """
    final = Path(os.path.realpath(path))
    temporary = final.with_name(f".writing-{uuid.uuid4().hex}")
    try:
        final.parent.mkdir(parents=True, exist_ok=True)
        yield temporary
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        with suppress(OSError):
            shutil.copymode(final, temporary)
        os.replace(temporary, final)
    except OSError as error:
        raise ResourceError(
            f"{str(path)!r} could not be written: {error.strerror or error}. Check that you may "
            "write to its folder, that the disk has room, and that no program has the file open."
        ) from error
    finally:
        with suppress(OSError):
            temporary.unlink()
