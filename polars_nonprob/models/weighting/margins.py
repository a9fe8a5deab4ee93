"""The margins that weights are to meet: their columns, their totals, and what misses them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from polars_nonprob.data import labels, recipes
from polars_nonprob.data.conversion import to_user
from polars_nonprob.data.covariates import Factor, require_number
from polars_nonprob.data.crosses import Crosses
from polars_nonprob.data.features import Feature
from polars_nonprob.data.inputs import Inputs
from polars_nonprob.data.layout import Columns, Layout, Slot
from polars_nonprob.data.quantiles import table_quantiles
from polars_nonprob.data.recipes import Recipe
from polars_nonprob.data.table import Chunk
from polars_nonprob.data.terms import Terms
from polars_nonprob.data.variables import Side, Variable
from polars_nonprob.errors import InputError, listing, warn
from polars_nonprob.kernels.jit import Floats
from polars_nonprob.models.chaining import Scaled, column_totals
from polars_nonprob.models.curves import Curve
from polars_nonprob.models.overlap import summarise
from polars_nonprob.models.weighting.calibration import Distance
from polars_nonprob.models.weighting.holes import Change, ChangeOfKnown, Holes
from polars_nonprob.solve.rank import estimable, reachable
from polars_nonprob.solve.solver import Solver

# The share of the population that may lie in cells of one sample unit without a warning.
_LONE = 0.05
_SKIP = " Or pass empty='skip' to leave them out, and rescale the rest of the margin."
_KEEP = " Or pass unlisted='keep' to leave them their share of the base weights."


@dataclass(frozen=True)
class Quantiles:
    """The quantiles of one variable to calibrate to. Without `values`, those of the reference."""

    variable: Variable
    shares: tuple[float, ...]
    values: tuple[float, ...] | None


@dataclass(frozen=True)
class Step(Feature):
    """1 where a number is at most `limit`. A known `share` stands in for the reference's rows."""

    limit: float = 0.0
    share: float | None = None

    @property
    def binary(self) -> bool:
        return False

    def values(self, chunk: Chunk, centred: bool) -> Floats:
        if chunk.side == "reference" and self.share is not None:
            return np.full(chunk.size, self.share)
        return (chunk[self.number][0] <= self.limit).astype(np.float64)

    def recipe(self, centred: bool, scaled: bool = True) -> Recipe:
        return recipes.at_most(self.number.recipe(), self.limit)


@dataclass(frozen=True)
class Gaps:
    """Weighted totals beside the reference's, on the user's scale, for every level.

    Attributes
    ----------
    relative
        The difference as a share of a level's total. For a number, that of the means in standard
        deviations.
    """

    names: list[str]
    weighted: Floats
    reference: Floats
    relative: Floats


@dataclass(frozen=True)
class Margins:
    """Terms and quantiles to calibrate on.

    Attributes
    ----------
    cells
        Whether the terms are one cross of factors, whose cells may be empty in both sources.
    apart
        The sample with the reference that has the totals, if that is not the fit's reference.
    keep
        What gives the base weights, if cells without a total keep their share of them.
    skip
        Whether cells without rows are left out.
    """

    terms: Terms
    quantiles: tuple[Quantiles, ...] = ()
    cells: bool = False
    apart: Inputs | None = None
    keep: Callable[[Solver], Curve] | None = None
    skip: bool = False

    def source(self, solver: Solver) -> Solver:
        """The solver of the full data whose reference has the totals."""
        if (inputs := self.apart) is None:
            return solver.full
        return solver.once(inputs, lambda full: Solver(full.data.beside(inputs), full.control))

    def columns(self, solver: Solver) -> Columns:
        """The columns that have a multiplier."""

        def find(source: Solver) -> Columns:
            layout, holes = self._layout(source, every_level=False), self.holes(solver)
            if self.cells:
                return _occupied(source, layout, self.skip)
            if holes is None:
                return estimable(source, layout, "calibration")
            means = self.targets(solver, layout) / source.data.size["reference"]
            gone = [s for s in holes.layout.slots if holes.named(s, holes.empty | holes.unlisted)]
            touched = {factor for slot in gone for factor in slot.factors}
            known = np.array([bool(touched & set(slot.counted)) for slot, _ in layout.columns])
            return reachable(source, layout, "calibration", means, known)

        return self.source(solver).once(("columns", self), find)

    def holes(self, solver: Solver) -> Holes | None:
        """The cells that one source lacks, if there are any. They must be allowed."""
        return self.source(solver).once(("holes", self), self._holes)

    def change(self, solver: Solver, layout: Layout) -> Floats:
        """What the holes add to the reference's totals, on the full data."""
        if not (self.keep or self.skip) or (holes := self.holes(solver)) is None:
            return np.zeros(layout.width)

        def compute(full: Solver) -> Floats:
            base = self.keep(full) if self.keep else None
            return holes.change(column_totals(full.tables.sample, holes.layout, base))

        return solver.once(("change", self), compute) @ holes.conversion(layout)

    def moved(self, solver: Solver, columns: Columns) -> Curve | None:
        """A curve whose totals over the sample are that change, if it has a variance."""
        if (holes := self.holes(solver)) is None:
            return None
        data, base = self.source(solver).data, None
        size = data.size["reference"]
        if self.keep and holes.unlisted.any():
            base = self.keep(solver)
            base = Scaled(base, size / summarise(solver, base).total)
        elif data.base.design is None:
            return None
        kind = ChangeOfKnown if data.base.design is None else Change
        unit = size / data.size["sample"]
        return Scaled(kind(holes, columns, base, unit).curve(solver), unit)

    def targets(self, solver: Solver, layout: Layout) -> Floats:
        """The totals that the weights are to meet."""
        change = self.change(solver, layout)
        wanted = self.totals(solver, layout) + change
        return np.where(np.abs(wanted) < 1e-9 * np.abs(change), 0.0, wanted)

    def _holes(self, source: Solver) -> Holes | None:
        data, layout = source.data, self._layout(source, every_level=False)
        self._require_levels(layout)
        for part in (feature for slot in layout.slots for feature in slot.features):
            if part.flag and part.number.variable in data.inputs.null_levels:
                name = part.number.name
                raise InputError(
                    f"{name!r} has nulls, and is a number, while unlisted='keep' covers factors. "
                    f"Write C({name}) if it holds codes. Otherwise fill them, or pass nulls='drop'."
                )
        slots = [slot for slot in layout.slots if slot.counted]
        # Without the options, a hole that the levels do not show lies in a cross or a binary.
        hidden = any(len(slot.counted) > 1 or _constant(slot) for slot in slots)
        if not (self.keep or self.skip or (hidden and not self.cells)):
            return None
        variables = {factor.variable: factor for slot in slots for factor in slot.counted}
        terms = Terms.of((tuple(f.variable for f in slot.counted) for slot in slots), True)
        crosses = Crosses(data.base.tables, data.base.totals, data.size["sample"])
        cells = Layout(terms, variables, True, crosses)
        if data.base.totals:
            data.base.totals.add(cells)
        sample, reference = (column_totals(table, cells) for table in vars(source.tables).values())
        holes = Holes(cells, sample, reference)
        for slot in cells.slots[1:]:
            self._review(source, holes, slot)
        allowed = (self.keep and holes.unlisted.any()) or holes.empty.any()
        if allowed and not self.keep and not self.cells:
            for slot in cells.slots[1:]:
                if names := holes.named(slot, holes.unlisted):
                    raise _lacking(slot, names, "reference", _KEEP)
        return holes if allowed else None

    def _require_levels(self, layout: Layout) -> None:
        """Fail for levels that one source lacks, unless an option covers them."""
        mixed = [slot for slot in layout.slots if not slot.counted]
        numbered = {factor for slot in mixed for factor in slot.factors + slot.binary}
        for factor in layout.factors:
            skip, keep = _SKIP, "" if self.cells else _KEEP
            if factor in numbered:
                skip = keep = " Or do not cross this factor with a number." * (
                    self.skip or bool(self.keep)
                )
            if factor in numbered or not self.skip:
                factor.require_in("sample", "reference", "calibration", skip)
            if factor in numbered or not self.keep:
                factor.require_in("reference", "sample", "calibration", keep)

    def _review(self, source: Solver, holes: Holes, slot: Slot) -> None:
        """Refuse or report the holes of one term."""
        unlisted, names = holes.named(slot, holes.unlisted), holes.named(slot, holes.empty)
        if names and not self.skip:
            raise _lacking(slot, names, "sample", _SKIP)
        lost = holes.lost(slot)
        lower = (s for s in holes.layout.slots[1:] if set(s.factors) < set(slot.factors))
        if names and not any(np.isclose(holes.lost(term), lost, 1e-9, 0) for term in lower):
            warn(
                "skipped_cells",
                f"empty='skip' left out {lost:.1%} of the population, which no sample row stands "
                f"for: {listing(names)}.{labels.near_misses(names, unlisted)} The rest of "
                f"{slot.term!r} was rescaled, so estimates assume that they resemble the others.",
            )
        if unlisted and not self.keep and not self.cells and (totals := source.data.base.totals):
            listed = totals.listed(slot.factors, [factor.name for factor in slot.factors])
            pairs = zip(slot.levels(), holes.unlisted[slot.start :], strict=False)
            if names := [slot.name(cell) for cell, hole in pairs if hole and cell not in listed]:
                raise _lacking(slot, names, "reference", _KEEP)

    def totals(self, solver: Solver, columns: Layout | Columns) -> Floats:
        """The reference's totals."""
        source = self.source(solver)
        return source.once(
            ("totals", columns), lambda full: column_totals(full.tables.reference, columns)
        )

    def gaps(self, solver: Solver, weight: Curve) -> Gaps:
        """How far weights on the full data are from each margin."""
        source = self.source(solver)
        layout = source.once(("every level", self), self._shown)
        wanted = self.targets(solver, layout)
        found = column_totals(solver.full.tables.sample, layout, weight)
        numeric = np.array([bool(slot.features) for slot, _ in layout.columns])
        size = np.where(numeric | (wanted == 0), source.data.size["reference"], np.abs(wanted))
        relative = np.abs(found - wanted) / size
        if numeric.any():
            found, wanted = np.linalg.solve(to_user(layout).T, np.stack([found, wanted], 1)).T
        unit = source.data.shown_unit
        return Gaps(layout.names, found / unit, wanted / unit, relative)

    def impossible(self, solver: Solver, base: Curve, distance: Distance) -> list[str]:
        """The margins that cannot be met even one at a time, each with the reason."""
        source, gaps = self.source(solver), self.gaps(solver, base)
        layout = source.once(("every level", self), self._shown)
        size = source.data.size["reference"] / source.data.shown_unit
        low, high = distance.bounds or (-np.inf, np.inf)
        reasons = []
        for (slot, _), name, has, needs in zip(
            layout.columns, gaps.names, gaps.weighted, gaps.reference, strict=True
        ):
            if all(isinstance(part, Step) or part.flag for part in slot.features):
                if needs and not (has and low <= needs / has <= high):
                    reasons.append(
                        f"{repr(name) if slot.parts else 'the population'} has {needs:,.6g} "
                        f"units, and its base weights sum to {has:,.6g}"
                    )
            elif len(slot.parts) == 1 and not slot.features[0].spline and distance.positive:
                seen, mean = slot.features[0].number.moments["sample"], needs / size
                if self.terms.intercept and not seen.low < mean < seen.high:
                    reasons.append(
                        f"{name!r} has the mean {mean:,.6g}, and the sample's values lie between "
                        f"{seen.low:,.6g} and {seen.high:,.6g}"
                    )
        return reasons

    def _shown(self, source: Solver) -> Layout:
        try:
            return self._layout(source, every_level=True)
        except InputError:
            # Totals need not give the baseline level of an interaction.
            return self._layout(source, every_level=False)

    def _layout(self, source: Solver, every_level: bool) -> Layout:
        data = source.data
        plain = data.layout(self.terms, every_level=every_level)
        if not self.quantiles:
            return plain
        ingredients = {v: data.ingredient(v, data.base) for v in self.terms.variables}
        numbers = [part for part in ingredients.values() if not isinstance(part, Factor)]
        flagged = {part[0].number.variable.source for part in numbers if part[-1].flag}
        products = list(self.terms.products)
        for entry in self.quantiles:
            steps = source.once(entry, partial(_steps, entry))
            number = steps[0].number
            if number.nulls and entry.variable.source not in flagged:
                steps += (Feature(f"{number.name}[(missing)]", number, flag=True),)
            stand_in = replace(entry.variable, source=f"quantiles:{entry.variable.source}")
            ingredients[stand_in] = steps
            products.append((stand_in,))
        crosses = Crosses(data.base.tables, data.base.totals, data.size["sample"])
        terms = Terms(tuple(products), self.terms.intercept)
        layout = Layout(terms, ingredients, every_level, crosses)
        if totals := data.base.totals:
            for step in (part for slot in layout.slots for part in slot.features):
                if isinstance(step, Step) and step.share is not None:
                    totals.margins[step.name] = step.share * totals.size
            totals.add(layout)
        return layout


def _steps(entry: Quantiles, source: Solver) -> tuple[Feature, ...]:
    data, shares = source.data, dict[float, float | None]()
    if entry.values is not None:
        number = require_number(data.column(entry.variable, "sample"), "quantiles=")
        shares.update(zip(entry.values, entry.shares, strict=True))
    else:
        number = require_number(data.covariate(entry.variable, data.base), "quantiles=")
        seen, table = number.moments["reference"], source.tables.reference
        limits = table_quantiles(table, number.read, np.array(entry.shares), seen.low, seen.high)
        shares = dict.fromkeys(limits.tolist())
    return tuple(
        Step(f"{number.name}[<={limit:.12g}]", number, limit=limit, share=share)
        for limit, share in shares.items()
    )


def _constant(slot: Slot) -> bool:
    """Whether the sample has only one value of a binary number."""
    return not all(factor.weights["sample"].all() for factor in slot.binary)


def _lacking(slot: Slot, names: list[str], side: Side, offer: str) -> InputError:
    other = "reference" if side == "sample" else "sample"
    return InputError(
        f"{slot.term!r} has cells in the {other} that the {side} lacks: {listing(names)}. The "
        f"calibration needs them in both. Merge levels, or drop the term.{offer}"
    )


def _occupied(source: Solver, layout: Layout, skip: bool) -> Columns:
    """The cells that both sources have. It is an error if only one has a cell, unless skipped."""
    sample, reference = (column_totals(table, layout) for table in vars(source.tables).values())
    names = np.array(layout.names, object)
    for side, other, lacking, offer in (
        ("sample", "reference", (sample == 0) & (reference != 0) & (not skip), _SKIP),
        ("reference", "sample", (sample != 0) & (reference == 0), ""),
    ):
        if lacking.any():
            raise InputError(
                f"The {other} has cells that the {side} lacks: {listing(names[lacking])}. "
                "Post-stratification needs each cell in both. Merge levels, or use calibrate(), "
                f"which needs only the margins.{offer}"
            )
    lone = sample == 1
    if (share := reference[lone].sum() / reference.sum()) > _LONE:
        warn(
            "lone_cells",
            f"{share:.0%} of the population is in cells with a single sample unit: "
            f"{listing(names[lone])}. These show no spread, so standard errors are too small. "
            "Merge levels, or use calibrate().",
        )
    return Columns(layout, np.flatnonzero(sample))
