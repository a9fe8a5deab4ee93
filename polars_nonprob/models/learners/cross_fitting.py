"""Cross-fitted scikit-learn estimators as selection and outcome models.

Each unit of the sample is predicted by a copy that was trained without its fold. Any other row
gets the mean over the copies.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from polars_nonprob.data import recipes
from polars_nonprob.data.conversion import to_user
from polars_nonprob.data.groups import Directory, Groups, count_of, encoded, weight_of
from polars_nonprob.data.keys import RowKeys
from polars_nonprob.data.layout import Layout
from polars_nonprob.data.recipes import Recipe
from polars_nonprob.data.store import require_memory
from polars_nonprob.data.table import Chunk, Encoder
from polars_nonprob.data.terms import Terms
from polars_nonprob.errors import InputError, counted, require, warn
from polars_nonprob.kernels.jit import Floats, Integers, Mask
from polars_nonprob.models.chaining import column_totals
from polars_nonprob.models.curves import AtMost, Curve, Response, Values
from polars_nonprob.models.folds import ByCluster, FoldKeys, deal
from polars_nonprob.models.outcome.model import OutcomeModel
from polars_nonprob.models.overlap import review_weights, summarise
from polars_nonprob.models.selection.model import SelectionModel
from polars_nonprob.options.learner import Learner
from polars_nonprob.solve.rank import require_levels
from polars_nonprob.solve.solver import Solver

if TYPE_CHECKING:
    from polars_nonprob.models.learners.training import Predictor, Trainer

# Predictions that are shrunk by less than this leave an interval most of its coverage.
_MOST_SLOPE = 1.1
# A standardised difference that counts as balanced, beyond what chance explains.
_MOST_GAP = 0.1

# Equal rows that make up more of the sample than this are a cell, whatever the reference holds.
_MOST_COPIED = 0.05
# The cells of a population are cut into about as many rows as the sample has, and at least these.
_FEWEST_PIECES = 1000


class Features(Encoder[Floats]):
    """The user's model columns, with a dummy for every level and no intercept, as (width, rows)."""

    def __init__(self, solver: Solver, terms: Terms) -> None:
        super().__init__()
        self.layout: Layout = solver.data.layout(Terms(terms.products, True), every_level=True)
        self._matrix = np.linalg.inv(to_user(self.layout))[:, 1:]
        self.parts = [solver.data.covariate(v, solver.data.base) for v in terms.variables]
        tables = solver.data.base.tables
        rows = max(solver.data.size["sample"], tables.sample.rows) + tables.reference.rows
        require_memory(32 * rows * self.layout.width, "A scikit-learn estimator", "fit without it")

    def encode(self, chunk: Chunk) -> Floats:
        return np.nan_to_num(chunk[self.layout].to_dense() @ self._matrix, posinf=0, neginf=0).T


class _Units:
    """The sample's distinct rows, and its units dealt into folds.

    Learners see one row for each unit, because settings such as a leaf's size count rows. But
    copies of a row stay one row, so that no fold, ours or the learner's, can separate them.
    """

    def __init__(
        self, solver: Solver, features: Features, response: Response | None, folds: int
    ) -> None:
        table, clusters = solver.tables.sample, solver.data.sampling.clusters
        self.groups = groups = Groups.of(
            table, RowKeys([*features.parts, *filter(None, [response, clusters])])
        )
        self.x = groups.first(table, partial(encoded, features)).T
        self.y = (
            np.ones(groups.count)
            if response is None
            else groups.first(table, partial(encoded, response))[0]
        )
        self.counts = groups.sum(groups.rows(table, count_of))[0]
        keys = groups.first(table, partial(encoded, FoldKeys(solver, features.layout, response)))
        order = np.lexsort((groups.directory.keys, keys))
        self.patterns = groups.first(table, partial(encoded, RowKeys(features.parts)))
        units = np.where(self._copied(solver, features), 1.0, self.counts)
        self.shares = np.empty((folds, groups.count))
        self.shares[:, order] = deal(keys[order], units[order], folds, solver.control.seed)
        if clusters is not None:
            self.shares = groups.first(table, ByCluster.of(clusters, folds, solver.control.seed))
        copies = np.maximum(np.round(units), 1)
        #: The units that one of the learner's rows stands for, by group.
        self.merged: Integers = np.maximum(np.round(self.counts / copies), 1).astype(np.int64)
        dealt = np.round(self.shares * copies).astype(np.int64)[:, order].T.ravel()
        self.group: Integers = np.repeat(np.repeat(order, folds), dealt)
        self.fold: Integers = np.repeat(np.tile(np.arange(folds), groups.count), dealt)
        self._copies = copies
        if np.unique(self.fold).size < 2:
            raise InputError(
                f"The sample has too few distinct rows for cross-fitting in {folds} folds. Fit "
                "without the scikit-learn estimator."
            )

    def _copied(self, solver: Solver, features: Features) -> Mask:
        """The groups whose units are copies of one row, and not the members of a cell.

        Where most of the reference's rows have no equal in the sample, a learner must predict
        without one. To score it on rows whose equals it has seen would reward memorising.
        """
        if self.counts.max() < 1.5:
            return np.zeros(self.counts.size, bool)
        table = solver.tables.reference
        groups = Groups.of(table, RowKeys(features.parts))
        patterns, counts = groups.directory.keys, groups.sum(groups.rows(table, count_of))[0]
        sparse = np.average(np.isin(patterns, self.patterns), weights=counts) < 0.5
        small = self.counts <= _MOST_COPIED * self.counts.sum()
        return sparse & small & ~np.isin(self.patterns, patterns)

    def weights(self, solver: Solver) -> Floats:
        """The (replicates, units) weights."""
        groups = self.groups.on(solver.tables.sample)
        return (groups.sum(groups.rows(solver.tables.sample, weight_of)) / self._copies)[
            :, self.group
        ]


def _trainer(solver: Solver, learner: Learner) -> Trainer:
    require("sklearn", "learn")
    from polars_nonprob.models.learners.training import Trainer

    return solver.once(
        ("trainer", learner), lambda full: Trainer(learner.estimator, full.control.seed)
    )


@dataclass(frozen=True, eq=False)
class _Weight:
    """1/π from a classifier's probability, with `ratio` N/n."""

    chance: Predictor
    ratio: float

    def __call__(self, x: Floats) -> Floats:
        chance = self.chance(x)
        with np.errstate(divide="ignore"):
            return np.maximum((1 / chance - 1) * self.ratio, 1.0)


class _Averaged(Encoder[Floats]):
    """The mean of each replicate's copies, as (replicates, rows)."""

    def __init__(self, features: Features, copies: list[list[Predictor]], kept: bool) -> None:
        super().__init__()
        self.features, self.copies, self.kept = features, copies, kept

    def encode(self, chunk: Chunk) -> Floats:
        x = chunk[self.features].T
        return np.array([np.mean([predict(x) for predict in own], axis=0) for own in self.copies])


@dataclass(frozen=True, eq=False)
class CrossFitted(Curve):
    """Out-of-fold values for the sample's rows, and the copies' mean for others."""

    sample: Directory
    held_out: Floats
    others: _Averaged = field(repr=False)

    def compute(self, chunk: Chunk) -> Values:
        if chunk.side == "reference":
            return Values(chunk[self.others], {})
        row = self.sample(chunk)
        value = self.held_out.take(row, axis=1)
        return Values(
            value if (row >= 0).all() else np.where(row >= 0, value, chunk[self.others]), {}
        )

    def recipe(self) -> Recipe:
        raise recipes.unsaved("a pn.Learner", "scikit-learn's code", "Use a GLM, with splines")


def _cross_fitted(
    solver: Solver,
    features: Features,
    units: _Units,
    train: Callable[[int, Integers, Floats], Predictor],
) -> CrossFitted:
    """`train(replicate, groups, weights)` fits one copy on some units."""
    weights, copies = units.weights(solver), []
    held_out = np.zeros((len(weights), units.groups.count))
    for r, weight in enumerate(weights):
        own = []
        for fold, share in enumerate(units.shares):
            if (rows := np.flatnonzero(share)).size:
                own.append(train(r, units.group[units.fold != fold], weight[units.fold != fold]))
                held_out[r, rows] += share[rows] * own[-1](units.x[rows])
        copies.append(own)
    return CrossFitted(
        units.groups.directory, held_out, _Averaged(features, copies, solver.full is solver)
    )


def _prepared(
    solver: Solver, terms: Terms, response: Response | None, folds: int
) -> tuple[Features, _Units]:
    def prepare(full: Solver) -> tuple[Features, _Units]:
        features = Features(full, terms)
        model = "selection model" if response is None else "outcome model"
        require_levels(features.layout, model, both_ways=response is None)
        return features, _Units(full, features, response, folds)

    solver.whole.full.batches = False
    solver.data.recognise_rows()
    return solver.once(("units", terms, response, folds), prepare)


@dataclass(frozen=True)
class LearnedOutcome(OutcomeModel):
    """A regressor, or for a binary target a classifier."""

    learner: Learner

    def options(self) -> dict[str, Any]:
        return {"model": type(self.learner.estimator).__name__}

    def prediction(self, solver: Solver, response: Response) -> Curve:
        solver = solver.among(response)
        features, units = _prepared(solver, self.terms, response, self.learner.folds)
        if self.learner.classifies and not np.isin(units.y, (0, 1)).all():
            raise InputError(
                f"{type(self.learner.estimator).__name__} is a classifier, so the target "
                f"{response.name!r} must be 0 or 1. Use a regressor."
            )

        def train(r: int, rows: Integers, weight: Floats) -> Predictor:
            trainer = _trainer(solver, self.learner)
            return trainer.train(units.x[rows], units.y[rows], weight, units.merged[rows])

        def fitted() -> Curve:
            curve = _cross_fitted(solver, features, units, train)
            if solver.full is solver and not isinstance(response, AtMost):
                _review_shrinkage(response.name, units, curve.held_out[0])
            return curve

        return solver.passing((self, response), fitted)


def _review_shrinkage(name: str, units: _Units, predicted: Floats) -> None:
    """Warn if the slope of the target on its held-out predictions is clearly above 1."""
    x, y = (v - np.average(v, weights=units.counts) for v in (predicted, units.y))
    if not (squares := units.counts @ x**2) > 0:
        return
    slope = units.counts @ (x * y) / squares
    se = np.sqrt(units.counts @ (x * (y - slope * x)) ** 2) / squares
    if slope > _MOST_SLOPE + 2 * se:
        warn(
            "model_misfit",
            f"The learner underfits {name!r}: its predictions show only {1 / slope:.0%} of the "
            "differences that they point to. Part of the sample's bias may remain, and the "
            "standard error is too small. Give it more iterations or less regularisation.",
        )


@dataclass(frozen=True)
class LearnedPropensity(SelectionModel):
    """A classifier that tells the sample from the weighted reference.

    The reference stands for the whole population, the sample's units included. So π is the
    classifier's *odds*, scaled by n/N because both classes are given the same total weight.
    """

    learner: Learner

    def options(self) -> dict[str, Any]:
        return {"method": type(self.learner.estimator).__name__}

    def weight(self, solver: Solver, response: Response | None = None) -> Curve:
        return solver.passing(self, lambda: self._fitted(solver))

    def _fitted(self, solver: Solver) -> Curve:
        features, units = _prepared(solver, self.terms, None, self.learner.folds)
        others, weights = _reference_rows(solver, features, units)
        whole = units.weights(solver).sum(axis=1)

        def train(r: int, rows: Integers, weight: Floats) -> Predictor:
            d = weights[r % len(weights)]
            x, y = np.vstack([units.x[rows], others]), np.repeat([1.0, 0.0], [rows.size, d.size])
            balanced = np.concatenate([weight, d * (weight.sum() / d.sum())])
            chance = _trainer(solver, self.learner).train(x, y, balanced)
            return _Weight(chance, d.sum() / whole[r])

        curve = _cross_fitted(solver, features, units, train)
        if solver.full is solver and (infinite := ~np.isfinite(curve.held_out[0])).any():
            raise InputError(
                f"The learner gives {counted(units.counts[infinite].sum(), 'row')} of the sample a "
                "probability of 0, and so an infinite weight. Make it smoother, for example with "
                "larger leaves, or calibrate its probabilities."
            )
        return curve

    def review(self, solver: Solver) -> None:
        # The copies were trained on the reference's rows, so their values there say little.
        review_weights(solver, self.weight(solver), on_reference=False)
        _review_balance(
            solver, _prepared(solver, self.terms, None, self.learner.folds)[0], self.weight(solver)
        )


def _review_balance(solver: Solver, features: Features, weight: Curve) -> None:
    """Warn if the weights clearly miss the reference's means, as uncalibrated chances make them."""
    layout, tables, design = features.layout, solver.tables, solver.data.base.design
    found, moments = (
        column_totals(tables.sample, layout, weight),
        solver.layout_moments(layout, "reference"),
    )
    sd = np.sqrt(np.maximum(np.diag(moments.metric) - moments.mean**2, 1e-12))
    gaps, noise = (
        np.abs(found / found[0] - moments.mean) / sd,
        1 / summarise(solver, weight).effective_size,
    )
    if design is not None:
        noise += (design.weight**2).sum() / design.weight.sum() ** 2
    if gaps.max() > _MOST_GAP + 3 * np.sqrt(noise):
        warn(
            "imbalance",
            f"Under the learner's weights, {layout.names[gaps.argmax()]!r} is still "
            f"{gaps.max():.2f} standard deviations from the reference, so the estimate may be "
            "biased. Its probabilities may be poorly calibrated: wrap it in "
            "CalibratedClassifierCV, or use a more flexible one.",
        )


def _reference_rows(solver: Solver, features: Features, units: _Units) -> tuple[Floats, Floats]:
    """The reference's own rows in a fixed order, and their (replicates, rows) weights.

    A population's cell that the sample shares is cut into several rows. As one row it would be
    missing from one of the learner's own folds, while the sample's units in it are not.
    """
    table, design = solver.tables.reference, solver.data.base.design
    groups = Groups.of(table, RowKeys(features.parts))
    x, weights = (
        groups.first(table, partial(encoded, features)).T,
        groups.sum(groups.rows(table, weight_of)),
    )
    counts = groups.sum(groups.rows(table, count_of))[0]
    if design is not None and table.segments is solver.data.base.tables.reference.segments:
        group, own = groups.group[design.cell[design.cell >= 0]], design.weight[design.cell >= 0]
    else:
        rate = min(1.0, max(units.group.size, _FEWEST_PIECES) / counts.sum())
        shared = np.isin(groups.directory.keys, units.patterns)
        pieces = np.where(shared, np.ceil(np.round(counts * rate, 6)), 1).clip(1).astype(np.int64)
        group = np.repeat(np.arange(groups.count), pieces)
        own = (counts / pieces)[group]
    keys = groups.first(table, partial(encoded, FoldKeys(solver, features.layout, None)))
    order = np.lexsort((own, groups.directory.keys[group], keys[group]))
    return x[group[order]], (weights / counts)[:, group[order]] * own[order]
