"""The means of the logistic and the softmax function over normal errors in their predictors."""

from __future__ import annotations

import numpy as np

from polars_nonprob.kernels.jit import Floats, helper, kernel

# The trapezoidal rule's step in the logarithm of time. Its error is about exp(−π² / step).
_STEP = 0.6


@helper()
def _rule(sd: float, fine: bool, nodes: Floats, weights: Floats) -> int:
    """Fill in exp(sd × z) and the weights of a rule, good to 1e-12 if `fine` and else 1e-7."""
    if sd == 0:
        nodes[0], weights[0] = 1.0, 1.0
        return 1
    step = min(0.7, 0.5 / sd) if fine else min(1.0, 0.45 / sd)
    half = min(int((7.8 if fine else 6.0) / step), (nodes.size - 1) // 2)
    for q in range(2 * half + 1):
        z = (q - half) * step
        nodes[q], weights[q] = np.exp(sd * z), np.exp(-z * z / 2)
    weights[: 2 * half + 1] /= weights[: 2 * half + 1].sum()
    return 2 * half + 1


@kernel("f2 f1 F2 F2")
def logistic(eta: Floats, variance: Floats, mean: Floats, slope: Floats) -> None:
    """The means of the logistic function and of its slope, for (rows, k) predictors."""
    nodes, weights, last, count = np.empty(801), np.empty(801), -1.0, 0
    for i in range(len(eta)):
        if variance[i] != last:
            last = variance[i]
            count = _rule(np.sqrt(last), True, nodes, weights)
        for k in range(eta.shape[1]):
            odds, total, rise = np.exp(min(eta[i, k], 400.0)), 0.0, 0.0
            for q in range(count):
                rest = 1 / (1 + odds * nodes[q])
                total += weights[q] * odds * nodes[q] * rest
                rise += weights[q] * odds * nodes[q] * rest * rest
            mean[i, k], slope[i, k] = total, rise


@kernel("f2 f2 F2 F3")
def softmax(eta: Floats, variance: Floats, mean: Floats, slopes: Floats) -> None:
    """The means of the shares and of their slopes, for independent errors in the categories.

    A share is the chance that its category wins a race of exponential times with the rates exp(η).
    Given the time, the categories are independent, so K dimensions become two.
    """
    size = eta.shape[1]
    nodes, weights = np.empty((size, 801)), np.empty((size, 801))
    last, counts = np.full(size, -1.0), np.zeros(size, np.int64)
    rate, hazard = np.empty(size), np.empty(size)
    for i in range(len(eta)):
        top, spread, total = -np.inf, 0.0, 0.0
        for k in range(size):
            top, spread = max(top, eta[i, k]), max(spread, variance[i, k])
        for k in range(size):
            rate[k] = np.exp(eta[i, k] - top)
            total += rate[k]
        if spread == 0 or not np.isfinite(total):
            for k in range(size):
                for j in range(size):
                    slopes[i, k, j] = -rate[k] * rate[j] / total**2
                mean[i, k] = rate[k] / total
        else:
            for k in range(size):
                if variance[i, k] != last[k]:
                    last[k] = variance[i, k]
                    counts[k] = _rule(np.sqrt(last[k]), False, nodes[k], weights[k])
            time, alive = np.exp(-7.0 - spread - 2 * np.sqrt(spread)) / total, 1.0
            # Before that time nothing has happened, and the terms are a geometric series.
            width = 1 / (1 - np.exp(-_STEP))
            while alive > 1e-10:
                alive = 1.0
                for k in range(size):
                    waiting, arriving = 1e-300, 0.0
                    for q in range(counts[k]):
                        load = time * rate[k] * nodes[k, q]
                        left = weights[k, q] * (
                            np.exp(-load)
                            if load > 0.01
                            else 1 - load * (1 - load * (0.5 - load / 6))
                        )
                        waiting, arriving = waiting + left, arriving + left * load
                    alive, hazard[k] = alive * waiting, arriving / waiting
                for k in range(size):
                    mean[i, k] += width * alive * hazard[k]
                    for j in range(size):
                        slopes[i, k, j] -= width * alive * hazard[k] * hazard[j]
                time, width = time * np.exp(_STEP), 1.0
            total = mean[i].sum()
            mean[i] /= total
            slopes[i] /= total
        for k in range(size):
            slopes[i, k, k] = 0.0
            slopes[i, k, k] = -slopes[i, k].sum()
