"""The likelihood with the varying effects integrated out, and its gradient.

A level's effects are u = Λ v, where v is standard normal and Λ Λᵀ is their covariance, so that a
variance of 0 is no special case. The coefficients here are the fixed effects β and then v, with
the Hessian A = I + Λᵀ Xᵀ W X Λ. A Gaussian model integrates out β too (REML). The others use
Laplace's approximation given β, which `search` then maximises over β as well.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from polars_nonprob.caching import cached_property
from polars_nonprob.kernels.jit import Floats
from polars_nonprob.methods.mrp import sparse_kernels as kernels
from polars_nonprob.methods.mrp.cells import Cells
from polars_nonprob.methods.mrp.cholesky import Cholesky, Pattern
from polars_nonprob.methods.mrp.design import Design, Rows

#: Each block's Λ.
Roots = Sequence[Floats]
_LONGEST_STEP = 3.0
_MOST_STEPS = 200
# Up to this many numbers of the curvatures are kept from one pass for the next.
_MOST_HELD = 1 << 22


class Sums(NamedTuple):
    """The rows' log likelihood, with its gradient and negative Hessian in the coefficients."""

    value: float
    score: Floats
    gram: Floats


class Mode(NamedTuple):
    """A point next to the most likely coefficients.

    Attributes
    ----------
    value, score
        The log likelihood with the prior, and its gradient.
    step
        Newton's step, which is within the tolerance unless some coefficients tend to infinity.
    """

    v: Floats
    value: float
    score: Floats
    step: Floats
    factor: Cholesky


class Point(NamedTuple):
    """The negative log likelihood, and its gradients in β and in each Λ.

    Attributes
    ----------
    variances, skew
        The posterior variances of v, and how far its posterior means lie from the mode.
    """

    value: float
    of_fixed: Floats
    of_roots: list[Floats]
    variances: Floats
    skew: Floats
    dispersion: float
    mode: Mode


@dataclass(frozen=True)
class Problem:
    """A model and its cells.

    Attributes
    ----------
    size
        The scale of the sums: the number of units, or of events.
    anchor, centre
        The precision and mean of a prior that keeps the β of a separated model finite.
    squares
        For a Gaussian model, the sum of squares within the cells.
    """

    design: Design
    cells: Cells
    pattern: Pattern
    size: float
    anchor: float = 0.0
    centre: Floats | float = 0.0
    squares: float = 0.0

    @property
    def restricted(self) -> bool:
        """Whether β is integrated out."""
        return self.design.family.name == "gaussian"

    @cached_property
    def prior(self) -> Floats:
        """The prior precision of each coefficient."""
        return np.where(np.arange(self.design.size) < self.design.fixed, self.anchor, 1.0)

    def _batches(self, roots: Roots) -> Iterator[tuple[Rows, Rows, Floats]]:
        """The rows, the same with their values times Λ, and their sums."""
        design, slots = self.design, self.design.feeds.size
        matrix = np.eye(slots)
        for block, root in zip(design.blocks, roots, strict=True):
            matrix[block.slots, block.slots] = root
        diagonal = all(block.width == 1 for block in design.blocks)
        for rows, sums in self.cells:
            if not design.blocks:
                rows = Rows(*(np.ascontiguousarray(part[:, :slots]) for part in rows))
                yield rows, rows, sums
            else:
                value = rows.value * matrix.diagonal() if diagonal else rows.value @ matrix
                yield rows, Rows(rows.column, value), sums

    def sums(self, roots: Roots, v: Floats, with_gram: bool = True) -> Sums:
        """One pass over the cells."""
        design, pattern = self.design, self.pattern
        value, score, gram = 0.0, np.zeros(v.size), np.zeros(pattern.entries * with_gram)
        for _, rows, sums in self._batches(roots):
            found = design.family.expand(design.eta(rows, v), sums)
            value += found.value
            kernels.scores(*rows, design.feeds, found.residual, score)
            if with_gram:
                layout = pattern.pointers, pattern.rows, pattern.place
                kernels.gram(*layout, *rows, design.feeds, found.curvature, gram)
        return Sums(value, score, gram)

    def mode(
        self, roots: Roots, v: Floats, tol: float, shift: Floats | float | None, flat: float = 1e-22
    ) -> Mode | None:
        """Newton's method, until the score of β is `shift`. With None, β stays as it is.

        It also ends once a step promises less than `flat` for each unit.
        """
        p, last, taken = self.design.fixed, None, np.zeros(v.size)
        for _ in range(_MOST_STEPS):
            known = last.factor if last and self.restricted else None
            found, away = self.sums(roots, v, known is None), v.copy()
            away[:p] -= self.centre
            value, score = found.value - away @ (self.prior * away) / 2, found.score
            score -= self.prior * away
            if shift is not None:
                value, score[:p] = value - (shift * away[:p]).sum(), score[:p] - shift
            factor = known or self.pattern.factor(found.gram, self.prior)
            least = last.value - 1e-9 * (1 + abs(last.value)) if last else -np.inf
            if factor is None or not value > least:
                if last is None:
                    return None
                v = last.v + (taken := taken / 3)
                continue
            step = factor.solve(score, shift is None)
            last = Mode(v, value, score, step, factor)
            length = np.abs(self.design.mixed(roots, step)).max()
            # Near an SD of 0, a long step of v hardly moves the effects, but it does the gradient.
            settled = max(length, np.abs(step[p:]).max(initial=0.0)) <= tol
            # The sum of squares is accurate only at the mode, and one step leads there.
            if known or (not self.restricted and (settled or step @ score < flat * self.size)):
                return last
            taken = step if self.restricted else step * min(1.0, _LONGEST_STEP / length)
            v = v + taken
        return None

    def point(self, roots: Roots, v: Floats, tol: float) -> Point | None:
        """The criterion at Λ and the β of `v`. Its errors are second order in the mode's."""
        design, pattern, given = self.design, self.pattern, not self.restricted
        if (mode := self.mode(roots, v, tol, None if given else 0.0)) is None:
            return None
        v, factor, feeds = mode.v, mode.factor, design.feeds
        inverse, first = factor.inverse(given), design.fixed_slots * given
        layout = pattern.pointers, pattern.rows, pattern.place
        # Xᵀ r and Xᵀ b, where b is the slope in η of half the determinant.
        score, bent, direct = np.zeros(v.size), np.zeros(v.size), np.zeros((feeds.size,) * 2)
        held: list[Floats] = []
        for plain, rows, sums in self._batches(roots):
            _, residual, curvature = design.family.expand(eta := design.eta(rows, v), sums)
            covariance, pull = np.zeros(curvature.shape), np.zeros(rows.value.shape)
            kernels.leverages(*layout, *rows, feeds, curvature, inverse, first, covariance, pull)
            held += [curvature] * (self.cells.count * curvature[0].size <= _MOST_HELD)
            direct += plain.value.T @ pull
            kernels.scores(*plain, feeds, residual, score)
            kernels.scores(
                *plain, feeds, design.family.bend(eta, sums, curvature, covariance), bent
            )
        slope = design.mixed([root.T for root in roots], bent / 2)
        # How the criterion changes through the mode.
        adjoint = factor.solve(slope - mode.score, given)
        through, moved = bent / 2 - score, design.mixed(roots, -adjoint)
        theta = design.mixed(roots, v)
        for k, (plain, sums) in enumerate(self.cells):
            curvature = held[k] if held else design.family.expand(design.eta(plain, theta), sums)[2]
            change = np.einsum("ijk,ik->ij", curvature, design.eta(plain, moved))
            kernels.scores(*plain, feeds, np.ascontiguousarray(change), through)
        value, dispersion = slope @ mode.step - mode.value - mode.score @ mode.step / 2, 1.0
        if self.restricted:
            degrees = self.size - design.fixed
            dispersion = (self.squares + 2 * value) / degrees
            value = degrees / 2 * np.log(dispersion)
        of_roots = [
            direct[b.slots, b.slots]
            + b.of(bent / 2).T @ b.of(mode.step)
            + (b.of(through).T @ b.of(v) + b.of(score).T @ b.of(adjoint)) / dispersion
            for b in design.blocks
        ]
        of_fixed = through[: design.fixed] + self.anchor * (v[: design.fixed] - self.centre)
        value += factor.log_determinant(given) / 2
        posterior = inverse[pattern.diagonal], -adjoint - mode.step
        return Point(value, of_fixed, of_roots, *posterior, dispersion, mode)
