"""The fit that a call with ``over=`` returns.

It is of a subclass of the estimator's own class of fit. Each method that returns a frame is called
on a lazy stand-in, which checks its arguments and gives its schema, and then on each group's fit.
Any other method runs as it is, on those results.
"""

from __future__ import annotations

import functools
import inspect
import os
import zlib
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from polars_nonprob.data.deferral import deferred, project
from polars_nonprob.data.variables import Frame, Schema
from polars_nonprob.errors import Notice, counted
from polars_nonprob.options import checks
from polars_nonprob.results.diagnostics.summary import options
from polars_nonprob.results.display.plots import Plots
from polars_nonprob.results.display.text import Over, as_html, as_text
from polars_nonprob.results.fit import Fit
from polars_nonprob.results.groups.fits import Failure, Groups
from polars_nonprob.results.groups.held import Held, key_columns, taken
from polars_nonprob.results.groups.keys import Split
from polars_nonprob.results.groups.plots import by_group
from polars_nonprob.results.groups.prediction import predict
from polars_nonprob.results.groups.results import (
    Asked,
    filled,
    keyed_schema,
    of_kind,
    scattered,
    stacked,
)
from polars_nonprob.results.rows.outputs import require_weights
from polars_nonprob.results.rows.writing import write_files

#: The results that have a row for each target at least.
_OF_TARGETS = ("mean", "total", "contrast", "pooled", "likelihood_interval")


class Grouped:
    """What a fit with ``over=`` does otherwise than the estimator's own."""

    _groups: Groups
    _analysis: Any
    _function: Callable[..., Any]
    _arguments: dict[str, Any]

    def _result(self, asked: Asked) -> Frame:
        """The result of any method, by what its columns show it to be."""
        schema = asked.of(self._groups.call.stand_in).collect_schema()
        special = getattr(self, f"_grouped_{asked.method}", None)
        if special is not None:
            return special(asked, schema)
        own = list(self._groups.call.sample.schema.items())
        if list(schema.items())[: len(own)] != own:
            return self._stacked(asked, schema)
        if len(schema) == len(own):
            return self._stacked(asked, schema, rows=True)
        sample = self._groups.call.sample
        return self._attached(asked, schema, sample, lambda: self._groups.found.split)

    def _stacked(
        self,
        asked: Asked,
        schema: Schema,
        change: Callable[[Any, int], Any] | None = None,
        rows: bool = False,
    ) -> Frame:
        """With `rows`, the result has a source's own columns, among which the keys may be."""
        groups, targets = self._groups, [t.name for t in self._analysis.inputs.targets]
        keys = {name: dtype for name, dtype in groups.schema.items() if name not in schema}
        whole = {**keys, **schema} if rows else keyed_schema(groups, schema, asked.method)

        def batches(names: list[str]) -> Iterator[pl.DataFrame]:
            parts = groups.numbered(asked)
            if change is not None:
                parts = [change(part, group) for group, part in enumerate(parts)]
            if rows:
                parts = [
                    pl.DataFrame(schema=schema) if isinstance(p, Failure) else p for p in parts
                ]
            made = stacked(groups, schema, parts, targets * (asked.method in _OF_TARGETS))
            if asked.method == "mean" and asked.kwargs.get("by") is None:
                groups.shown = asked.kwargs.get("level", 0.95), made
            yield made

        return of_kind(groups, whole, batches)

    def _attached(
        self,
        asked: Asked,
        schema: Schema,
        held: Held,
        split: Callable[[], Split],
        lazy: bool = False,
    ) -> Frame:
        """The rows of one of the fit's frames in their order, with what the groups add to them."""
        groups, made = self._groups, set[str]()
        outputs = {name: dtype for name, dtype in schema.items() if name not in held.schema}
        keyed_schema(groups, outputs, asked.method)
        keys = {name: dtype for name, dtype in groups.schema.items() if name not in schema}

        def batches(names: list[str]) -> Iterator[pl.DataFrame]:
            parts = groups.numbered(replace(asked, names=list(outputs)))
            made.update(k for p in parts if isinstance(p, pl.DataFrame) for k in p.columns)
            return scattered(groups, held, split(), outputs, parts, names)

        if lazy:
            return deferred({**keys, **schema}, batches)
        frame = of_kind(groups, {**keys, **schema}, batches)
        if isinstance(frame, pl.DataFrame) and made:
            # Only a lazy result has columns for replicates that no group needs.
            return project(frame, [k for k in frame.columns if k in made or k not in outputs])
        return frame

    def _reference_rows(self) -> tuple[Held | None, int]:
        """The reference's one frame, if it has one, and how many of the keys it is split by."""
        call = self._groups.call
        held = call.held(getattr(self._arguments["reference"], "frame", None))
        return held, 0 if held is None else len(key_columns(call.variables, held))

    def _grouped_imputed(self, asked: Asked, schema: Schema) -> Frame:
        groups, (held, keys) = self._groups, self._reference_rows()
        if held is None or keys < len(groups.variables):
            return self._stacked(asked, schema, rows=True)
        divided = functools.partial(groups.call.divided, held)
        return self._attached(asked, schema, held, lambda: divided(groups.found).split)

    def _grouped_matches(self, asked: Asked, schema: Schema) -> Frame:
        groups, (held, keys) = self._groups, self._reference_rows()

        def renumbered(part: Any, group: int) -> Any:
            """Rows are counted in the whole frames."""
            splits = {"donor_row": groups.found.split}
            if held is not None and keys:
                splits["reference_row"] = groups.call.divided(held, groups.found).split
            for name, split in () if isinstance(part, Failure) else splits.items():
                numbers = pl.Series(name, split.rows(group), schema[name])
                part = part.with_columns(numbers.gather(part.get_column(name)))
            return part

        return self._stacked(asked, schema, renumbered)

    def _grouped_draws(self, asked: Asked, schema: Schema) -> Frame:
        def shuffled(part: Any, group: int) -> Any:
            """All groups use one seed, so draws of one number would move together."""
            if isinstance(part, Failure):
                return part
            numbers, place = np.unique(part.get_column("draw").to_numpy(), return_inverse=True)
            seed = self._analysis.options.seed, zlib.crc32(self._groups.labels[group].encode())
            drawn = np.random.default_rng(seed).permutation(numbers)[place]
            part = part.with_columns(pl.Series("draw", drawn))
            return taken(part, np.argsort(drawn, kind="stable"))

        # The draws of a chain follow from one another, so they keep their order.
        return self._stacked(asked, schema, None if "chain" in schema else shuffled)

    def _grouped_summary(self, asked: Asked, schema: Schema) -> Frame:
        whole = {**schema, "error": pl.String()}

        def explained(part: Any, group: int) -> Any:
            if not isinstance(part, Failure):
                return part
            row = options(self._analysis) | {"converged": False, "error": part.message}
            return filled(pl.DataFrame([row | {"pop_size": None}]), whole)

        return self._stacked(asked, whole, explained)

    def _grouped_warnings(self, asked: Asked, schema: Schema) -> Frame:
        groups = self._groups

        def frame(notices: list[Notice]) -> pl.DataFrame:
            return pl.DataFrame(notices, schema, orient="row")

        def batches(names: list[str]) -> Iterator[pl.DataFrame]:
            count = groups.solve_quietly()
            shared = list(groups.shared)
            own = ([n for n in groups.notices.get(k, ()) if n not in shared] for k in range(count))
            none = frame([])
            yield filled(frame(shared), whole)
            yield stacked(groups, schema, [frame(notices) if notices else none for notices in own])

        whole = keyed_schema(groups, schema, "warnings")
        return of_kind(groups, whole, batches)

    def _grouped_predict(self, asked: Asked, schema: Schema) -> Frame:
        return predict(self._groups, asked, schema)

    def write_weights(
        self, folder: str | os.PathLike[str], *args: Any, overwrite: bool = False, **options: Any
    ) -> list[Path]:
        """Write `weights` to Parquet files in `folder` now, as `Fit.write_weights` does."""
        checks.flag("overwrite", overwrite)
        require_weights(self._analysis, "write_weights()")
        asked, groups = Asked("weights", args, options), self._groups
        schema = asked.of(groups.call.stand_in).collect_schema()
        rows = self._attached(asked, schema, groups.call.sample, lambda: groups.found.split, True)

        def write(staging: Path) -> list[Path]:
            rows.lazy().sink_parquet(path := staging / "part")
            return [path]

        return write_files(Path(folder), overwrite, schema, groups.upstream, write)

    @property
    def plot(self) -> Plots:
        """Altair charts, with a line or a panel for each group. They need the extra ``plot``."""
        own: Any = type(super().plot)  # type: ignore[misc]
        return by_group(own)(self)

    def __repr__(self) -> str:
        return as_text(self._analysis, self._display())

    def _repr_html_(self) -> str:
        return as_html(self._analysis, self._display())

    def _display(self) -> Over:
        groups, facts = self._groups, {"over": ", ".join(self._groups.schema)}
        if groups.count is not None:
            facts["over"] += f" ({counted(groups.count, 'group')})"
        if not groups.strict:
            facts["on_failure"] = "null"
        for name in ("pop_size", "reference"):
            if isinstance(given := self._arguments.get(name), Mapping):
                facts[name] = f"a dict of {len(given):,} by group"
            elif name == "reference" and given is not None:
                split = groups.call.differs[name]
                facts[name] = f"{given!r}, {'split by group' if split else 'shared'}"
        return Over(list(groups.schema), facts, groups.shown)

    def __reduce__(self) -> tuple[Any, ...]:
        return grouped, (self._function, self._arguments | {"engine": None}, self._groups.state())


def _by_group(method: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(method)
    def grouped_method(self: Grouped, /, *args: Any, **kwargs: Any) -> Frame:
        return self._result(Asked(method.__name__, args, kwargs))

    return grouped_method


@functools.cache
def _grouped_class(kind: Any) -> Any:
    methods = {
        name: _by_group(method)
        for name, method in inspect.getmembers(kind, inspect.isfunction)
        if not name.startswith("_") and method.__annotations__.get("return") == "FrameT"
    }
    own = {"__module__": kind.__module__, "__doc__": kind.__doc__}
    return type(kind.__name__, (Grouped, kind), methods | own)


def grouped(
    function: Callable[..., Any],
    arguments: Mapping[str, Any],
    kept: Mapping[str, Any] | None = None,
) -> Fit[Any]:
    """The fit of a call with ``over=``. Pickles name this function, and give it what they kept."""
    groups = Groups(function, arguments, kept)
    fit = _grouped_class(groups.call.stand_in.__class__)(groups.call.stand_in._analysis)
    fit._groups = groups
    return fit._called(function, arguments)
