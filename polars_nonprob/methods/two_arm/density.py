"""The priors, and coordinates in which the posterior is nearly standard normal.

A spline's coefficients are the running sum of independent steps, so every group of coefficients is
a fixed matrix times independent normals u with one scale. Sampling u itself fails where the scale
is small, and sampling u over its scale fails where the data are strong. So the likelihood is
approximated once by a normal one. The sampler moves z, which is u less the mean that this
approximation gives it, over the standard deviation, given the scales and the earlier groups. It is
only a change of variables: a poor approximation costs time, and leaves the posterior as it is.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.special import logit

from polars_nonprob.caching import cached_property
from polars_nonprob.kernels.jit import Codes, Floats
from polars_nonprob.methods.two_arm import kernels as two_arm
from polars_nonprob.methods.two_arm.cells import Cells
from polars_nonprob.methods.two_arm.columns import Group
from polars_nonprob.methods.two_arm.kernels import (
    CENSORED,
    CERTAIN,
    LEAST_SPREAD,
    LOGIT,
    OBSERVED,
    SLAB,
)

MODELS = ("selection", "survey")
_ORDER = ("varying", "spline", "linear", "intercept")
_STEPS = 40


class Scale(NamedTuple):
    """A scale parameter, with the degrees of freedom of its half-t prior."""

    model: str
    name: str
    degrees: float


@dataclass(frozen=True)
class Priors:
    """θ = centre + basis u, where u is normal with the scale of its group.

    Attributes
    ----------
    group : (coefficients,)
        The group of each u.
    loads : (groups, scales)
        1 for the scales whose product is the group's. An intercept has none.
    """

    centre: Floats
    basis: Floats
    group: Codes
    loads: Floats
    scales: list[Scale]

    @classmethod
    def of(cls, groups: Sequence[Group], levels: Sequence[float], normal: bool) -> Priors:
        """The priors of one model for each of `levels`, the prior means of their intercepts."""
        width = sum(group.positions.size for group in groups)
        centre, basis = np.zeros(width * len(levels)), np.zeros((width * len(levels),) * 2)
        centre[::width] = levels
        membership: list[int] = []
        used: list[list[Scale]] = []
        for arm in reversed(range(len(levels))):
            model = MODELS[arm]
            for kind, name, positions in sorted(groups, key=lambda g: _ORDER.index(g.kind)):
                block = (np.tri if kind == "spline" else np.eye)(positions.size)
                basis[arm * width + positions, len(membership) : len(membership) + len(block)] = (
                    block
                )
                membership += [len(used)] * positions.size
                options = {
                    "intercept": [],
                    "linear": [Scale(model, "sd(linear)", 3.0)],
                    "varying": [Scale(model, f"sd(varying {name})", 3.0)],
                    "spline": [
                        Scale(model, "sd(splines)", 1.0),
                        Scale(model, f"sd(spline {name})", 1.0),
                    ],
                }
                used.append(options[kind])
        scales = list(dict.fromkeys(scale for own in used for scale in own))
        scales += [Scale("survey", "sd(residual)", 3.0)] * normal
        loads = np.array([[scale in own for scale in scales] for own in used], float)
        return cls(centre, basis, np.array(membership, np.uint32), loads, scales)

    def precisions(self, variances: Floats) -> Floats:
        """The precision of each u, given the squared scale of each group."""
        return (SLAB**-2 + self.loads.any(axis=1) / variances)[self.group]


@dataclass(frozen=True)
class Density:
    """The log posterior as a function of the sampler's point: z, then the log scales."""

    cells: Cells
    priors: Priors
    coupling: Floats
    pull: Floats
    rotation: Floats
    start: Floats

    @classmethod
    def of(cls, cells: Cells, groups: Sequence[Group], share: float) -> Density:
        """Choose the coordinates. `share` is the part of the population that is in the sample."""
        levels = [float(np.float32(logit(min(share, 0.99))))]
        if cells.modelled:
            observed, certain = cells.amounts[:, OBSERVED], cells.amounts[:, CERTAIN].sum()
            total = observed @ cells.amounts[:, LOGIT] + certain * CENSORED
            levels.append(total / (observed.sum() + certain))
        priors = Priors.of(groups, levels, cells.normal)
        cells, information, pull, variances, phi = _approximate(cells, priors)
        precision = priors.precisions(variances)
        coupling, turn = np.zeros_like(information), np.zeros_like(information)
        for g in reversed(range(len(priors.loads))):
            first, last = np.flatnonzero(priors.group == g)[[0, -1]]
            own, earlier = slice(first, last + 1), slice(0, first)
            strengths, axes = np.linalg.eigh(information[own, own])
            strengths = np.maximum(strengths, 0)
            turn[own, own], coupling[own, own] = axes, np.diag(strengths)
            coupling[own, earlier] = cross = axes.T @ information[own, earlier]
            pull[own] = axes.T @ pull[own]
            # Earlier groups see the likelihood with this one integrated out.
            passed = cross.T / (strengths + precision[own])
            information[earlier, earlier] -= passed @ cross
            pull[earlier] -= passed @ pull[own]
        apart = priors.group[:, None] > priors.group
        coupling = np.where(apart, coupling @ turn, coupling)
        logs = np.linalg.lstsq(priors.loads, np.log(variances) / 2)[0]
        if cells.normal:
            logs[-1] = np.log(max(phi**2 - LEAST_SPREAD**2, 1e-6)) / 2
        start = np.concatenate([np.zeros(pull.size), logs])
        return cls(cells, priors, coupling, pull, priors.basis @ turn, start)

    @cached_property
    def _map(self) -> tuple[Any, ...]:
        priors = self.priors
        return priors.group, priors.loads, self.coupling, self.pull, self.rotation, priors.centre

    @cached_property
    def _arguments(self) -> tuple[Any, ...]:
        degrees = np.array([scale.degrees for scale in self.priors.scales], float)
        return *self._map, degrees, *self.cells.arguments

    def __call__(self, point: Floats) -> tuple[float, Floats]:
        """The log density and its gradient."""
        gradient = np.empty(point.size)
        return two_arm.log_posterior(point, *self._arguments, gradient), gradient  # type: ignore[call-arg]

    def parameters(self, point: Floats) -> Floats:
        """The coefficients, and then the scales."""
        size = self.pull.size
        theta, scales = np.empty(size), np.exp(point[size:])
        two_arm.unfold(point, *self._map, theta, np.empty((4, size)))  # type: ignore[call-arg]
        if self.cells.normal:
            scales[-1] = np.hypot(scales[-1], LEAST_SPREAD)
        return np.concatenate([theta, scales])

    def misfit(self, parameters: Floats, width: int) -> Floats:
        """`Cells.misfit` at some coefficients and scales."""
        phi = parameters[-1] if self.cells.normal else 0.0
        return self.cells.misfit(parameters[: self.pull.size], phi, width)


def _approximate(cells: Cells, priors: Priors) -> tuple[Cells, Floats, Floats, Floats, float]:
    """H and b of the log likelihood bᵀu − uᵀHu/2 near the mode, the groups' variances, and φ.

    Each step of Fisher scoring is followed by a step of EM in the variances. The cells come back
    with the estimates that the logistic model plugs in.
    """
    basis, u, variances = priors.basis, np.zeros(priors.centre.size), np.ones(len(priors.loads))
    sizes, phi = np.bincount(priors.group), float(cells.normal)
    for _ in range(_STEPS):
        theta, precision = priors.centre + basis @ u, priors.precisions(variances)
        if cells.normal:
            phi = max(cells.spread(theta), LEAST_SPREAD, min(phi, 1.0) / 2)
        elif cells.modelled:
            cells = cells.around(theta)
        value, gradient = cells.log_likelihood(theta, phi)
        information = basis.T @ cells.information(theta, phi) @ basis
        pull = basis.T @ gradient + information @ u
        covariance = np.linalg.inv(information + np.diag(precision))
        step = covariance @ pull - u
        for length in 0.5 ** np.arange(30):
            trial = u + length * step
            gain = cells.log_likelihood(priors.centre + basis @ trial, phi)[0] - value
            if gain >= precision @ (trial**2 - u**2) / 2:
                u = trial
                break
        variances = (np.bincount(priors.group, u**2 + np.diag(covariance)) + 0.01) / sizes
    return cells, information, pull, variances, phi
