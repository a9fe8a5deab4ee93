"""The margins that weights are to meet: their columns, their totals, and what misses them."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from polars_nonprob.data.conversion import to_user
from polars_nonprob.data.covariates import Factor, require_number
from polars_nonprob.data.crosses import Crosses
from polars_nonprob.data.features import Feature
from polars_nonprob.data.inputs import Inputs
from polars_nonprob.data.layout import Columns, Layout
from polars_nonprob.data.quantiles import table_quantiles
from polars_nonprob.data.table import Chunk
from polars_nonprob.data.terms import Terms
from polars_nonprob.data.variables import Variable
from polars_nonprob.errors import InputError, listing, warn
from polars_nonprob.kernels.jit import Floats
from polars_nonprob.models.chaining import column_totals
from polars_nonprob.models.curves import Curve
from polars_nonprob.models.weighting.calibration import Distance
from polars_nonprob.solve.rank import estimable, require_levels
from polars_nonprob.solve.solver import Solver

# The share of the population that may lie in cells of one sample unit without a warning.
_LONE = 0.05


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

    def values(self, chunk: Chunk, centred: bool) -> Floats:
        if chunk.side == "reference" and self.share is not None:
            return np.full(chunk.size, self.share)
        return (chunk[self.number][0] <= self.limit).astype(np.float64)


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
    """

    terms: Terms
    quantiles: tuple[Quantiles, ...] = ()
    cells: bool = False
    apart: Inputs | None = None

    def source(self, solver: Solver) -> Solver:
        """The solver of the full data whose reference has the totals."""
        if (inputs := self.apart) is None:
            return solver.full
        return solver.once(inputs, lambda full: Solver(full.data.beside(inputs), full.control))

    def columns(self, solver: Solver) -> Columns:
        """The columns that have a multiplier."""

        def find(source: Solver) -> Columns:
            layout = self._layout(source, every_level=False)
            require_levels(layout, "calibration", both_ways=True)
            if self.cells:
                return _occupied(source, layout)
            return estimable(source, layout, "calibration")

        return self.source(solver).once(("columns", self), find)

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
        wanted = self.totals(solver, layout)
        found = column_totals(solver.full.tables.sample, layout, weight)
        numeric = np.array([bool(slot.features) for slot, _ in layout.columns])
        size = np.where(numeric | (wanted == 0), source.data.size["reference"], np.abs(wanted))
        relative = np.abs(found - wanted) / size
        if numeric.any():
            found, wanted = np.linalg.solve(to_user(layout).T, np.stack([found, wanted], 1)).T
        return Gaps(layout.names, found, wanted, relative)

    def impossible(self, solver: Solver, base: Curve, distance: Distance) -> list[str]:
        """The margins that cannot be met even one at a time, each with the reason."""
        source, gaps = self.source(solver), self.gaps(solver, base)
        layout, size = source.once(("every level", self), self._shown), source.data.size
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
                seen, mean = slot.features[0].number.moments["sample"], needs / size["reference"]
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
        used = dict.fromkeys(feature for slot in plain.slots for feature in slot.features)
        ingredients: dict[Variable, Factor | tuple[Feature, ...]] = {}
        for variable in self.terms.variables:
            found = data.covariate(variable, data.base)
            own = tuple(feature for feature in used if feature.number is found)
            ingredients[variable] = found if isinstance(found, Factor) else own
        flagged = {feature.number.variable.source for feature in used if feature.flag}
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


def _occupied(source: Solver, layout: Layout) -> Columns:
    """The cells that both sources have. It is an error if only one has a cell."""
    sample, reference = (column_totals(table, layout) for table in vars(source.tables).values())
    names = np.array(layout.names, object)
    for side, other, lacking in (
        ("sample", "reference", (sample == 0) & (reference != 0)),
        ("reference", "sample", (sample != 0) & (reference == 0)),
    ):
        if lacking.any():
            raise InputError(
                f"The {other} has cells that the {side} lacks: {listing(names[lacking])}. "
                "Post-stratification needs each cell in both. Merge levels, or use calibrate(), "
                "which needs only the margins."
            )
    lone = sample == 1
    if (share := reference[lone].sum() / reference.sum()) > _LONE:
        warn(
            f"{share:.0%} of the population is in cells with a single sample unit: "
            f"{listing(names[lone])}. These show no spread, so standard errors are too small. "
            "Merge levels, or use calibrate()."
        )
    return Columns(layout, np.flatnonzero(sample))
