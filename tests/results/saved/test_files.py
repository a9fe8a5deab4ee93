"""The file appears whole, and one that is not as it was written gets a clear error."""

import copy
import pickle
import zipfile

import numpy as np
import polars as pl
import pytest

import polars_nonprob as pn
from tests.results.saved.support import assert_exact, packed, unpacked


@pytest.fixture(scope="module")
def fit(world):
    terms = ["g * flag", pn.spline("x", df=3), pl.col("z").clip(-1, 1)]
    return pn.ipw(world.sample, "y", selection=terms, reference=world.survey)


@pytest.fixture
def path(fit, tmp_path):
    return fit.save(tmp_path / "new" / "model.nonprob")


def test_equal_fits_give_equal_bytes(fit, path, tmp_path):
    assert fit.update().save(str(tmp_path / "again")).read_bytes() == path.read_bytes()


@pytest.mark.parametrize(
    ("failure", "raised"),
    [(OSError(28, "No space left"), pn.ResourceError), (KeyboardInterrupt(), KeyboardInterrupt)],
)
def test_a_failure_leaves_the_old_file(fit, path, monkeypatch, failure, raised):
    before, write = path.read_bytes(), zipfile.ZipFile.writestr

    def failing(self, entry, *rest):
        write(self, entry, *rest)
        raise failure

    monkeypatch.setattr(zipfile.ZipFile, "writestr", failing)
    with pytest.raises(raised):
        fit.update(link="probit").save(path)
    assert list(path.parent.iterdir()) == [path] and path.read_bytes() == before


def test_paths_that_are_refused(fit, world, tmp_path):
    world.sample.write_parquet(source := tmp_path / "sample.parquet")
    with pytest.raises(pn.OptionError, match="a file that this fit reads"):
        fit.update(frame=pl.scan_parquet(source)).save(source)
    for wrong, words in ((tmp_path, "is a folder"), (source / "m", "is a file"), (3, "path=3")):
        with pytest.raises(pn.OptionError, match=words):
            fit.save(wrong)
    for wrong in (tmp_path, tmp_path / "absent"):
        with pytest.raises(pn.InputError, match="cannot be read"):
            pn.load(wrong)


def test_other_files(fit, path):
    for content, words in (
        (b"", "damaged.*empty"),
        (b"a,b\n1,2\n", "not a saved model"),
        (pickle.dumps(fit), "not a saved model. It seems to be a pickle"),
    ):
        path.write_bytes(content)
        with pytest.raises(pn.InputError, match=words):
            pn.load(path)
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("xl/workbook.xml", "")
    with pytest.raises(pn.InputError, match="not a saved model"):
        pn.load(path)


def test_a_later_version(path):
    document, numbers = unpacked(path)
    with pytest.raises(pn.InputError, match=r"version 2 of the format.*Upgrade"):
        pn.load(packed(path, {"format": document["format"], "version": 2}, numbers))


def test_an_array_of_objects_is_never_unpickled(path, monkeypatch):
    document, numbers = unpacked(path)
    packed(path, document, numbers.astype(object))
    for name in ("load", "loads"):
        monkeypatch.setattr(pickle, name, lambda *a, **k: pytest.fail("unpickled"))
    with pytest.raises(pn.InputError, match="damaged"):
        pn.load(path)


def test_cut_files_and_changed_bytes(fit, world, path):
    content, refused = path.read_bytes(), 0
    for place in range(1, len(content), 23):
        path.write_bytes(content[:place])
        with pytest.raises(pn.InputError, match=r"damaged|not a saved model"):
            pn.load(path)
        path.write_bytes(content[:place] + bytes([content[place] ^ 4]) + content[place + 1 :])
        try:
            model = pn.load(path)
        except pn.InputError:
            refused += 1
        else:
            # Such a byte is of the archive's own notes, as a date is.
            assert_exact(model.weights(world.sample), fit.weights())
    assert refused > 0.8 * len(content) / 23


def step(document, op):
    return next(found for found in document["fits"][0]["steps"] if found["op"] == op)


EDITS = [
    lambda d: d.pop("fits"),
    lambda d: d["tables"].pop("mean"),
    lambda d: d.update(version="1"),
    lambda d: d.update(case_weights=99),
    lambda d: d["fits"].append(d["fits"][0]),
    lambda d: d["fits"][0]["weights"].update(weight=9999),
    lambda d: d["fits"][0]["drift"]["names"].pop(),
    lambda d: step(d, "add").update(of=[9999]),
    lambda d: step(d, "add").update(op="power"),
    lambda d: step(d, "level").update(variable=-1),
    lambda d: step(d, "take")["values"].update(start=10**6),
    lambda d: step(d, "spline").update(degree=9),
    lambda d: step(d, "inverse_propensity").update(link="cauchit"),
    lambda d: next(v for v in d["variables"] if "op" in v["expression"])["expression"].update(
        op="map_batches"
    ),
]


def test_documents_that_contradict_themselves(path):
    document, numbers = unpacked(path)
    pn.load(packed(path, document, numbers))
    for edit in EDITS:
        edit(changed := copy.deepcopy(document))
        with pytest.raises(pn.InputError, match=r"damaged.*save the fit anew"):
            pn.load(packed(path, changed, numbers))
    with pytest.raises(pn.InputError, match="damaged"):
        pn.load(packed(path, document, np.zeros(0)))
