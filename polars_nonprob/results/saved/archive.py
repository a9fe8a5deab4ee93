"""The file of a saved model: a ZIP archive of one JSON document and one array of numbers."""

from __future__ import annotations

import io
import json
import math
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from polars_nonprob.data.store import require_memory
from polars_nonprob.data.whole import whole_file
from polars_nonprob.errors import InputError, NonprobError
from polars_nonprob.kernels.jit import Floats

FORMAT, VERSION = "polars-nonprob model", 1
_DOCUMENT, _NUMBERS = "model.json", "numbers.npy"
_DOUBLE = np.dtype("<f8")
# How a file that is not as it was written shows, while it is unpacked or understood.
_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    pl.exceptions.PolarsError,
    ArithmeticError,
    AttributeError,
    EOFError,
    LookupError,
    OSError,
    RuntimeError,
    TypeError,
    ValueError,
)


def write(path: Path, document: dict[str, Any]) -> None:
    """Write a document, whose arrays become references. Equal documents give equal bytes."""
    arrays, size = [np.zeros(0)], 0

    def reference(array: Floats) -> dict[str, Any]:
        nonlocal size
        arrays.append(array.ravel())
        size += array.size
        return {"start": size - array.size, "shape": array.shape}

    whole = {"format": FORMAT, "version": VERSION, **document}
    text = json.dumps(whole, default=reference, allow_nan=False, separators=(",", ":"))
    np.save(numbers := io.BytesIO(), np.concatenate(arrays).astype(_DOUBLE), allow_pickle=False)
    with whole_file(path) as temporary, zipfile.ZipFile(temporary, "w") as archive:
        for name, content in ((_DOCUMENT, text.encode()), (_NUMBERS, numbers.getvalue())):
            entry = zipfile.ZipInfo(name)
            entry.external_attr = 0o644 << 16
            archive.writestr(entry, content, zipfile.ZIP_DEFLATED)


@contextmanager
def opened(path: Path) -> Iterator[dict[str, Any]]:
    """Give the document with its arrays. Whatever fails within the block is damage to the file."""
    try:
        file = path.open("rb")
    except OSError as error:
        raise InputError(
            f"{str(path)!r} cannot be read: {error.strerror}. Give the path of a file that "
            "fit.save() wrote."
        ) from error
    try:
        with file:
            document = _unpacked(path, file)
        yield document
    except NonprobError:
        raise
    except _DAMAGE as error:
        raise InputError(
            f"The saved model {str(path)!r} is damaged ({type(error).__name__}: "
            f"{str(error)[:200]}). Copy it again from where it was written, or save the fit anew."
        ) from error


def _unpacked(path: Path, file: io.BufferedReader) -> dict[str, Any]:
    start = file.read(2)
    if not start:
        raise EOFError("the file is empty")
    if start != b"PK":
        raise _foreign(path, " It seems to be a pickle." if start[:1] == b"\x80" else "")
    with zipfile.ZipFile(file) as archive:
        if not {_DOCUMENT, _NUMBERS} & set(archive.namelist()):
            raise _foreign(path)
        size = sum(entry.file_size for entry in archive.infolist())
        require_memory(size, f"The saved model {str(path)!r}", "save fewer groups to a file")
        references: list[dict[str, Any]] = []

        def noted(found: dict[str, Any]) -> dict[str, Any]:
            if any(_is_reference(value) for value in found.values()):
                references.append(found)
            return found

        document = json.loads(archive.read(_DOCUMENT), object_hook=noted)
        _require_version(path, document)
        numbers = _numbers(archive.read(_NUMBERS))
    for holder in references:
        for name, value in holder.items():
            if _is_reference(value):
                holder[name] = _array(numbers, **value)
    return document


def _is_reference(value: Any) -> bool:
    return isinstance(value, dict) and "shape" in value


def _require_version(path: Path, document: Any) -> None:
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise _foreign(path)
    if type(version := document["version"]) is not int or version < 1:
        raise ValueError(f"its version is {version!r}")
    if version > VERSION:
        raise InputError(
            f"The saved model {str(path)!r} has version {version} of the format, and this "
            f"polars-nonprob reads up to version {VERSION}. Upgrade polars-nonprob."
        )


def _numbers(content: bytes) -> Floats:
    """The header is only compared, so that no other kind of array is ever made."""
    np.lib.format.read_magic(file := io.BytesIO(content))
    shape, _, dtype = np.lib.format.read_array_header_1_0(file)
    numbers = np.frombuffer(content, _DOUBLE, offset=file.tell())
    if dtype != _DOUBLE or shape != numbers.shape:
        raise ValueError(f"{_NUMBERS} is not a list of 64-bit floats")
    return numbers.astype(np.float64)


def _array(numbers: Floats, start: int, shape: list[int]) -> Floats:
    if min(start, *shape) < 0:
        raise ValueError("an array has a negative place or size")
    return numbers[start : start + math.prod(shape)].reshape(shape)


def _foreign(path: Path, hint: str = "") -> InputError:
    return InputError(
        f"{str(path)!r} is not a saved model.{hint} pn.load() reads only what fit.save() wrote."
    )
