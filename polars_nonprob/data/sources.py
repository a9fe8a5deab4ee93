"""A source of rows: read once for the fit, and again only for columns that a result adds."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import polars as pl

from polars_nonprob.data.covariates import Seen
from polars_nonprob.data.design import Design, build_design, design_expressions
from polars_nonprob.data.origin import Origin
from polars_nonprob.data.profile import Profile
from polars_nonprob.data.query import BLANK, Query
from polars_nonprob.data.references import Survey
from polars_nonprob.data.scan import Scanned, Scanner, scan
from polars_nonprob.data.sharing import Shared
from polars_nonprob.data.survey_margins import margin_expressions
from polars_nonprob.data.table import Table
from polars_nonprob.data.terms import Terms
from polars_nonprob.data.variables import Field, Variable, file_hint, unreadable
from polars_nonprob.errors import InputError, counted, listing, warn
from polars_nonprob.options.common import Nulls


@dataclass(frozen=True, eq=False)
class Reading:
    """One run of a source's query."""

    query: Query
    table: Table
    profile: Profile
    design: Design | None = None

    def has(self, variables: Iterable[Variable]) -> bool:
        """Whether these variables were read."""
        return all(self.query.field(variable) in self.query.variables for variable in variables)

    def seen(self, variable: Variable) -> Seen:
        """What the rows hold in a variable."""
        dtype = variable.dtype(self.query.schema, self.query.side)
        name = variable.stored(dtype)
        nulls = self.profile.nulls_kept[name] > 0
        if name.coded:
            return Seen(dtype, levels=self.profile.levels[name], nulls=nulls)
        return Seen(dtype, moments=self.profile.numbers[name], nulls=nulls)


class Source:
    """The rows of the sample or of a population."""

    #: What other fits have read of the same rows.
    shared: Shared | None = None

    def __init__(self, origin: Origin, query: Query, progress: bool | None) -> None:
        self.origin, self.query, self.progress = origin, replace(query, kept=origin.kept), progress

    def read(self, extra: Sequence[Variable] = ()) -> Reading:
        """Run the query, with `extra` variables, and refuse values that can never be used."""
        query = self.query.adding(extra)
        reading = (
            self._read(query) if self.shared is None else self.shared.reading(query, self._read)
        )
        _require_finite(reading.query, reading.profile)
        return reading

    def _read(self, query: Query) -> Reading:
        scanned = scan(self.origin.frame, query, self.progress)
        return Reading(query, self._table(scanned), scanned.profile)

    def _table(self, scanned: Scanned) -> Table:
        rows = sum(segment.size for segment in scanned.segments)
        return Table(self.query.side, scanned.segments, rows, scanned.collapsed, self.progress)


class SurveySource(Source):
    """The rows of a survey, which are held in memory with their design."""

    def __init__(self, origin: Origin, query: Query, progress: bool | None, survey: Survey) -> None:
        super().__init__(origin, query, progress)
        self.survey = survey

    def _read(self, query: Query) -> Reading:
        columns = self.survey.design()
        if query.scale != 1 or self.survey.size is not None:
            # Weights that are brought to a size have a sum that does not vary.
            known = columns.calibrated.products if columns.calibrated else ()
            columns = replace(columns, calibrated=Terms(known, intercept=True))
        keys = [*columns.strata, *columns.clusters]
        for everywhere in (False, True):
            blank = query.blank(everywhere=everywhere, also=keys)
            read = *query.expressions(), *design_expressions(columns, query.scale), blank
            margins = margin_expressions(columns.calibrated, query.schema)
            selected = self.origin.frame.lazy().select(*read, *margins)
            try:
                frame = selected.collect()
            except (pl.exceptions.PolarsError, OSError) as error:
                raise unreadable(error, "reference") from error
            if not (blanks := int(frame.get_column(BLANK).sum())):
                break
        frame = frame.filter(~pl.col(BLANK)) if blanks else frame
        scanned, cell = Scanner(query).add_all(frame)
        scanned.profile.blank = blanks
        _require_finite(query, scanned.profile)
        table, design = self._table(scanned), None
        if table.rows:
            design = build_design(frame, columns, self.survey.lonely, cell, table.rows)
        return Reading(query, table, scanned.profile, design)


def _require_finite(query: Query, profile: Profile) -> None:
    if profile.bad_weights:
        assert query.weight is not None
        raise InputError(
            f"The weight {query.weight.name!r} is null, negative or infinite in "
            f"{counted(profile.bad_weights.total(), 'row')} of the {query.side}: "
            f"{listing(profile.bad_weights)}. Correct or remove these rows."
        )
    for name, count in (+profile.infinite).items():
        raise InputError(
            f"{query.variables[name].name!r} is infinite in {counted(count, 'row')} of the "
            f"{query.side}. Correct these values, or turn them into nulls."
        )


def apply_null_policy(
    reading: Reading,
    nulls: Nulls,
    targets: Sequence[Variable],
    skipping: bool,
    keepable: Iterable[Variable] = (),
    can_model: bool = True,
) -> None:
    """Refuse or report the rows that were dropped for nulls, and refuse an empty source.

    In the `keepable` factors, an option would make null a level. `can_model` says whether the
    reference could serve a model of missing covariates.
    """
    query, profile = reading.query, reading.profile
    if profile.dropped:
        where = _null_counts(query, profile, query.required)
        fields = set(map(query.field, targets)) if query.side == "sample" else set()
        at_fault = {name for name in query.required if profile.nulls[name]}
        skip = "pass target_nulls='skip' to leave them out of that target's base only"
        option = "nulls='drop'" if nulls == "drop" else "The model needs the target, so the fit"
        if skipping and at_fault & fields:
            # These targets are part of a model, so a row without them cannot be weighted.
            nulls, fields = "drop" if at_fault <= fields else nulls, set()
        if nulls != "drop" and at_fault <= fields - query.modelled:
            raise InputError(
                f"The sample has nulls or NaN in a target: {where}. Fill them, or {skip}, or "
                "nulls='drop' to leave those rows out of the whole fit."
            )
        also = f" For those in a target, {skip}." if at_fault & fields else ""
        if nulls == "error":
            if query.side == "sample" and at_fault & set(map(query.field, keepable)):
                also += " With unlisted='keep', null is a level of a factor, and keeps its share."
            model = can_model and at_fault - fields <= query.modelled
            raise InputError(
                f"The {query.side} has nulls or NaN: {where}. Fill them, or pass nulls='drop' to "
                "leave those rows out"
                + ", or nulls='indicator' to model missing covariates" * model
                + f".{also}"
            )
        if nulls == "indicator":
            raise InputError(
                f"The {query.side} has nulls or NaN in a target or weight: {where}. "
                f"nulls='indicator' covers covariates only. Filter these rows out first.{also}"
            )
        if profile.rows:
            warn(
                "dropped_rows",
                f"{option} left out {counted(profile.dropped, 'row')} of the {query.side} "
                f"({where}), for all targets alike.{also}",
            )
    if not profile.rows:
        cause = " once rows with nulls are dropped" if profile.dropped else ""
        raise InputError(
            f"The {query.side} is empty{cause}: it has no row of positive weight. Check the "
            f"filters that lead to it.{file_hint(query.schema)}"
        )


def _null_counts(query: Query, profile: Profile, among: Iterable[Field]) -> str:
    names = [name for name in query.variables if name in among and profile.nulls[name]]
    counts = {query.variables[name].name: profile.nulls[name] for name in names}
    return ", ".join(f"{name!r} in {counted(count, 'row')}" for name, count in counts.items())
