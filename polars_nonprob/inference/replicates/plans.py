"""What each variance method does to the two sources, replicate by replicate."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from polars_nonprob.data.design import Design
from polars_nonprob.inference.replicates import survey
from polars_nonprob.inference.replicates.sample import (
    Division,
    GammaBootstrap,
    GroupJackknife,
    PlainBootstrap,
    Scheme,
    Units,
)
from polars_nonprob.kernels.jit import Floats
from polars_nonprob.options.variance import BRR, Jackknife, MiniBootstrap, Resampling


@dataclass(frozen=True)
class ReplicatePlan:
    """The replicates of a fit. The variance of θ is Σ scales[r] × (θ[r] − θ)².

    Attributes
    ----------
    first
        The first replicate that changes the survey. Earlier ones change only the sample, and
        then later ones only the survey. If it is 0, every replicate changes both.
    shrink
        How far the weights move towards their draws.
    """

    scales: Floats
    sample: Scheme
    design: Design | None
    changes: survey.Changes | None
    first: int = 0
    shrink: float = 1.0

    @property
    def sources(self) -> list[str]:
        """Which source each replicate changes."""
        if self.design is None:
            return ["sample"] * self.scales.size
        later = "reference" if self.first else "both"
        return ["sample"] * self.first + [later] * (self.scales.size - self.first)

    def survey_weights(self, replicates: Sequence[int]) -> Floats:
        """The (replicates, cells) weights of the survey's table."""
        assert self.design is not None and self.changes is not None
        weights = np.tile(self.design.weight, (len(replicates), 1))
        for row, replicate in zip(weights, replicates, strict=True):
            if replicate >= self.first:
                row *= np.maximum(1 + self.shrink * self.changes(replicate - self.first), 0.0)
                if self.design.margins is not None:
                    row[:] = self.design.margins.restored(row)
        return self.design.by_cell(weights)


def make_plan(
    method: Resampling,
    design: Design | None,
    size: float,
    seed: int,
    bootstrap: type[GammaBootstrap] = GammaBootstrap,
) -> ReplicatePlan:
    """The plan for a sample of `size` units, and a survey or no design at all."""
    if isinstance(method, Jackknife):
        return _jackknife(method, design, size, seed)
    design = None if isinstance(method, MiniBootstrap) else design
    changes: survey.Changes | None
    if design is None:
        changes = None
    elif isinstance(method, BRR):
        changes = survey.Balanced(design, seed, method.n)
    elif design.replicates is not None:
        changes = survey.Recycled(design, seed)
    else:
        changes = (survey.MultiStage if len(design.stages) > 1 else survey.RaoWu)(design, seed)
    shrink = 1 / max(1.0, changes.depth if changes else 1.0)
    divisor = method.n - 1
    if isinstance(method, BRR):
        shrink, divisor = shrink * (1 - method.fay), method.n
    scheme = (bootstrap if method.fpc else PlainBootstrap)(seed, shrink)
    return ReplicatePlan(
        np.full(method.n, 1 / (divisor * shrink**2)), scheme, design, changes, 0, shrink
    )


def _jackknife(method: Jackknife, design: Design | None, size: float, seed: int) -> ReplicatePlan:
    groups = min(method.groups, round(size))
    scales, scheme = np.full(groups, 1 - 1 / groups), GroupJackknife(seed, groups)
    if design is None:
        return ReplicatePlan(scales, scheme, None, None)
    changes: survey.Shipped | survey.DeleteOne | survey.DeleteGroup
    if design.replicates is not None:
        changes = survey.Shipped(design)
    elif sum(stage.size[stage.factor > 0].sum() for stage in design.stages) <= method.groups:
        changes = survey.DeleteOne(design)
    else:
        changes = survey.DeleteGroup(design, seed, method.groups)
    return ReplicatePlan(np.concatenate([scales, changes.scales]), scheme, design, changes, groups)


@dataclass(frozen=True)
class _AsSurvey:
    """A survey's replicates, for the clusters of a sample that was drawn like one."""

    changes: survey.Changes
    shrink: float

    def draw(self, replicate: int, units: Units) -> Floats:
        return 1 + self.shrink * self.changes(replicate)

    def divide(self, replicate: int, units: Units, drawn: Floats, division: Division) -> Floats:
        return drawn[division.parent] * division.counts / units.counts[division.parent]

    def weights(self, drawn: Floats, counts: Floats, factor: Floats) -> Floats:
        return drawn


def with_replacement(
    method: Resampling, design: Design | None, size: float, seed: int
) -> ReplicatePlan:
    """The plan for a sample drawn with replacement: the clusters of `design`, or `size` rows."""
    assert not isinstance(method, MiniBootstrap)
    plan = make_plan(replace(method, fpc=False), design, size, seed)
    if plan.changes is not None:
        scheme = _AsSurvey(plan.changes, plan.shrink)
        return ReplicatePlan(plan.scales[plan.first :], scheme, None, None, 0, plan.shrink)
    gain = 1.0 if isinstance(method, Jackknife) else size / max(size - 1, 1)
    return replace(plan, scales=gain * plan.scales)
