"""Levels that differ only in how they are typed are pointed out."""

from polars_nonprob.data import labels


def test_dashes_are_near_misses():
    assert "'18\\u201334' and '18-34'" in labels.near_misses(["18\u201334"], ["18-34", "35-54"])
    assert not labels.near_misses(["18\u201335"], ["18-34"])
