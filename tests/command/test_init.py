"""The job that ``init`` writes runs, at once or after the edit that it asks for."""

import tomllib

import polars as pl
import pytest

import polars_nonprob as pn


@pytest.fixture
def started(folder, command):
    """Writes a job in another folder than its files', edits it, runs it and gives its text."""

    def call(sample, reference, *options, edits=None):
        job = folder.parent / "jobs/job.toml"
        done = command("init", folder / sample, folder / reference, "-o", job, *options)
        assert done.status == 0 and done.out == job.read_text(encoding="utf-8"), done.err
        assert ("EDIT" in done.out) == bool(edits)
        text = done.out
        for old, new in (edits or {}).items():
            assert command("run", job).status == 1 and old in text
            text = text.replace(old, new)
        job.write_text(text, encoding="utf-8")
        done = command("run", job)
        assert done.status == 0, done.err
        return tomllib.loads(text), job.parent / "output"

    return call


def test_a_sheet_of_percentages(started):
    job, output = started("poll.csv", "census.csv")
    assert job["fit"]["target"] == ["score", "spend"]
    found = pl.read_csv(output / "estimates.csv")["estimate"].to_list()
    assert found == pytest.approx([5.09591093, 41.0812133])
    assert len(list(output.iterdir())) == 5


def test_odd_names_and_levels_on_one_side(started, folder):
    poll = pl.read_csv(folder / "poll.csv").filter(pl.col("region") < 4)
    poll = poll.select("region", pl.col("education").alias('Größe "x"\\'), weight="score")
    poll.write_csv(folder / "odd.csv")
    sheet = 'region,%\n1,22\n2,26\n3,31\n4,21\nGröße "x"\\,%\ndegree,35\nschool,65\nx,%\na,100\n'
    (folder / "odd figures.csv").write_text(sheet, encoding="utf-8")
    job, output = started("odd.csv", "odd figures.csv")
    assert (job["fit"]["unlisted"], job["fit"]["empty"]) == ("keep", "skip")
    assert "new_weight" in pl.read_csv(output / "weights.csv").columns


def test_a_margin_under_another_name(started, folder):
    (folder / "other.csv").write_text("Gender,%\nf,51\nm,49\n")
    assert started("poll.csv", "other.csv")[0]["reference"]["rename"] == {"Gender": "sex"}
    (folder.parent / "jobs/job.toml").unlink()
    (folder / "other.csv").write_text("Round,%\n1,50\n2,50\n")
    edits = {'type = "shares"': 'rename = { Round = "wave" }', 'on = "Round"': 'on = "C(wave)"'}
    started("poll.csv", "other.csv", edits=edits)


def test_every_mismatch_is_named(folder, command):
    sheet = "age,%\n18 - 34,28\n35-54,34\n55+,38\nspend,%\nlow,40\nhigh,60\npets,%\ncat,100\n"
    (folder / "other.csv").write_text(sheet, encoding="utf-8")
    said = command("init", folder / "poll.csv", folder / "other.csv").err
    assert "Unicode form" in said and "derive it with breaks" in said and "'pets' are not" in said


def test_a_survey(started, folder, world):
    world.sample.select("x", "g", "y").write_parquet(folder / "panel.parquet")
    rows = world.rows.select("x", "g", final_wt=world.survey.weights)
    rows.write_csv(folder / "survey.csv")
    _, output = started("panel.parquet", "survey.csv")
    survey = pn.Survey(rows, weights="final_wt")
    expected = pn.calibrate(world.sample, "y", on="x + g", reference=survey).mean()
    found = pl.read_csv(output / "estimates.csv")
    assert found.select("estimate", "se").row(0) == pytest.approx(
        expected.select("estimate", "se").row(0)
    )


def test_rows_without_weights_are_not_taken_for_a_census(started, folder, world):
    world.sample.select("g", "y").write_csv(folder / "panel.csv")
    world.population.select("g", "z").write_csv(folder / "rows.csv")
    started("panel.csv", "rows.csv", edits={'# type = "population"': 'type = "population"'})


def test_a_file_that_needs_a_key(started, folder, command):
    (folder / "two.csv").write_text("sex,2011,2021\nf,50,51\nm,50,49\n")
    done = command("init", folder / "poll.csv", folder / "two.csv")
    assert done.status == 1 and "--reference amount=" in done.err
    job, _ = started("poll.csv", "two.csv", "--reference", "amount=2021")
    assert job["reference"]["amount"] == "2021"


def test_no_file_is_replaced(folder, command):
    files = folder / "poll.csv", folder / "census.csv"
    assert command("init", *files, "-o", "-").status == 0
    job = folder.parent / "job.toml"
    assert not job.exists()
    assert command("init", *files).status == 0
    job.write_text("mine")
    assert command("init", *files).status == 1 and job.read_text() == "mine"
