"""What a family sees of a target: its categories, or its values with their exposure."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from polars_nonprob.data.covariates import Factor, Number, Seen
from polars_nonprob.data.layout import Columns
from polars_nonprob.data.table import Chunk
from polars_nonprob.errors import InputError, counted
from polars_nonprob.kernels.jit import Floats
from polars_nonprob.methods.mrp import families
from polars_nonprob.models.curves import Response
from polars_nonprob.models.outcome.checks import require_binary, residual_sd
from polars_nonprob.models.outcome.glm import Outcome, require_range, response_moments
from polars_nonprob.solve.solver import Solver

#: What a model is fitted to.
Subject = Response | Factor
# The work grows with the square of the categories.
_MOST_CATEGORIES = 30


@dataclass(frozen=True, eq=False)
class Target:
    """A subject under a family.

    Attributes
    ----------
    factor
        The categories, unless they are 0 and 1.
    columns, plain, unit
        A Gaussian target is seen as its residual from a `plain` regression, in their SD `unit`.
    scale
        The prior mode of the SDs: about half the target's SD on the scale of η.
    """

    subject: Subject
    family: families.Family
    factor: Factor | None = None
    exposure: Number | None = None
    columns: Columns | None = None
    plain: Floats | None = None
    unit: float = 1.0
    scale: float = 1.0

    @classmethod
    def of(
        cls,
        solver: Solver,
        subject: Subject,
        family: str,
        columns: Columns,
        exposure: Number | None,
    ) -> Target:
        """Check the values."""
        if isinstance(subject, Factor) or family in ("multinomial", "ordinal"):
            factor = _categories(solver, subject, family)
            kind = families.Ordinal if family == "ordinal" else families.Multinomial
            count = len(factor.labels)
            return cls(subject, kind(count) if count > 2 else families.Binomial(2), factor)
        if family == "binomial":
            require_binary(solver, subject)
            return cls(subject, families.Binomial(2))
        if family == "poisson":
            require_range(solver, subject, family)
            if exposure and (
                rows := solver.tables.sample.sum(partial(_unexposed, subject, exposure))
            ):
                raise InputError(
                    f"exposure: {exposure.name!r} is 0 in {counted(rows, 'row')} where "
                    f"{subject.name!r} is not. Correct these rows, or filter them out."
                )
            return cls(subject, families.Poisson(), exposure=exposure)
        (block,) = solver.solve(Outcome(columns, subject, family))
        unit = residual_sd(solver, columns, block.theta[0], subject)
        scale = response_moments(solver, subject).sd / 2 / unit
        return cls(subject, families.Gaussian(), None, None, columns, block.theta[0], unit, scale)

    def names(self, predictor: int) -> str:
        """What a predictor is the model of."""
        if self.family.name != "multinomial":
            return self.subject.name
        assert self.factor is not None
        return f"{self.subject.name}[{self.factor.labels[predictor]}]"

    def units(self, chunk: Chunk) -> Floats:
        """The sums of one unit of each row. Those of a row that did not answer are not used."""
        if self.factor is not None:
            return np.equal.outer(chunk[self.factor], np.arange(self.family.outputs)) * 1.0
        y = chunk[self.subject][0]
        if self.family.name == "binomial":
            return np.column_stack([1 - y, y])
        if self.columns is not None and self.plain is not None:
            y = (y - chunk[self.columns].times(self.plain[None])[0]) / self.unit
        return np.column_stack([self.exposure.read(chunk) if self.exposure else np.ones(y.size), y])


def _unexposed(y: Response, exposure: Number, chunk: Chunk) -> float:
    return float(chunk.count[(chunk[y] > 0) & (chunk[exposure] == 0)].sum())


def _values(y: Number, chunk: Chunk) -> tuple[Floats]:
    return (np.unique(chunk[y])[: _MOST_CATEGORIES + 1],)


def _categories(solver: Solver, subject: Subject, family: str) -> Factor:
    if isinstance(subject, Number):
        values = np.unique(solver.tables.sample.gather(partial(_values, subject))[0])
        subject = Factor(
            subject.variable, {"sample": Seen(None, dict.fromkeys(values.tolist(), 1))}
        )
    assert isinstance(subject, Factor)
    if len(subject.labels) > _MOST_CATEGORIES:
        raise InputError(
            f"{subject.name!r} has over {_MOST_CATEGORIES} levels, which is the most that "
            f"family={family!r} takes. Merge levels, or use family='gaussian' for a number."
        )
    return subject
