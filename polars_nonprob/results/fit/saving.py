"""Saving a fit without its rows."""

from __future__ import annotations

import os
from pathlib import Path

from polars_nonprob.results.fit.base import FitBase, FrameT
from polars_nonprob.results.saved.model import file_path


class SavingMethods(FitBase[FrameT]):
    """Part of `Fit`."""

    def save(self, path: str | os.PathLike[str]) -> Path:
        """Write the fitted model to a file now, for `pn.load`, and return its path.

        The file holds no row of the sample or the reference, no path and no code. It appears whole
        or not at all, and replaces a file of that name.

        Raises
        ------
        OptionError
            If the model needs rows or code, as matching and learners do, or if it uses an
            expression that the file has no form for.
        """
        from polars_nonprob.results.saved.saving import save

        save(self, path := file_path(path))
        return path
