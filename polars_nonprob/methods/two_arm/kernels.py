"""The log posterior of the hierarchical two-arm model, and its gradient.

The model matrix is sparse by rows. `cells` has a row for each of its rows, with the columns named
below. The coefficients are those of the sample's propensity and then, if it is modelled, those of
the survey's inclusion probability.
"""

from __future__ import annotations

import math

import numpy as np

from polars_nonprob.kernels.jit import Codes, Floats, helper, kernel

#: The units of the sample and of the reference in the likelihood of membership; the survey rows
#: with a chance below certainty, and the mean of their logits; the certainty units; the sums of the
#: survey's weights and of their squares; and the inverse of the reference's inclusion probability,
#: where the likelihood of membership takes that as given.
SAMPLE, REFERENCE, OBSERVED, LOGIT, CERTAIN, WEIGHTS, SQUARES, INVERSE = range(8)
#: A survey row with an inclusion probability of 0.99 or more is only known to lie past this logit.
CENSORED = math.log(99.0)
#: The least φ. The terms may explain a design exactly, and then φ alone would tend to 0.
LEAST_SPREAD = 0.02
#: The largest prior scale. Under heavier tails a pseudo-likelihood may have no proper posterior.
SLAB = 5.0


@helper()
def _log_normal_tail(x: float) -> tuple[float, float]:
    """log Φ(x) and its slope."""
    log_density = -0.5 * x * x - 0.5 * math.log(2.0 * math.pi)
    if x < -30.0:
        slope = -x - 1.0 / x + 2.0 / x**3
        return log_density - math.log(slope), slope
    value = math.log(0.5 * math.erfc(-x / math.sqrt(2.0)))
    return value, math.exp(log_density - value)


@kernel("c1 c1 f1 f2 b b f f f1 f F1")
def log_likelihood(
    starts: Codes,
    columns: Codes,
    values: Floats,
    cells: Floats,
    clw: bool,
    modelled: bool,
    within: float,
    dispersion: float,
    theta: Floats,
    phi: float,
    gradient: Floats,
) -> tuple[float, float]:
    """The log likelihood and its slope in φ. Its slopes in `theta` go to `gradient`.

    `within` is the sum of squares of the survey's logits around their cells' means. With a
    `dispersion` above 0, the survey's weights have a logistic quasi-likelihood and `phi` is 0.
    """
    normal = modelled and dispersion == 0.0
    second = np.uint64(theta.size // 2 if modelled else 0)
    gradient[:] = 0.0
    total, slope_phi, squares, observed = 0.0, 0.0, within, 0.0
    precision = 1.0 / (phi * phi if normal else dispersion)
    for i in range(cells.shape[0]):
        eta, mu = 0.0, 0.0
        for k in range(starts[i], starts[i + 1]):
            eta += values[np.uint64(k)] * theta[columns[np.uint64(k)]]
            mu += values[np.uint64(k)] * theta[second + columns[np.uint64(k)]]
        sample, reference = cells[i, SAMPLE], cells[i, REFERENCE]
        slope_mu = 0.0
        if clw:
            total += sample * eta
            slope = sample
            if reference > 0.0:
                small = math.exp(-abs(eta))
                total -= reference * (max(eta, 0.0) + math.log1p(small))
                slope -= reference * (1.0 if eta > 0.0 else small) / (1.0 + small)
        else:
            # With the inverse probabilities a and b, a row is the sample's with chance b/(a + b).
            a = 1.0 + math.exp(-eta)
            b = 1.0 + math.exp(0.5 * phi * phi - mu) if normal else cells[i, INVERSE]
            inverse = 1.0 / (a + b)
            if sample > 0.0:
                total += sample * math.log(b * inverse)
            if reference > 0.0:
                total += reference * math.log(a * inverse)
            residual = (sample * a - reference * b) * inverse
            slope = residual * (1.0 - 1.0 / a)
            slope_mu = -residual * (1.0 - 1.0 / b) if normal else 0.0
        if modelled and not normal and cells[i, WEIGHTS] > 0.0:
            rows, odds = cells[i, OBSERVED] + cells[i, CERTAIN], math.exp(-mu)
            total += (rows * mu - cells[i, WEIGHTS] * (mu + math.log1p(odds))) * precision
            slope_mu = (rows - cells[i, WEIGHTS] / (1.0 + odds)) * precision
        if normal:
            slope_phi -= slope_mu * phi
            gap = cells[i, LOGIT] - mu
            observed += cells[i, OBSERVED]
            squares += cells[i, OBSERVED] * gap * gap
            slope_mu += cells[i, OBSERVED] * gap * precision
            if cells[i, CERTAIN] > 0.0:
                past = (mu - CENSORED) / phi
                value, hazard = _log_normal_tail(past)
                total += cells[i, CERTAIN] * value
                slope_mu += cells[i, CERTAIN] * hazard / phi
                slope_phi -= cells[i, CERTAIN] * hazard * past / phi
        for k in range(starts[i], starts[i + 1]):
            gradient[columns[np.uint64(k)]] += values[np.uint64(k)] * slope
            if modelled:
                gradient[second + columns[np.uint64(k)]] += values[np.uint64(k)] * slope_mu
    if normal:
        total -= observed * math.log(phi) + 0.5 * squares * precision
        slope_phi += (squares * precision - observed) / phi
    return total, slope_phi


@kernel("f1 c1 f2 f2 f1 f2 f1 F1 F2", reorder=True)
def unfold(
    point: Floats,
    group: Codes,
    loads: Floats,
    coupling: Floats,
    pull: Floats,
    rotation: Floats,
    centre: Floats,
    theta: Floats,
    work: Floats,
) -> None:
    """From a point of the sampler, (z, log scales), to the coefficients `theta`.

    θ = centre + rotation u, where each u has a normal prior of precision λ. One after another,
    u = m + z/√P with P = λ + coupling[j, j] and m = (pull − coupling[j, :j] u[:j])/P.
    `work` receives u, m, λ and P.
    """
    size = theta.size
    priors = np.empty(loads.shape[0])
    for g in range(loads.shape[0]):
        log_scale, scaled = 0.0, False
        for h in range(loads.shape[1]):
            log_scale += loads[g, h] * point[size + h]
            scaled |= loads[g, h] != 0.0
        priors[g] = SLAB**-2 + (math.exp(-2.0 * log_scale) if scaled else 0.0)
    for j in range(size):
        precision, rest = priors[group[j]] + coupling[j, j], pull[j]
        for k in range(j):
            rest -= coupling[j, k] * work[0, k]
        work[1, j], work[2, j], work[3, j] = rest / precision, priors[group[j]], precision
        work[0, j] = work[1, j] + point[j] / math.sqrt(precision)
    for j in range(size):
        value = centre[j]
        for k in range(size):
            value += rotation[j, k] * work[0, k]
        theta[j] = value


@kernel("f1 c1 f2 f2 f1 f2 f1 f1 c1 c1 f1 f2 b b f f F1", reorder=True)
def log_posterior(
    point: Floats,
    group: Codes,
    loads: Floats,
    coupling: Floats,
    pull: Floats,
    rotation: Floats,
    centre: Floats,
    degrees: Floats,
    starts: Codes,
    columns: Codes,
    values: Floats,
    cells: Floats,
    clw: bool,
    modelled: bool,
    within: float,
    dispersion: float,
    gradient: Floats,
) -> float:
    """The log density of a point of the sampler, up to a constant, and its `gradient`.

    Each scale has a half-t prior with its `degrees`. If there is a φ, the last scale sets it.
    """
    size = centre.size
    theta, by_theta, work = np.empty(size), np.empty(size), np.empty((4, size))
    unfold(point, group, loads, coupling, pull, rotation, centre, theta, work)
    normal = modelled and dispersion == 0.0
    excess = math.exp(2.0 * point[-1])
    phi = math.sqrt(LEAST_SPREAD**2 + excess) if normal else 0.0
    total, slope_phi = log_likelihood(
        starts, columns, values, cells, clw, modelled, within, dispersion, theta, phi, by_theta
    )
    by_u, by_prior = np.zeros(size), np.zeros(loads.shape[0])
    for j in range(size):
        for k in range(size):
            by_u[k] += rotation[j, k] * by_theta[j]
    for j in range(size - 1, -1, -1):
        u, mean, prior, precision = work[0, j], work[1, j], work[2, j], work[3, j]
        total += 0.5 * (math.log(prior / precision) - prior * u * u)
        slope = by_u[j] - prior * u
        gradient[j] = slope / math.sqrt(precision)
        # The slope in λ, times the slope of λ in the log scale.
        moved = 1.0 / prior - u * u - (1.0 + slope * (u + mean)) / precision
        by_prior[group[j]] -= moved * (prior - SLAB**-2)
        for k in range(j):
            by_u[k] -= coupling[j, k] * (slope / precision)
    for h in range(degrees.size):
        ratio = math.exp(2.0 * point[size + h]) / degrees[h]
        total += point[size + h] - 0.5 * (degrees[h] + 1.0) * math.log1p(ratio)
        slope = 1.0 - (degrees[h] + 1.0) * ratio / (1.0 + ratio)
        for g in range(loads.shape[0]):
            slope += loads[g, h] * by_prior[g]
        gradient[size + h] = slope
    if normal:
        gradient[-1] += slope_phi * excess / phi
    return total
