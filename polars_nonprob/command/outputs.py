"""The table ``[output]``: which results go to which files."""

from __future__ import annotations

import inspect
import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import polars as pl

import polars_nonprob as pn
from polars_nonprob.command import objects
from polars_nonprob.command.conditions import condition
from polars_nonprob.command.frames import require_suffix, write_frame
from polars_nonprob.command.keys import (
    Table,
    call,
    parameters,
    require_arguments,
    require_known,
    table,
    within,
)
from polars_nonprob.command.sources import Sources, file_table
from polars_nonprob.data.variables import Frame
from polars_nonprob.errors import NonprobError, Notices, OptionError, suggestion

_NAMES = {
    "estimates": "mean",
    "tables": "table",
    "report": "write_report",
    "workbook": "write_report",
    "model": "save",
}
_WRITERS = ("write_report", "save", "write_weights")
_STATISTICS = ("mean", "total", "proportion", "quantile", "ratio", "contrast")
_Methods = Mapping[str, Callable[..., Any]]


@dataclass(frozen=True)
class Output:
    """A method of the fit, its arguments as the job gives them, and where its result goes."""

    key: str
    method: str
    path: Path
    keys: Table

    def arguments(self, sample: Frame, sources: Sources) -> Table:
        """The method's arguments."""
        with within(f"[output] {self.key}"):
            found = objects.arguments(self.keys)
            if "base" in found:
                with within("base"):
                    found["base"] = condition(found["base"], sample)
            if "frame" in found:
                found["frame"] = sources.frame(found["frame"])
            return found

    def write(self, fit: Any, arguments: Table, path: Path, notices: Notices) -> None:
        """Write the result to a path with the suffix of its own."""
        with within(f"[output] {self.key}"), _in_a_jobs_words():
            method = getattr(fit, self.method)
            if self.method in _WRITERS:
                call(method, arguments, path)
            elif self.method == "warnings":
                write_frame(_all_warnings(fit, notices), path, self.key)
            else:
                write_frame(call(method, arguments), path, self.key)


@contextmanager
def _in_a_jobs_words() -> Iterator[None]:
    try:
        yield
    except NonprobError as error:
        if found := re.search(r"Use proportion\((.+?)\) for", str(error)):
            error.args = (
                f"{str(error)[: found.start()]}Take it out of target, and add to [output]: "
                f'proportion = {{ path = "shares.csv", column = {found[1]} }}',
            )
        raise


def _all_warnings(fit: Any, notices: Notices) -> pl.DataFrame:
    """Those of the fit, after those of reading the files."""
    own = fit.warnings().lazy().collect()
    said = own["message"].to_list()
    others = [notice for notice in notices if not any(text in notice.message for text in said)]
    earlier = pl.DataFrame(others, {"kind": pl.String, "message": pl.String}, orient="row")
    return pl.concat([own.clear(), earlier, own], how="diagonal")


def _methods(estimator: Callable[..., Any]) -> _Methods:
    """Those of an estimator's fit that give a frame or write a file."""
    returned = str(inspect.signature(estimator).return_annotation).partition("[")[0]
    members = inspect.getmembers(getattr(pn, returned), inspect.isfunction)
    return {name: own for name, own in members if name[0] != "_" and name not in ("update", "path")}


def outputs_of(
    given: object, sources: Sources, estimator: Callable[..., Any], target: Any
) -> list[Output]:
    """The outputs. A key that names none is an argument of all those that take it."""
    keys = table(given, {"directory": "folder", "dir": "folder"})
    methods = _methods(estimator)
    home = Sources(sources.path(keys.pop("folder", "."), "folder"))
    shared = {key: keys.pop(key) for key in list(keys) if key not in [*_NAMES, *methods]}
    outputs, used = [], set()
    for key, value in keys.items():
        with within(key):
            for part in value if isinstance(value, list) else [value]:
                outputs.append(output := _output(key, part, shared, home, methods, target))
                used.update(_takes(methods, output.method))
    for key in shared:
        if key not in used and any(key in _takes(methods, method) for method in methods):
            raise OptionError(f"{key!r} applies to none of the outputs. Leave it out.")
    require_known(shared, [*_NAMES, "folder", *sorted(used), *methods])
    if not outputs:
        raise OptionError('Nothing is asked for. Add a file, as in estimates = "estimates.csv".')
    return outputs


def _takes(methods: _Methods, method: str) -> list[str]:
    return parameters(methods[method], 2 if method in _WRITERS else 1)


def _output(
    key: str, given: object, shared: Table, home: Sources, methods: _Methods, target: Any
) -> Output:
    if not isinstance(given, str | dict):
        raise OptionError(f"{given!r} must be the path of a file, or a table with the key path.")
    keys = file_table(given, {"frame": "frame", "where": "base", "folder": "path"})
    method = _NAMES.get(key, key)
    if key == "estimates" and (method := keys.pop("statistic", method)) not in _STATISTICS:
        raise OptionError(
            f"statistic = {method!r} is not one of {', '.join(_STATISTICS)}."
            f"{suggestion(str(method), _STATISTICS)}"
        )
    if "path" not in keys:
        require_known(keys, ["path", *_takes(methods, method)])
        raise OptionError("The key path is missing. Add the file to write.")
    written = keys.pop("path")
    path = home.path(written)
    if method == "weights" and (not path.suffix or written.endswith("/")):
        method = "write_weights"
    if method == "write_report" and path.suffix.lower() not in (".xlsx", ".html", ".htm"):
        raise OptionError(f"{path.name!r} must end in .xlsx or .html.")
    if method not in _WRITERS:
        require_suffix(path)
    keys = {name: value for name, value in shared.items() if name in _takes(methods, method)} | keys
    if method == "table" and target is not None:
        keys.setdefault("questions", target)
    require_arguments(methods[method], keys, 2 if method in _WRITERS else 1)
    return Output(key, method, path, keys)
