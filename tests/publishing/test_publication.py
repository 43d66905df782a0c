"""`gpusources publish`."""

import re
import shutil
import subprocess

import numpy as np
import pytest
from astropy import constants, units
from astropy.io import fits
from astropy.table import Table
from numpy.testing import assert_allclose

from gpusources import edit, load, publish
from gpusources.outputs.catalog import filled, words
from gpusources.publishing.names import iau_names
from tests.helpers import gpusources, need

HOSTILE = r"\input{/etc/passwd} 50% $x_1^2$ & #~[é] Ж"
FIGURES = "map", "mass-radius", "mass-function", "column-density", "background", "separations"


@pytest.fixture(scope="module")
def paper(cloud, tmp_path_factory):
    folder = tmp_path_factory.mktemp("paper")
    edit(cloud, comment={1: HOSTILE}, reliable={2: False}).write(folder / "run")
    run = gpusources("publish", folder / "run", "--prefix", "A&B", "-o", folder / "paper")
    assert run.status == 0, run.err
    return folder / "paper"


def test_names_are_truncated_and_distinct():
    ra = 15 * (18 + 30 / 60 + np.array([4.19, 59.99, 4.1, 4.11]) / 3600)
    dec = -np.array([2 + 3 / 60 + 5.9 / 3600, 0.5 / 3600, -0.5, -0.5])
    expected = ["X_J183004.1-020305", "X_J183059.9-000000", "X_J183004.1+003000a", "X_J183004.1+003000b"]
    assert iau_names("X", ra, dec).tolist() == expected


def test_the_tables_come_back_with_their_units(paper):
    catalog = Table(load(paper.parent / "run").catalog)
    catalog = catalog[catalog["reliable"]]
    observed, derived = (Table.read(paper / f"{name}.mrt", format="ascii.mrt") for name in ("observed", "derived"))
    for table, names in (
        (observed, ["ra", "flux_250", "fwhm_major_70"]),
        (derived, ["mass", "temperature", "peak_density"]),
    ):
        assert list(table["id"]) == list(catalog["id"]) and all(name.startswith("A&B_J") for name in table["name"])
        for name in names:
            assert table[name].unit == catalog[name].unit
            assert_allclose(filled(table, name), filled(catalog, name), rtol=1e-3)
    assert words(derived, "kind").tolist() == words(catalog, "kind").tolist()
    assert derived["comment"][0].startswith(HOSTILE[:35])
    molecules = derived["mass"][0] * units.solMass / (2.8 * constants.m_p)
    column = (molecules / np.pi / (derived["radius"][0] * units.pc) ** 2).to_value("cm-2")
    assert derived["mean_column_density"][0] == pytest.approx(column, rel=0.01)


def test_the_census_against_plain_sums(paper):
    census, run = dict(Table.read(paper / "census.ecsv").iterrows("quantity", "value")), load(paper.parent / "run")
    pixel = (4 * units.arcsec * 300 * units.pc).to("cm", units.dimensionless_angles())
    molecules = np.nansum(fits.getdata(paper.parent / "run/density.fits").astype(float)) * pixel.value**2
    assert census["mass_cloud"] == pytest.approx((molecules * 2.8 * constants.m_p).to_value("solMass"), rel=0.01)
    cores = run.catalog[np.asarray(run.catalog["reliable"]) & (words(run.catalog, "kind") != "")]
    assert census["count_prestellar"] == (words(cores, "kind") == "prestellar").sum() > 0
    assert census["share_cores"] == pytest.approx(filled(cores, "mass").sum() / census["mass_cloud"])
    assert 0 < census["share_filaments"] < 1


def test_each_figure_has_a_columns_width_and_its_numbers(paper):
    for name in FIGURES:
        box = re.search(rb"/MediaBox \[ 0 0 ([0-9.]+)", (paper / f"{name}.pdf").read_bytes())
        assert float(box[1]) / 72 * 25.4 == pytest.approx(88, abs=0.1) and len(Table.read(paper / f"{name}.ecsv")) > 1
    places = Table.read(paper / "map.ecsv")
    places = places[words(places, "kind") != ""]
    gaps = np.hypot(*(filled(places, axis)[:, None] - filled(places, axis) for axis in "xy"))
    assert_allclose(Table.read(paper / "separations.ecsv")["angle"], 4 * np.sort(gaps)[:, 1], rtol=1e-3)


def test_the_latex_compiles_and_cites_what_the_bibliography_has(paper, tmp_path):
    need(shutil.which("pdflatex"), "LaTeX is not installed")
    method = (paper / "method.tex").read_text()
    (tmp_path / "method.tex").write_text(rf"\documentclass{{article}}\begin{{document}}{method}\end{{document}}")
    for file in (paper / "observed.tex", paper / "derived.tex", tmp_path / "method.tex"):
        run = subprocess.run(["pdflatex", "-halt-on-error", file], cwd=tmp_path, capture_output=True, check=False)
        assert run.returncode == 0 and b"passwd" not in run.stdout
    assert "300 pc" in method and "default preset" in method
    entries = re.findall(r"@\w+\{(\w+),", (paper / "references.bib").read_text())
    assert set(re.findall(r"\\cite\{(\w+)\}", method)) == set(entries)


def test_what_a_run_cannot_give_is_left_out_with_a_note(finished, tmp_path):
    publication = publish(finished, prefix="X")
    publication.write(tmp_path)
    assert publication.derived is None and not (tmp_path / "derived.mrt").exists() and (tmp_path / "map.pdf").exists()
    assert "no distance" in (tmp_path / "notes.txt").read_text()
    assert "--overwrite" in gpusources("publish", finished, "--prefix", "Y", "-o", tmp_path).err
    assert "cannot start a name" in gpusources("publish", finished, "--prefix", "a b", "-o", tmp_path).err
