"""Decoding text whose encoding is not stated.

Survey files have a few words outside ASCII, too few for statistics of letters. So a code page is
taken only if its reading alone spells like some language.
"""

from __future__ import annotations

import codecs
import itertools
import re
import unicodedata
from collections.abc import Callable, Sequence
from functools import partial

from polars_nonprob.files.request import Request

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_WESTERN = ("äöüßé", "àâçèéêëîïôùûüœ", "áéíñóúü", "áàâãçéêíóôõú", "àçèéíìïòóùúü", "åäöéü", "åæøé")
_CENTRAL = ("ąćęłńóśźż", "áčďéěíňóřšťúůýž", "áäčďéíľňóôšťúýž", "áéíóöőúüű", "čćđšž", "ăâîşţ")
_OTHERS = ("çğıİöşüâî", "ąčęėįšųūž", "āčēģīķļņšūž", "äöõüšž", "áðéíóúýþæö")
_CYRILLIC = "абвгдеёжзийклмнопрстуфхцчшщъыьэюяієїґў"
_GREEK = "αβγδεζηθικλμνξοπρσςτυφχψωάέήίόύώϊϋ"
_HEBREW = "".join(map(chr, range(0x5D0, 0x5EB)))
_ARABIC = "".join(map(chr, [*range(0x621, 0x63B), *range(0x641, 0x64B)]))
_THAI = "".join(map(chr, range(0xE01, 0xE4F)))
_SIGNS = "\xa0€£¥§©®™°±²³µ·«»–—‘’‚“”„…•×½¼¾¿¡ºª´№،؟"
_VOWEL = "aeiouyáéíóúýěąęůäöüôāēīūėįų"
#: What no language of that alphabet writes, in lower case.
_MISSPELT = re.compile(
    rf"(?<![{_VOWEL}śd])[čćřňżź](?![{_VOWEL}])|ń[{_VOWEL}]|ñ(?![{_VOWEL}])|ă[oe]|ã[^oesi\W]"
    r"|\wþ|[aeo][èø]|[èøæ][aeo]|\bß|\b[ąęńğý]|(?<![aeiouéè])[ëï]"
    r"|\b[ьыъ]|[бвгджзклмнпрстфхцчшщ]й|ς\w|σ\b(?<=\w\w\w)|[άέήίόύώ]\w*[άέήίόύώ]|[ךםןףץ]\w|ة\w"
    r"|\b[\u0e30-\u0e3a\u0e45-\u0e4e]"
    r"|[£¥§©±¿¡¼½¾×][^\W\d]|[^\W\d][£¥§±¿¡¼½¾]|[^\W\d][€®™°²³«»‚“”„…•ºªµ№][^\W\d]"
    r"|[^\W\d\x00-\x7fºªµ²³¼½¾][0-9]"
)
_WORD = re.compile(r"[^\W\d_]+")
_PIECE = re.compile(rb"[^\x00-\x2f\x3a-\x3f\x80-\xff]{0,20}[\x80-\xff][^\x00-\x2f\x3a-\x3f]*")


def decode(data: bytes, request: Request) -> str:
    """The text of a file."""
    marked = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    stated = request.encoding and codecs.lookup(request.encoding).name
    if marked and stated and not stated.startswith(marked.removesuffix("-sig")):
        raise request.error(
            f"the file is marked as {marked.removesuffix('-sig').upper()}, not as "
            f"{request.encoding!r}. Leave encoding= out."
        )
    encoding = marked or stated or _wide(data[:4096]) or "utf-8"
    try:
        return data.decode(encoding)
    except UnicodeError as error:
        start = getattr(error, "start", 0)
        line = data.count(b"\n", 0, start) + 1
        if encoding != "utf-8" or stated:
            raise request.error(
                f"line {line} is not in the encoding {encoding!r}. Give the right encoding=, or "
                "save the file as UTF-8."
            ) from None
    return _code_page(data, line, request)


def _wide(start: bytes) -> str | None:
    """UTF-16 without a mark, whose ASCII has a zero in every other byte."""
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > max(len(start) / 8, 4 * min(even, odd)):
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _code_page(data: bytes, line: int, request: Request) -> str:
    pieces = b"\n".join(list(dict.fromkeys(_PIECE.findall(data)))[:2000])
    usual, rare = dict(_USUAL), dict(_RARE)
    if b"\r" in data and b"\n" not in data:
        usual["mac_roman"] = rare.pop("mac_roman")
    readings: dict[str, str] = {}
    for pages in (usual, rare):
        for page, plausible in pages.items():
            text = pieces.decode(page, "replace")
            if "\ufffd" not in text and plausible(text):
                readings.setdefault(text, page)
        if readings:
            break
    if len(readings) == 1:
        try:
            return data.decode(*readings.values())
        except UnicodeError:
            readings = {}
    as_utf8 = pieces.decode("utf-8", "replace")
    if not readings and len(re.findall(r"[^\x00-\x7f\ufffd]", as_utf8)) >= as_utf8.count("\ufffd"):
        raise request.error(
            f"it is in UTF-8, but line {line} has bytes of another encoding. Correct that line."
        )
    readings = readings or {
        pieces.decode(p, "replace"): p for p in ("cp1252", "cp1250", "cp1251", "mac_roman", "cp850")
    }
    lines = zip(*(text.split("\n") for text in readings), strict=False)
    words = max(lines, key=lambda words: len(set(words)))
    shown = ", ".join(
        f"{word[:30]!r} with encoding={page!r}"
        for word, page in zip(words, readings.values(), strict=True)
    )
    raise request.error(
        f"it is not in UTF-8 (line {line}), and its words do not show its encoding. One reads "
        f"{shown}. Pass the right encoding=."
    )


def _spelt(alphabets: Sequence[str], latin: bool, text: str, mixed: bool = False) -> bool:
    """Whether a text, or with `mixed` each of its words, keeps to one language's letters."""
    lower = text.replace("İ", "i").lower()
    used = {c for c in lower if not c.isascii() and c not in _SIGNS}
    parts = [used & set(word) for word in lower.split("\n")] if mixed else [used]
    if not all(any(part <= set(alphabet) for alphabet in alphabets) for part in parts):
        return False
    if _MISSPELT.search(lower):
        return False
    for word in _WORD.findall(re.sub(f"[{_SIGNS}ß]", " ", text)):
        foreign = [c for c in word if not c.isascii()]
        if latin and len(word) > 2 and len(foreign) == len(word):
            return False
        if not latin and 0 < len(foreign) < len(word):
            return False
        if any(c.isupper() for c in word[1:] if not c.isascii()) and word[-1].islower():
            return False
        pairs = itertools.pairwise(word)
        if any(a.islower() and b.isupper() and not (a + b).isascii() for a, b in pairs):
            return False
    return True


def _common(page: str, ranges: Sequence[tuple[int, int]], text: str) -> bool:
    """Whether nearly all of a text is among the characters that a standard lists as common."""
    wide = [c for c in text if not c.isascii()]
    if re.search(r"[a-z][^\x00-\x7f]|[^\x00-\x7f][a-z]", text) or len(set(wide)) < 2:
        return False
    codes = [int.from_bytes(c.encode(page, "replace")) for c in wide]
    inside = [
        any(low <= code <= high for low, high in ranges)
        and (page in ("cp932", "cp950") or code & 0xFF > 0xA0)
        and unicodedata.category(c) != "Co"
        for c, code in zip(wide, codes, strict=True)
    ]
    return sum(inside) >= 0.9 * len(wide)


_Test = Callable[[str], bool]
_USUAL: dict[str, _Test] = {
    "cp1252": partial(_spelt, (*_WESTERN, _OTHERS[3], _OTHERS[4]), True, mixed=True),
    "cp1250": partial(_spelt, _CENTRAL, True),
    "cp1254": partial(_spelt, _OTHERS[:1], True),
    "cp1257": partial(_spelt, _OTHERS[1:4], True),
    "cp1251": partial(_spelt, [_CYRILLIC], False),
    "cp1253": partial(_spelt, [_GREEK], False),
    "cp1255": partial(_spelt, [_HEBREW], False),
    "cp1256": partial(_spelt, [_ARABIC], False),
    "cp874": partial(_spelt, [_THAI], False),
    "gbk": partial(_common, "gbk", [(0xA1A1, 0xA3FE), (0xB0A1, 0xD7F9)]),
    "cp950": partial(_common, "cp950", [(0xA140, 0xC67E)]),
    "cp932": partial(_common, "cp932", [(0x8140, 0x8396), (0x889F, 0x9872)]),
    "cp949": partial(_common, "cp949", [(0xA1A1, 0xA3FE), (0xB0A1, 0xC8FE)]),
}
#: These are tried only where none of the above fits.
_RARE: dict[str, _Test] = {
    "mac_roman": partial(_spelt, _WESTERN, True, mixed=True),
    "cp850": partial(_spelt, _WESTERN, True, mixed=True),
    "iso8859_2": partial(_spelt, _CENTRAL, True),
    "cp852": partial(_spelt, _CENTRAL, True),
    "koi8_r": partial(_spelt, [_CYRILLIC], False),
    "cp866": partial(_spelt, [_CYRILLIC], False),
}
