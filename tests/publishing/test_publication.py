"""`gpusources publish`."""

import re
import shutil
import subprocess

import numpy as np
import pytest
from astropy import constants, units
from astropy.io import fits
from astropy.table import Table
from matplotlib.offsetbox import AnchoredOffsetbox
from matplotlib.patches import Ellipse
from numpy.testing import assert_allclose

from gpusources import Band, InputError, edit, extract, load, publish
from gpusources.dust.cores import KINDS
from gpusources.method.flags import Flag
from gpusources.outputs.catalog import filled, words
from gpusources.outputs.core_plots import mass_function, mass_radius
from gpusources.publishing.names import iau_names
from gpusources.publishing.sky_map import Backdrop
from gpusources.publishing.sky_map import sky_map as draw_map
from gpusources.sky.grid import Grid
from tests.helpers import CENTRE, gpusources, make_wcs, need, sky_map

HOSTILE = r"\input{/etc/passwd} 50% $x_1^2$ & #~[é] Ж"
FIGURES = "map", "mass-radius", "mass-function", "column-density", "background", "separations"


@pytest.fixture(scope="module")
def paper(cloud, tmp_path_factory):
    folder = tmp_path_factory.mktemp("paper")
    edit(cloud, comment={1: HOSTILE}, reliable={2: False}).write(folder / "run")
    run = gpusources("publish", folder / "run", "--prefix", "ABC", "-o", folder / "paper")
    assert run.status == 0, run.err
    return folder / "paper"


def test_names_are_truncated_and_distinct():
    ra = 15 * (18 + 30 / 60 + np.array([4.19, 59.99, 4.1, 4.11]) / 3600)
    dec = -np.array([2 + 3 / 60 + 5.9 / 3600, 0.5 / 3600, -0.5, -0.5])
    expected = ["X_J183004.1-020305", "X_J183059.9-000000", "X_J183004.1+003000a", "X_J183004.1+003000b"]
    assert iau_names("X", ra, dec, beam=8.4).tolist() == expected
    assert iau_names("X", ra[:1], dec[:1], beam=0.3).tolist() == ["X_J183004.19-020305.9"]


def test_the_tables_come_back_with_their_units(paper):
    catalog = Table(load(paper.parent / "run").catalog)
    catalog = catalog[catalog["reliable"]]
    observed, derived = (Table.read(paper / f"{name}.mrt", format="ascii.mrt") for name in ("observed", "derived"))
    for table, names in (
        (observed, ["ra", "flux_250", "fwhm_major_70"]),
        (derived, ["mass", "temperature", "peak_density"]),
    ):
        assert list(table["id"]) == list(catalog["id"]) and all(name.startswith("ABC_J") for name in table["name"])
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


def typeset(*command, folder):
    need(shutil.which(command[0]), "LaTeX is not installed")
    run = subprocess.run(command, cwd=folder, capture_output=True, check=False, text=True, errors="replace")
    assert run.returncode == 0, run.stdout
    return run.stdout


def assert_fits_the_page(file, folder):
    log = typeset("pdflatex", "-halt-on-error", file, folder=folder)
    assert "Overfull" not in log and "passwd" not in log


@pytest.mark.parametrize("name", ["observed", "derived"])
def test_the_latex_tables_fit_the_page_under_symbols(paper, tmp_path, name):
    assert_fits_the_page(paper / f"{name}.tex", tmp_path)
    headers = " ".join(re.findall(r"\\hline\\hline.*\n(.*)", (paper / f"{name}.tex").read_text()))
    assert r"$\alpha$" in headers and r"\_" not in headers


def test_bibtex_has_all_that_the_paragraph_cites(paper, tmp_path):
    shutil.copy(paper / "references.bib", tmp_path)
    body = (paper / "method.tex").read_text() + r"\bibliographystyle{plain}\bibliography{references}"
    (tmp_path / "paper.tex").write_text(rf"\documentclass{{article}}\begin{{document}}{body}\end{{document}}")
    assert "passwd" not in typeset("pdflatex", "-halt-on-error", "paper", folder=tmp_path)
    assert "Warning" not in typeset("bibtex", "paper", folder=tmp_path)
    typeset("pdflatex", "-halt-on-error", "paper", folder=tmp_path)
    entries = re.findall(r"@\w+\{(\w+),", (paper / "references.bib").read_text())
    assert set(re.findall(r"\\cite\{(\w+)\}", body)) == set(entries)


def test_the_paragraph_says_what_the_numbers_rest_on(paper):
    method, derived = (paper / "method.tex").read_text(), Table.read(paper / "derived.mrt", format="ascii.mrt")
    fitted = (words(derived, "mass_from") == "sed").sum()
    expected = "300 pc", "default preset", "goodness is at least 0.5", "1 accepted or rejected", "No completeness limit"
    assert all(words in method for words in expected)
    assert f"For {fitted} sources they come from modified" in method
    long_beam = extract(Band(sky_map(), beam="20x14@30"), preset="paper", distance=300, temperature=18)
    long_beam = edit(long_beam, temperature={1: 25})
    method = publish(long_beam, prefix="ABC").method
    assert "20 by 14 arcsec" in method and "significance is at least 7 " in method
    assert re.search("For 2 sources .* assumed temperature of 18 K", method)
    assert re.search("For 1 source .* given temperature of 25 K", method)


@pytest.mark.parametrize("name", ["observed", "derived"])
def test_each_cell_is_as_its_byte_by_byte_description_says(paper, name):
    _, _, description, notes, data = (paper / f"{name}.mrt").read_text().split("-" * 80 + "\n")
    patterns = {"A": r"(\S.*)? *", "I": r" *(-?\d+)?", "F": r" *(-?\d+\.\d{%s})?", "E": r" *(-?\d\.\d{%s}e[-+]\d\d)?"}
    columns = re.findall(
        r"(?m)^ *(?:(\d+)- *)?(\d+) ([AIFE])(\d+)\.?(\d*) +\S+ +\S+ +(?:\[(\S+)/(\S+)\])?(\??)", description
    )
    assert len(columns) == len(Table.read(paper / f"{name}.mrt", format="ascii.mrt").colnames)
    for first, last, letter, width, decimals, low, high, may_lack in columns:
        cells = [line[int(first or last) - 1 : int(last)] for line in data.splitlines()]
        pattern = patterns[letter].replace("%s", decimals)
        assert all(len(cell) == int(width) and re.fullmatch(pattern, cell) for cell in cells)
        known = [cell.strip() for cell in cells if cell.strip()]
        assert bool(may_lack) == (letter != "A" and len(known) < len(cells))
        assert letter == "A" or (low, high) == (min(known, key=float), max(known, key=float))
    assert set(re.findall(r"(?m)\((\d)\)$", description)) == set(re.findall(r"Note \((\d)\)", notes))
    defined = [flag.value for flag in Flag] if name == "observed" else KINDS
    assert all(f"    {word} = " in notes for word in defined) and "Eq." not in description


def test_cds_labels(cloud, tmp_path):
    assert gpusources("publish", cloud, "--prefix", "ABC", "--labels", "cds", "-o", tmp_path).status == 0
    standard, named = Table.read(tmp_path / "observed.mrt", format="ascii.mrt"), publish(cloud, prefix="ABC").observed
    for label, name in {"RAdeg": "ra", "DEdeg": "dec", "S250": "flux_250", "e_S250": "flux_err_250"}.items():
        assert_allclose(filled(standard, label), filled(named, name), rtol=1e-3)
    assert publish(cloud, prefix="ABC", labels="cds").observed.colnames == standard.colnames
    assert "names or cds" in gpusources("publish", cloud, "--prefix", "ABC", "--labels", "x", "-o", tmp_path).err


@pytest.mark.parametrize("prefix", ["T", "A&B", "2024"])
def test_a_prefix_against_the_rules_is_refused(finished, prefix):
    with pytest.raises(InputError, match="IAU"):
        publish(finished, prefix=prefix)
    assert publish(finished, prefix="2MASX").observed["name"][0].startswith("2MASX_J")


def test_precision_follows_a_tiny_beam(tmp_path):
    beam, hdu = 8e-4, sky_map()
    hdu.header.update(make_wcs((128, 128), beam / 5).to_header())
    hdu.header.update(BMAJ=beam / 3600, BMIN=beam / 3600)
    result = extract(hdu)
    publish(result, prefix="VLBI").write(tmp_path)
    table = Table.read(tmp_path / "observed.mrt", format="ascii.mrt")
    for name in ("ra", "dec"):
        assert_allclose(filled(table, name), filled(result.catalog, name), rtol=0, atol=0.01 * beam / 3600)
    for name in ("fwhm_major_850", "flux_850"):
        assert_allclose(filled(table, name), filled(result.catalog, name), rtol=1e-3)
    assert len(table) == 3 and not any(name[-1].isalpha() for name in table["name"])
    for text in ((tmp_path / "observed.mrt").read_text(), result.catalog["peak_850"].info.description):
        assert float(re.search(r"per beam of (\S+) square", text)[1]) == pytest.approx(1.1331 * beam**2, rel=1e-3)
    assert_fits_the_page(tmp_path / "observed.tex", tmp_path)


def test_only_the_radius_of_a_point_is_a_limit():
    sources = [(0, 0, 5.0, 20, 20, 0), (120, 90, 20.0, 45, 40, 0)]
    derived = publish(extract(sky_map(sources=sources), distance=300, temperature=15), prefix="ABC").derived
    assert words(derived[np.argsort(derived["mass"])], "radius_limit").tolist() == ["<", ""]


@pytest.mark.parametrize("rotation", [0, 40])
def test_the_map_has_its_scale_and_its_beam_and_a_grid_if_it_is_rotated(rotation):
    grid = Grid(make_wcs((100, 100), 4.0, rotation), (100, 100))
    backdrop = Backdrop(np.random.default_rng(0).normal(size=(100, 100)), 1, grid, "", [40, 20, 0], distance=1000)
    axes = draw_map(backdrop, Table({"x": [50.0], "y": [50.0]})).axes[0]
    bar, beam = axes.findobj(AnchoredOffsetbox)
    assert bar.txt_label.get_text() == "0.2 pc"
    assert bar.size_bar.get_children()[0].get_width() == pytest.approx(0.2 / 1000 * 206265 / 4, rel=1e-3)
    (ellipse,) = beam.findobj(Ellipse)
    north = np.subtract(grid.wcs.world_to_pixel(CENTRE.directional_offset_by(0 * units.deg, 1 * units.arcmin)), 49.5)
    assert (ellipse.width, ellipse.height) == pytest.approx((10, 5), rel=1e-3)
    assert ellipse.angle % 180 == pytest.approx(np.degrees(np.arctan2(*north[::-1])) % 180, abs=0.5)
    assert axes.coords[0]._grid_lines_kwargs["visible"] == bool(rotation)


def test_a_kind_has_one_count_in_all_figures(cloud):
    catalog = Table(load(cloud).catalog)
    labels = [series.label for chart in (mass_radius, mass_function) for series in chart(catalog).series]
    kinds = words(catalog[catalog["reliable"]], "kind")
    prestellar, candidate = ((kinds == kind).sum() for kind in ("prestellar", "candidate"))
    expected = [f"prestellar ({prestellar})", f"prestellar + candidate ({prestellar + candidate})"]
    assert [label for label in labels if label.startswith("prestellar")] == expected


def test_what_a_run_cannot_give_is_left_out_with_a_note(finished, tmp_path):
    publication = publish(finished, prefix="XYZ")
    publication.write(tmp_path)
    assert publication.derived is None and not (tmp_path / "derived.mrt").exists() and (tmp_path / "map.pdf").exists()
    assert "no distance" in (tmp_path / "notes.txt").read_text()
    assert "--overwrite" in gpusources("publish", finished, "--prefix", "OTHER", "-o", tmp_path).err
    assert "IAU's rules" in gpusources("publish", finished, "--prefix", "a b", "-o", tmp_path).err
