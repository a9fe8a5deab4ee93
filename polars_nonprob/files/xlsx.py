"""What a sheet of an ``.xlsx`` file shows, and its reader would pass over in silence."""

from __future__ import annotations

import io
import posixpath
import re
import zipfile
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from xml.etree import ElementTree

import polars as pl

from polars_nonprob.files.grid import EXACT
from polars_nonprob.files.request import position

#: Stands for a formula whose result was never saved.
UNCOMPUTED = "\ufdd1"
_PLACE = re.compile(rb'\br="([A-Z]+)([0-9]+)"')
_ERROR = re.compile(rb'<c( [^>]*\bt="e"[^>/]*)>(?:<f[^>]*/>|<f[^>]*>[^<]*</f>)?<v>([^<]*)</v>')
_NO_RESULT = re.compile(rb"<c( [^>]*)>(?:<f[^>]*/>|<f[^>]*>[^<]*</f>)(?:<v ?/>|<v></v>)?</c>")
_MERGED = re.compile(rb'<mergeCell ref="([A-Z]+)([0-9]+):([A-Z]+)([0-9]+)"')


@dataclass(frozen=True)
class Sheet:
    """A sheet's part of the archive."""

    archive: zipfile.ZipFile
    part: str

    @classmethod
    def find(cls, data: bytes, name: str) -> Sheet | None:
        """The sheet of this name, or None if the workbook has another format."""
        if not data.startswith(b"PK"):
            return None
        archive = zipfile.ZipFile(io.BytesIO(data))
        parts = set(archive.namelist())
        if not {"xl/workbook.xml", "xl/_rels/workbook.xml.rels"} <= parts:
            return None
        links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
        targets = {link.get("Id"): link.get("Target", "") for link in links}
        for sheet in ElementTree.fromstring(archive.read("xl/workbook.xml")).iterfind(
            ".//{*}sheet"
        ):
            if sheet.get("name") == name:
                link = next((v for k, v in sheet.attrib.items() if k.endswith("}id")), None)
                part = posixpath.normpath(posixpath.join("/xl", targets.get(link, "")))[1:]
                return cls(archive, part) if part in parts else None
        return None

    @property
    def is_chart(self) -> bool:
        return "chartsheets/" in self.part

    def completed(self, cells: pl.DataFrame) -> pl.DataFrame:
        """The cells with their errors, their padding zeros, and merged cells filled downwards."""
        xml = self.archive.read(self.part)
        changes: dict[str, dict[int, str | None]] = defaultdict(dict)
        for attributes, error in _ERROR.findall(xml) if b't="e"' in xml else ():
            for name, row in _places(attributes):
                changes[name][row] = error.decode()
        for attributes in _NO_RESULT.findall(xml) if b"<f" in xml else ():
            # A formula that gives "" has an empty result too.
            for name, row in () if b't="str"' in attributes else _places(attributes):
                changes[name][row] = UNCOMPUTED
        for style, digits in self._padding():
            for attributes in re.findall(rb'<c( [^>]*\bs="%d"[^>]*)>' % style, xml):
                for name, row in _places(attributes):
                    cell = cells[name][row] if name in cells and row < cells.height else None
                    if cell and cell.startswith(EXACT) and cell[1:].isdigit():
                        changes[name][row] = cell[1:].zfill(digits)
        cells = _changed(cells, changes)
        changes.clear()
        for left, top, right, bottom in _MERGED.findall(xml):
            name, rows = str(position(left.decode())), range(int(top), min(int(bottom), len(cells)))
            if left == right and name in cells and rows:
                changes[name] |= dict.fromkeys(rows, cells[name][int(top) - 1])
        return _changed(cells, changes)

    def _padding(self) -> Iterator[tuple[int, int]]:
        """The styles with a format such as ``000``, and their numbers of digits."""
        if "xl/styles.xml" not in self.archive.namelist():
            return
        styles = ElementTree.fromstring(self.archive.read("xl/styles.xml"))
        codes = {
            f.get("numFmtId"): f.get("formatCode", "") for f in styles.iterfind(".//{*}numFmt")
        }
        for style, entry in enumerate(styles.iterfind("{*}cellXfs/{*}xf")):
            if re.fullmatch("00+", code := codes.get(entry.get("numFmtId"), "")):
                yield style, len(code)


def _places(attributes: bytes) -> list[tuple[str, int]]:
    return [(str(position(c.decode())), int(row) - 1) for c, row in _PLACE.findall(attributes)]


def _changed(cells: pl.DataFrame, changes: dict[str, dict[int, str | None]]) -> pl.DataFrame:
    if not changes:
        return cells
    height = max(cells.height, *(max(rows, default=0) + 1 for rows in changes.values()))
    columns = {c.name: c.extend_constant(None, height - len(c)) for c in cells}
    for name, rows in changes.items():
        column = columns.get(name, pl.Series([None] * height, dtype=pl.String))
        columns[name] = column.scatter(list(rows), pl.Series(list(rows.values()), dtype=pl.String))
    return pl.DataFrame({name: columns[name] for name in sorted(columns, key=int)})
