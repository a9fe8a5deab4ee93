"""Fitting text into cells and names of sheets, and rows or columns onto pages."""

from __future__ import annotations

import itertools
import re
import textwrap
import unicodedata
from collections.abc import Iterable, Sequence

_LONGEST_NAME = 31
# What XML cannot hold, or a reader cannot see.
_UNFIT = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


def cut(text: str, most: int) -> str:
    """Text that a workbook can hold, of at most so many UTF-16 units, as Excel counts them."""
    text = _UNFIT.sub("\ufffd", text)
    if 2 * len(text) <= most or len(units := text.encode("utf-16-le")) <= 2 * most:
        return text
    return units[: 2 * most - 2].decode("utf-16-le", "ignore") + "…"


def sheet_names(wanted: Iterable[str]) -> list[str]:
    """Names that Excel accepts: short, without reserved characters, and distinct in any case."""
    names, taken = [], {"history"}
    for text in wanted:
        # Excel reads _x0041_ as an escaped character.
        plain = re.sub(r"[\[\]:*?/\\]|_(?=x[0-9A-Fa-f]{4}_)", " ", text)
        plain = " ".join(plain.split()).strip("' ") or "Sheet"
        name, count = cut(plain, _LONGEST_NAME), 1
        while name.casefold() in taken:
            count += 1
            name = cut(plain, _LONGEST_NAME - len(f" ({count})")) + f" ({count})"
        taken.add(name.casefold())
        names.append(name)
    return names


def length(text: str) -> int:
    """About how many digits are as wide as the text."""
    if text.isascii():
        return len(text)
    return sum(2 if unicodedata.east_asian_width(c) in "WF" else 1 for c in text)


def lines_of(text: str, width: float) -> int:
    """About how many lines the text takes in a cell."""
    if "\n" not in text and length(text) < width - 2:
        return 1
    room = max(1, int((width - 2) * len(text) / length(text)))
    return sum(len(textwrap.wrap(line, room)) or 1 for line in text[:5000].split("\n"))


def breaks(
    sizes: Sequence[float], preferred: Iterable[int], room: float, repeated: float
) -> list[int]:
    """The rows or columns that start a new page, of which each also has `repeated` at its start.

    A run between two `preferred` places is cut only if it is too long for a page of its own.
    """
    before = [0.0, *itertools.accumulate(sizes)]
    found, top = list[int](), 0.0
    for start, end in itertools.pairwise(sorted({0, *preferred, len(sizes)})):
        whole = before[end] - before[start] + repeated <= room
        for place in range(start, start + 1 if whole else end):
            reach = before[end if whole else place + 1]
            if reach - top > room and before[place] - top > repeated:
                found.append(place)
                top = before[place] - repeated
    return found
