"""The three questions of a referee: each source's card, the cut in goodness, and why two catalogs' fluxes differ."""

import pickle
import re

import numpy as np
import pytest
from astropy import units
from astropy.io import fits
from astropy.table import Table
from astropy.wcs import WCS
from numpy.testing import assert_allclose

from gpusources import InputError, batch, edit, extract, load, match, publish
from gpusources.outputs.catalog import filled
from gpusources.simulation.skies import simulate
from tests import pointings
from tests.helpers import gpusources

pytestmark = pytest.mark.filterwarnings("ignore::gpusources.InputWarning")
SAVED = {"distance": 300, "save": ["shapes"]}


@pytest.fixture(scope="module")
def maps():
    return list(simulate(200, pixel=4.0, seed=5, sources=40).maps.values())


@pytest.fixture(scope="module")
def result(maps):
    return extract(maps, **SAVED)


def window_of(hdu, whole):
    """Return where a cut-out lies in a whole image, by their WCS."""
    left, top = np.rint(WCS(whole.header).world_to_pixel(WCS(hdu.header).pixel_to_world(0, 0))).astype(int)
    return slice(top, top + hdu.shape[0]), slice(left, left + hdu.shape[1])


@pytest.mark.parametrize("preset", ["default", "paper"])
def test_the_residual_lacks_the_very_models_that_were_fitted(maps, preset):
    result = extract(maps, preset=preset, **SAVED)
    inside = [row for row in Table(result.catalog) if min(row["x"], row["y"]) > 50 and max(row["x"], row["y"]) < 150]
    for row, band in ((row, band["name"]) for row in inside[:4] for band in result.catalog.meta["bands"]):
        source, shapes = result.source(row["id"]), result.images[f"shapes-{band}"]
        image, window = source.image(band), window_of(source.image(band), shapes)
        assert_allclose(image.data, result.map(band).data[window], rtol=1e-5)
        taken, fitted = image.data - source.residual(band).data, shapes.data[window]
        assert (source.model(band).data <= taken + 0.01 * taken.max()).all()  # a neighbour's beam has a negative ring
        if row[f"significance_{band}"] > 30:  # `shapes` leaves out the sources that a band does not show
            centre = (len(fitted) // 2,) * 2
            assert_allclose(taken[centre], fitted[centre], rtol=0.02)
    assert inside


def test_a_turned_beam_leaves_only_noise_and_the_model_holds_the_flux(tmp_path):
    result = extract(pointings.write_field(tmp_path, "G"))
    source, band = result.source(1), result.catalog.meta["bands"][0]["name"]
    model, area = source.model(band), WCS(source.model(band).header).proj_plane_pixel_area()
    assert_allclose((model.data.sum() * units.Unit("MJy/sr") * area).to("Jy"), source.row[f"flux_{band}"], rtol=0.02)
    assert abs(source.residual(band).data).max() < 0.05 * model.data.max()


def test_a_card_at_an_edge_has_no_data_beyond_it_and_a_wrong_id_is_named(result):
    outermost = result.catalog[np.argmin(result.catalog["x"])]
    assert np.isnan(result.source(outermost["id"]).image(250).data[:, 0]).all()
    with pytest.raises(InputError, match="9999"):
        result.source(9999)


def test_a_card_has_every_band_and_the_map_every_reliable_source(result):
    from matplotlib.figure import Figure

    figure = result.source(int(result.catalog["id"][-1])).plot()
    labels = {text.get_text() for text in figure.axes[0].texts}
    assert {"70 µm", "500 µm", "density", "Image", "Model", "Residual"} <= labels and len(figure.axes) == 2
    assert result.source(1)._repr_png_().startswith(b"\x89PNG")
    axes = result.plot(band=250, ax=Figure().subplots())
    drawn = sum(np.isnan(line.get_xdata()).sum() for line in axes.lines if line.get_label() != "tentative")
    assert drawn == result.catalog["reliable"].sum()


def test_the_atlas_has_a_card_for_each_published_source(result, tmp_path):
    kept = edit(result, reliable=dict.fromkeys(result.catalog["id"][4:].tolist(), False))
    kept.write(tmp_path / "out")
    run = gpusources("publish", tmp_path / "out", "--prefix", "TEST", "--atlas", "-o", tmp_path / "paper")
    assert run.status == 0 and "Atlas" in run.err
    assert len(re.findall(rb"/Subtype /Image.*?/Width 350", (tmp_path / "paper/atlas.pdf").read_bytes(), re.S)) >= 4
    assert b"/Count 2" in (tmp_path / "paper/atlas.pdf").read_bytes()


def test_a_survey_has_cards_too(tmp_path):
    fields = [pointings.write_field(tmp_path, name, ra=ra) for name, ra in (("A", 250), ("B", 251))]
    survey = batch(fields, tmp_path / "survey", report=False)
    row = survey.catalog[survey.catalog["field"] == "B"][0]
    model = survey.source(row["id"]).model(survey.catalog.meta["bands"][0]["name"])
    peak = WCS(model.header).pixel_to_world(*np.unravel_index(model.data.argmax(), model.shape)[::-1])
    assert abs(peak.ra - row["ra"]) < 0.2 * units.arcsec
    publish(survey, prefix="TEST", atlas=True).write(tmp_path / "paper")
    assert f"/Count {-(-survey.catalog['reliable'].sum() // 3)}".encode() in (tmp_path / "paper/atlas.pdf").read_bytes()


def test_a_survey_s_paragraph_tells_of_the_passbands_as_that_of_its_field_does(maps, tmp_path):
    paths = [str(tmp_path / f"{number}.fits") for number in range(len(maps))]
    for hdu, path in zip(maps, paths, strict=True):
        hdu.writeto(path)
    fields = Table({"field": ["A"] * len(paths), "image": paths})
    survey = batch(fields, tmp_path / "survey", distance=300, telescope="Herschel", report=False)
    whole, own = (set(publish(run, prefix="TEST").method.splitlines()) for run in (survey, survey.fields["A"]))
    assert own <= whole and any("allow for the passbands" in sentence for sentence in own)


@pytest.mark.parametrize(("own", "cut"), [(0.5, 0.99), (0.99, 0.2)])
def test_a_row_of_robustness_is_the_census_of_a_run_with_that_threshold(maps, own, cut):
    result = extract(maps, distance=300, method={"threshold": own})
    table = publish(result, prefix="TEST").robustness
    row = table[table["goodness"] == cut][0]
    again = publish(extract(maps, distance=300, method={"threshold": cut}), prefix="TEST")
    census = dict(again.census.iterrows("quantity", "value"))
    assert row["sources"] == census["sources"] != result.catalog["reliable"].sum()
    assert_allclose(row["mass"], census["mass_prestellar"] + census["mass_candidate"], rtol=0.02)


def test_a_verdict_of_the_user_holds_at_every_cut_and_the_paragraph_speaks_of_false_sources(result):
    plain, edited = (publish(run, prefix="TEST") for run in (result, edit(result, reliable={1: False})))
    assert (plain.robustness["sources"] - edited.robustness["sources"] == 1).all()
    assert "share of false sources in these maps was not measured" in plain.method


def test_match_names_the_cause_of_a_ratio(result):
    ours = Table(result.catalog)
    theirs = ours["ra", "dec", "peak_250", "flux_250", "fwhm_major_250", "fwhm_minor_250"]
    theirs["peak_250"] *= 1.1
    theirs["fwhm_major_250"] = (0.5 * theirs["fwhm_major_250"].quantity).to("arcmin")
    theirs["flux_250"] = 1.1 * 0.5 * filled(ours, "flux_250") / filled(ours, "aperture_correction_250") * units.Jy
    found = match(result, theirs, radius=1)
    (row,), wings = found.flux_ratios, np.median(filled(ours, "aperture_correction_250")[filled(ours, "flux_250") > 0])
    assert_allclose([row[key] for key in ("peak", "size", "wings", "profile")], [1.1, 0.5, 1 / wings, 1], rtol=1e-3)
    plain_sums = filled(theirs, "flux_250") / filled(ours, "aperture_flux_250")
    assert_allclose(row["aperture"], np.median(plain_sums[plain_sums > 0]))
    assert "(the second) over" in str(found)


def test_a_result_survives_a_pickle(maps, tmp_path):
    result = extract(maps, distance=300, save=["cutouts"])
    result.write(tmp_path / "first")
    for original in (result, load(tmp_path / "first")):
        copy = pickle.loads(pickle.dumps(original))
        assert_allclose(copy.source(1).residual(250).data, result.source(1).residual(250).data)
        assert len(copy.images["cutouts-250"]) > 2 and len(copy.tables["colours"]) == len(result.catalog)
    pickle.loads(pickle.dumps(result)).write(tmp_path / "second")
    assert fits.FITSDiff(tmp_path / "first/subtracted-250.fits", tmp_path / "second/subtracted-250.fits").identical
    assert (tmp_path / "first/catalog.ecsv").read_text() == (tmp_path / "second/catalog.ecsv").read_text()
