"""The public face of a saved model. What computes is imported inside the methods."""

from __future__ import annotations

import os
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, overload

import polars as pl

from polars_nonprob.data.variables import Frame, Partitions
from polars_nonprob.errors import OptionError, counted, listing
from polars_nonprob.options import checks

if TYPE_CHECKING:
    from polars_nonprob.results.saved.contents import Contents
    from polars_nonprob.results.saved.reading import FrameReader

Unseen = Literal["error", "null"]
Scale = Literal["population", "mean"]
_Lazy = pl.LazyFrame | Partitions
_Names = str | Mapping[str, str] | None


def file_path(path: str | os.PathLike[str]) -> Path:
    """Check the path of a saved model."""
    if not isinstance(path, str | os.PathLike) or "\0" in str(path) or "://" in str(path):
        raise OptionError(f"path={path!r} must be the path of a file on this machine.")
    return Path(path).expanduser()


def load(path: str | os.PathLike[str]) -> Model:
    """Read a model that `Fit.save` wrote. This runs no code from the file, and needs no source.

    Raises
    ------
    InputError
        If the file is missing, damaged, no saved model, or of a later version of the format.
    """
    from polars_nonprob.results.saved.archive import opened
    from polars_nonprob.results.saved.contents import Contents

    with opened(file_path(path)) as document:
        return Model(Contents(document))


class Model:
    """A fit without its rows, as `load` gives it.

    The results for a frame are LazyFrames if it is one, and DataFrames otherwise. A model that was
    fitted with ``over=`` gives each row its own group's values, and nulls if that group failed.
    """

    def __init__(self, contents: Contents) -> None:
        self._contents = contents

    def _reading(self, frame: Any, results: list[str], unseen: Unseen) -> FrameReader:
        from polars_nonprob.results.saved.reading import FrameReader

        checks.choice("unseen", unseen, Unseen)
        for result in results:
            self._contents.require(result)
        return FrameReader(self._contents, frame, results, unseen == "null")

    @overload
    def weights(
        self,
        frame: _Lazy,
        name: str = ...,
        *,
        propensity: str | None = ...,
        scale: Scale = ...,
        unseen: Unseen = ...,
    ) -> pl.LazyFrame: ...
    @overload
    def weights(
        self,
        frame: pl.DataFrame,
        name: str = ...,
        *,
        propensity: str | None = ...,
        scale: Scale = ...,
        unseen: Unseen = ...,
    ) -> pl.DataFrame: ...
    def weights(
        self,
        frame: Frame | Partitions,
        name: str = "weight",
        *,
        propensity: str | None = None,
        scale: Scale = "population",
        unseen: Unseen = "error",
    ) -> Frame:
        """Every row and column of a frame, in order, with the weight that the fit gives such a row.

        Nothing is fitted again or rescaled, so a row's weight does not depend on the other rows.

        Parameters
        ----------
        frame
            Rows with the columns of the fit's terms, and of its base weights and case weights.
        name, propensity
            As in `Fit.weights`.
        scale
            As in `Fit.weights`. With ``"mean"``, it is the fit's own sample that averages 1.
        unseen
            With ``"null"``, a row with a level or a group that the fit never saw, or with another
            value that it cannot use, gets nulls instead of being an error.
        """
        from polars_nonprob.results.rows.outputs import distinct, propensity_output
        from polars_nonprob.results.saved.scoring import extended, weighed

        checks.choice("scale", scale, Scale)
        reading = self._reading(frame, ["weights"], unseen)
        outputs = [*propensity_output(self._contents.propensity, propensity), (name, "name")]
        return extended(reading, distinct(outputs), partial(weighed, scale))

    @overload
    def predict(
        self,
        frame: _Lazy,
        *,
        name: _Names = ...,
        propensity: str | None = ...,
        unseen: Unseen = ...,
    ) -> pl.LazyFrame: ...
    @overload
    def predict(
        self,
        frame: pl.DataFrame,
        *,
        name: _Names = ...,
        propensity: str | None = ...,
        unseen: Unseen = ...,
    ) -> pl.DataFrame: ...
    def predict(
        self,
        frame: Frame | Partitions,
        *,
        name: _Names = None,
        propensity: str | None = None,
        unseen: Unseen = "error",
    ) -> Frame:
        """New rows with their propensity and predicted targets, as `Fit.predict` gives them."""
        from polars_nonprob.results.rows.predictions import prediction_outputs
        from polars_nonprob.results.saved.scoring import extended, predicted

        reading, contents = self._reading(frame, ["predict"], unseen), self._contents
        outputs = prediction_outputs(contents.propensity, contents.predicted, name, propensity)
        return extended(reading, outputs, predicted)

    @overload
    def drift(self, frame: _Lazy, *, unseen: Unseen = ...) -> pl.LazyFrame: ...
    @overload
    def drift(self, frame: pl.DataFrame, *, unseen: Unseen = ...) -> pl.DataFrame: ...
    def drift(self, frame: Frame | Partitions, *, unseen: Unseen = "error") -> Frame:
        """How far a frame, under this model's weights, is from the saved targets.

        Parameters
        ----------
        frame
            As in `weights`.
        unseen
            With ``"null"``, the rows that would get no weight are left out.

        Returns
        -------
        frame
            As `Fit.balance`: for each ``term``, its mean in the ``reference``, and in the frame
            ``unweighted`` and ``weighted``, and the differences in standard deviations,
            ``smd_before`` and ``smd_after``. Then ``smd_fit``, the ``smd_after`` of the fit's own
            sample, and ``n``, the number of the frame's units that counted.
        """
        from polars_nonprob.results.saved.scoring import drift

        results = ["drift", *(["weights"] if self._contents.offers("weights") else [])]
        return drift(self._reading(frame, results, unseen))

    def mean(self) -> pl.DataFrame:
        """The fit's `Fit.mean`, with its default arguments."""
        return self._contents.table("mean")

    def coefficients(self) -> pl.DataFrame:
        """The fit's `Fit.coefficients`."""
        return self._contents.table("coefficients")

    def summary(self) -> pl.DataFrame:
        """The fit's `Fit.summary`."""
        return self._contents.table("summary")

    def __repr__(self) -> str:
        saved = self._contents
        targets = f" of {listing(saved.targets)}" if saved.targets else ""
        groups = f", in {counted(len(saved.fits), 'group')} of {listing(saved.groups.columns)}"
        return f"<Model: {saved.estimator}{targets}{groups if saved.over else ''}>"
