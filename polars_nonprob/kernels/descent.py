"""Block coordinate descent on a penalised quadratic."""

from __future__ import annotations

import math

import numpy as np

from polars_nonprob.kernels.jit import Floats, Integers, Mask, helper, kernel

KINDS = {"lasso": 0, "scad": 1, "mcp": 2}


@helper()
def _slope(kind: int, size: float, strength: float, gamma: float) -> float:
    """The penalty's derivative at a coefficient of this size."""
    if kind == 0 or (kind == 1 and size <= strength):
        return strength
    return max(gamma * strength - size, 0.0) / (gamma - 1.0 if kind == 1 else gamma)


@helper()
def _shrunk(
    kind: int, pull: float, curve: float, now: float, strength: float, gamma: float
) -> float:
    """The t ≥ 0 that minimises curve × t²/2 − pull × t + penalty(t).

    Where the penalty bends more than the loss, it is replaced by its tangent at `now`. That
    still goes downhill, and follows the path without jumping to a far minimum.
    """
    bend = 0.0 if kind == 0 else 1.0 / (gamma - 1.0 if kind == 1 else gamma)
    if kind == 0 or curve <= 1.05 * bend:
        return max(pull - _slope(kind, now, strength, gamma), 0.0) / curve
    if pull >= curve * gamma * strength:
        return pull / curve
    if kind == 1 and pull <= (1.0 + curve) * strength:
        return max(pull - strength, 0.0) / curve
    return max(pull - gamma * strength * bend, 0.0) / (curve - bend)


@kernel("f3 F2 F2 i1 i f f f f i B1", reorder=True)
def descend(
    hessian: Floats,
    downhill: Floats,
    theta: Floats,
    starts: Integers,
    kind: int,
    strength: float,
    gamma: float,
    ridge: float,
    tol: float,
    sweeps: int,
    settled: Mask,
) -> None:
    """Minimise ½ δᵀ H δ − downhillᵀ δ + penalty(θ + δ) for each replicate, in place.

    Group g has the columns ``starts[g]:starts[g + 1]``, and its strength grows with the root of
    their number. Sweeps over all groups alternate with sweeps over those that are not 0.
    """
    groups = starts.size - 1
    bound, target = np.empty(groups), np.empty(theta.shape[1])
    for r in range(theta.shape[0]):
        h, force, own = hessian[r], downhill[r], theta[r]
        for g in range(groups):
            bound[g] = 1e-12
            for j in range(starts[g], starts[g + 1]):
                row = 0.0
                for k in range(starts[g], starts[g + 1]):
                    row += abs(h[j, k])
                bound[g] = max(bound[g], row)
        everything, settled[r] = True, False
        for _ in range(sweeps):
            largest = 0.0
            for g in range(groups):
                now, pull = 0.0, 0.0
                for j in range(starts[g], starts[g + 1]):
                    target[j] = force[j] + bound[g] * own[j]
                    now, pull = now + own[j] * own[j], pull + target[j] * target[j]
                if now == 0 and not (everything and pull > 0):
                    continue
                scaled, pull = strength * math.sqrt(starts[g + 1] - starts[g]), math.sqrt(pull)
                size = _shrunk(kind, pull, bound[g] + ridge, math.sqrt(now), scaled, gamma)
                for j in range(starts[g], starts[g + 1]):
                    new = size * (target[j] / pull) if size > 0 else 0.0
                    change, own[j] = new - own[j], new
                    if change != 0:
                        largest = max(largest, abs(change) * bound[g])
                        for k in range(force.size):
                            force[k] -= change * h[j, k]
            if largest <= tol and everything:
                settled[r] = True
                break
            if not largest < 1e100:
                break
            everything = largest <= tol
