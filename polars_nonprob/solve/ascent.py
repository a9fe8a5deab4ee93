"""A slow but certain search, for equations that are the gradient of a concave function.

Newton's steps can fail where bounds make that function flat.
"""

from __future__ import annotations

import numpy as np

from polars_nonprob.kernels.jit import Floats
from polars_nonprob.solve.equations import TableSystem
from polars_nonprob.solve.newton import Root, newton_step

_STEPS = 200
# A linear predictor that has moved this far shows that there is no root.
_FAR = 1e4


def ascend(system: TableSystem, start: Floats, root: Root) -> Floats:
    """The parameters of `root`, with those that it left unsolved brought near a solution.

    Steps are damped. One gains for certain if the gradient at its end still points along it.
    """
    replicates = np.flatnonzero(~root.solved)
    theta, damping = start[replicates], np.ones(replicates.size)
    metric = np.zeros((theta.shape[1],) * 2)
    for span, block in zip(system.equations.spans, system.metrics, strict=True):
        metric[span, span] = system.setup.scale * block
    value, jacobian = system.evaluate(theta, replicates)
    for _ in range(_STEPS):
        going = np.flatnonzero((system.residual(value) > 1e-9) & (system.length(theta) < _FAR))
        if not going.size:
            break
        step = newton_step(jacobian[going] - damping[going, None, None] * metric, value[going])
        new_value, new_jacobian = system.evaluate(theta[going] + step, replicates[going])
        gains = (new_value * step).sum(axis=1) >= 0
        moved = going[gains]
        theta[moved] += step[gains]
        value[moved], jacobian[moved] = new_value[gains], new_jacobian[gains]
        damping[going] *= np.where(gains, 1 / 3, 4)
    found = root.theta.copy()
    found[replicates] = theta
    return found
