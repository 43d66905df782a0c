"""One sky, saved in every form that users bring, must give the same positions, fluxes, sizes and angles."""

import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits

from gpusources import Band, InputWarning, extract
from gpusources.outputs.catalog import filled
from tests.helpers import MJY_PER_SR, assert_true_sky, make_wcs, rows_for, sky_map

SHAPE = (128, 128)
BEAM_AREA = np.pi / (4 * np.log(2)) * 20**2


def edited(hdu, drop=(), **cards):
    for key in drop:
        hdu.header.pop(key, None)
    hdu.header.update(cards)
    return hdu


def in_extension(name, split=False, before=()):
    hdu, primary = sky_map(), fits.PrimaryHDU()
    for key in ("WAVELNTH", "BUNIT", "BMAJ", "BMIN") if split else ():
        primary.header[key] = hdu.header.pop(key)
    return fits.HDUList([primary, *before, fits.ImageHDU(hdu.data, hdu.header, name)])


def scaled_integers():
    hdu = sky_map()
    hdu.scale("int16", bscale=0.02, bzero=300)
    hdu.data[:9] = -32768
    return edited(hdu, BLANK=-32768)


def four_axes(drop_data_axes=False):
    hdu = edited(sky_map(), ["WAVELNTH"], WCSAXES=4, CTYPE3="FREQ", CRVAL3=3.52697e11, CTYPE4="STOKES", CRVAL4=1.0)
    return fits.PrimaryHDU(hdu.data if drop_data_axes else hdu.data[None, None], hdu.header)


def bordered(value):
    hdu = sky_map()
    hdu.data[np.hypot(*(np.indices(SHAPE) - 63.5)) > 60] = value
    return hdu


def noisy_rim(kind):
    hdus, rim = in_extension("image"), np.indices(SHAPE)[1] < 12
    hdus[1].data += rim * np.random.default_rng(1).standard_t(1.5, SHAPE).astype("f4") * 5
    plane = np.where(rim, 1.0, 50) if kind == "coverage" else np.where(rim | (hdus[1].data > 60), 5, 0.3)
    return fits.HDUList([*hdus, fits.ImageHDU(plane, name=kind)])


def rotation_keywords(*forms):
    hdu, turn = sky_map(make_wcs(SHAPE, rotation=25)), np.radians(25)
    matrix = {f"{i}_{k}": hdu.header.pop(f"PC{i}_{k}") for i in (1, 2) for k in (1, 2)}
    cos, sin = np.cos(turn), np.sin(turn)
    cards = {
        "CD": {f"CD{place}": value for place, value in matrix.items()},
        "CROTA": {"CDELT1": -4 / 3600, "CDELT2": 4 / 3600, "CROTA2": 25.0},
        "PC": {"PC1_1": cos, "PC1_2": sin, "PC2_1": -sin, "PC2_2": cos},
        "old PC": {
            "PC001001": cos,
            "PC001002": sin,
            "PC002001": -sin,
            "PC002002": cos,
            "CDELT1": -4 / 3600,
            "CDELT2": 4 / 3600,
        },
    }
    return edited(hdu, ["CDELT1", "CDELT2"], **{key: value for form in forms for key, value in cards[form].items()})


def in_unit(text, factor, key="BUNIT"):
    hdu = edited(sky_map(), ["BUNIT"], **{key: text})
    hdu.data *= np.float32(factor / MJY_PER_SR)
    return hdu


def swapped_axes():
    wcs = make_wcs(SHAPE, rotation=10).sub([2, 1])
    return sky_map(wcs)


def galactic_car():
    wcs = make_wcs(SHAPE, frame="galactic", projection="CAR")
    wcs.wcs.crpix[1] -= wcs.wcs.crval[1] * 900
    wcs.wcs.crval[1] = 0
    return sky_map(wcs)


FORMS = {
    "image extension": lambda: in_extension("image", before=[fits.ImageHDU(np.ones(SHAPE), name="other")]),
    "keywords in the primary header": lambda: in_extension("SCI", split=True),
    "tile compression": lambda: fits.HDUList([fits.PrimaryHDU(), fits.CompImageHDU(sky_map().data, sky_map().header)]),
    "scaled integers": scaled_integers,
    "float64": lambda: fits.PrimaryHDU(sky_map().data.astype(">f8"), sky_map().header),
    "four axes": four_axes,
    "more WCS axes than data axes": lambda: four_axes(True),
    "not square": lambda: sky_map(shape=(101, 150)),
    **{f"border of {value}": lambda value=value: bordered(value) for value in (np.nan, np.inf, 0)},
    **{f"noisy rim with {kind}": lambda kind=kind: noisy_rim(kind) for kind in ("coverage", "error")},
    **{" ".join(f): lambda f=f: rotation_keywords(*f) for f in (["CD"], ["CROTA"], ["old PC"], ["CD", "CROTA", "PC"])},
    "flipped": lambda: sky_map(make_wcs(SHAPE, rotation=70, flip=True)),
    "swapped axes": swapped_axes,
    "pixels not square": lambda: sky_map(make_wcs((100, 150), (3.5, 5.0), 20), (100, 150)),
    **{frame: lambda frame=frame: sky_map(make_wcs(SHAPE, frame=frame)) for frame in ("galactic", "fk4", "fk5")},
    "SIN": lambda: sky_map(make_wcs(SHAPE, projection="SIN")),
    "CAR": galactic_car,
    "JY/BEAM": lambda: in_unit("JY/BEAM", BEAM_AREA),
    "mJy / beam": lambda: in_unit("mJy / beam", 1e3 * BEAM_AREA),
    "Jy/pix in SIGUNIT, with a comment": lambda: in_unit("Jy/pix             / Unit of the map", 16, "SIGUNIT"),
    "Jy/arcsec2": lambda: in_unit("Jy/arcsec**2", 1),
    "wavelength in m": lambda: edited(sky_map(), ["WAVELNTH"], WAVELEN=0.00085),
    "wavelength in mm": lambda: edited(sky_map(), WAVELNTH=0, WAVELENG=(0.85, "mm")),
    "wavelength as text": lambda: edited(sky_map(), ["WAVELNTH"], WVLNGTH="850um"),
    "filter": lambda: edited(sky_map(), ["WAVELNTH"], FILTER="850"),
}


@pytest.mark.parametrize("form", FORMS)
def test_form(form, tmp_path):
    FORMS[form]().writeto(path := tmp_path / "carte é + 1.fits")
    catalog = extract(path).catalog
    assert_true_sky(catalog)
    assert ("glon" in catalog.colnames) == (form in ("galactic", "CAR"))


def test_gzip_a_numbered_hdu_and_a_named_plane(tmp_path):
    in_extension("second", before=[fits.ImageHDU(np.ones(SHAPE))]).writeto(tmp_path / "two.fits.gz")
    assert_true_sky(extract(f"{tmp_path}/two.fits.gz[2]").catalog)
    fits.writeto(tmp_path / "cube.fits", np.array([np.ones(SHAPE), sky_map().data]), sky_map().header)
    assert_true_sky(extract(tmp_path / "cube.fits", plane=1).catalog)


@pytest.mark.parametrize(
    "centre", [SkyCoord(0.005, 10, unit="deg"), SkyCoord(40, 89.9, unit="deg")], ids=["RA 0", "pole"]
)
def test_awkward_places(centre):
    assert_true_sky(extract(sky_map(centre=centre)).catalog, centre=centre)


def test_a_different_grid_frame_and_unit_in_each_band():
    coarse = sky_map(make_wcs((90, 90), 7.0, 40, frame="galactic"), (90, 90), wavelength=450, seed=1, noise=0.1)
    coarse.data *= np.float32(49 / MJY_PER_SR)
    catalog = extract([edited(coarse, BUNIT="Jy/pixel"), sky_map()]).catalog
    for band in ("450", "850"):
        assert_true_sky(catalog, band)


@pytest.mark.parametrize("pixel", [2.5, 7.0])
def test_resampling_conserves_flux(pixel):
    hdu = sky_map(noise=0.001, level=1e-4)
    image = extract(hdu, pixel=pixel, save="observed").images["observed-850"]
    assert np.nansum(image.data) * pixel**2 == pytest.approx(hdu.data.sum() * 16, rel=2e-3)


def test_a_beam_under_two_pixels_gets_a_finer_grid():
    result = extract(sky_map(make_wcs((64, 64), 11.0), (64, 64), noise=0.1))
    assert result.images["background-850"].shape == (128, 128)
    assert_true_sky(result.catalog, tolerance=0.07)


def test_a_cut_out_a_reference_band_and_a_mask_on_another_grid():
    coarse = sky_map(make_wcs((70, 70), 8.0), (70, 70), wavelength=450, noise=0.1)
    assert extract([sky_map(), coarse], reference=450).images["background-850"].shape == (70, 70)
    part = extract(sky_map(), center="18:30:00 -1:58:45", size="7arcmin,200")
    assert part.images["background-850"].shape == (50, 105) and part.catalog["reliable"].sum() == 2
    mask = fits.PrimaryHDU((np.indices((70, 70))[0] < 30).astype("u1"), coarse.header)
    catalog = extract(sky_map(), mask=mask).catalog
    assert filled(catalog[catalog["reliable"]], "flux_850") == pytest.approx([3], rel=0.03)


def test_an_elliptical_beam_in_a_galactic_map():
    """The header's angle counts from Galactic north."""
    wcs, point = make_wcs(SHAPE, rotation=15, frame="galactic"), [(0, 0, 2.0, 40, 18, 50)]
    centre = SkyCoord(277.5, -2.0, unit="deg")
    north = centre.position_angle(SkyCoord(0, 90, unit="deg", frame="galactic")).deg
    hdu = edited(sky_map(wcs, sources=point), BMAJ=40 / 3600, BMIN=18 / 3600, BPA=50 - north, BUNIT="Jy/beam")
    hdu.data *= np.float32(1.1331 * 40 * 18 / MJY_PER_SR)
    row = rows_for(extract(hdu).catalog, point)
    found = [filled(row, f"{key}_850")[0] for key in ("peak", "flux", "fwhm_major", "fwhm_minor", "pa")]
    assert found == pytest.approx([2, 2, 40, 18, 50], rel=0.03)


def test_spire_maps_in_jy_per_beam_use_the_true_area():
    hdu = edited(in_unit("Jy/beam", 469.35), ["BMAJ", "BMIN", "WAVELNTH"], DETECTOR="PSW")
    catalog = extract(hdu, aperture_correction=False).catalog
    assert_true_sky(catalog, "250")
    assert "469.35" in catalog["peak_250"].info.description
    assert (catalog["aperture_correction_250"] == 1).all()


def test_a_map_that_is_no_flux_is_measured_in_its_own_unit():
    hdu = edited(sky_map(), BUNIT="counts", WAVELNTH=500)
    hdu.data *= np.float32(1e20)
    with pytest.warns(InputWarning, match="not a flux unit"):
        catalog = extract(Band(hdu, name="column density")).catalog
    assert filled(rows_for(catalog), "flux_column_density") == pytest.approx(
        np.array([8, 5, 3]) * MJY_PER_SR * 1e20, rel=0.03
    )
    assert "counts" in catalog["flux_column_density"].info.description


def test_the_user_s_values_beat_the_header():
    hdu = edited(sky_map(), BUNIT="Jy/beam", BMAJ=0, WAVELNTH=70)
    result = extract(hdu, unit="MJy/sr", beam="0.3333'", wavelength="0.85mm")
    assert_true_sky(result.catalog)
    assert [result.catalog.meta["bands"][0]["origins"][key] for key in ("unit", "beam", "wavelength")] == ["given"] * 3
