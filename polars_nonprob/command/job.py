"""Running a job, from its file to its outputs."""

from __future__ import annotations

import tomllib
from contextlib import ExitStack
from pathlib import Path
from typing import get_args

import polars as pl

import polars_nonprob as pn
from polars_nonprob.command import fitting
from polars_nonprob.command.keys import (
    Table,
    call,
    parameters,
    require_known,
    table,
    taken,
    within,
)
from polars_nonprob.command.outputs import outputs_of
from polars_nonprob.command.publishing import require_free, staged
from polars_nonprob.command.sources import Sources
from polars_nonprob.errors import (
    InputError,
    NonprobError,
    Notices,
    OptionError,
    WarningKind,
    stage,
)
from polars_nonprob.files.encodings import decode
from polars_nonprob.files.formats import format_of
from polars_nonprob.files.request import Request, listed
from polars_nonprob.options import checks

_TABLES = ("sample", "reference", "fit", "output", "config")
_STRICTNESS = ("strict", "allow")


class WarnedError(NonprobError):
    """A strict job met a warning."""


def run(path: Path, notices: Notices, strict: bool, scheduler: str | None) -> list[Path]:
    """Run a job and return the paths written. The caller gathers its warnings in `notices`."""
    job, sources = _load(path), Sources(path.parent, [path])
    with within("[fit]"):
        estimator, keys = fitting.estimator_of(job["fit"])
        fitting.require_keys(estimator, keys, "reference" in job)
    with within("[output]"):
        outputs = outputs_of(job["output"], sources, estimator, keys.get("target"))
    with ExitStack() as stack:
        with within("[config]"):
            allowed = _configure(table(job.get("config", {})), strict, sources, stack)
        try:
            with within("[sample]"), stage("Opening the sample"):
                sample = sources.frame(job["sample"])
                sources.names = sample.collect_schema().names()
            with within("[reference]"), stage("Opening the reference"):
                reference = sources.reference(job["reference"]) if "reference" in job else None
            arguments = [output.arguments(sample, sources) for output in outputs]
        except pl.exceptions.PolarsError as error:
            raise InputError(f"A file cannot be read: {str(error).splitlines()[0]}") from error
        with within("[output]"):
            require_free(outputs, sources.paths)
        with within("[fit]"):
            if scheduler is not None or "engine" in keys:
                address = keys["engine"] if scheduler is None else scheduler
                keys["engine"] = fitting.connected(address, stack)
            fit = fitting.fit(estimator, keys, sample, reference, sources)
            # An error of the fit is not to be blamed on the first output that needs it.
            fit.summary().lazy().collect()
        with within("[output]"):
            require_free(outputs, sources.paths)
        # What lists the warnings comes after what may add to them.
        order = sorted(range(len(outputs)), key=lambda k: _LAST.get(outputs[k].method, 0))
        with staged([output.path for output in outputs]) as drafts:
            for k in order:
                _require_calm(notices, allowed)
                with stage(f"Writing {outputs[k].path.name}"):
                    outputs[k].write(fit, arguments[k], drafts[k], notices)
            _require_calm(notices, allowed)
    return [output.path for output in outputs]


_LAST = {"write_report": 1, "warnings": 2}


def _load(path: Path) -> Table:
    if path.is_dir():
        raise InputError(f"{str(path)!r} is a folder. Name the job's file.")
    format_of(path)
    try:
        job = tomllib.loads(decode(path.read_bytes(), Request(path, encoding=None)))
    except tomllib.TOMLDecodeError as error:
        hint = (
            " Write a path with / or in 'single quotes'."
            if "scape" in str(error) or "hex" in str(error)
            else ""
        )
        raise OptionError(f"{path.name} is not valid TOML: {error}.{hint}") from None
    except (InputError, RecursionError):
        raise OptionError(f"{path.name} is not TOML in UTF-8. Save it so.") from None
    with within(path.name):
        job = table(job, {"outputs": "output"})
        if loose := taken(job, _STRICTNESS):
            job["config"] = loose | table(job.get("config", {}))
        require_known(job, _TABLES)
        for name in ("sample", "fit", "output"):
            if name not in job:
                raise OptionError(f"The table [{name}] is missing. Add it.")
    return job


def _configure(keys: Table, strict: bool, sources: Sources, stack: ExitStack) -> list[str] | None:
    """Apply the settings, and return the kinds of warning that a strict job allows."""
    require_known(keys, [*_STRICTNESS, *parameters(pn.Config)])
    checks.flag("strict", asked := keys.pop("strict", False))
    allowed = listed(keys.pop("allow", None))
    for kind in allowed:
        if kind not in get_args(WarningKind):
            checks.choice("allow", kind, WarningKind)
    if "temp_dir" in keys:
        keys["temp_dir"] = str(sources.path(keys["temp_dir"], "temp_dir"))
    stack.enter_context(call(pn.Config, keys))
    return allowed if strict or asked else None


def _require_calm(notices: Notices, allowed: list[str] | None) -> None:
    kinds = [] if allowed is None else [kind for kind, _ in notices if kind not in allowed]
    if kinds:
        shown = ", ".join(f'"{kind}"' for kind in dict.fromkeys([*(allowed or ()), *kinds]))
        raise WarnedError(
            "The job is strict, so nothing was written. To accept these warnings, put "
            f"allow = [{shown}] in [config]."
        )
