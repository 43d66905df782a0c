"""Nothing that is done to a finished run can contradict it."""

import csv
import json
import shutil

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from numpy.testing import assert_allclose

from gpusources import InputError, InputWarning, cores, edit, extract, load, publish
from gpusources.outputs.catalog import filled, words
from gpusources.results import files as results
from gpusources.run.folder import Folder
from gpusources.simulation.skies import write_sky
from tests.helpers import assert_same_catalog, gpusources, make_wcs, rows_for, sky_map, source_position

TRIALS = "--trials", 3, "--sources", 12, "--size", "10,20", "--flux", "0.003,30"


def run(*words):
    done = gpusources(*words)
    assert done.status == 0, done.err
    return done


@pytest.fixture(scope="module")
def template(tmp_path_factory):
    folder = tmp_path_factory.mktemp("template") / "project"
    maps = write_sky(folder, False, size=200, pixel=5.0, seed=3, sources=25)[2:5]
    run("extract", *maps, "--distance", 300, "--offset", 0, "--no-report", "-o", folder / "out")
    return folder


@pytest.fixture
def project(template, tmp_path):
    """A copy of a folder with three maps, and their run in `out`."""
    return shutil.copytree(template, tmp_path / "project")


def extraction(project, *options):
    maps = [project / f"band{band}.fits" for band in (160, 250, 350)]
    return "extract", *maps, "--offset", 0, "--no-report", *options


def quantity(publication, name):
    return dict(publication.census.iterrows("quantity", "value")).get(name)


def test_a_run_with_a_new_distance_is_no_longer_the_first_run(project):
    run("cores", project / "out", "--distance", 600)
    first = gpusources(*extraction(project, "--distance", 300, "-o", project / "out"))
    assert first.status == 2 and "another run" in first.err
    assert "already holds" in run(*extraction(project, "--distance", 600, "-o", project / "out")).out


def test_a_new_dust_model_gives_the_cloud_of_a_fresh_run_without_the_maps(project):
    run(*extraction(project, "--distance", 300, "--beta", 1.5, "-o", project / "fresh"))
    before = Table(load(project / "out").catalog)
    for path in project.glob("band*.fits"):
        path.unlink()
    run("cores", project / "out", "--beta", 1.5)
    revised, fresh = (publish(project / name, prefix="XYZ") for name in ("out", "fresh"))
    assert quantity(revised, "mass_cloud") == pytest.approx(quantity(fresh, "mass_cloud"), rel=1e-4)
    for name in ("density.fits", "temperature.fits"):
        assert_allclose(*(fits.getdata(project / folder / name) for folder in ("out", "fresh")), rtol=1e-3)
    assert fits.getval(project / "out/density.fits", "BETA") == 1.5
    after = Table(load(project / "out").catalog)
    before, after = (table[np.argsort(table["id"])] for table in (before, after))
    assert_same_catalog(before["x", "flux_250"], after["x", "flux_250"])
    seen = filled(before, "flux_density") > 0
    assert np.median(filled(after, "flux_density")[seen] / filled(before, "flux_density")[seen]) < 0.85
    assert "found in a column density for an opacity index of 2" in revised.method


def test_what_cannot_be_made_again_is_left_out_with_a_note(project):
    (project / "out/background-350.fits").unlink()
    assert "column density is left out" in run("cores", project / "out", "--beta", 1.5).err
    paper = publish(project / "out", prefix="ABC")
    assert quantity(paper, "mass_cloud") is None and "column density is left out" in paper.notes[0]
    catalog = load(project / "out").catalog
    assert np.isnan(filled(catalog, "peak_density")).all() and np.isfinite(filled(catalog, "mass")).any()
    assert not (project / "out/density.fits").exists()


def test_an_added_source_takes_the_light_of_a_neighbour_that_is_dropped_later(tmp_path):
    sky_map(sources=[(0, 0, 2.5, 20, 20, 0), (100, 90, 5.0, 20, 20, 0)]).writeto(tmp_path / "map.fits")
    first = extract(tmp_path / "map.fits")
    beside = edit(first, add=source_position(11, 0), reliable={3: True})
    edit(beside, drop=2).write(tmp_path / "out")
    stored, again = load(tmp_path / "out").catalog, extract(config=tmp_path / "out/run.toml").catalog
    assert_same_catalog(stored, again, rtol=1e-6)
    assert filled(beside.catalog[beside.catalog["id"] == 3], "flux_850") < 0.3
    assert filled(stored[stored["id"] == 3], "flux_850") > 0.8


def test_protostars_keep_their_kind_when_their_starless_neighbours_are_dropped(shared):
    with pytest.warns(InputWarning):
        first = extract(sorted(shared.glob("data/aquila/aquila-*.fits")), distance=260)
    before = Table(first.catalog)
    brightest = before[np.nanargmax(filled(before, "peak_250"))]
    assert brightest["kind"] == "protostellar"  # in Serpens South, whose clump is no fainter star's envelope
    by_gap = np.argsort(np.hypot(before["x"] - brightest["x"], before["y"] - brightest["y"]))
    starless = by_gap[words(before, "kind")[by_gap] != "protostellar"][:5]
    after = Table(edit(first, drop=before["id"][starless].tolist()).catalog)
    stars = before[words(before, "kind") == "protostellar"]
    now = after[[after["id"].tolist().index(number) for number in stars["id"]]]
    assert (words(now, "edited") == "remeasured").sum() >= 3
    assert set(words(now, "kind")) == {"protostellar"}
    assert_allclose(filled(now, "mass"), filled(stars, "mass"), rtol=0.3)


@pytest.mark.parametrize("command", [("cores", "--distance", 500), ("edit", "--drop", 1, "-o", "edited")])
def test_a_copied_project_points_at_its_own_maps(project, command, monkeypatch):
    monkeypatch.chdir(project)
    run(command[0], "out", *command[1:])
    text = (project / ("edited" if "edit" in command else "out") / "run.toml").read_text()
    assert 'image = "../band250.fits"' in text and "template" not in text


def test_a_run_that_is_moved_alone_still_finds_its_maps(template, tmp_path):
    folder = shutil.copytree(template / "out", tmp_path / "far/away")
    run("cores", folder, "--distance", 500)
    assert len(extract(config=folder / "run.toml").catalog) == len(load(folder).catalog)


def test_the_trials_are_part_of_the_run_and_have_one_limit(project):
    told = run("completeness", project / "out", *TRIALS, "--trials", 10).out
    result = load(project / "out")
    about, limits = result.catalog.meta["cores"], Table.read(project / "out/completeness/limits.ecsv")
    assert about["limit_from"] == "injection" and about["limit"] == pytest.approx(limits.meta["mass_limit_90"])
    assert f"90% complete at {about['limit']:.2g} Msun" in told
    result.write(project / "copy")
    assert cores(project / "copy").catalog.meta["cores"] == about
    run("cores", project / "copy", "--distance", 600)
    farther = Table.read(project / "copy/completeness/limits.ecsv").meta["mass_limit_90"]
    assert farther == pytest.approx(4 * about["limit"])


def test_a_model_gets_the_mass_that_the_run_would_give_it(project, tmp_path):
    """A source of the run, with its own fluxes, stands in for a model that was recovered."""
    run("completeness", project / "out", *TRIALS)
    recovered, catalog = Table.read(project / "out/completeness/recovered.ecsv"), Table(load(project / "out").catalog)
    count = min(len(recovered), len(catalog))
    for name in recovered.colnames:
        recovered[name][:count] = filled(catalog, name)[:count]
    recovered.write(project / "out/completeness/recovered.ecsv", overwrite=True)
    injected = cores(project / "out").record.trials.injected
    assert_allclose(filled(injected[injected["recovered"]], "measured_mass")[:count], filled(catalog, "mass")[:count])


def test_an_edit_leaves_no_trials_of_another_run_even_if_it_is_stopped(project, monkeypatch):
    shutil.copytree(project / "out", project / "plain")
    run("completeness", project / "out", *TRIALS)
    run("edit", project / "out", "--drop", 1, "-o", project / "edited")
    with monkeypatch.context() as patch:
        patch.setattr(results, "stored_warnings", lambda messages: 1 / 0)
        with pytest.raises(ZeroDivisionError):
            gpusources("edit", project / "out", "--drop", 2, "-o", project / "edited", "--overwrite")
    whole = load(project / "edited")
    assert 2 in whole.catalog["id"] and len(whole.record.trials.injected) == 36
    run("edit", project / "plain", "--drop", 2, "-o", project / "edited", "--overwrite")
    assert len(load(project / "edited").record.trials.injected) == 36  # they are of the same sources
    assert "drop" in next(project.glob("edited/set-aside/edits-*.toml")).read_text()
    run(*extraction(project, "--distance", 300, "--max-size", 100, "-o", project / "edited", "--overwrite"))
    assert not list((project / "edited/completeness").glob("*.*"))
    assert cores(project / "edited").catalog.meta["cores"]["completeness"] is None


def test_the_paragraph_of_one_band_gives_the_assumed_temperature():
    text = publish(extract(sky_map(), distance=300, temperature=20), prefix="XYZ").method
    assert (
        r"For 3 sources they come from the fluxes in the band at 850\,$\mu$m, at an assumed temperature of 20 K" in text
    )
    assert "blackbodies" not in text


def test_all_tiles_and_later_edits_use_the_one_beam_that_the_sources_show(tmp_path):
    crowd = [(east, north, 1.0, 14, 14, 0) for east in (220, 300, 380) for north in (200, 280, 360)]
    sparse = [(-350, -330, 1.0, 14, 14, 0), (-280, -400, 1.0, 14, 14, 0)]
    sky_map(make_wcs((256, 256)), (256, 256), crowd + sparse, beam=20.0).writeto(tmp_path / "map.fits")
    run("extract", tmp_path / "map.fits", "--max-size", 30, "--tile", 128, "-o", tmp_path / "out")
    result = load(tmp_path / "out")
    assert_allclose(filled(rows_for(result.catalog, crowd + sparse), "flux_850"), 1, rtol=0.05)
    assert result.record.beams["850"][0] == pytest.approx(14, rel=0.03)
    assert f"FWHM is {result.record.beams['850'][0]:.3g} arcsec" in publish(result, prefix="XYZ").method
    lone = rows_for(result.catalog, sparse[:1])["id"][0]
    back = edit(edit(result, drop=lone), add=source_position(*sparse[0][:2])).catalog
    assert filled(rows_for(back, sparse[:1]), "flux_850") == pytest.approx(1, rel=0.05)


def test_a_copy_of_the_catalog_edits_only_the_cells_that_were_changed(project):
    run(*extraction(project, "--distance", 300, "--format", "csv", "-o", project / "out", "--overwrite"))
    rows = list(csv.reader((project / "out/catalog.csv").read_text().splitlines()))
    rows = [[*row, {0: "comment", 2: "has an outflow"}.get(number, "")] for number, row in enumerate(rows)]
    (project / "marked.csv").write_text("\n".join(map(",".join, rows)))
    catalog = edit(project / "out", table=project / "marked.csv").catalog
    assert [text for text in words(catalog, "edited") if text] == ["comment"]
    assert len(catalog.meta["settings"]["edits"]) == 1


@pytest.mark.parametrize(("typed", "meant"), [("coment", "comment"), ("relaible", "reliable"), ("Acton", "action")])
def test_a_misspelt_column_of_edits_is_refused(template, tmp_path, typed, meant):
    (tmp_path / "edits.csv").write_text(f"id,kind,{typed}\n1,unbound,x\n")
    with pytest.raises(InputError, match=f"Did you mean '{meant}'"):
        edit(template / "out", table=tmp_path / "edits.csv")


def test_any_other_column_of_edits_is_named(template):
    with pytest.warns(InputWarning, match="verdict are not used"):
        edit(template / "out", table=Table({"id": [1], "kind": ["unbound"], "verdict": ["bad"]}))


@pytest.mark.parametrize(
    "command",
    [
        ("cores",),
        ("report",),
        ("completeness",),
        ("edit", "--drop", 1, "-o", "x"),
        ("publish", "--prefix", "XYZ", "-o", "x"),
    ],
)
def test_every_command_respects_the_lock(project, command, monkeypatch):
    monkeypatch.chdir(project)
    with Folder(project / "out"):
        refused = gpusources(command[0], "out", *command[1:])
    assert refused.status == 2 and "another run is writing" in refused.err


def test_a_result_gives_its_maps(template):
    result = load(template / "out")
    assert_allclose(result.map(250).data, fits.getdata(template / "band250.fits"), atol=1e-4)
    assert result.map("density").header["BUNIT"] == "cm-2"
    with pytest.raises(InputError, match="160, 250, 350, density"):
        result.map(70)


class History:
    """Random steps on a project, whose run lies in the folder `self.run`."""

    def __init__(self, project, seed):
        self.project, self.name, self.rng = project, "out", np.random.default_rng(seed)

    @property
    def run(self):
        return self.project / self.name

    def choice(self, *items):
        return items[self.rng.integers(len(items))]

    def cores(self):
        options = ("--distance", 450), ("--beta", 1.6), ("--beta", 2), ("--opacity", 0.2), ("--temperature", 14)
        run("cores", self.run, *self.choice(*options), *self.choice((), ("--gas-temperature", 12)))

    def edit(self):
        catalog, first = load(self.run).catalog, self.run
        row = catalog[self.rng.integers(min(len(catalog), 8))]
        beside = f"{row['ra'].value} {row['dec'].value + 25 / 3600}"
        change = self.choice(("--drop", row["id"]), ("--add", beside), ("--add", beside, "--drop", row["id"]))
        other = self.choice(*(number for number in catalog["id"] if number != row["id"]))
        self.name += "e"
        run(
            "edit",
            first,
            *change,
            *self.choice(("--kind", f"{other}=unbound"), ("--reliable", f"{other}=false")),
            "-o",
            self.run,
        )

    def completeness(self):
        run("completeness", self.run, *TRIALS, "--seed", self.rng.integers(9), "--overwrite")

    def rewrite(self):
        result = load(self.run)
        self.name += "w"
        result.write(self.run)

    def move(self):
        self.project = self.project.rename(self.project.with_name(self.project.name + "m"))


@pytest.mark.parametrize("seed", range(5))
def test_after_any_steps_the_run_s_config_gives_the_same_catalog(project, seed):
    history = History(project, seed)
    steps = history.rng.permutation(["cores", "cores", "edit", "edit", "completeness", "rewrite", "move"])[:6]
    for step in steps:
        getattr(history, step)()
    run("extract", "--config", history.run / "run.toml", "-o", history.project / "again")
    stored, again = (load(folder).catalog for folder in (history.run, history.project / "again"))
    assert_same_catalog(stored, again, rtol=1e-6)
    rounded = (
        json.loads(json.dumps(c.meta["cores"]), parse_float=lambda text: f"{float(text):.6g}") for c in (stored, again)
    )
    assert next(rounded) == next(rounded)
    assert "already holds" in run("extract", "--config", history.run / "run.toml", "-o", history.run).out
