"""What users have of each release keeps working.

Each archive holds simulated maps, a run folder of each preset, and the public surface, all made by that commit with
`pin.py`.
"""

import inspect
import json
import tarfile
from pathlib import Path

import numpy as np
import pytest
import tomli_w
import typer
from astropy.io import fits
from astropy.table import Table
from numpy.testing import assert_allclose

import gpusources as package
from gpusources import load
from gpusources.cli import app
from gpusources.config.options import OPTIONS
from gpusources.inputs.band_options import PER_BAND
from gpusources.method.flags import Doubt, Flag
from gpusources.outputs.catalog import filled, words
from gpusources.outputs.kinds import FORMAT_FILES, saves
from gpusources.simulation.scoring import at_matches, match
from tests.helpers import assert_same_catalog, gpusources

RELEASES = ["65a0235", "b8be438", "9057649", "79ed05d"]
both = pytest.mark.parametrize("preset", ["default", "paper"])


def since(release):
    return pytest.mark.parametrize("old", RELEASES[RELEASES.index(release) :], indirect=True)


@pytest.fixture(params=RELEASES)
def old(request, tmp_path):
    with tarfile.open(Path(__file__).with_name("stored") / f"{request.param}.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    return tmp_path


def band_names(result):
    return [band["name"] for band in result.catalog.meta["bands"]]


@both
def test_a_stored_run_opens_whole(old, preset):
    result, stored = load(old / preset), Table.read(old / preset / "catalog.fits")
    assert len(stored) > 3
    assert_same_catalog(result.catalog[stored.colnames], stored)
    assert {"colours", "intensities", "profiles", "thresholds", "convergence"} <= set(result.tables)
    whole = result.images["background-250"].data + result.images["subtracted-250"].data
    assert_allclose(whole, fits.getdata(old / "band250.fits"), atol=1e-3)
    result.write(old / "copy")
    assert_same_catalog(load(old / "copy").catalog[stored.colnames], stored)


@both
def test_its_report_and_completeness_can_be_made(old, preset):
    (old / preset / "report.html").unlink()
    assert gpusources("report", old / preset).status == 0
    assert "Simulated region" in (old / preset / "report.html").read_text(encoding="utf-8")
    run = gpusources("completeness", old / preset, "--trials", 1, "--sources", 4, "--flux", "20,40", "--size", "10,15")
    assert run.status == 0, run.err
    assert Table.read(old / preset / "completeness" / "injected.ecsv")["recovered"].sum() >= 3


@both
def test_its_config_gives_its_bands_files_columns_and_bright_sources(old, preset):
    assert gpusources("extract", "--config", old / preset / "run.toml", "-o", old / "again").status == 0
    assert gpusources("report", old / "again").status == 0
    assert {path.name for path in (old / preset).iterdir()} <= {path.name for path in (old / "again").iterdir()}
    then, now = load(old / preset), load(old / "again")
    assert band_names(now) == band_names(then)
    assert set(then.catalog.meta) <= set(now.catalog.meta)
    for before, after in [(then.catalog, now.catalog), *((then.tables[key], now.tables[key]) for key in then.tables)]:
        assert all(
            getattr(after[name], "unit", None) == getattr(before[name], "unit", None) for name in before.colnames
        )
    found = match(then.catalog[:3], now.catalog, np.full(3, 6.0))
    assert_allclose(at_matches(now.catalog, "peak_250", found), filled(then.catalog[:3], "peak_250"), rtol=0.2)


def test_every_public_name_keyword_command_and_option_is_still_there(old):
    surface, commands = json.loads((old / "surface.json").read_text()), typer.main.get_command(app).commands
    assert all(hasattr(package, name) for name in surface["names"])
    assert set(surface["result"]) <= set(dir(load(old / "default")))
    for command, options in surface["commands"].items():
        assert set(options) <= {name for p in commands[command].params for name in (*p.opts, *p.secondary_opts)}
    for name, then in surface["signatures"].items():
        function = package.Result.write if name == "Result.write" else getattr(package, name)
        now = [[p.name, p.kind.name] for p in inspect.signature(function).parameters.values() if p.name != "self"]
        assert [item for item in now if item in then] == then and now[0] == then[0]
    for key, now in (("run_keys", OPTIONS), ("per_band", PER_BAND), ("formats", FORMAT_FILES)):
        assert set(surface[key]) <= set(now)
    assert all(kind in saves(preset) for kind, presets in surface["saves"].items() for preset in presets)
    assert all(Flag[name] == bit for name, bit in surface["flags"].items())
    assert set(surface.get("doubts", ())) <= {doubt.name.lower() for doubt in Doubt}
    maps = [old / f"band{band}.fits" for band in (160, 250, 350)]
    assert set(surface.get("dust_maps", ())) <= set(dir(package.density(maps, offset=0)))


@both
@since("b8be438")
def test_a_stored_config_with_every_parameter_is_still_taken(old, preset):
    values = json.loads((old / "surface.json").read_text())["parameters"][preset]
    stored = {"format": 1, "preset": preset, "method": values, "band": [{"image": "band250.fits"}]}
    (old / "tuned.toml").write_text(tomli_w.dumps(stored))
    run = gpusources("extract", "--config", old / "tuned.toml", "-o", old / "again")
    assert run.status == 0, run.err


@both
@since("b8be438")
def test_its_masses_and_filaments_follow_a_new_distance(old, preset):
    then = load(old / preset)
    assert {"density", "temperature", "skeleton"} <= set(then.images) and "filaments" in then.tables
    assert gpusources("cores", old / preset, "--distance", 600).status == 0
    now = load(old / preset)
    assert set(then.catalog.colnames) <= set(now.catalog.colnames)
    assert_allclose(filled(now.catalog, "radius"), 2 * filled(then.catalog, "radius"), rtol=1e-4)
    assert_allclose(*(filled(run.tables["filaments"], "line_mass") * k for run, k in ((now, 1), (then, 2))), rtol=1e-4)


@both
def test_it_can_be_edited_matched_and_published(old, preset):
    then = Table(load(old / preset).catalog)
    changes = "--drop", 2, "--add", f"{then['ra'][1]} {then['dec'][1]}", "--kind", "1=unbound"
    run = gpusources("edit", old / preset, *changes, "-o", old / "edited")
    assert run.status == 0, run.err
    now = Table(load(old / "edited").catalog)
    same = now[now["edited"].mask]
    assert len(same) and filled(now[now["id"] > len(then)], "peak_250") == pytest.approx(then["peak_250"][1], rel=0.25)
    assert_same_catalog(same[then.colnames], then[np.isin(then["id"], same["id"])])
    assert gpusources("match", old / preset, old / "edited", "-o", old / "pairs").out.startswith(f"{len(then)} pairs")
    for name in (preset, "edited"):
        assert gpusources("publish", old / name, "--prefix", "XYZ", "-o", old / f"{name}-paper").status == 0
    assert len(Table.read(old / f"{preset}-paper/observed.mrt", format="ascii.mrt")) == then["reliable"].sum()


@since("9057649")
def test_an_edited_run_keeps_its_edits_and_its_trials(old):
    then = Table(load(old / "checked").catalog)
    assert_same_catalog(then, Table.read(old / "checked/catalog.fits"))
    assert gpusources("extract", "--config", old / "checked/run.toml", "-o", old / "again").status == 0
    assert gpusources("cores", old / "checked", "--distance", 600).status == 0
    for name in ("checked", "again"):
        now = Table(load(old / name).catalog)
        rows = now[match(then, now, np.full(len(then), 6.0))]
        kept = (words(then, "edited") != "") | (name == "checked")  # a new search judges the other rows anew
        for column in ("comment", "reliable"):
            assert rows[column][kept].tolist() == then[column][kept].tolist()
        assert not rows["reliable"][3]
        assert rows["kind"][0] == "unbound" and "added" in rows["edited"][2]
    before, after = (run.meta["cores"]["completeness"] for run in (then, load(old / "checked").catalog))
    assert_allclose(after["masses"], 4 * np.array(before["masses"]), rtol=1e-6)


@since("9057649")
def test_match_and_publish_keep_their_files_columns_and_members(old):
    assert gpusources("match", old / "checked", old / "paper", "-o", old / "matched-again").status == 0
    assert gpusources("publish", old / "checked", "--prefix", "PIN", "-o", old / "published-again").status == 0
    for name in ("matched", "published"):
        for path in (old / name).iterdir():
            again = old / f"{name}-again" / path.name
            assert again.exists()
            if path.suffix in (".ecsv", ".mrt"):
                then, now = (Table.read(file, format=f"ascii{path.suffix}") for file in (path, again))
                assert set(then.colnames) <= set(now.colnames), path.name
    surface = json.loads((old / "surface.json").read_text())
    assert set(surface["match"]) <= set(dir(package.match(old / "default", old / "paper")))
    assert set(surface["publication"]) <= set(dir(package.publish(old / "checked", prefix="PIN")))


@since("79ed05d")
def test_an_edited_survey_opens_whole_and_keeps_its_edits_and_trials(old):
    survey, stored = load(old / "survey"), Table.read(old / "survey/catalog.fits")
    assert set(json.loads((old / "surface.json").read_text())["survey"]) <= set(dir(survey))
    assert_same_catalog(survey.catalog[stored.colnames], stored)
    assert list(survey.fields) == ["G1", "G2"] and 3 not in stored["id"]
    before = survey.fields["G1"].catalog.meta["cores"]

    assert gpusources("cores", old / "survey", "--distance", 2 * before["distance"]).status == 0
    survey = load(old / "survey")
    now = Table(survey.catalog)
    kept = ["id", "field", "comment", "reliable", "edited"]
    assert_same_catalog(now[kept], stored[kept])
    assert now["comment"][now["id"] == 2] == "has an outflow" and not now["reliable"][now["id"] == 4]
    assert filled(now, "mass_temperature")[now["id"] == 1] == pytest.approx(50)
    after = survey.fields["G1"].catalog.meta["cores"]
    assert_allclose(after["completeness"]["masses"], 4 * np.array(before["completeness"]["masses"]), rtol=1e-6)
    assert gpusources("publish", old / "survey", "--prefix", "PIN", "-o", old / "survey-paper").status == 0


@both
def test_a_stored_run_has_cards(old, preset):
    source = load(old / preset).source(1)
    image, model, residual = (part(250).data for part in (source.image, source.model, source.residual))
    centre = (len(image) // 2,) * 2
    assert abs(residual[centre] - np.nanmedian(residual)) < 0.25 * model[centre]
    assert len(source.plot().axes) == 2
