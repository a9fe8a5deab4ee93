"""Reading a source in one run of its query, into cells where rows repeat and rows elsewhere."""

from __future__ import annotations

import operator
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
import polars as pl

from polars_nonprob.data import labels
from polars_nonprob.data.formula import MAX_COLUMNS
from polars_nonprob.data.profile import END_VALUES, FEW_VALUES, Ends, Moments, Profile
from polars_nonprob.data.query import BLANK, KEY, WEIGHT, Coder, Query
from polars_nonprob.data.store import Store
from polars_nonprob.data.table import CHUNK_ROWS, Dictionary, Segment, ones
from polars_nonprob.data.threads import cancellation, progress_bar
from polars_nonprob.data.variables import Field, Frame, unreadable
from polars_nonprob.kernels.distinct import largest, whole_values
from polars_nonprob.kernels.hashing import Interner
from polars_nonprob.kernels.jit import Codes, Floats, Mask
from polars_nonprob.kernels.sums import add_by_code, describe
from polars_nonprob.options.config import settings, using

# Collapsing is tried on this many batches, and goes on if over a tenth of the last one repeated.
_TRIAL_BATCHES = 3
_MOST_CELLS = 1 << 20
# Stored columns are read once or twice, and what is encoded from them on every pass.
_BUDGET_SHARE = 1 / 3


@dataclass(frozen=True)
class Scanned:
    """A source, or one partition of it, after reading."""

    segments: list[Segment]
    profile: Profile
    collapsed: bool

    def __sizeof__(self) -> int:
        """Dask weighs this against moving a partition to an idle worker."""
        return sum(8 * segment.size * (len(segment.fields) + 1) for segment in self.segments)


def scan(frame: Frame, query: Query, progress: bool | None, part: int = 0) -> Scanned:
    """Read `frame`. Its other columns are read too only if some row may be blank."""
    # Starting the streaming engine takes longer than reading one batch.
    small = isinstance(frame, pl.DataFrame) and 0 < frame.height <= CHUNK_ROWS
    for everywhere in (False, True):
        scanner = Scanner(query, part)
        # The flag would keep Polars from decoding text straight to codes, so go without if we can.
        plain = query.variables and all(variable.plain for variable in query.variables.values())
        flags = [] if plain and not everywhere else [query.blank(everywhere=everywhere)]
        selected = frame.lazy().select(*query.expressions(), *flags)
        if _feed(selected.with_columns(query.key()), scanner, everywhere, progress, small):
            break
    return scanner.finish()


def _feed(
    frame: pl.LazyFrame, scanner: Scanner, certain: bool, progress: bool | None, small: bool
) -> bool:
    """Run the query. Give up, and return False, at a row that may or may not be blank."""
    side, stopped, check, chosen = scanner.query.side, False, cancellation(), settings()

    def take(batch: pl.DataFrame) -> bool:
        nonlocal stopped
        check()
        advance(batch.height)
        if (blank := _blank(batch)) is not None and blank.any():
            stopped = not certain
            scanner.profile.blank += int(blank.sum())
            batch = batch.filter(~blank)
        if not stopped:
            with using(chosen):
                scanner.add(batch)
        return stopped

    try:
        with progress_bar(progress, f"Reading the {side}", "row") as advance:
            if small:
                take(frame.collect(engine="in-memory", optimizations=pl.QueryOptFlags.none()))
            else:
                frame.sink_batches(take, chunk_size=CHUNK_ROWS, engine="streaming")
    except (pl.exceptions.PolarsError, OSError) as error:
        raise unreadable(error, side) from error
    return not stopped


def _blank(batch: pl.DataFrame) -> pl.Series | None:
    if BLANK in batch.columns:
        return batch.get_column(BLANK)
    fields = [series for series in batch if series.name != KEY]
    if all(series.has_nulls() for series in fields):
        return reduce(operator.and_, (series.is_null() for series in fields))
    return None


class _Cells:
    """The distinct rows so far, with how many rows and how much weight each stands for."""

    def __init__(self) -> None:
        self.interner = Interner()
        self.firsts: list[pl.DataFrame] = []
        self.rows: Floats = np.zeros(0)
        self.weight: Floats = np.zeros(0)

    def add(self, batch: pl.DataFrame, weight: Floats | None) -> Codes:
        codes, firsts = self.interner.add(batch.get_column(KEY).to_numpy())
        if firsts.size:
            self.firsts.append(batch if firsts.size == batch.height else batch[firsts])
            self.rows = np.concatenate([self.rows, np.zeros(firsts.size)])
            self.weight = np.concatenate([self.weight, np.zeros(firsts.size)])
        add_by_code(codes, ones(batch.height)[0], self.rows)
        if weight is not None:
            add_by_code(codes, weight, self.weight)
        return codes


class Scanner:
    """Turns batches of a query into segments and a profile."""

    def __init__(self, query: Query, part: int = 0) -> None:
        self.query, self._part = query, part
        self.profile = Profile()
        self._fields = list(query.variables)
        self._numeric = {
            name
            for name, variable in query.variables.items()
            if not name.coded and variable.dtype(query.schema, query.side).is_numeric()
        }
        self._cells: _Cells | None = _Cells()
        self._trial: list[tuple[pl.DataFrame, Floats | None]] | None = []
        self._coders = {name: Coder() for name in self._fields if name.coded}
        self._level_weights = {name: np.zeros(0) for name in self._coders}
        self._dictionaries: dict[Field, Dictionary] = {}
        self._store = Store()
        self._segments: list[Segment] = []

    def add(self, batch: pl.DataFrame) -> None:
        """Take the next batch."""
        batch, weight, _ = self._weighted(batch)
        if self._cells is None:
            self._keep(batch, weight, None)
            return
        before = self._cells.interner.count
        self._cells.add(batch, weight)
        cells = self._cells.interner.count
        if self._trial is not None:
            self._trial.append((batch, weight))
            if len(self._trial) == _TRIAL_BATCHES:
                trial, self._trial = self._trial, None
                if cells - before > 0.9 * CHUNK_ROWS:
                    self._cells = None
                    for rows, weights in trial:
                        self._keep(rows, weights, None)
        elif cells > _MOST_CELLS:
            self._keep_cells()

    def add_all(self, frame: pl.DataFrame) -> tuple[Scanned, Any]:
        """Collapse a whole frame. Also return each row's cell, which is −1 if it was left out."""
        assert self._cells is not None
        rows, weight, used = self._weighted(frame.with_columns(self.query.key()))
        codes = self._cells.add(rows, weight)
        kept = self._keep_cells()
        cell = np.full(frame.height, -1)
        cell[slice(None) if used is None else used] = np.where(kept, kept.cumsum() - 1, -1)[codes]
        return self._finished(collapsed=True), cell

    def finish(self) -> Scanned:
        """Store what is left."""
        collapsed = self._cells is not None
        if collapsed:
            self._keep_cells()
        return self._finished(collapsed)

    def _finished(self, collapsed: bool) -> Scanned:
        for name, coder in self._coders.items():
            if coder.count:
                self._dictionaries[name] = coder.dictionary()
                values = labels.as_list(self._dictionaries[name].values)
                weights = self.profile.levels.setdefault(name, {})
                for value, weight in zip(values, self._totals(name), strict=True):
                    if weight > 0:
                        weights[value] = weights.get(value, 0.0) + float(weight)
        return Scanned(self._segments, self.profile, collapsed)

    def _weighted(self, batch: pl.DataFrame) -> tuple[pl.DataFrame, Floats | None, Mask | None]:
        """Leave out rows of weight 0, and note those whose weight is not valid."""
        if self.query.weight is None:
            return batch, None, None
        weight = batch.get_column(WEIGHT).to_numpy()
        used = (weight > 0) & (weight < np.inf)
        self.profile.whole_weights &= bool((weight == np.floor(weight)).all())
        least = float(weight.min(where=used, initial=self.profile.least_weight))
        self.profile.least_weight = least
        if used.all():
            return batch, weight, None
        bad = self.profile.bad_weights
        values, counts = np.unique(weight[~used & (weight != 0)], return_counts=True)
        for value, count in zip(values[:5], counts, strict=False):
            bad[None if np.isnan(value) else float(value)] += int(count)
        if values.size > 5:
            bad[float(values[0])] += int(counts[5:].sum())
        return batch.filter(pl.Series(used)), weight[used], used

    def _keep_cells(self) -> Mask:
        cells, self._cells = self._cells, None
        assert cells is not None
        kept = [np.zeros(0, bool)]
        if cells.firsts:
            frame = pl.concat(cells.firsts)
            weight = cells.rows if self.query.weight is None else cells.weight
            for start in range(0, frame.height, CHUNK_ROWS):
                part = slice(start, start + CHUNK_ROWS)
                kept.append(self._keep(frame[part], weight[part], cells.rows[part]))
        return np.concatenate(kept)

    def _keep(self, batch: pl.DataFrame, weight: Floats | None, rows: Floats | None) -> Mask:
        """Store a batch without the rows that lack a required field, and say which stayed."""
        kept = np.ones(batch.height, bool)
        rows = ones(batch.height)[0] if rows is None else rows
        columns, nulls = {}, {}
        for i, name in enumerate(self._fields):
            columns[name], missing = self._column(name, batch.get_column(str(i)), rows)
            if missing is not None:
                nulls[name] = missing
                kept &= ~missing | (name not in self.query.required)
        for name, missing in nulls.items():
            self.profile.nulls[name] += int(rows[missing].sum())
            self.profile.nulls_kept[name] += int(rows[missing & kept].sum())
        if not kept.all():
            self.profile.dropped += int(rows[~kept].sum())
            columns = {name: values[kept] for name, values in columns.items()}
            weight, rows = None if weight is None else weight[kept], rows[kept]
        if rows.size:
            self._record(columns, weight, rows)
        return kept

    def _column(self, name: Field, series: pl.Series, rows: Floats) -> tuple[Any, Mask | None]:
        if name.coded:
            coder = self._coders[name]
            codes = coder.codes(series)
            limited = name in self.query.modelled and not self.query.variables[name].any_levels
            if coder.count > 4 * MAX_COLUMNS and limited:
                seen = labels.as_list(coder.dictionary().values)
                labels.refuse_many_levels(self.query.variables[name], seen, self.query.side)
            return codes, codes == coder.null if series.has_nulls() else None
        values = series.to_numpy()
        if np.isfinite(values).all():
            return values, None
        self.profile.infinite[name] += int(rows[np.isinf(values)].sum())
        missing = np.isnan(values)
        return values, missing if missing.any() else None

    def _record(self, columns: dict[Field, Any], weight: Floats | None, rows: Floats) -> None:
        index, profile = (self._part, len(self._segments)), self.profile
        if weight is None:
            weight = ones(rows.size)[0]
        else:
            self._store.put((index, "count"), weight)
        profile.rows += int(rows.sum())
        profile.weight += float(weight.sum())
        for name, values in columns.items():
            narrow = np.min_scalar_type(self._coders[name].count) if name.coded else values.dtype
            self._store.put((index, name), values.astype(narrow, copy=False), _BUDGET_SHARE)
            if name.coded:
                add_by_code(values, weight, self._totals(name))
            else:
                self._summarise(name, values, weight, rows)
        fields, side = frozenset(columns), self.query.side
        self._segments.append(
            Segment(index, rows.size, side, fields, self._dictionaries, self._store)
        )

    def _totals(self, name: Field) -> Floats:
        """The weight of each code so far, also of those seen only in rows that were left out."""
        totals = self._level_weights[name]
        if lacking := self._coders[name].count - totals.size:
            totals = self._level_weights[name] = np.concatenate([totals, np.zeros(lacking)])
        return totals

    def _summarise(self, name: Field, values: Floats, weight: Floats, rows: Floats) -> None:
        profile, distinct = self.profile, None
        if profile.nulls[name] or profile.infinite[name]:
            finite = np.isfinite(values)
            values, weight, rows = values[finite], weight[finite], rows[finite]
        so_far = profile.numbers.get(name, Moments())
        if name in self._numeric:
            if self.query.variables[name].plain and so_far.values is not None:
                count = whole_values(values, found := np.empty(FEW_VALUES))
                distinct = None if count < 0 else frozenset(found[:count].tolist())
            # The sample's weights are frequencies, so they count as rows.
            units = weight if self.query.side == "sample" else rows
            ends = Ends(_end(values, units, -1.0), _end(values, units, 1.0))
            profile.ends[name] = profile.ends.get(name, Ends()) + ends
        profile.numbers[name] = so_far + Moments(*describe(values, weight), distinct)


def _end(values: Floats, rows: Floats, sign: float) -> tuple[tuple[float, float], ...]:
    found, totals = np.full(END_VALUES, -np.inf), np.zeros(END_VALUES)
    largest(values, rows, sign, found, totals)
    used = found > -np.inf
    return tuple(zip((sign * found[used]).tolist(), totals[used].tolist(), strict=True))
