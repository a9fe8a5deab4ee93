"""From a fit to the file of its report."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any

from polars_nonprob.data.whole import require_writable, whole_file
from polars_nonprob.errors import OptionError, require, stage
from polars_nonprob.results.report import crosstabs, method, sections
from polars_nonprob.results.report.document import Document
from polars_nonprob.results.report.page import page
from polars_nonprob.results.report.results import Asked, Results
from polars_nonprob.results.report.workbook import workbook

_FORMS = {".xlsx": workbook, ".html": page, ".htm": page}


def write_report(fit: Any, path: str | os.PathLike[str], asked: Asked, title: str | None) -> Path:
    """Check what can be checked before any work, collect the results, and write them."""
    if not isinstance(path, str | os.PathLike):
        raise OptionError(f"path is a {type(path).__name__}. Give the name of the file to write.")
    file = Path(path).expanduser()
    if (draw := _FORMS.get(file.suffix.lower())) is None:
        raise OptionError(
            f"path={str(path)!r} must end in .xlsx, for a workbook, or in .html, for a page."
        )
    if title is not None and not (isinstance(title, str) and title.strip()):
        raise OptionError(f"title={title!r} must be text, and not empty.")
    if draw is workbook:
        require("xlsxwriter", "report")
    require_writable(file)
    results = Results(fit, asked)
    with stage("Writing the report"):
        contents = draw(document(results, title or "Population estimates"))
        with whole_file(file) as temporary:
            temporary.write_bytes(contents)
    return file


def document(results: Results, title: str) -> Document:
    """The sections in their order."""
    return Document(
        title,
        [
            method.summary(results),
            *([sections.groups(results)] if results.over else []),
            *([sections.estimates(results)] if results.estimates else []),
            *crosstabs.tables(results),
            sections.balance(results),
            *sections.weights(results),
            sections.warnings(results),
            method.method(results),
        ],
    )
