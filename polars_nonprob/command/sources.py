"""The tables ``[sample]`` and ``[reference]``, as frames and references."""

from __future__ import annotations

import glob
import math
import os
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import polars as pl

import polars_nonprob as pn
from polars_nonprob.command import objects
from polars_nonprob.command.conditions import condition, with_derived
from polars_nonprob.command.keys import (
    Table,
    call,
    parameters,
    require_known,
    table,
    taken,
    text,
    within,
)
from polars_nonprob.data.variables import Frame, require_column
from polars_nonprob.errors import InputError, OptionError, suggestion
from polars_nonprob.files import read
from polars_nonprob.files.formats import format_of, scan
from polars_nonprob.files.request import Request

SPELLINGS = {"file": "path", "frame": "path", "data": "path", "where": "filter"}
READING = parameters(read, 1)
FILE_KEYS = ["path", *READING, "rename", "derive", "filter"]
_TOTALS: dict[str, Callable[..., pn.Totals]] = {
    "totals": pn.Totals,
    "shares": pn.Totals.from_shares,
    "means": pn.Totals.from_means,
}
_TYPES = {
    **dict.fromkeys(("totals", "counts"), "totals"),
    **dict.fromkeys(("shares", "percentages", "from_shares"), "shares"),
    **dict.fromkeys(("means", "from_means"), "means"),
    **dict.fromkeys(("population", "census"), "population"),
    "survey": "survey",
}


@dataclass
class Sources:
    """Reads the files that a job names, and remembers them."""

    folder: Path
    paths: list[Path] = field(default_factory=list)
    #: The sample's columns, to which the names of margins are matched.
    names: list[str] = field(default_factory=list)

    def path(self, given: object, key: str = "path") -> Path:
        """A path of the job, which is relative to the job's file."""
        return self.folder / os.path.expanduser(text(given, key))

    def frame(self, given: object) -> Frame:
        """The rows of a file. Parquet and Arrow files are not read yet."""
        keys = file_table(given)
        require_known(keys, FILE_KEYS)
        frame = self._read(keys)
        if "rename" in keys:
            with within("rename"):
                frame = frame.rename(_renaming(keys["rename"], frame.collect_schema().names()))
        if "derive" in keys:
            with within("derive"):
                frame = with_derived(frame, keys["derive"])
        if "filter" in keys:
            with within("filter"):
                frame = frame.filter(condition(keys["filter"], frame))
        return frame

    def _read(self, keys: Table) -> Frame:
        if "path" not in keys:
            raise OptionError('The key path is missing. Add one, as in path = "poll.csv".')
        path, options = self.path(keys["path"]), {k: keys[k] for k in READING if k in keys}
        if "catalog" in options:
            options["catalog"] = self.path(options["catalog"], "catalog")
            self.paths.append(options["catalog"])
        if not path.exists() and "*" in keys["path"] and path.suffix == ".parquet":
            pattern = Path(
                glob.escape(str(self.folder.resolve())), os.path.expanduser(keys["path"])
            )
            if options.get("margins"):
                raise InputError(
                    f"{keys['path']!r} is a pattern, and population figures need one file."
                )
            if not (found := glob.glob(str(pattern), recursive=True)):
                raise InputError(f"No file matches {str(path)!r}.")
            self.paths += [*map(Path, found), pattern]
            return scan(Request(pattern, **options), "Parquet", pattern=True)
        self.paths.append(path)
        kind = format_of(path)
        if kind in ("Parquet", "Arrow") and not options.get("margins"):
            return scan(Request(path, **options), kind)
        return read(path, **options)

    def reference(self, given: object) -> Any:
        """A `Survey`, a `Population` or `Totals`, or a list of them."""
        if isinstance(given, list):
            found = [self.reference(part) for part in given]
            return found[0] if len(found) == 1 else found
        keys = file_table(given, {"kind": "type", "percentages": "shares", "weight": "weights"})
        if isinstance(keys.get("margins"), dict) and "totals" not in keys:
            keys["totals"] = keys.pop("margins")
        designs = [*parameters(pn.Survey, 1), *parameters(pn.Population, 1)]
        require_known(keys, ["type", *FILE_KEYS, *designs, *_TOTALS, "rescale"])
        kind = _type(keys)
        if kind not in ("survey", "population"):
            return self._totals(keys, kind)
        frame = self.frame(taken(keys, FILE_KEYS))
        make: Callable[..., Any] = pn.Survey if kind == "survey" else pn.Population
        return call(make, objects.arguments(keys), frame)

    def _totals(self, keys: Table, kind: str | None) -> pn.Totals:
        figures = keys.pop("figures", None)
        if figures is not None:
            require_known(keys, ["size", "rescale"], " to figures that stand in the job")
            return call(_TOTALS[kind or "totals"], keys, table(figures))
        own = taken(keys, FILE_KEYS)
        require_known(keys, ["size", "rescale"], " to population figures. A survey needs weights")
        try:
            figures = self.margins(own)
        except InputError as error:
            if kind is None and "There is no file" not in str(error):
                error.args = (
                    f'{error} If the file has a row for each unit, add weights = "..." for a '
                    'survey, or type = "population".',
                )
            raise
        return call(_TOTALS[kind or ("shares" if are_shares(figures) else "totals")], keys, figures)

    def margins(self, keys: Table) -> pl.DataFrame:
        """The long frame of a file of figures, with its variables under the sample's names."""
        keys = dict(keys)
        later = taken(keys, ("rename", "filter"))
        require_known(keys, ["path", *READING], " to population figures")
        if keys.get("margins", True) is not True:
            raise OptionError("margins must be true, or be left out, for population figures.")
        figures = self._read(keys | {"margins": True}).lazy().collect()
        groups = figures.columns[:-3]
        parts = {name: name.split(":") for name in figures["variable"].unique(maintain_order=True)}
        names = list(dict.fromkeys([*groups, *(part for own in parts.values() for part in own)]))
        with within("rename"):
            renamed = _renaming(later.get("rename", {}), names)
        matched = {name: renamed.get(name) or self._column_for(name) for name in names}
        figures = figures.rename({name: matched[name] for name in groups}).with_columns(
            pl.col("variable").replace(
                {name: ":".join(map(matched.__getitem__, own)) for name, own in parts.items()}
            )
        )
        with within("filter"):
            return (
                figures.filter(condition(later["filter"], figures))
                if "filter" in later
                else figures
            )

    def _column_for(self, name: str) -> str:
        """The sample's column ``age_group`` serves the margin "Age group"."""

        def folded(name: str) -> str:
            return "".join(filter(str.isalnum, name.casefold()))

        near = [column for column in self.names if folded(column) == folded(name) != ""]
        return near[0] if len(near) == 1 else name


def file_table(given: object, spellings: dict[str, str] | None = None) -> Table:
    """The keys of something that names a file, and may be just its path."""
    return table(
        {"path": given} if isinstance(given, str) else given, SPELLINGS | (spellings or {})
    )


def are_shares(figures: pl.DataFrame) -> bool:
    """Whether every margin is nearer to 1 or to 100 than counts would be."""
    margins = figures.drop_nulls("level").group_by(figures.columns[:-2]).agg(pl.col("total").sum())
    return bool(margins.height) and all(
        math.isclose(total, 1, abs_tol=0.2) or math.isclose(total, 100, abs_tol=20)
        for total in margins["total"]
    )


def _type(keys: Table) -> str | None:
    """Take from a reference's keys what says its type. Inline figures go to ``figures``."""
    kind = None
    if "type" in keys:
        stated = text(keys.pop("type"), "type")
        if (kind := _TYPES.get(stated.casefold())) is None:
            raise OptionError(
                f"type = {stated!r} is not one of survey, population, totals, shares and means."
                f"{suggestion(stated, _TYPES)}"
            )
    if len(given := taken(keys, _TOTALS)) > 1:
        raise OptionError(f"{' and '.join(given)} do not go together. Keep one.")
    for name, value in given.items():
        if kind not in (None, "totals", name) and not (name == "totals" and kind in _TOTALS):
            raise OptionError(f"{name} does not go with type = {kind!r}. Keep one.")
        if isinstance(value, bool):
            if not value:
                raise OptionError(f"{name} = false says nothing. Give type instead.")
        elif "path" in keys:
            raise OptionError(f"{name} and path both give the figures. Keep one.")
        else:
            keys["path" if isinstance(value, str) else "figures"] = value
        kind = kind if name == "totals" and kind else name
    return kind or ("survey" if "weights" in keys else "population" if "count" in keys else None)


def _renaming(given: object, names: Iterable[str]) -> dict[str, str]:
    renaming, known = table(given), dict.fromkeys(names, pl.String())
    for old, new in renaming.items():
        require_column(old, known, "file")
        text(new, old)
    results = [renaming.get(name, name) for name in known]
    if twice := [name for name in results if results.count(name) > 1]:
        raise OptionError(f"Two columns would be named {twice[0]!r}. Rename the other too.")
    return renaming
