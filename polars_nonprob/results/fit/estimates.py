"""The fit: what every estimator returns.

The modules that compute are imported inside the methods, to keep ``import polars_nonprob`` free of
NumPy and numba.
"""

from __future__ import annotations

import inspect
import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import polars as pl

from polars_nonprob.data.variables import Column, ColumnList, Frame
from polars_nonprob.errors import OptionError, suggestion
from polars_nonprob.options import checks
from polars_nonprob.options.variance import Interval
from polars_nonprob.results.fit.base import FrameT, MeanOrTotal
from polars_nonprob.results.fit.diagnostics import DiagnosticMethods
from polars_nonprob.results.fit.pooled import PooledMethods
from polars_nonprob.results.fit.reporting import ReportMethods
from polars_nonprob.results.fit.saving import SavingMethods
from polars_nonprob.results.fit.sensitivity import SensitivityMethods
from polars_nonprob.results.fit.tables import TableMethods
from polars_nonprob.results.fit.weighting import WeightingMethods
from polars_nonprob.results.saved.model import Scale, Unseen


class Fit(
    DiagnosticMethods[FrameT],
    WeightingMethods[FrameT],
    PooledMethods[FrameT],
    SensitivityMethods[FrameT],
    SavingMethods[FrameT],
    ReportMethods[FrameT],
    TableMethods[FrameT],
):
    """An estimator applied to a sample and a reference.

    The models are solved when the first result is collected, and shared by all results. Results
    are LazyFrames if the sample is one, and DataFrames otherwise.
    """

    def mean(
        self,
        *,
        by: ColumnList | None = None,
        level: float = 0.95,
        interval: Interval = "auto",
        details: bool = False,
    ) -> FrameT:
        """The population mean of each target.

        Parameters
        ----------
        by
            Columns or expressions whose values form domains. Null is a domain too. A domain's
            mean divides by its estimated size, also when `pop_size` is given.
        level
            The confidence level.
        interval
            ``"auto"`` suits the interval to the estimate: t on its own degrees of freedom, a score
            interval for a 0/1 target, and room for skew and for the shift that trimming causes.
            The others are ``"normal"``; ``"t"``, with the degrees of freedom of the survey's
            design, or of the sample if there is no survey; and ``"percentile"``, for a bootstrap.
        details
            Add the interval's degrees of freedom ``df``, Kish's effective size ``effective_n``,
            and ``design_effect``, which is ``n`` over that. A trimmed fit adds ``trim_shift``, the
            estimate less the untrimmed one.

        Returns
        -------
        frame
            The `by` columns, ``target``, ``estimate``, ``se``, ``ci_lower``, ``ci_upper``, the
            two sources' parts ``se_sample`` and ``se_reference``, the sample's unweighted value
            ``naive``, and its number of units ``n``. Rows are sorted by domain, then by target.
        """
        from polars_nonprob.results.estimates.frames import of_targets

        return self._own(of_targets(self._asked(by, level, interval, details), "mean"))

    def total(
        self,
        *,
        by: ColumnList | None = None,
        level: float = 0.95,
        interval: Interval = "auto",
        details: bool = False,
    ) -> FrameT:
        """The population total of each target, as in `mean`.

        ``naive`` is the sample's unweighted mean times the population's or the domain's size.
        """
        from polars_nonprob.results.estimates.frames import of_targets

        return self._own(of_targets(self._asked(by, level, interval, details), "total"))

    def proportion(
        self,
        column: Column,
        *,
        by: ColumnList | None = None,
        level: float = 0.95,
        interval: Interval = "auto",
        details: bool = False,
    ) -> FrameT:
        """The share of each value of a column of the sample, as in `mean`, with a ``level``.

        The column need not be a target. An outcome model is fitted to each level. Intervals stay
        within 0 and 1: ``"normal"`` and ``"t"`` ones are symmetric on the logit scale.
        """
        from polars_nonprob.results.estimates.frames import proportion

        return self._own(proportion(self._asked(by, level, interval, details), column))

    def quantile(
        self,
        q: float | Sequence[float],
        *,
        by: ColumnList | None = None,
        level: float = 0.95,
        interval: Interval = "auto",
        details: bool = False,
    ) -> FrameT:
        """Quantiles of each target, as in `mean`, with a column ``quantile``.

        Intervals are Woodruff's. A limit beyond the range of the sample is null.
        """
        from polars_nonprob.results.estimates.quantiles import quantile

        return self._own(quantile(self._asked(by, level, interval, details), q))

    def ratio(
        self,
        numerator: Column,
        denominator: Column,
        *,
        by: ColumnList | None = None,
        level: float = 0.95,
        interval: Interval = "auto",
        details: bool = False,
    ) -> FrameT:
        """The ratio of the means of two columns of the sample, as in `mean`.

        They need not be targets. The result names them in ``numerator`` and ``denominator``.
        """
        from polars_nonprob.results.estimates.frames import ratio

        return self._own(ratio(self._asked(by, level, interval, details), numerator, denominator))

    def contrast(
        self,
        by: ColumnList,
        *,
        baseline: Any = None,
        all_pairs: bool = False,
        within: ColumnList | None = None,
        level: float = 0.95,
        interval: Interval = "auto",
        details: bool = False,
    ) -> FrameT:
        """Each domain's mean less that of a baseline domain, as in `mean`.

        Parameters
        ----------
        by
            The columns of the domains. Each comes back with a twin, such as ``size_baseline``.
        baseline
            The baseline's value, or a tuple for several columns. By default, the first domain.
        all_pairs
            Compare each domain with every earlier one instead.
        within
            Further columns, within whose values the comparisons are made.
        details
            As in `mean`, and ``p_value``: 1 less the level at which the interval reaches 0.
        """
        from polars_nonprob.results.estimates.contrasts import contrast

        checks.flag("all_pairs", all_pairs)
        if all_pairs and baseline is not None:
            raise OptionError("baseline= does not apply with all_pairs=True. Leave it out.")
        analysis = self._analysis
        compared = len(analysis.inputs.groups(by, analysis.estimator.sides))
        if not compared:
            raise OptionError("contrast() needs by=, the columns whose domains are compared.")
        given = len(baseline) if isinstance(baseline, tuple | list) else 1
        if baseline is not None and given != compared:
            raise OptionError(f"baseline={baseline!r} must have one value for each column of by=.")
        asked = self._asked([*_listed(within), *_listed(by)], level, interval, details)
        return self._own(contrast(asked, compared, baseline, all_pairs))

    def weights(
        self, name: str = "weight", *, propensity: str | None = None, scale: Scale = "population"
    ) -> FrameT:
        """Every row and column of the sample, in order, with its propensity and weight.

        The weight includes the row's case weight. Rows that the fit dropped have nulls.

        Parameters
        ----------
        name
            The name of the weight column.
        propensity
            Another name for the column ``propensity``, which is null if the population's size is
            unknown.
        scale
            ``"population"`` gives numbers of units, if that size is known. Otherwise, and with
            ``"mean"``, the weights of the sample's units average 1.
        """
        from polars_nonprob.results.rows.outputs import weights

        return self._own(weights(self._analysis, name, propensity, _averaging(scale)))

    def write_weights(
        self,
        folder: str | os.PathLike[str],
        name: str = "weight",
        *,
        propensity: str | None = None,
        scale: Scale = "population",
        overwrite: bool = False,
    ) -> list[Path]:
        """Write `weights` to Parquet files in `folder` now, and return their paths.

        All the files appear, or after an error or Ctrl-C none does. With ``engine=``, each worker
        writes its own partitions, so the workers and this process must all reach the folder.

        Parameters
        ----------
        name, propensity, scale
            As in `weights`.
        overwrite
            Replace all Parquet files of the folder and of its ``key=value`` subfolders, once the
            new ones are whole. Otherwise they are an error. Other files stay.
        """
        from polars_nonprob.results.rows.writing import write_weights

        checks.flag("overwrite", overwrite)
        return write_weights(
            self._analysis, Path(folder), name, propensity, _averaging(scale), overwrite
        )

    def imputed(self, name: str | Mapping[str, str] | None = None) -> FrameT:
        """Every row and column of the reference, in order, with the imputed targets.

        Parameters
        ----------
        name
            Other names than the targets' own: a pattern such as ``"{target}_imputed"``, or a
            dict by target.
        """
        from polars_nonprob.results.rows.predictions import imputed

        return self._own(imputed(self._analysis, name))

    def predict(
        self,
        frame: Frame,
        *,
        name: str | Mapping[str, str] | None = None,
        propensity: str | None = None,
        unseen: Unseen = "error",
    ) -> FrameT:
        """New rows with their propensity and predicted targets, named as in `imputed`.

        With ``unseen="null"``, a row with a level that the fit never saw, or with another value
        that it cannot use, gets nulls instead of being an error.
        """
        from polars_nonprob.results.rows.predictions import predict

        checks.choice("unseen", unseen, Unseen)
        return self._own(predict(self._analysis, frame, name, propensity, unseen == "null"))

    def matches(self, *, compact: bool = False) -> FrameT:
        """The donors of each reference row, for a fit with `NN` or `PMM`.

        Parameters
        ----------
        compact
            Give one row for all donors at the same point, with the first as ``donor_row``, their
            number as ``donors`` and their joint share.

        Returns
        -------
        frame
            ``target``, ``reference_row`` and ``donor_row`` (counted from 0), ``distance``,
            ``share`` and ``donors``. The shares of a reference row sum to 1.
        """
        from polars_nonprob.models.protocols import offered
        from polars_nonprob.results.protocols import Donors

        checks.flag("compact", compact)
        if (model := offered(self._analysis.estimator, Donors)) is None:
            raise OptionError(
                "matches() needs a fit of mass_impute with model=pn.NN(...) or model=pn.PMM(...)."
            )
        return self._own(model.donor_frame(self._analysis, compact))

    def replicates(
        self, *, by: ColumnList | None = None, statistic: MeanOrTotal = "mean"
    ) -> FrameT:
        """Each replicate's estimates: ``replicate``, the `by` columns, ``target``, ``estimate``."""
        from polars_nonprob.results.replicates import replicates

        checks.choice("statistic", statistic, MeanOrTotal)
        return self._own(replicates(self._analysis, by, statistic))

    def replicate_weights(self, name: str = "weight", *, scale: Scale = "population") -> FrameT:
        """The sample's rows with each replicate's final weights: ``weight_1``, ``weight_2``, ...

        They carry the variance of the survey and of the refitted models. `replicate_scales` says
        how to combine them. A lazy jackknife has columns for as many replicates as it could
        need, and those that it does not need are null. `scale` is as in `weights`.
        """
        from polars_nonprob.results.replicates import replicate_weights

        return self._own(replicate_weights(self._analysis, name, _averaging(scale)))

    def replicate_scales(self) -> FrameT:
        """``replicate``, the ``source`` that it changes, and its ``scale``, null if it failed.

        An estimate's variance is the sum of scale × (replicate's estimate − estimate)².
        """
        from polars_nonprob.results.replicates import replicate_scales

        return self._own(replicate_scales(self._analysis))

    def update(self, **options: Any) -> Fit[FrameT]:
        """A new fit with some arguments changed, such as ``target`` or ``link``."""
        known = inspect.signature(self._function).parameters
        for name in options.keys() - known.keys():
            raise OptionError(
                f"{self._function.__name__} has no option {name!r}.{suggestion(name, known)}"
            )
        return self._function(**self._arguments | options)

    def __reduce__(self) -> tuple[Any, ...]:
        from polars_nonprob.results.fit.pickling import stored

        arguments = self._arguments | {"engine": None}
        kept = stored(self._analysis, arguments)
        return _rebuild, (self._function, arguments, kept and kept | {"kind": type(self)})


def _rebuild(
    function: Callable[..., Any],
    arguments: Mapping[str, Any],
    solution: Mapping[str, Any] | None = None,
) -> Any:
    from polars_nonprob.results.fit.pickling import recall, restored

    if solution is not None and (analysis := restored(solution)) is not None:
        return solution["kind"](analysis)._called(function, arguments)
    fit = function(**arguments)
    recall(fit._analysis, solution)
    return fit


def _listed(columns: ColumnList | None) -> list[Column]:
    if columns is None:
        return []
    return [columns] if isinstance(columns, str | pl.Expr) else list(columns)


def _averaging(scale: Scale) -> bool:
    checks.choice("scale", scale, Scale)
    return scale == "mean"
