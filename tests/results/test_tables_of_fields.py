"""A survey from a table of fields, and all that is done to it afterwards."""

import shutil

import numpy as np
import pytest
from astropy.table import Table

from gpusources import InputError, InputWarning, Survey, batch, completeness, cores, edit, load, match, publish
from gpusources.config.fields import read_fields
from gpusources.config.settings import Settings
from gpusources.outputs.catalog import filled, words
from tests.helpers import gpusources, need
from tests.pointings import PIXEL, PLACES, write_field

pytestmark = pytest.mark.filterwarnings("ignore::gpusources.InputWarning")
NAME = "B #2&<i>"
TABLE = f"""\ufeffField;Image;Distance (kpc);Temperature;Notes
A;A.image.pbcor.fits;3;30;first
{NAME};B.image.pbcor.fits;3;30;
lost;lost.fits;2;20;
far;A.image.pbcor.fits;far;20;
long;A.image.pbcor.fits;2;20;one;two
"""


@pytest.fixture(scope="module")
def surveyed(tmp_path_factory):
    """B lies 50 pixels east of A, at another frequency, and shows two of its six sources and one more."""
    folder = tmp_path_factory.mktemp("fields")
    write_field(folder, "A")
    shared = np.r_[PLACES[:2] + np.array([50, 0]), [[40, 70]]]
    write_field(folder, "B", places=shared, seed=2, ra=250 + 50 * PIXEL / 3600, hertz=226e9)
    (folder / "fields.csv").write_text(TABLE, encoding="utf-8")
    return folder, gpusources("batch", folder / "fields.csv", "--opacity", "0.01@1.3mm", "-o", folder / "out")


@pytest.fixture
def folder(surveyed, tmp_path):
    return shutil.copytree(surveyed[0] / "out", tmp_path / "survey")


def reliable(survey):
    return Table(survey.catalog[survey.catalog["reliable"]])


def test_bad_rows_are_named_and_the_rest_give_one_catalog(surveyed):
    path, run = surveyed[0] / "out", surveyed[1]
    summary, survey = Table.read(path / "summary.ecsv"), load(path)
    assert run.status == 2 and "Notes are not used" in run.err and isinstance(survey, Survey)
    assert summary["status"].tolist() == ["done"] * 2 + ["bad input"] * 3
    assert all(f"fields.csv: row {row}" in summary["message"][row - 1] for row in (3, 4, 5))
    catalog = reliable(survey)
    assert len(catalog) == 7 and len(set(catalog["field"])) == 2 and summary["reliable"].sum() == 9
    assert np.allclose(filled(catalog, "flux_1303"), 0.02, rtol=0.2) and "flux_1327" not in catalog.colnames
    assert set(np.round(filled(catalog, "wavelength_1303"))) == {1303, 1327} and set(catalog["distance"]) == {3000}
    own = catalog[np.isclose(filled(catalog, "dec"), 10.1 * PIXEL / 3600, atol=PIXEL / 3600)]
    assert own["field"].tolist() != ["A"] and len(own) == 1  # the field that has it nearer to its centre
    for name in ("catalog.ecsv", "catalog.fits"):
        assert (Table.read(path / name)["id"] == survey.catalog["id"]).all()


def test_an_added_field_is_the_only_one_that_runs_and_no_id_changes(tmp_path):
    maps = [write_field(tmp_path, name, seed=seed, ra=250 + seed) for seed, name in enumerate("ABC")]
    first = batch([*maps[:2], tmp_path / "A.pb.fits"], tmp_path / "out", report=False)
    written = (tmp_path / "out/A/catalog.ecsv").stat().st_mtime_ns
    second = batch(maps, tmp_path / "out", report=False)
    assert second.summary["message"].tolist() == ["already done", "already done", ""] and list(first.fields) == [
        "A",
        "B",
    ]
    assert (tmp_path / "out/A/catalog.ecsv").stat().st_mtime_ns == written
    assert set(first.catalog.iterrows("id", "field", "field_id")) < set(
        second.catalog.iterrows("id", "field", "field_id")
    )
    refused = batch(maps, tmp_path / "out", report=False, max_size=2)
    assert set(refused.summary["status"]) == {"bad input"} and len(refused.catalog) == len(second.catalog)


def test_rows_of_one_field_are_its_bands_and_a_misspelt_column_is_refused(tmp_path):
    (path := tmp_path / "f.csv").write_text("field,image,detect\n007,a.fits,\n007,b.fits,no\n# later\n../up,c.fits,\n")
    fields = read_fields([path], print)
    assert [field.name for field in fields] == ["007", "_up"]
    assert [(band.image.name, band.detect) for band in fields[0].values()["bands"]] == [
        ("a.fits", True),
        ("b.fits", False),
    ]
    path.write_text("field,image,distanse\nA,a.fits,3\n")
    with pytest.raises(InputError, match="Did you mean 'distance'"):
        read_fields([path], print)


def test_a_comma_is_a_decimal_mark_only_where_the_table_proves_it(tmp_path):
    path = tmp_path / "f.csv"
    heading = "field;image;distance (kpc);temperature;center;size;sed_bands"
    path.write_text(f"{heading}\n1,5;a.fits;3,400;30,5;277,5 -2,1;20,5;160,250\n")
    (field,) = read_fields([path], print)
    settings = Settings(**field.values())
    assert (field.name, settings.distance, settings.temperature) == ("1,5", 3400, 30.5)
    assert (settings.size, settings.sed_bands) == ((20.5, 20.5), ("160", "250"))
    path.write_text('image,center,size\na.fits,277.5 -2.1,"20,10"\n')
    assert Settings(**read_fields([path], print)[0].values()).size == (20, 10)
    path.write_text('image,distance\na.fits,"3,400"\n')
    with pytest.raises(InputError, match="distance = '3,400'"):
        read_fields([path], print)[0].values()


def test_cores_and_edit_reach_every_field_and_every_copy_of_a_source(folder, tmp_path):
    before = reliable(load(folder))
    assert np.allclose(filled(reliable(cores(folder, distance=1500)), "mass"), filled(before, "mass") / 4)
    assert gpusources("cores", folder, "--opacity", "0.02@1.3mm").status == 0
    assert np.allclose(filled(Table.read(folder / "catalog.ecsv"), "mass")[:7], filled(before, "mass") / 2)
    double, other = (number for number, copies in load(folder).merged.copies.items() if len(copies) == 2)
    place = load(folder / "A").images.grid.wcs.pixel_to_world(140, 110).icrs
    command = "edit", folder, "--drop", double, "--temperature", f"{other}=60", "--add", place.to_string(precision=7)
    assert gpusources(*command, "-o", tmp_path / "checked").status == 0
    after = Table(load(tmp_path / "checked").catalog)
    assert double not in after["id"] and len(after) == len(load(folder).catalog)
    assert after["mass_temperature"][after["id"] == other] == 60 and "added" in words(after, "edited")
    assert len(match(folder, tmp_path / "checked", reliable=True).pairs) == 6
    with pytest.raises(InputError, match="no source of the survey"):
        edit(folder, drop=999)


def test_a_survey_names_the_fields_whose_masses_are_in_doubt(folder):
    assert not any("distance" in message or "thin" in message for message in load(folder).warnings)
    with pytest.warns(InputWarning, match="cores of A, B .* are not optically thin"):
        cores(folder, temperature=8, optical_depth=False)
    assert gpusources("cores", folder / "A", "--distance", "3pc").status == 0
    assert "The distance of A is not that of a cloud" in gpusources("cores", folder, "--mu", "2.3").err
    assert "distance" not in gpusources("cores", folder, "--distance", "3kpc").err


def test_trials_give_each_place_its_limit_and_the_survey_is_published(folder, tmp_path):
    run = gpusources("completeness", folder, "--trials", "12")
    assert run.status == 0 and "does not count knots of cirrus" in run.out
    catalog = reliable(load(folder).fields["A"])
    flat = filled(catalog, "mass_limit") * filled(catalog, "primary_beam_1303")
    assert np.ptp(np.log(flat)) < 0.6 * np.ptp(np.log(filled(catalog, "mass_limit")))
    assert set(Table.read(folder / "A/completeness/injected.ecsv")["temperature"]) == {30}
    assert any("too few" in message for message in completeness(folder, trials=1, seed=1).warnings)
    paper = publish(folder, prefix="TRY")
    paper.write(tmp_path / "paper")
    assert len(paper.derived) == 7 and "field" in paper.observed.colnames and "2 fields" in paper.method


def test_a_survey_follows_a_field_that_was_revised_alone(folder):
    before = reliable(load(folder))
    assert gpusources("cores", folder / "A", "--distance", "6000").status == 0
    assert np.allclose(
        filled(reliable(load(folder)), "mass") / filled(before, "mass"), np.where(before["field"] == "A", 4, 1)
    )


def test_the_report_has_a_row_for_each_field_that_leads_to_its_own(surveyed):
    need(program := shutil.which("chromium") or shutil.which("google-chrome"), "there is no Chromium")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=program).new_page()
        page.goto((surveyed[0] / "out/report.html").as_uri())
        rows = page.locator("tbody tr")
        assert rows.count() == 5 and "lost.fits" in rows.nth(2).inner_text() and page.locator("i").count() == 0
        assert rows.first.locator("circle").count() == 6 and rows.first.locator("img").evaluate("it => it.naturalWidth")
        rows.nth(1).locator("a").click()
        assert "3 reliable" in page.locator("header").inner_text()
