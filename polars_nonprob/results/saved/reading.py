"""New rows as a saved model reads them: in batches, by group, as the inputs of its steps."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl

from polars_nonprob.data import labels
from polars_nonprob.data.frames import as_frame
from polars_nonprob.data.query import BLANK, Query, transient_chunk
from polars_nonprob.data.references import numeric
from polars_nonprob.data.table import CHUNK_ROWS
from polars_nonprob.data.variables import (
    Frame,
    Partitions,
    Resolver,
    Role,
    Variable,
    require_column,
    schema_of,
)
from polars_nonprob.errors import InputError, WarningKind, listing, warn
from polars_nonprob.kernels.jit import Floats, Integers, Mask
from polars_nonprob.results.rows.conforming import conformed
from polars_nonprob.results.rows.reader import (
    fitting_rows,
    is_missing,
    own_columns,
    require_kind,
    selected_batches,
    unusable,
)
from polars_nonprob.results.saved.contents import Contents, Needs, SavedFit
from polars_nonprob.results.saved.expressions import built
from polars_nonprob.results.saved.steps import Step

# Each group takes a turn in each batch, so a model with groups reads larger ones.
_GROUPED_ROWS = 1 << 19


class FrameReader:
    """A frame, and what some results of a model read of it. Making this reads no row.

    Attributes
    ----------
    lenient
        Whether rows that the model cannot use get no results, and no error.
    """

    def __init__(self, contents: Contents, frame: Any, results: Sequence[str], lenient: bool):
        frame = as_frame(frame, "frame")
        self.schema = schema_of(frame, "frame")
        self.frame = frame.lazy() if isinstance(frame, Partitions) else frame.clone()
        self.contents, self.results, self.lenient = contents, results, lenient
        wanted: dict[tuple[int, Role], None] = {
            (number, "factor"): None for number in contents.over
        }
        weighed = contents.case_weights if results != ["predict"] else None
        wanted |= {} if weighed is None else {(weighed, "number"): None}
        optional: set[int] = set()
        for fit in contents.solved:
            steps = map(fit.steps.listed.__getitem__, self.inputs(fit))
            wanted |= {(step.options["variable"], _role(step)): None for step in steps}
            optional.update(number for needs in self.needs(fit) for number in needs.complete)
        roots = {k: built(v.expression).meta.root_names() for k, v in enumerate(contents.variables)}
        for number, _ in wanted:
            for name in roots[number]:
                require_column(name, self.schema, "frame")
        given = sorted(k for k in optional if all(name in self.schema for name in roots[k]))
        columns = self._computed(
            {number: roots[number] for number in [*given, *dict(wanted.keys())]}
        )
        resolver = Resolver(schema_of(self._source, "frame"), "frame")
        self.variables: dict[tuple[int, Role], Variable] = {}
        for number, role in wanted:
            saved = contents.variables[number]
            found = replace(resolver.one(columns[number], saved.name, role), name=saved.name)
            require_kind(found, saved.kind, found.dtype(resolver.schema, "frame"))
            self.variables[number, role] = found
        self.keys = [self.variables[number, "factor"] for number in contents.over]
        self.key_types = {v.name: v.dtype(resolver.schema, "frame") for v in self.keys}
        self.case_weights = None
        if weighed is not None:
            self.case_weights = numeric(self.variables[weighed, "number"], resolver, "case_weights")
        #: The variables of `Needs.complete` that the frame has.
        self.complete = {number: resolver.one(columns[number], "frame") for number in given}
        read = [*self.variables.values(), *self.complete.values()]
        self.query = Query("sample", resolver.schema, {}).adding(read)

    def _computed(self, roots: dict[int, list[str]]) -> dict[int, str]:
        """Add the expressions among some variables to the frame, and give each one's column."""
        nodes = {number: self.contents.variables[number].expression for number in roots}
        plain = {number: node["column"] for number, node in nodes.items() if "column" in node}
        self._source: Frame = self.frame
        self.misfit: str | None = None
        if len(plain) == len(nodes):
            return plain
        faults: list[pl.Expr] = []
        computed = {str(k): built(node, faults) for k, node in nodes.items() if k not in plain}
        names = {name for number in map(int, computed) for name in roots[number]}
        types = {name: met for name, met in self.contents.types.items() if name in names}
        own = conformed(self.frame, self.schema, types, computed, faults)
        self._source, self.misfit = own.frame, own.misfit
        return plain | {int(number): name for number, name in own.values.items()}

    def needs(self, fit: SavedFit) -> list[Needs]:
        """What one fit needs for the results."""
        return [fit.needs[result] for result in self.results]

    def inputs(self, fit: SavedFit) -> list[int]:
        """The steps that it reads for them."""
        wanted = (k for n in self.needs(fit) for k in (*n.checked, *n.outputs, n.beyond))
        return fit.steps.inputs(number for number in wanted if number is not None)

    @property
    def upstream(self) -> list[pl.LazyFrame]:
        """The query that is read, if it is one."""
        return [self.frame] if isinstance(self.frame, pl.LazyFrame) else []

    def batches(
        self, names: Sequence[str] = (), keys: Sequence[Variable] = ()
    ) -> Iterator[RowBatch]:
        """The rows, with their own columns `names` and the values of some `keys`."""
        blank = replace(self.query, schema=self.schema).blank(everywhere=True)
        read = [*self.query.expressions(), blank, *([pl.col(self.misfit)] if self.misfit else [])]
        read += [variable.expr.alias(f"key{k}") for k, variable in enumerate(keys)]
        size, warned = _GROUPED_ROWS if self.keys else CHUNK_ROWS, set[str]()
        for found in selected_batches(self._source, read, names, "frame", size):
            made = [found.get_column(f"key{k}").alias(v.name) for k, v in enumerate(keys)]
            yield RowBatch(self, found, [*made, *own_columns(found, names).get_columns()], warned)


def _role(step: Step) -> Role:
    return "factor" if step.op == "level" else "number"


class RowBatch:
    """Some rows as they were read. `columns` are those that the result hands on."""

    def __init__(
        self, reading: FrameReader, read: pl.DataFrame, columns: list[pl.Series], warned: set[str]
    ) -> None:
        self._warned = warned
        self.reading, self.columns, self.size = reading, columns, read.height
        query = reading.query
        self._chunk = transient_chunk(query, read)
        self._series = {name: read.get_column(str(k)) for k, name in enumerate(query.variables)}
        self._fields = {v: query.field(v) for v in [*reading.variables.values()]}
        self._fields |= {v: query.field(v) for v in reading.complete.values()}
        self._nulls = {name: is_missing(series) for name, series in self._series.items()}
        dictionaries = self._chunk.segment.dictionaries.items()
        self._values = {name: labels.as_list(found.values) for name, found in dictionaries}
        self.present: Mask = ~read.get_column(BLANK).to_numpy()
        self.count = np.ones(self.size)
        if (weights := reading.case_weights) is not None:
            self.count = self._chunk.column(self._fields[weights])
        if reading.misfit:
            counted = self.present & (self.count != 0)
            self.present &= fitting_rows(read.get_column(reading.misfit), counted, reading.lenient)
        wrong = self.present & ~(np.isfinite(self.count) & (self.count >= 0))
        if weights is not None and wrong.any():
            raise InputError(
                f"case_weights: {weights.name!r} has null, negative or infinite values in the "
                f"frame: {listing(self._shown(weights, wrong.nonzero()[0]))}. Correct them, or "
                "filter their rows out."
            )

    def warn(self, kind: WarningKind, message: str) -> None:
        """Warn once for all batches and groups of a result."""
        if message not in self._warned:
            self._warned.add(message)
            warn(kind, message)

    def _shown(self, variable: Variable, rows: Integers) -> list[Any]:
        series = self._series[self._fields[variable]]
        return series.gather(rows).unique(maintain_order=True).to_list()

    def _converted(self, variable: Variable, rows: Integers, convert: Any) -> Floats:
        """Convert each distinct value of a coded variable once."""
        name = self._fields[variable]
        codes, listed = self._chunk.column(name)[rows], self._values[name]
        table = np.zeros(len(listed))
        used = np.flatnonzero(np.bincount(codes, minlength=len(listed)))
        table[used] = [convert(listed[code]) for code in used]
        return table[codes]

    def by_group(self) -> Iterator[tuple[int, SavedFit, Integers]]:
        """Each group that has a fit, with its number and its rows."""
        reading, rows = self.reading, np.flatnonzero(self.present)
        fits = reading.contents.fits
        if not reading.keys:
            yield 0, reading.contents.solved[0], rows
            return
        group = self._groups(rows)
        if not reading.lenient and (unknown := rows[(group < 0) & (self.count[rows] > 0)]).size:
            shown = [self._series[self._fields[v]].gather(unknown) for v in reading.keys]
            found = dict.fromkeys(k if len(k) > 1 else k[0] for k in zip(*shown, strict=True))
            raise InputError(
                f"The frame has groups of {listing(v.name for v in reading.keys)} that the fit has "
                f"not seen: {listing(found)}. Filter their rows out, or pass unseen='null'."
            )
        order = np.argsort(group, kind="stable")
        numbers, starts = np.unique(group[order], return_index=True)
        for number, own in zip(numbers, np.split(rows[order], starts[1:]), strict=False):
            if number < 0:
                continue
            if (fit := fits[number]) is not None:
                yield int(number), fit, own
            else:
                self.warn(
                    "failed_group",
                    "Some rows are of groups whose fit failed, and get no results. The model's "
                    "summary() has the errors.",
                )

    def _groups(self, rows: Integers) -> Integers:
        """Each row's group, or −1. Keys are matched as the levels of a factor are."""
        from polars_nonprob.results.groups.keys import Coded, Keys

        reading = self.reading
        known = Keys(reading.keys, reading.contents.groups.get_columns(), None)
        fields = [self._fields[variable] for variable in reading.keys]
        coded = [Coded(self._values[name], self._chunk.column(name)[rows]) for name in fields]
        split, group = known.match(dict(enumerate(coded))), np.full(known.count + 1, -1)
        group[split.of_group[known.split.part]] = np.arange(known.count)
        return group[split.part]

    def inputs(self, fit: SavedFit, rows: Integers) -> tuple[Integers, dict[int, Floats]]:
        """Those of some rows that a fit can use, and the values of its inputs in them."""
        reading, needs, steps = self.reading, self.reading.needs(fit), fit.steps.listed
        for number in {number for own in needs for number in own.complete} & {*reading.complete}:
            rows = rows[~self._nulls[self._fields[reading.complete[number]]][rows]]
        found = {number: self._input(steps[number], rows) for number in reading.inputs(fit)}
        usable = np.ones(rows.size, bool)
        for number in sorted({number for own in needs for number in own.checked}):
            step, value = steps[number], found[number]
            variable, levels = self.variable(step), step.options.get("levels", [])
            if step.op == "level":
                known = value < len(levels)
            else:
                known = np.isfinite(value) & (value >= step.options["least"])
                known |= step.options["nulls"] & self._nulls[self._fields[variable]][rows]
            if not reading.lenient and (wrong := rows[~known & (self.count[rows] > 0)]).size:
                shown = self._shown(variable, wrong)
                raise unusable(variable.name, shown, [labels.label(level) for level in levels])
            usable &= known
        return rows[usable], {number: value[usable] for number, value in found.items()}

    def variable(self, step: Step) -> Variable:
        """The variable that an input reads."""
        return self.reading.variables[step.options["variable"], _role(step)]

    def _input(self, step: Step, rows: Integers) -> Floats:
        variable = self.variable(step)
        if step.op == "level":
            codes = {level: code for code, level in enumerate(step.options["levels"])}
            meant = step.options["match"] == "meaning"
            return self._converted(variable, rows, lambda v: labels.code_of(v, codes, meant))
        if (name := self._fields[variable]).coded:
            return self._converted(variable, rows, labels.number)
        return self._chunk.column(name)[rows]

    def described(self, fit: SavedFit, step: int, rows: Integers) -> str:
        """The values that some rows have in the variables behind a step."""
        read = dict.fromkeys(self.variable(fit.steps.listed[k]) for k in fit.steps.inputs([step]))
        columns = [self._series[self._fields[v]].gather(rows[:1000]).to_list() for v in read]
        found = dict.fromkeys(k if len(k) > 1 else k[0] for k in zip(*columns, strict=True))
        return f"{listing((variable.name for variable in read), 10)}: {listing(found, 3)}"
