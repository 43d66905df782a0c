"""Inputs beyond the stated limits are refused with their cause."""

import pytest

from tests.helpers import gpusources

NESTED = "<VOTABLE>" + "<RESOURCE>" * 5000 + "</RESOURCE>" * 5000 + "</VOTABLE>"


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("run.toml", "save = " + "[\n" * 5000 + "]\n" * 5000, "nested too deep"),
        ("run.toml", "distance = " + "9" * 5000, "too long"),
        ("run.toml", "a." * 30_000 + "b = 1", "Shorten it"),
        ("mine.xml", NESTED, "nested more than"),
        ("mine.csv", "ra,dec\n" + "1,1\n" * 600_000, "more than 500,000 rows"),
        ("mine.csv", "ra,dec\n" + "{ra},{dec}\n" * 3000, "within one beam"),
    ],
    ids=["deep", "digits", "dots", "votable", "rows", "identical"],
)
def test_it_is_refused(small_sky, finished, tmp_path, name, text, cause):
    ra, dec = (finished / "catalog.csv").read_text().splitlines()[1].split(",")[3:5]
    (tmp_path / name).write_text(text.replace("{ra}", ra).replace("{dec}", dec))
    option = "--config" if name.endswith("toml") else "--positions"
    run = gpusources("extract", small_sky[0], option, tmp_path / name, "-o", tmp_path / "out")
    assert run.status == 2 and name in run.err and cause in run.err


def test_an_odd_distance_is_warned_of(small_sky, tmp_path):
    run = gpusources("extract", *small_sky, "--distance", "0.436pc", "--no-report", "-o", tmp_path)
    assert run.status == 0 and "not that of a cloud" in run.err
