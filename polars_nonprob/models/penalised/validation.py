"""Choosing a strength by cross-validation, and with it a model's columns."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from polars_nonprob.data.layout import Columns
from polars_nonprob.data.table import Chunk, Reweighting, Table, Tables
from polars_nonprob.data.threads import progress_bar
from polars_nonprob.data.variables import Side
from polars_nonprob.errors import ConvergenceError, InputError
from polars_nonprob.kernels.jit import Floats, Integers
from polars_nonprob.models.folds import FoldKeys, reference_folds, sample_folds
from polars_nonprob.models.outcome.glm import Outcome, require_range, response_moments
from polars_nonprob.models.penalised.path import Problem, Walker
from polars_nonprob.models.penalised.scaling import Scaling
from polars_nonprob.models.selection.propensity import Selection, link_of
from polars_nonprob.options.penalty import Penalty
from polars_nonprob.solve.equations import Equations
from polars_nonprob.solve.solver import Solver

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(4)


@dataclass(frozen=True)
class Path:
    """Penalised solutions, strongest first.

    Attributes
    ----------
    theta : (strengths, width)
    loss, se : (strengths,)
        The cross-validated loss and its standard error, or NaN for a single strength.
    """

    columns: Columns
    strengths: Floats
    theta: Floats
    loss: Floats
    se: Floats
    chosen: int
    free: Floats

    @property
    def kept(self) -> Integers:
        """The layout's columns that the chosen solution has."""
        return self.columns.positions[(self.theta[self.chosen] != 0) | self.free]


@dataclass(frozen=True)
class _Training:
    """Row 0 has the weights as they are. Fold k has what it does not hold out, rescaled."""

    base: Reweighting | None
    held: Reweighting
    gains: Floats

    def weight(self, chunk: Chunk) -> Floats:
        return chunk.count if self.base is None else self.base(chunk)

    def __call__(self, chunk: Chunk) -> Floats:
        weight = self.weight(chunk)
        return np.vstack([weight, weight * (1 - self.held(chunk)) * self.gains[:, None]])


def _held_weight(held: Reweighting, chunk: Chunk) -> tuple[Floats, float]:
    return (chunk.weight * held(chunk)).sum(axis=1), float(chunk.weight.sum())


def _held_loss(
    equations: Equations, held: Reweighting, theta: Floats, origin: float, chunk: Chunk
) -> Floats:
    """The (folds, strengths) loss of held-out rows, for (strengths, folds, width) coefficients."""
    x, weights = chunk[equations.blocks[0]], chunk.weight * held(chunk)
    loss = np.empty((len(weights), len(theta)))
    for fold, weight in enumerate(weights):
        rows = np.flatnonzero(weight)
        eta = x.rows(rows).times(theta[:, fold])
        if isinstance(equations, Outcome):
            each = _deviance(equations.family, chunk[equations.response][:, rows], eta)
        else:
            each = _integrated(equations, chunk, eta, origin)
        loss[fold] = (each * weight[rows]).sum(axis=1)
    return loss


def _deviance(family: str, y: Floats, eta: Floats) -> Floats:
    if family == "gaussian":
        return (y - eta) ** 2
    saturated = y * np.log(np.where(y > 0, y, 1.0))
    if family == "poisson":
        return 2 * (np.exp(eta) - y * eta + saturated - y)
    return 2 * (
        np.logaddexp(0, eta) - y * eta + saturated + (1 - y) * np.log(np.where(y < 1, 1 - y, 1.0))
    )


def _integrated(equations: Equations, chunk: Chunk, eta: Floats, origin: float) -> Floats:
    """The objective whose derivative is the score, measured from a constant propensity."""
    gap = eta - origin
    if chunk.side == equations.constant_side:
        return -gap * equations.rows(chunk, []).scores[0][0, 0]
    scores = (equations.rows(chunk, [origin + gap * (1 + node) / 2]).scores[0] for node in _NODES)
    return -gap * sum(weight / 2 * score for weight, score in zip(_WEIGHTS, scores, strict=True))


class _Validation:
    """The tables of the data and of each fold's training rows, and the loss of the rest."""

    def __init__(self, solver: Solver, equations: Outcome | Selection, folds: int) -> None:
        self.equations, self.tables, base = equations, solver.tables, solver.data.base
        response = equations.response if isinstance(equations, Outcome) else None
        layout = equations.columns.layout
        keys = solver.once(
            ("fold keys", layout, response), lambda full: FoldKeys(full, layout, response)
        )
        self.held: dict[Side, Reweighting] = {}
        self.shares: dict[Side, Floats] = {}
        training = {"sample": self.tables.sample, "reference": self.tables.reference}
        for side in equations.sides:
            table: Table = self.tables[side]
            rows = table.reweighted(None)
            if side == "sample":
                self.held[side] = sample_folds(rows, keys, solver.data, folds)
            else:
                self.held[side] = reference_folds(rows, base.design, keys, folds)
            held, total = table.sum(partial(_held_weight, self.held[side]))
            self.shares[side] = share = held / total
            if share.max() >= 1 or (side == "sample" and np.count_nonzero(share) < 2):
                raise InputError(
                    f"The {side} has too few rows for folds={folds}. Give a strength=."
                )
            weights = _Training(table.reweighting, self.held[side], 1 / (1 - share))
            training[side] = table.reweighted(weights)
        self.training = Tables(**training)

    def loss(self, theta: Floats, origin: float, size: float) -> tuple[Floats, Floats]:
        """The mean over folds of the loss at each strength, and its standard error."""
        used = np.all([share > 0 for share in self.shares.values()], axis=0)
        losses = sum(
            self.tables[side].sum(partial(_held_loss, self.equations, held, theta, origin))[used]
            / self.shares[side][used, None]
            for side, held in self.held.items()
        )
        losses, weights = (
            np.nan_to_num(losses / size, nan=np.inf, posinf=np.inf),
            self.shares["sample"][used],
        )
        mean = np.average(losses, axis=0, weights=weights)
        spread = np.average((losses - mean) ** 2, axis=0, weights=weights)
        return mean, np.sqrt(spread / (used.sum() - 1))


def _origin(solver: Solver, equations: Outcome | Selection) -> tuple[float, float | None]:
    """The constant η to start from, and the size of the response if the model is linear."""
    if isinstance(equations, Selection):
        share = solver.data.size["sample"] / solver.data.size["reference"]
        return link_of(equations.link, min(share, 0.99)), None
    require_range(solver, equations.response, equations.family)
    y = response_moments(solver, equations.response)
    if equations.family == "gaussian":
        return y.mean, y.sd + 1e-6 * abs(y.mean) or 1.0
    if equations.family == "poisson":
        return float(np.log(y.mean or 1e-9)), None
    return link_of("logit", float(np.clip(y.mean, 1e-9, 1 - 1e-9))), None


def penalised_path(solver: Solver, equations: Outcome | Selection, penalty: Penalty) -> Path:
    """Solve the path, and choose a strength on it."""
    columns, sizes, given = equations.columns, solver.data.size, penalty.strengths
    moments = solver.moments(columns)
    scaling = Scaling.of(columns, moments, penalty)
    origin, unit = _origin(solver, equations)
    calibrated = isinstance(equations, Selection) and equations.method == "calibrated"
    size, free = sizes["reference" if calibrated else "sample"], scaling.group < 0
    start = np.zeros(columns.width)
    start[free] = (
        origin * np.linalg.lstsq(moments.metric[np.ix_(free, free)], moments.mean[free])[0]
    )
    single = given is not None and len(given) == 1
    validation = None if single else _Validation(solver, equations, penalty.folds)
    tables, count = (validation.training, penalty.folds + 1) if validation else (solver.tables, 1)
    problem = Problem(
        equations, tables, np.full(count, size), unit, start, scaling, solver.control.max_iter
    )
    walker = Walker(problem, penalty)
    largest = walker.largest_strength()
    strengths, lead = _strengths(penalty, largest or 0.0, columns.width >= sizes["sample"])
    found, most = [], sizes["sample"] / (2 if columns.width >= sizes["sample"] else 1)
    with progress_bar(
        solver.tables.sample.progress, "Penalised path", "strength", strengths.size
    ) as step:
        for theta in () if largest is None else walker.walk(strengths, most):
            found.append(theta)
            step(1)
    if len(found) <= lead:
        raise ConvergenceError(_no_solution(equations, strengths[len(found)] if found else None))
    theta, strengths = np.array(found[lead:]), strengths[lead : len(found)]
    loss, se, chosen = np.full(len(theta), np.nan), np.full(len(theta), np.nan), 0
    if validation is not None:
        loss, se = validation.loss(theta[:, 1:], origin, size)
        best = int(np.argmin(loss))
        # SCAD and MCP have stretches of equal loss, which rounding must not decide between.
        slack = se[best] if penalty.rule == "1se" else 1e-4 * se[best]
        chosen = int(np.argmax(loss <= loss[best] + np.nan_to_num(slack)))
    return Path(columns, strengths, theta[:, 0], loss, se, chosen, free)


def _strengths(penalty: Penalty, largest: float, wide: bool) -> tuple[Floats, int]:
    """The strengths to solve, and how many of them only lead up to those that were asked for."""
    given = penalty.strengths
    if given is None:
        end = penalty.path_end or (0.05 if wide else 0.001)
        return largest * np.geomspace(1, end, penalty.path_length if largest else 1), 0
    lead = largest * 0.8 ** np.arange(30)
    lead = lead[lead > given[0]]
    return np.concatenate([lead, given]), lead.size


def _no_solution(equations: Outcome | Selection, strength: float | None) -> str:
    model = "outcome" if isinstance(equations, Outcome) else "selection"
    if strength is None:
        return (
            f"The {model} model has no solution with its unpenalised columns alone, in the data or "
            "in a fold. Check the terms in keep=, the reference's weights, and max_iter."
        )
    return (
        f"The penalised {model} model has no solution at strength {strength:.3g}: it separates, "
        "or keeps too many columns for the rows. Use a larger strength."
    )
