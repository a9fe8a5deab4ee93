"""The frames of a multilevel model's parameters and likelihood."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import combinations, pairwise
from typing import Any

import numpy as np
import polars as pl
from scipy import sparse

from polars_nonprob.data.keys import RowKeys
from polars_nonprob.data.layout import INTERCEPT
from polars_nonprob.data.table import Tables
from polars_nonprob.data.threads import on_own_thread
from polars_nonprob.data.variables import Frame
from polars_nonprob.inference.resampled import Resampled
from polars_nonprob.inference.solution import Solution
from polars_nonprob.kernels.jit import Floats
from polars_nonprob.methods.mrp.design import Block
from polars_nonprob.methods.mrp.fitting import Fitted
from polars_nonprob.methods.mrp.observed import Subject
from polars_nonprob.methods.mrp.results import multilevel
from polars_nonprob.methods.mrp.search import by_level, information
from polars_nonprob.methods.mrp.variance import of_models
from polars_nonprob.results.analysis import Analysis
from polars_nonprob.results.diagnostics import parameters
from polars_nonprob.results.diagnostics.parameters import Parameters
from polars_nonprob.solve.solver import Solver


def coefficients(analysis: Analysis) -> Frame:
    """The fixed effects, the varying effects, and their SDs and correlations."""

    def rows(solution: Solution) -> list[Parameters]:
        subjects = multilevel(analysis).subjects(solution.data)
        return [entry for y in subjects for entry in _parameters(analysis, solution, y)]

    return analysis.frame(
        parameters.SCHEMA, lambda s: parameters.frame(on_own_thread(lambda: rows(s)))
    )


def _combinations(fitted: Fitted) -> Iterator[tuple[str, str, list[str], Any]]:
    """The model, target and terms of some rows, and their sparse combinations of coefficients."""
    design, target, every = (
        fitted.design,
        fitted.target,
        sparse.eye_array(fitted.design.size, format="csr"),
    )
    terms, matrix = parameters.conversion(design.columns)
    matrix = sparse.csr_array(matrix[:, design.columns.positions])
    for k in design.family.regressed:
        fixed = matrix @ every[design.regression(k)]
        if design.family.name != "ordinal":
            yield "outcome", target.names(k), terms, fixed
            continue
        assert target.factor is not None and terms[0] == INTERCEPT
        yield "outcome", target.names(k), terms[1:], fixed[1:]
        levels, cuts = target.factor.labels, every[design.columns.width : design.fixed]
        names = [f"{low}|{high}" for low, high in pairwise(levels)]
        thresholds = sparse.vstack([0 * fixed[:1], cuts]) - sparse.vstack([fixed[:1]] * len(names))
        yield "threshold", target.names(k), names, thresholds
    for block in design.blocks:
        term = block.term
        names = [
            term.named(column, level) for level in term.grouping.labels for column in term.columns
        ]
        own = sparse.kron(sparse.eye_array(term.grouping.count), term.to_user)
        yield (
            "varying",
            target.names(block.predictor),
            names,
            own @ every[block.span][: -block.width],
        )


def _parameters(analysis: Analysis, solution: Solution, subject: Subject) -> list[Parameters]:
    model, data, method = multilevel(analysis), solution.data, analysis.variance
    fitted = model.fitted(solution.solver, subject)
    groups = list(_combinations(fitted))
    matrix = sparse.vstack([group[3] for group in groups], "csr")

    def values(solver: Solver, tables: Tables | None = None) -> Floats:
        return (matrix @ model.predictor(solver, subject).theta.T).T

    estimate = values(solution.solver)[0]
    variance, wanted = np.full(estimate.size, np.nan), analysis.options.variance is not None
    if wanted:
        resampled = isinstance(method, Resampled) and method.complete
        slopes = {fitted: sparse.csr_array(fitted.rotated(matrix))}
        variance = of_models(slopes, data.base, data.sampling, missed=resampled)
        if isinstance(method, Resampled) and resampled:
            found = method.replicator(solution).run(values, data.base, RowKeys([]))
            variance = sum(found.variances(found.values - estimate).values(), variance)
    variance[abs(matrix[:, : fitted.design.fixed]) @ fitted.drifting > 0] = np.nan
    cuts = np.cumsum([len(group[2]) for group in groups])[:-1]
    each = zip(groups, np.split(estimate, cuts), np.split(variance, cuts), strict=True)
    rows = [Parameters(*group[:3], *numbers) for group, *numbers in each]
    spreads = [entry for k in range(len(fitted.sds)) for entry in _spreads(fitted, k, wanted)]
    if fitted.problem.restricted:
        residual = np.array([fitted.dispersion * fitted.target.unit**2])
        error = (
            residual / 2 / (fitted.problem.size - fitted.design.fixed)
            if wanted
            else residual * np.nan
        )
        spreads.append(Parameters("sd", subject.name, ["Residual"], np.sqrt(residual), error))
    return rows + sorted(spreads, key=lambda entry: entry.model != "sd")


def _spreads(fitted: Fitted, k: int, wanted: bool) -> Iterator[Parameters]:
    """The SDs and the correlations of one block."""
    block, target = fitted.design.blocks[k], fitted.target
    term, name = block.term, target.names(block.predictor)
    half = term.to_user @ fitted.axes[k] * target.unit
    covariance = (half * fitted.sds[k] ** 2 * fitted.dispersion) @ half.T
    sds, pairs = np.sqrt(covariance.diagonal()), list(combinations(range(block.width), 2))
    correlations = np.clip([covariance[i, j] / sds[i] / sds[j] for i, j in pairs], -1, 1)
    errors = np.full(block.width + len(pairs), np.nan)
    if wanted and block.width == 1:
        before = sum(other.width for other in fitted.design.blocks[:k])
        errors[0] = fitted.posterior.sd_errors[before] * half[0, 0] ** 2
    elif wanted and fitted.sds[k].all():
        errors = _delta(fitted, block, half, covariance, pairs)
    yield Parameters("sd", name, [term.named(c) for c in term.columns], sds, errors[: block.width])
    names = [term.named(f"{term.columns[i]}, {term.columns[j]}") for i, j in pairs]
    yield Parameters("correlation", name, names, correlations, errors[block.width :])


def _delta(
    fitted: Fitted, block: Block, half: Floats, covariance: Floats, pairs: list[tuple[int, int]]
) -> Floats:
    """The variances of the SDs and the correlations, from the levels' expected information."""
    sds, unit = np.sqrt(covariance.diagonal()), np.eye(block.width)
    changes = [np.outer(unit[i], covariance[i] / sds[i]) for i in range(block.width)]
    changes += [np.outer(unit[i], unit[j]) * sds[i] * sds[j] for i, j in pairs]
    back = np.linalg.inv(half)
    rotated = back @ np.array([change + change.T for change in changes]) @ back.T
    grams = by_level(fitted.problem, block, fitted.posterior.gram)
    found = information(grams, back @ covariance @ back.T, rotated)
    scale = np.sqrt(found.diagonal())
    return np.linalg.pinv(found / np.outer(scale, scale)).diagonal() / scale**2


def likelihood(analysis: Analysis) -> Frame:
    """The log-likelihood and AIC of each target's model."""
    schema = {"model": pl.String, "target": pl.String, "parameters": pl.Int64}
    schema |= dict.fromkeys(("log_likelihood", "aic"), pl.Float64)

    def build(solution: Solution) -> pl.DataFrame:
        model, rows = multilevel(analysis), []
        for subject in model.subjects(solution.data):
            fitted = model.fitted(solution.solver, subject)
            count = fitted.design.fixed + fitted.problem.restricted
            count += sum(block.width * (block.width + 1) // 2 for block in fitted.design.blocks)
            value = float(fitted.likelihood)
            rows.append(("outcome", subject.name, count, value, 2 * (count - value)))
        return pl.DataFrame(rows, schema=schema, orient="row")

    return analysis.frame(schema, build)
