"""The times of an OpenDocument sheet, which its reader would give as nulls."""

from __future__ import annotations

import io
import re
import zipfile

_TIME = re.compile(
    rb'office:value-type="time"([^>]*?) office:time-value="(-?)PT(\d+)H(\d+)M([0-9.]+)S"'
)


def with_times_as_text(data: bytes) -> bytes | None:
    """The file with its times and durations as text, or None if it has none."""
    if b"opendocument.spreadsheet" not in data[:200]:
        return None
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        text = rb'office:value-type="string"\1 office:string-value="\2\3:\4:\5"'
        content, count = _TIME.subn(text, archive.read("content.xml"))
        if not count:
            return None
        with zipfile.ZipFile(changed := io.BytesIO(), "w") as copy:
            for name in archive.namelist():
                copy.writestr(name, content if name == "content.xml" else archive.read(name))
    return changed.getvalue()
