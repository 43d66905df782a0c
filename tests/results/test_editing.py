"""`gpusources edit`."""

import hashlib
import shutil

import numpy as np
import pytest
from astropy.table import Table
from numpy.testing import assert_allclose

from gpusources import InputError, InputWarning, edit, extract, load
from gpusources.outputs.catalog import filled, words
from tests.helpers import SOURCES, assert_same_catalog, gpusources, rows_for, sky_map, source_position

COMMENT = '=a_b, "é" & \\x'


def contents(folder):
    return {path: hashlib.sha1(path.read_bytes()).digest() for path in folder.rglob("*") if path.is_file()}


def by_id(catalog, ids):
    return Table(catalog)[[list(catalog["id"]).index(number) for number in ids]]


@pytest.fixture(scope="module")
def checked(cloud, tmp_path_factory):
    folder, before = tmp_path_factory.mktemp("edit") / "checked", contents(cloud)
    lost = load(cloud).catalog[3]
    changes = ["--drop", "2,4", "--add", f"{lost['ra'].value} {lost['dec'].value}", "--kind", "7=unbound,8=none"]
    run = gpusources("edit", cloud, *changes, "--reliable", "9=false", "--comment", f"9={COMMENT}", "-o", folder)
    assert run.status == 0, run.err
    assert contents(cloud) == before
    return folder


def test_other_rows_keep_their_bits_and_a_source_that_is_put_back_has_its_flux(cloud, checked):
    then, now = load(cloud), load(checked)
    done = dict(zip(now.catalog["id"].tolist(), words(now.catalog, "edited"), strict=True))
    added = len(then.catalog) + 1
    assert set(then.catalog["id"]) ^ set(done) == {2, 4, added} and done[added] == "added"
    same = [number for number, text in done.items() if not text]
    assert len(same) > 0.7 * len(done)
    assert_same_catalog(by_id(then.catalog, same), by_id(now.catalog, same)[then.catalog.colnames])
    for name in ("flux_250", "flux_350", "mass"):
        assert_allclose(filled(by_id(now.catalog, [added]), name), filled(then.catalog[3:4], name), rtol=0.1)
    assert all(list(now.tables[name]["id"]) == list(done) for name in ("colours", "intensities", "profiles"))
    place = round(then.catalog["y"][1].value), round(then.catalog["x"][1].value)
    whole = [run.images["background-250"].data + run.images["subtracted-250"].data for run in (then, now)]
    assert_allclose(*whole, rtol=1e-5)
    assert now.images["subtracted-250"].data[place] < 0.1 * then.images["subtracted-250"].data[place]


def assert_set(catalog):
    rows = by_id(catalog, [7, 8, 9])
    assert words(rows, "kind")[:2].tolist() == ["unbound", ""] and 2 not in catalog["id"]
    assert (rows["reliable"][2], rows["doubt"][2], rows["comment"][2]) == (False, "rejected", COMMENT)


def test_edits_survive_cores_completeness_report_and_a_repeat(checked, tmp_path):
    assert_set(load(checked).catalog)
    assert gpusources("extract", "--config", checked / "run.toml", "-o", tmp_path / "again").status == 0
    assert_same_catalog(load(tmp_path / "again").catalog, load(checked).catalog, rtol=1e-6)
    folder = tmp_path / "again"
    for command in (("cores", "--distance", 500), ("completeness", "--trials", 1), ("report",), ("cores",)):
        assert gpusources(command[0], folder, *command[1:]).status == 0
        assert_set(load(folder).catalog)
    assert gpusources("edit", folder, "--drop", 1, "-o", tmp_path / "more").status == 0
    assert_set(more := load(tmp_path / "more").catalog)
    assert len(more.meta["settings"]["edits"]) == 8 and (tmp_path / "more/completeness/limits.ecsv").exists()


@pytest.mark.parametrize("preset", ["default", "paper", "paper-2012"])
def test_a_neighbour_gives_up_the_light_of_a_source_that_is_added(preset):
    pair = [(0, 0, 6.0, 20, 20, 0), (26, 0, 3.0, 20, 20, 0)]
    one = Table({"ra": [source_position(0, 0).ra.deg], "dec": [source_position(0, 0).dec.deg]})
    alone = extract(sky_map(sources=pair), positions=one, preset=preset)
    both = edit(alone, add=source_position(26, 0)).catalog
    assert words(both, "edited").tolist() == ["remeasured", "added"] and len(alone.catalog) == 1
    assert_allclose(filled(rows_for(both, pair), "flux_850"), [6, 3], rtol=0.15)


def test_an_edit_that_no_longer_finds_its_source_is_warned_of():
    stored = edit(extract(sky_map()), drop=1).catalog.meta["settings"]["edits"]
    assert len(extract(sky_map(), edits=stored).catalog) == 2
    with pytest.warns(InputWarning, match="finds no source there"):
        assert len(extract(sky_map(sources=SOURCES[1:]), edits=stored).catalog) == 2


def test_an_id_is_never_given_twice():
    result = edit(edit(extract(sky_map()), drop=3), add=source_position(*SOURCES[2][:2]))
    assert sorted(result.catalog["id"]) == [1, 2, 4]
    with pytest.raises(InputError, match="no source of the run has the id 3"):
        edit(result, comment={3: "gone"})


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["--drop", "999"], "no source of the run has the id 999"),
        (["--drop", "x"], "whole number"),
        (["--kind", "1=protostar"], "Did you mean 'protostellar'"),
        (["--kind", "1"], "ID=VALUE"),
        (["--reliable", "1=perhaps"], "true or false"),
        (["--add", "10 10"], "off the map"),
        (["--add", "here"], "is not a position"),
        (["--drop", "1", "--comment", "1=x"], "is dropped too"),
        ([], "nothing to edit"),
    ],
)
def test_wrong_edits_are_refused(finished, tmp_path, options, cause):
    run = gpusources("edit", finished, *options, "-o", tmp_path / "new")
    assert run.status == 2 and cause in run.err and not (tmp_path / "new").exists()


def test_the_first_folder_is_no_output_and_marks_of_another_run_are_refused(finished, tmp_path):
    folder = shutil.copytree(finished, tmp_path / "out")
    assert "never changed" in gpusources("edit", folder, "--drop", 1, "-o", folder, "--overwrite").err
    other = load(folder).catalog[1]
    (tmp_path / "marks.csv").write_text(f"id,ra,dec,action\n1,{other['ra'].value},{other['dec'].value},drop\n")
    assert "row 1: source 1 is not at" in gpusources("edit", folder, "--table", tmp_path / "marks.csv", "-o", "new").err
    (tmp_path / "marks.csv").write_text("id;reliable\n3;no\n")
    assert not np.asarray(edit(folder, table=tmp_path / "marks.csv").catalog["reliable"])[2]
