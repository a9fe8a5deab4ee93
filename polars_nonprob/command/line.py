"""The command's arguments, messages and exit statuses."""

from __future__ import annotations

import argparse
import logging
import signal
import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from importlib import metadata
from pathlib import Path

from polars_nonprob.command.job import WarnedError, run
from polars_nonprob.command.starter import start
from polars_nonprob.errors import NonprobError, Notices, gathering, logger

FAILED, WARNED, INTERRUPTED = 1, 3, 130


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="polars-nonprob", description="Population estimates from non-probability samples."
    )
    parser.add_argument("--version", action="version", version=_version())
    commands = parser.add_subparsers(dest="command", required=True)
    about = "go from files to weights, estimates, tables, a report and a saved model"
    running = commands.add_parser("run", help=about, description=f"Run a job: {about}.")
    running.add_argument("job", type=Path, metavar="JOB.toml")
    running.add_argument(
        "--strict",
        "--fail-on-warnings",
        "--warnings-as-errors",
        action="store_true",
        help="fail on a warning, and write nothing",
    )
    running.add_argument("--scheduler", metavar="ADDRESS", help="fit on this Dask cluster")
    running.add_argument("-v", "--verbose", action="store_true", help="show the stages' times")
    about = "write a commented job to start from"
    starting = commands.add_parser(
        "init", help=about, description=f"Look at two files, and {about}."
    )
    starting.add_argument("sample", type=Path, metavar="SAMPLE", help="a row for each respondent")
    starting.add_argument(
        "reference", type=Path, metavar="REFERENCE", help="population figures, a survey or a census"
    )
    starting.add_argument(
        "-o",
        "--output",
        default="job.toml",
        metavar="JOB.toml",
        help="the file to write, job.toml by default, or - to print the job only",
    )
    for side in ("sample", "reference"):
        starting.add_argument(
            f"--{side}",
            action="append",
            default=[],
            dest=f"{side}_keys",
            metavar="KEY=VALUE",
            help=f"a key of [{side}], such as sheet=Data or encoding=cp1250; may be repeated",
        )
    return parser


def _version() -> str:
    try:
        return f"polars-nonprob {metadata.version('polars-nonprob')}"
    except metadata.PackageNotFoundError:
        return "polars-nonprob, not installed"


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    options, notices = _parser().parse_args(arguments), Notices()
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    try:
        with ExitStack() as stack:
            stack.enter_context(_stopped_by_signals())
            stack.enter_context(gathering(notices, hold=True))
            if options.command == "init":
                keys = options.sample_keys, options.reference_keys
                start(options.sample, options.reference, options.output, *keys)
            else:
                if options.verbose:
                    stack.enter_context(_logged())
                for path in run(options.job, notices, options.strict, options.scheduler):
                    print(f"Wrote {path}")
    except WarnedError as error:
        _show(notices)
        print(f"error: {error}", file=sys.stderr)
        return WARNED
    except NonprobError as error:
        print(f"error: {error}", file=sys.stderr)
        return FAILED
    except KeyboardInterrupt:
        print("error: The job was interrupted.", file=sys.stderr)
        return INTERRUPTED
    _show(notices)
    return 0


def _show(notices: Notices) -> None:
    for kind, message in notices:
        print(f"warning ({kind}): {message}", file=sys.stderr)


@contextmanager
def _stopped_by_signals() -> Iterator[None]:
    """A scheduler's request to end is taken as Ctrl-C, so that unfinished files are removed."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = signal.signal(signal.SIGTERM, lambda *_: signal.raise_signal(signal.SIGINT))
    interrupt = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before)
        signal.signal(signal.SIGINT, interrupt)


@contextmanager
def _logged() -> Iterator[None]:
    handler, level = logging.StreamHandler(), logger.level
    logger.addHandler(handler)
    logger.setLevel(logging.DEBUG)
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)
