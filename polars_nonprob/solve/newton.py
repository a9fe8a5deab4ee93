"""Damped Newton steps for estimating equations, for many replicates at once."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from polars_nonprob.kernels.jit import Floats, Integers, Mask

# Keeps the Jacobian invertible where its curvature vanishes, as a share of its diagonal.
_RIDGE = 1e-14
# Equations this close to 0, relative to their scale, are solved even if the steps stay long.
_VANISHED = 1e-12
# How far one step may move any row's linear predictor. It doubles while full steps succeed.
_RADIUS = 4.0
_PATIENCE = 25


class System(Protocol):
    """Equations g(θ) = 0. Arrays have one row for each of the replicates in `active`."""

    def evaluate(self, theta: Floats, active: Integers) -> tuple[Floats, Floats]:
        """g and its Jacobian."""

    def length(self, step: Floats) -> Floats:
        """A step's typical change in the linear predictors."""

    def reach(self, step: Floats, least: float) -> Floats:
        """A step's largest change in any row's linear predictor. 0 may stand for under `least`."""

    def residual(self, value: Floats) -> Floats:
        """The size of g, relative to that of its terms."""


@dataclass(frozen=True)
class Root:
    """Where the solver stopped, for each replicate.

    Attributes
    ----------
    jacobian
        The Jacobian before the last step, which was within the tolerance.
    drifting : (replicates, parameters)
        Parameters that tend to infinity while the equations tend to 0.
    """

    theta: Floats
    value: Floats
    jacobian: Floats
    solved: Mask
    drifting: Mask
    iterations: Integers


def newton(system: System, start: Floats, tol: float, max_iter: int) -> Root:
    """Solve from each row of `start`.

    A trial point is accepted if the Newton step from it, with the new or the old Jacobian, is no
    longer than the step that led there. That needs no objective function, and does not depend on
    how the equations are scaled.
    """
    theta, count = start.copy(), len(start)
    value, jacobian = system.evaluate(theta, np.arange(count))
    step = newton_step(jacobian, value)
    length, residual = system.length(step), system.residual(value)
    radius, fraction = np.full(count, _RADIUS), np.full(count, np.nan)
    iterations, stalled = np.zeros(count, np.int64), np.zeros(count, np.int64)
    best = residual.copy()
    while True:
        solved = (length <= tol) | (residual <= _VANISHED)
        hopeless = ~np.isfinite(length) | (iterations >= max_iter) | (stalled > _PATIENCE)
        active = np.flatnonzero(~solved & ~hopeless)
        if not active.size:
            break
        fresh = active[np.isnan(fraction[active])]
        reach = system.reach(step[fresh], _RADIUS)
        fraction[fresh] = radius[fresh] / np.maximum(reach, radius[fresh])
        trial = theta[active] + fraction[active, None] * step[active]
        new_value, new_jacobian = system.evaluate(trial, active)
        new_step = newton_step(new_jacobian, new_value)
        new_length = system.length(new_step)
        better = new_length < 0.5 * length[active]
        if (doubt := ~better & np.isfinite(new_length)).any():
            simplified = newton_step(jacobian[active[doubt]], new_value[doubt])
            better[doubt] = system.length(simplified) <= length[active[doubt]] * (1 + 1e-9)

        moved, refused = active[better], active[~better]
        theta[moved], step[moved], length[moved] = (
            trial[better],
            new_step[better],
            new_length[better],
        )
        value[moved], jacobian[moved] = new_value[better], new_jacobian[better]
        residual[moved] = system.residual(new_value[better])
        iterations[moved] += 1
        radius[moved] *= 2
        fraction[moved] = np.nan
        radius[refused] = _RADIUS / 2
        fraction[refused] /= 3
        stalled[active] = np.where(residual[active] < 0.99 * best[active], 0, stalled[active] + 1)
        best = np.where(stalled == 0, residual, best)

    solved &= np.isfinite(length)
    # In a limit the equations have vanished, but each step still moves some rows by about 1.
    limit = solved & (length > tol)
    limit[limit] = system.reach(step[limit], 0.01) > 0.01
    drifting = limit[:, None] & (np.abs(step) > 0.01 * np.abs(step).max(axis=1, keepdims=True))
    theta[solved] += step[solved]
    return Root(theta, value, jacobian, solved, drifting, iterations)


def newton_step(jacobian: Floats, value: Floats) -> Floats:
    """−J⁻¹g for each replicate, or NaN where that is not finite."""
    return -_solve_each(ridged(jacobian), value[..., None])[..., 0]


def ridged(jacobian: Floats) -> Floats:
    """The Jacobian, whose diagonal is negative at a root, moved away from being singular."""
    shifted = jacobian.copy()
    diagonal = np.einsum("...ii->...i", shifted)
    diagonal -= _RIDGE * np.abs(diagonal).max(axis=-1, keepdims=True, initial=0.0)
    return shifted


def _solve_each(matrix: Floats, right: Floats) -> Floats:
    try:
        return np.linalg.solve(matrix, right)
    except np.linalg.LinAlgError:
        if len(matrix) == 1:
            return np.full_like(right, np.nan)
        pairs = zip(matrix[:, None], right[:, None], strict=True)
        return np.concatenate([_solve_each(*pair) for pair in pairs])
