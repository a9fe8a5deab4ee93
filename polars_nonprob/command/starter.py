"""``init``: a commented job for two files."""

from __future__ import annotations

import json
import os
import re
import sys
import tomllib
from collections.abc import Sequence
from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from polars_nonprob.command.keys import Table, within
from polars_nonprob.command.proposal import Proposal, propose
from polars_nonprob.command.sources import Sources
from polars_nonprob.data.whole import require_writable, whole_file
from polars_nonprob.errors import InputError, OptionError

_JOB = """\
# Run this job with: polars-nonprob run {name}
# Paths are relative to this file. The keys are the arguments of the Python functions.

[sample]
{sample}
# filter = {{ age = {{ min = 18 }} }}    # keep some rows only
# null_values = [98, 99]             # codes that mean "no answer"

[reference]
{reference}

[fit]
# One of calibrate, poststratify, ipw, mass_impute, doubly_robust and mrp, among others.
estimator = "calibrate"
{fit}
# trim = {{ upper = 5, relative = true }}        # no weight above five times the mean
# variance = {{ type = "bootstrap", n = 500 }}
# over = "wave"                                # a fit for each group

[output]
{output}

[config]
# With true, a warning fails the job, and nothing is written.
strict = false
"""


def start(
    sample: Path, reference: Path, output: str, sample_keys: list[str], reference_keys: list[str]
) -> None:
    """Write the job to a file, unless that is ``-``, and show it."""
    path = None if output == "-" else Path(output)
    # After "> job.toml", the shell has made the file already.
    redirected = path is not None and _is_standard_output(path)
    if path is not None and not redirected:
        require_writable(path)
        if os.path.lexists(path):
            raise OptionError(f"{output!r} exists. Remove it, or name another file with --output.")
    sources, given = Sources(Path()), (_keys(sample_keys), _keys(reference_keys))
    side = "sample"
    try:
        with within("sample"):
            frame = sources.frame({"path": str(sample)} | given[0])
        sources.names, side = frame.collect_schema().names(), "reference"
        with within("reference"):
            proposal = propose(frame, {"path": str(reference)} | given[1], sources)
    except InputError as error:
        if argument := re.search(r"\b[a-z_]+=(?!True)", str(error)):
            error.args = (f"{error} Here, that is --{side} {argument[0]}VALUE.",)
        raise
    folder = Path() if path is None else path.parent
    paths = [{"path": _relative(file, folder)} for file in (sample, reference)]
    job = _JOB.format(
        name=_value(path.name if path else "job.toml").strip('"'),
        sample=_lines([(key, value, "") for key, value in (paths[0] | given[0]).items()]),
        reference=_lines(
            [(key, value, "") for key, value in (paths[1] | given[1]).items()]
            + [line for line in proposal.reference if line[0] not in given[1]]
        ),
        fit=_lines(proposal.fit),
        output=_lines(_outputs(proposal, folder, sources.paths)),
    )
    if path is not None and not redirected:
        with whole_file(path) as draft:
            draft.write_text(job, encoding="utf-8")
    _print(job)
    if path is not None:
        if proposal.unused:
            print(proposal.unused, file=sys.stderr)
        edit = f"{proposal.edit} Then run" if proposal.edit else "Run it with"
        print(f"Wrote {output}. {edit}: polars-nonprob run {output}", file=sys.stderr)


def _is_standard_output(path: Path) -> bool:
    with suppress(OSError, ValueError):
        return os.path.samestat(os.fstat(sys.stdout.fileno()), path.stat())
    return False


def _print(job: str) -> None:
    """A job is in UTF-8, whatever the terminal's encoding."""
    if hasattr(sys.stdout, "buffer") and not sys.stdout.isatty():
        sys.stdout.buffer.write(job.encode())
        sys.stdout.buffer.flush()
    else:
        print(job, end="")


def _keys(pairs: Sequence[str]) -> Table:
    """A value is TOML if it can be, and else text."""
    keys = {}
    for pair in pairs:
        key, equals, value = pair.partition("=")
        if not equals:
            raise OptionError(f"{pair!r} must be KEY=VALUE, as in sheet=Data.")
        try:
            written = {"True": "true", "False": "false"}.get(value, value)
            parsed = tomllib.loads(f"value = {written}")["value"]
            keys[key.strip()] = value if key.strip() == "amount" and value.isdigit() else parsed
        except tomllib.TOMLDecodeError:
            keys[key.strip()] = value
    return keys


def _relative(file: Path, folder: Path) -> str:
    try:
        real = Path(os.path.realpath(file.parent), file.name)
        written = Path(os.path.relpath(real, os.path.realpath(folder))).as_posix()
    except ValueError:  # On another drive.
        return file.absolute().as_posix()
    return f"./{written}" if written.startswith("~") else written


def _outputs(
    proposal: Proposal, folder: Path, inputs: Sequence[Path]
) -> list[tuple[str, Any, str]]:
    taken = {Path(os.path.realpath(path)).parent for path in inputs}
    names = ("output", "results", "weighted")
    home = next(name for name in names if Path(os.path.realpath(folder / name)) not in taken)
    weights: Any = "weights.parquet" if proposal.lazy else "weights.csv"
    if proposal.weight != "weight":
        weights = {"path": weights, "name": proposal.weight}
    report = "report.xlsx" if find_spec("xlsxwriter") else "report.html"
    lines = [("folder", home, ""), ("weights", weights, "The sample's rows, with their weights.")]
    if proposal.targets:
        lines.append(("estimates", "estimates.csv", "The targets' means."))
    asked = {"questions": proposal.questions} | (
        {"by": proposal.banners} if proposal.banners else {}
    )
    if proposal.questions:
        lines.append(("tables", {"path": "tables.csv"} | asked, "Each question by each banner."))
    lines.append(("report", {"path": report} | asked if proposal.questions else report, ""))
    return [*lines, ("model", "model.nonprob", "For pn.load(), to weight later rows.")]


def _lines(lines: Sequence[tuple[str, Any, str]]) -> str:
    """Each key below its comment. One that starts with ``#`` is a comment too."""
    written = []
    for key, value, comment in lines:
        written += [f"# {''.join(filter(str.isprintable, line))}" for line in comment.splitlines()]
        written.append(f"{key} = {_value(value)}")
    return "\n".join(written)


def _value(value: Any) -> str:
    if isinstance(value, dict):
        pairs = (
            f"{key if re.fullmatch('[A-Za-z0-9_]+', key) else _value(key)} = {_value(own)}"
            for key, own in value.items()
        )
        return f"{{ {', '.join(pairs)} }}"
    if isinstance(value, list):
        return f"[{', '.join(map(_value, value))}]"
    if isinstance(value, str | bool):
        return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")
    return str(value)
