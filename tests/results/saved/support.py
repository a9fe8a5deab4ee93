"""What the tests of saved models share."""

import io
import json
import zipfile

import numpy as np
from polars.testing import assert_frame_equal

import polars_nonprob as pn


def reloaded(fit, folder):
    return pn.load(fit.save(folder / "model.nonprob"))


def assert_exact(left, right):
    assert_frame_equal(left.lazy().collect(), right.lazy().collect(), check_exact=True)


def unpacked(path):
    """A file's document and numbers, read without the package."""
    with zipfile.ZipFile(path) as archive:
        assert archive.namelist() == ["model.json", "numbers.npy"]
        numbers = np.load(io.BytesIO(archive.read("numbers.npy")), allow_pickle=False)
        return json.loads(archive.read("model.json")), numbers


def packed(path, document, numbers):
    np.save(content := io.BytesIO(), numbers)
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("model.json", json.dumps(document))
        archive.writestr("numbers.npy", content.getvalue())
    return path
