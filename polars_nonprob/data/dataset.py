"""The two sources of a fit once they have been read, and what their variables turned out to be."""

from __future__ import annotations

import copy
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, cast

from polars_nonprob.data import covariates, labels
from polars_nonprob.data.answers import AnsweredTable, Answers, Outline, among, outlines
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
from polars_nonprob.data.references import Survey, Totals, WeightedFile
from polars_nonprob.data.sampling import Nesting, Sampling, Strata, clusters_of
from polars_nonprob.data.size import (
    Size,
    require_room,
    size_unknown,
    unknown,
    why_normalised,
    why_too_small,
)
from polars_nonprob.data.sources import Reading, Source, SurveySource, apply_null_policy
from polars_nonprob.data.table import Table, Tables
from polars_nonprob.data.terms import Terms
from polars_nonprob.data.threads import on_callers_thread
from polars_nonprob.data.totals import KnownTotals
from polars_nonprob.data.variables import SIDES, Side, Variable
from polars_nonprob.data.weighted_file import weighted_size
from polars_nonprob.errors import InputError, counted, listing

# Readings with further columns are kept for later results, the newest few of each source.
_READINGS_KEPT = 3


@dataclass(frozen=True)
class View:
    """The two tables with the columns that some result needs."""

    readings: dict[Side, Reading]
    totals: KnownTotals | None

    @property
    def tables(self) -> Tables:
        """The sample and the reference, which has no rows if there is none."""
        if not self.totals and "reference" not in self.readings:
            return Tables(self.readings["sample"].table, Table("reference", [], 0, True))
        reference = self.totals.table if self.totals else self.readings["reference"].table
        return Tables(self.readings["sample"].table, reference)

    @property
    def design(self) -> Design | None:
        """The survey's design, if the reference is a survey."""
        return self.readings["reference"].design if "reference" in self.readings else None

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
    size_known
        Whether the latter is the population's indeed, not a stand-in.
    sampling
        The sample's clusters and strata.
    answers
        The rows that the sample is restricted to, if any.
    """

    size_known: bool
    #: For a dataset from `among`: its origin, and the outlines of tables that it has restricted.
    _whole: Dataset
    _outlines: list[tuple[Any, list[Outline]]]

    def __init__(self, inputs: Inputs, first: Dataset | None = None) -> None:
        """`first` is another dataset of the same fit, which has the same sample."""
        self.inputs, self._progress = inputs, inputs.options.progress
        reference = inputs.reference
        totals = KnownTotals(reference) if isinstance(reference, Totals) else None
        self.sources: dict[Side, Source] = {}
        self._scale, readings = 1.0, {}
        sample = first.sources["sample"].origin if first else None
        for side in reversed(inputs.given):
            self.sources[side] = self._source(side, sample if side == "sample" else None)
            readings[side] = self.sources[side].read()
            apply_null_policy(
                readings[side],
                inputs.options.nulls,
                inputs.targets,
                inputs.options.target_nulls is not None,
                inputs.keepable,
                totals is None,
            )
        self.base = View(dict(reversed(readings.items())), totals)
        self.size = {side: reading.profile.weight for side, reading in readings.items()}
        if totals:
            self.size["reference"] = totals.size
        self.answers: Answers | None = None
        self._forget()
        self._further: dict[Side, list[Reading]] = {side: [] for side in readings}
        self._columns: dict[tuple[Variable, str, Side], Covariate] = {}
        self._among: dict[Answers, Dataset] = {}
        self._edition = 0
        if isinstance(reference, WeightedFile):
            self._take_own_size(reference)
        else:
            self._settle_size(first)
        found = [self.covariate(variable, self.base) for variable in inputs.covariates]
        self.targets = [self.target(variable, self.base) for variable in inputs.targets]
        review_numbers(found, self.targets if sample is None else [], readings)
        parts = {
            side: found + [self._alone(variable, side, self.base) for variable in inputs.own[side]]
            for side in inputs.own
        }
        self.keys = {side: RowKeys(own) for side, own in parts.items()}
        self.baselines = {
            side: Baseline(reading, parts[side], self.sources[side].origin.exact)
            for side, reading in self.base.readings.items()
        }
        self._beside: list[Dataset] = []
        self.sampling = self._sampling()

    def _sampling(self) -> Sampling:
        def factors(variables: list[Variable]) -> list[Factor]:
            return [cast(Factor, self.column(variable, "sample")) for variable in variables]

        file, table = self.inputs.reference, self.base.tables.sample
        if not isinstance(file, WeightedFile):
            return Sampling(clusters_of(factors(self.inputs.clusters), [], table))
        outer = factors(file.strata)
        clusters = clusters_of(factors(self.inputs.clusters), outer, table)
        if self.inputs.options.variance is None:
            return Sampling(clusters)
        return Sampling(clusters, Strata.of(Nesting(outer, table), clusters, table, file.lonely))

    def _take_own_size(self, file: WeightedFile) -> None:
        weights = covariates.require_number(self.column(file.weights, "sample"), "weights=")
        size, pop_size = (
            weighted_size(weights, self.base.tables.sample),
            self.inputs.options.pop_size,
        )
        if pop_size is not None:
            remedy = "Give the number of units in the population"
            require_room(pop_size, self.size["sample"], "pop_size is", remedy)
            size = size if size.known else Size(float(pop_size), True)
        self.size["reference"], self.size_known = size

    def _source(self, side: Side, origin: Origin | None) -> Source:
        inputs, query = self.inputs, source_query(self.inputs, side)
        survey = inputs.reference if side == "reference" else None
        spread = inputs.options.engine is not None and not isinstance(survey, Survey)
        origin = origin or Origin(inputs.given[side], query, self._progress, spread)
        if spread:
            from polars_nonprob.data.cluster import ClusterSource

            return ClusterSource(origin, query, self._progress, inputs.options.engine)
        source = Source(origin, query, self._progress)
        if isinstance(survey, Survey):
            source = SurveySource(origin, replace(query, scale=self._scale), self._progress, survey)
        source.shared = getattr(survey, "_shared", None)
        return source

    def beside(self, inputs: Inputs) -> Dataset:
        """The same sample with another reference."""
        self._beside.append(on_callers_thread(partial(Dataset, inputs, self)))
        return self._beside[-1]

    def _forget(self) -> None:
        """Start without what was found of the model variables."""
        self._covariates: dict[Variable, Covariate] = {}
        self._features: dict[Variable, tuple[Feature, ...]] = {}
        self._layouts: dict[tuple[Terms, bool], Layout] = {}

    def _settle_size(self, first: Dataset | None) -> None:
        """Decide on the population's size, and bring the reference to it."""
        sample, stated = self.size["sample"], self.size["reference"]
        reference, totals, pop_size = (
            self.inputs.reference,
            self.base.totals,
            self.inputs.options.pop_size,
        )
        elsewhere = Size(first.size["reference"], first.size_known) if first else None
        if pop_size is not None:
            if pop_size < sample:
                raise InputError(
                    f"pop_size={pop_size:,.10g} is below the sample's size, {sample:,.10g}. Give "
                    "the number of units in the population."
                )
            elsewhere = Size(float(pop_size), True)
        size, doubt = Size(stated, True), None
        found = (self.covariate(variable, self.base) for variable in self.inputs.covariates)
        if totals is not None:
            doubt = totals.stated_size and why_too_small(stated, sample, found)
            if doubt or totals.stated_size is None:
                size = unknown(sample, doubt or None, elsewhere)
        elif not isinstance(reference, Survey):
            remedy = (
                "The sample must be part of the population. For shares, use pn.Totals.from_shares"
            )
            require_room(stated, sample, "The population's size is", remedy)
        elif reference.size is not None:
            size = Size(float(reference.size), True)
            require_room(size.value, sample, "The survey's size= is", "Give the number of units")
        elif self.base.design and (doubt := why_normalised(self.base.design, sample, found)):
            size = unknown(sample, doubt, elsewhere)
        else:
            remedy = "If they are not numbers of units, give pn.Survey the population's size="
            require_room(stated, sample, "The survey weights sum to", remedy)
        self.size["reference"], self.size_known = size
        if size.value == stated:
            return
        self._forget()
        if totals is not None:
            totals.scale_to(size.value)
            return
        self._scale = size.value / stated
        source = self.sources["reference"] = self._source(
            "reference", self.sources["reference"].origin
        )
        self.base = View(self.base.readings | {"reference": source.read()}, None)

    @property
    def counts_units(self) -> bool:
        """Whether the final weights are numbers of units. The last reference decides."""
        return (self._beside[-1] if self._beside else self).size_known

    @property
    def shown_unit(self) -> float:
        """What to divide totals by to show them: without a size, they are for the sample's."""
        return 1.0 if self.size_known else self.size["reference"] / self.size["sample"]

    def require_size(self, purpose: str, instead: str = "") -> None:
        """Fail if the population's size is unknown."""
        if not self.size_known:
            raise size_unknown(purpose, instead)

    def among(self, answers: Answers) -> Dataset:
        """The same sources, with the sample's rows that answered as the whole sample."""
        if answers not in self._among:
            view, twin = self.view({"sample": [p.variable for p in answers.parts]}), copy.copy(self)
            twin.answers, twin._whole, twin._outlines = answers, self, []
            reading = view.readings["sample"]
            if not (table := twin.restricted(reading.table)).rows:
                names = listing(part.name for part in answers.parts)
                raise InputError(f"No row of the sample has a value in all of {names}.")
            twin.base = View(view.readings | {"sample": among(reading, table)}, view.totals)
            twin.size = self.size | {"sample": twin.base.readings["sample"].profile.weight}
            twin._forget()
            self._among[answers] = twin
        return self._among[answers]

    def restricted(self, sample: Table) -> Table:
        """The rows of a table of the sample that this dataset has."""
        assert self.answers is not None
        own = next((own for whole, own in self._outlines if whole is sample.segments), None)
        if own is None:
            own = outlines(sample, self.answers)
            self._outlines = [*self._outlines[:1], (sample.segments, own)]
        return AnsweredTable.of(sample, self.answers, own)

    def view(self, extra: dict[Side, Sequence[Variable]]) -> View:
        """The tables with further variables, read again only if they have not been."""
        if self.answers is not None and not self.base.readings["sample"].has(
            extra.get("sample", ())
        ):
            asked = [part.variable for part in self.answers.parts]
            view = self._whole.view(extra | {"sample": [*extra["sample"], *asked]})
            whole = view.readings["sample"]
            own = replace(whole, table=self.restricted(whole.table))
            return View(view.readings | {"sample": own}, view.totals)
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
            self._forget_further()

    def _forget_further(self) -> None:
        """Forget what was found of columns that the fit did not read, since they may be new."""
        own = {
            v.source
            for reading in self.base.readings.values()
            for v in reading.query.variables.values()
        }
        self._edition += 1
        self._columns = {k: v for k, v in self._columns.items() if k[0].source in own}
        self._covariates = {k: v for k, v in self._covariates.items() if k.source in own}
        self._features = {k: v for k, v in self._features.items() if k.source in own}
        self._layouts = {
            k: v for k, v in self._layouts.items() if all(x.source in own for x in k[0].variables)
        }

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
            totals = view.totals
            listed = (totals.seen(variable), totals.as_binary(variable)) if totals else ()
            found = covariates.covariate(variable, view.seen(variable), *listed)
            if (
                isinstance(found, Factor)
                and len(found.labels) > MAX_COLUMNS
                and not variable.any_levels
            ):
                labels.refuse_many_levels(variable, found.labels, "two sources")
            if totals and isinstance(found, Factor):
                found.require_no_sum_row()
            self._covariates[variable] = found
        return self._covariates[variable]

    def target(self, variable: Variable, view: View) -> Covariate:
        """What a variable of the sample is, when something is estimated of it. Nulls are skips."""
        return self._alone(variable, "sample", view)

    def column(self, variable: Variable, side: Side, view: View | None = None) -> Covariate:
        """What a variable without nulls is in one source: a number, or else a factor."""
        reading = (view or self.base).readings[side]
        if count := reading.profile.nulls_kept[reading.query.field(variable)]:
            raise InputError(
                f"{variable.name!r} is null in {counted(count, 'row')} of the {side}. Fill them, "
                "or filter their rows out."
            )
        return self._alone(variable, side, view or self.base)

    def observed(self, variable: Variable, view: View) -> Covariate:
        """What a target is in the reference. Nulls are skips."""
        return self._alone(variable, "reference", view)

    def _alone(self, variable: Variable, side: Side, view: View) -> Covariate:
        key = (variable, variable.name, side)
        if key not in self._columns:
            seen = view.readings[side].seen(variable)
            if seen.levels is not None:
                seen = replace(seen, levels={k: v for k, v in seen.levels.items() if k is not None})
            if not (seen.levels or (seen.moments and seen.moments.weight)):
                raise InputError(
                    f"{variable.name!r} is null in every row of the {side}, so nothing can be "
                    "estimated of it. Leave it out."
                )
            found = self._columns[key] = covariates.by_itself(variable, seen, side)
            edition = 0 if self.base.readings[side].has([variable]) else self._edition
            found.answers = Answers([found], edition) if seen.nulls else None
        return self._columns[key]

    def layout(self, terms: Terms, view: View | None = None, every_level: bool = False) -> Layout:
        """The model columns of some terms."""
        view = view or self.base
        if (terms, every_level) not in self._layouts:
            ingredients = {v: self.ingredient(v, view) for v in terms.variables}
            crosses = Crosses(view.tables, view.totals, self.size["sample"])
            layout = Layout(terms, ingredients, every_level, crosses)
            layout.answers = self.answers
            shared = every_level or set(terms.variables) <= set(self.inputs.covariates)
            if view.totals and shared:
                view.totals.add(layout)
            self._layouts[terms, every_level] = layout
        return self._layouts[terms, every_level]

    def ingredient(self, variable: Variable, view: View) -> Factor | tuple[Feature, ...]:
        """What a variable gives to the columns of its terms."""
        found = self.covariate(variable, view)
        if isinstance(found, Factor):
            return found
        if found.factor and found.nulls and (view.totals or variable in self.inputs.null_levels):
            return found.factor
        if variable not in self._features:
            self._features[variable] = features(found, view.tables.sample)
        return self._features[variable]
