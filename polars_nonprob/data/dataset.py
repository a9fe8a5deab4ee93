"""The two sources of a fit once they have been read, and what their variables turned out to be."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from polars_nonprob.data import covariates, labels
from polars_nonprob.data.changes import Baseline, changed
from polars_nonprob.data.covariates import Covariate, Factor, Seen
from polars_nonprob.data.crosses import Crosses
from polars_nonprob.data.design import Design
from polars_nonprob.data.doubts import review_numbers
from polars_nonprob.data.features import Feature, features
from polars_nonprob.data.formula import MAX_COLUMNS
from polars_nonprob.data.inputs import Inputs
from polars_nonprob.data.keys import RowKeys
from polars_nonprob.data.layout import Layout
from polars_nonprob.data.origin import Origin
from polars_nonprob.data.plan import FAILURES
from polars_nonprob.data.query import source_query
from polars_nonprob.data.references import Survey, Totals
from polars_nonprob.data.sources import Reading, Source, SurveySource, apply_null_policy
from polars_nonprob.data.table import Tables
from polars_nonprob.data.terms import Terms
from polars_nonprob.data.threads import on_callers_thread
from polars_nonprob.data.totals import KnownTotals
from polars_nonprob.data.variables import SIDES, Side, Variable
from polars_nonprob.errors import InputError, counted, warn

# Readings with further columns are kept for later results, the newest few of each source.
_READINGS_KEPT = 3


@dataclass(frozen=True)
class View:
    """The two tables with the columns that some result needs."""

    readings: dict[Side, Reading]
    totals: KnownTotals | None

    @property
    def tables(self) -> Tables:
        """The sample and the reference."""
        reference = self.totals.table if self.totals else self.readings["reference"].table
        return Tables(self.readings["sample"].table, reference)

    @property
    def design(self) -> Design | None:
        """The survey's design, if the reference is a survey."""
        return None if self.totals else self.readings["reference"].design

    def seen(self, variable: Variable) -> dict[Side, Seen]:
        """What each source that has a variable holds in it."""
        return {
            side: reading.seen(variable)
            for side, reading in self.readings.items()
            if variable.found_in(reading.query.schema) and reading.has([variable])
        }


class Dataset:
    """Reads the sources of a fit, and checks all that can be checked without a model.

    Attributes
    ----------
    base
        The tables that the models are fitted on.
    size
        The weight of each source: the sample's size, and the population's.
    """

    def __init__(self, inputs: Inputs, sample: Origin | None = None) -> None:
        """`sample` is where another dataset of the same fit has the sample's rows from."""
        self.inputs, self._progress = inputs, inputs.options.progress
        reference = inputs.reference
        totals = KnownTotals(reference) if isinstance(reference, Totals) else None
        self.sources: dict[Side, Source] = {}
        readings = {}
        for side in reversed(inputs.given):
            self.sources[side] = self._source(side, sample if side == "sample" else None)
            readings[side] = self.sources[side].read()
            apply_null_policy(readings[side], inputs.options.nulls)
        self.base = View(dict(reversed(readings.items())), totals)
        self.size = {side: reading.profile.weight for side, reading in readings.items()}
        if totals:
            self.size["reference"] = totals.size
        self._check_sizes(inputs.options.pop_size)
        self._further: dict[Side, list[Reading]] = {side: [] for side in readings}
        self._covariates: dict[Variable, Covariate] = {}
        self._features: dict[Variable, tuple[Feature, ...]] = {}
        self._layouts: dict[tuple[Terms, bool], Layout] = {}
        self._columns: dict[tuple[Variable, str, Side], Covariate] = {}
        found = [self.covariate(variable, self.base) for variable in inputs.covariates]
        self.targets = [self.target(variable, self.base) for variable in inputs.targets]
        review_numbers(found, self.targets if sample is None else [], readings)
        parts = {
            side: found + [self.column(variable, side) for variable in inputs.own[side]]
            for side in inputs.own
        }
        self.keys = {side: RowKeys(own) for side, own in parts.items()}
        self.baselines = {
            side: Baseline(reading, parts[side], self.sources[side].origin.exact)
            for side, reading in readings.items()
        }
        self._beside: list[Dataset] = []

    def _source(self, side: Side, origin: Origin | None) -> Source:
        inputs, query = self.inputs, source_query(self.inputs, side)
        survey = inputs.reference if side == "reference" else None
        spread = inputs.options.engine is not None and not isinstance(survey, Survey)
        origin = origin or Origin(inputs.given[side], query, self._progress, spread)
        if isinstance(survey, Survey):
            return SurveySource(origin, query, self._progress, survey)
        if not spread:
            return Source(origin, query, self._progress)
        from polars_nonprob.data.cluster import ClusterSource

        return ClusterSource(origin, query, self._progress, inputs.options.engine)

    def beside(self, inputs: Inputs) -> Dataset:
        """The same sample with another reference."""
        self._beside.append(
            on_callers_thread(partial(Dataset, inputs, self.sources["sample"].origin))
        )
        return self._beside[-1]

    def _check_sizes(self, pop_size: float | None) -> None:
        sample, population, reference = (
            self.size["sample"],
            self.size["reference"],
            self.base.design,
        )
        if pop_size is not None and pop_size < sample:
            raise InputError(
                f"pop_size={pop_size:,.10g} is below the sample's size, {sample:,.10g}. Give the "
                "number of units in the population."
            )
        rescale = "multiply them by the population's size divided by their sum"
        if population < sample * (1 - 1e-12):
            what, remedy = "The population's size is", "The sample must be part of the population"
            if reference is not None:
                what, remedy = "The survey weights sum to", f"If they are normalised, {rescale}"
            raise InputError(
                f"{what} {population:,.10g}, less than the sample's size, {sample:,.10g}. {remedy}."
            )
        weights = np.zeros(0) if reference is None else reference.weight[reference.weight > 0]
        if weights.size and weights.mean() < 1.001:
            if weights.min() < 0.999:
                raise InputError(
                    f"The survey weights average {weights.mean():.3g}, but design weights are at "
                    f"least 1. If they are normalised, {rescale}."
                )
            warn(
                "The survey weights are all 1, so the population is taken to be the survey "
                f"itself. If they are normalised, {rescale}. For a census, use pn.Population."
            )

    def view(self, extra: dict[Side, Sequence[Variable]]) -> View:
        """The tables with further variables, read again only if they have not been."""
        readings = dict(self.base.readings)
        for side, variables in extra.items():
            known = [readings[side], *self._further[side]]
            found = next((reading for reading in known if reading.has(variables)), None)
            if found is None:
                found = on_callers_thread(partial(self.sources[side].read, variables))
                if not self.sources[side].origin.fixed:
                    self.baselines[side].require(found)
                self._further[side] = [found, *self._further[side]][:_READINGS_KEPT]
            readings[side] = found
        return View(readings, self.base.totals)

    def recognise_rows(self) -> None:
        """Note that the fit finds rows again by their values, so that their last digits count."""
        for side, baseline in self.baselines.items():
            if not baseline.exact:
                baseline.exact, self._further[side] = True, []

    def require_unchanged(
        self, sides: Iterable[Side] = SIDES, unwatched: Side | None = None
    ) -> None:
        """Fail if a source has other rows than the fit read.

        A source is read again only if its files were written since, or if it is the `unwatched`
        one and its rows may come from elsewhere.
        """
        for side in self.sources.keys() & set(sides):
            origin = self.sources[side].origin
            if origin.watch is None:
                continue
            unseen = origin.plan.external and not origin.watch.stamps and not origin.fixed
            if origin.watch.later() or (side == unwatched and unseen):
                self._read_again(side)
        if self.base.totals:
            self.base.totals.require_unchanged()
        for other in self._beside:
            other.require_unchanged(["reference"])

    def _read_again(self, side: Side) -> None:
        """Compare, and go on with the source as it is now, whose other columns may be new."""
        before, baseline = self.sources[side], self.baselines[side]
        try:
            now = self._source(side, before.origin.again())
            reading = now.read()
        except (InputError, *FAILURES) as error:
            raise changed(side, ", and cannot be read as before") from error
        first = baseline.reading.profile
        if self.inputs.options.nulls != "drop" and reading.profile.dropped > first.dropped:
            raise changed(side, ", and some now have nulls")
        baseline.require(reading, rounded=not before.origin.exact)
        if baseline.exact and before.origin.fixed and not baseline.identical(reading):
            before.origin.watch = now.origin.watch
        else:
            self.sources[side], self._further[side] = now, []

    def records(self) -> dict[Side, dict[str, Any]]:
        """What each source held, for `require_records`."""
        return {side: baseline.record() for side, baseline in self.baselines.items()}

    def require_records(self, records: Mapping[Side, dict[str, Any]]) -> None:
        """Fail unless the sources hold what they did for an earlier fit."""
        for side, record in records.items():
            self.baselines[side].require_record(record)

    def covariate(self, variable: Variable, view: View) -> Covariate:
        """What a model variable is."""
        if variable not in self._covariates:
            seen = view.seen(variable)
            if view.totals and (margin := view.totals.seen(variable, seen["sample"])):
                seen["reference"] = margin
            found = covariates.covariate(variable, seen)
            if isinstance(found, Factor) and len(found.labels) > MAX_COLUMNS:
                labels.refuse_many_levels(variable, found.labels, "two sources")
            self._covariates[variable] = found
        return self._covariates[variable]

    def target(self, variable: Variable, view: View) -> Covariate:
        """What a variable of the sample is, when something is estimated of it."""
        return self.column(variable, "sample", view)

    def column(self, variable: Variable, side: Side, view: View | None = None) -> Covariate:
        """What a variable without nulls is in one source: a number, or else a factor."""
        key = (variable, variable.name, side)
        if key not in self._columns:
            reading = (view or self.base).readings[side]
            if count := reading.profile.nulls_kept[reading.query.field(variable)]:
                raise InputError(
                    f"{variable.name!r} is null in {counted(count, 'row')} of the {side}. Fill "
                    "them, or make it a target of the fit and pass nulls='drop'."
                )
            self._columns[key] = covariates.by_itself(variable, reading.seen(variable), side)
        return self._columns[key]

    def layout(self, terms: Terms, view: View | None = None, every_level: bool = False) -> Layout:
        """The model columns of some terms."""
        view = view or self.base
        if (terms, every_level) not in self._layouts:
            ingredients = {v: self._ingredient(v, view) for v in terms.variables}
            crosses = Crosses(view.tables, view.totals, self.size["sample"])
            layout = Layout(terms, ingredients, every_level, crosses)
            shared = every_level or set(terms.variables) <= set(self.inputs.covariates)
            if view.totals and shared:
                view.totals.add(layout)
            self._layouts[terms, every_level] = layout
        return self._layouts[terms, every_level]

    def _ingredient(self, variable: Variable, view: View) -> Factor | tuple[Feature, ...]:
        found = self.covariate(variable, view)
        if isinstance(found, Factor):
            return found
        if variable not in self._features:
            self._features[variable] = features(found, view.tables.sample)
        return self._features[variable]
