"""Skies with known answers, and a way to call the command."""

import contextlib
import io
import os
from types import SimpleNamespace

import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.table import Table
from astropy.wcs import WCS

from gpusources import load
from gpusources.cli import main
from gpusources.method.lattice import Lattice
from gpusources.method.planes import DeviceMap
from gpusources.outputs.catalog import filled, words
from gpusources.simulation.scoring import match
from gpusources.sky.pixels import Pixels

MJY_PER_SR = 1e-6 * np.degrees(3600) ** 2  # in 1 Jy per square arcsec
CENTRE = SkyCoord(277.5, -2.0, unit="deg")


def need(condition, reason):
    """Skip for a user who lacks something. In CI nothing may be lacking."""
    if not condition:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)


def gpusources(*arguments):
    out, err = io.StringIO(), io.StringIO()
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err), pytest.raises(SystemExit) as stop:
        main([str(argument) for argument in arguments])
    return SimpleNamespace(status=stop.value.code, out=out.getvalue(), err=err.getvalue())


def gaussian(shape, x, y, major, minor=None, angle=0.0):
    """Unit peak. The angle is in radians from the x axis."""
    rows, columns = np.indices(shape)
    offset = ((columns - x) + 1j * (rows - y)) * np.exp(-1j * angle)
    return 2.0 ** (-4 * ((offset.real / major) ** 2 + (offset.imag / (minor or major)) ** 2))


def plane_of(backend, image, beam=4.0, max_size=24.0, name="band", step=1):
    pixels = Pixels(np.ascontiguousarray(image, np.float32), np.shape(image))
    facts = {"name": name, "beam_size": beam**2 * np.eye(2), "max_size": max_size}
    lattice = Lattice.of_cells(pixels.grid_shape, step, (0.5, 0.5))
    return DeviceMap(backend, lambda: pixels, mended=False, **facts).on(lattice)


def make_wcs(shape, pixel=4.0, rotation=0.0, centre=CENTRE, frame="icrs", projection="TAN", flip=False):
    wcs = WCS(naxis=2)
    place = centre.transform_to(frame).spherical
    axes = ("GLON-", "GLAT-") if frame == "galactic" else ("RA---", "DEC--")
    wcs.wcs.ctype, wcs.wcs.crval = [axis + projection for axis in axes], (place.lon.deg, place.lat.deg)
    if frame != "galactic":
        wcs.wcs.radesys = frame.upper()
    turn = np.radians(rotation)
    scale = np.diag(np.broadcast_to(pixel, 2) * np.array([1 if flip else -1, 1])) / 3600
    wcs.wcs.cd = np.array([[np.cos(turn), -np.sin(turn)], [np.sin(turn), np.cos(turn)]]) @ scale
    wcs.wcs.crpix = (np.array(shape[::-1]) + 1) / 2
    return wcs


#: East and north of the centre in arcsec, flux in Jy, FWHM with the beam in arcsec, and position angle.
SOURCES = [(-110, 60, 8.0, 44, 24, 30), (100, 90, 5.0, 36, 22, 125), (20, -105, 3.0, 20, 20, 0)]


def source_position(east, north, centre=CENTRE):
    return centre.directional_offset_by(
        np.arctan2(east, north) * centre.ra.unit * 180 / np.pi, np.hypot(east, north) * centre.ra.unit / 3600
    )


def sky_map(
    wcs=None, shape=(128, 128), sources=SOURCES, centre=CENTRE, noise=0.3, seed=0, beam=20.0, wavelength=850, level=20.0
):
    """Gaussians drawn on the sphere, so that any WCS shows the same sky. In MJy/sr."""
    wcs = wcs or make_wcs(shape, centre=centre)
    places = wcs.pixel_to_world(*np.indices(shape)[::-1]).icrs
    image = level + noise * np.random.default_rng(seed).standard_normal(shape)
    for east, north, flux, major, minor, angle in sources:
        position = source_position(east, north, centre)
        offset = position.separation(places).arcsec * np.exp(
            1j * (position.position_angle(places).rad - np.radians(angle))
        )
        peak = flux * MJY_PER_SR / (np.pi / (4 * np.log(2)) * major * minor)
        image += peak * 2.0 ** (-4 * ((offset.real / major) ** 2 + (offset.imag / minor) ** 2))
    header = wcs.to_header()
    header.update(BUNIT="MJy/sr", WAVELNTH=wavelength, BMAJ=beam / 3600, BMIN=beam / 3600)
    return fits.PrimaryHDU(image.astype(np.float32), header)


def rows_for(catalog, sources=SOURCES, centre=CENTRE, within=1.0):
    """The catalog's rows at the true sources, which must all be there."""
    found = SkyCoord(filled(catalog, "ra"), filled(catalog, "dec"), unit="deg")
    gaps = np.array([source_position(*source[:2], centre).separation(found).arcsec for source in sources])
    assert gaps.min(axis=1).max() < within
    return catalog[gaps.argmin(axis=1)]


def assert_true_sky(catalog, band="850", centre=CENTRE, tolerance=0.03):
    """The positions, fluxes, sizes and angles of SOURCES, and no other reliable source."""
    rows, truth = rows_for(catalog, centre=centre), np.array(SOURCES)
    assert catalog["reliable"].sum() == len(SOURCES)
    for name, column in (("flux", 2), ("fwhm_major", 3), ("fwhm_minor", 4)):
        np.testing.assert_allclose(filled(rows, f"{name}_{band}"), truth[:, column], rtol=tolerance)
    np.testing.assert_allclose(filled(rows, f"pa_{band}")[:2], truth[:2, 5], atol=1.5)


def assert_same_catalog(first, second, rtol=0.0):
    assert first.colnames == second.colnames
    for name in first.colnames:
        if first[name].dtype.kind in "US":
            assert words(first, name).tolist() == words(second, name).tolist(), name
        else:
            np.testing.assert_allclose(filled(first, name), filled(second, name), rtol=rtol, err_msg=name)


def stored(hdu, how):
    """The same sky, mirrored, transposed, turned or cropped. Any other word leaves it as it is."""
    wcs, data = WCS(hdu.header), hdu.data
    if wcs.wcs.has_cd():
        matrix = wcs.pixel_scale_matrix
        del wcs.wcs.cd
        wcs.wcs.pc, wcs.wcs.cdelt = matrix, (1, 1)
    if how == "cropped":
        data, wcs = data[3:-2, 5:], wcs[3:-2, 5:]
    if how in ("transposed", "turned"):
        data, wcs.wcs.crpix, wcs.wcs.pc = data.T, wcs.wcs.crpix[::-1].copy(), wcs.wcs.get_pc()[:, ::-1].copy()
    if how in ("mirrored", "turned"):
        data, wcs.wcs.crpix[0] = data[:, ::-1], data.shape[1] + 1 - wcs.wcs.crpix[0]
        wcs.wcs.pc = wcs.wcs.get_pc() * [-1, 1]
    header = wcs.to_header()
    header.update({key: hdu.header[key] for key in ("BUNIT", "WAVELNTH", "WAVE", "BMAJ", "BMIN") if key in hdu.header})
    return fits.PrimaryHDU(data.copy(), header)


def found(folder, truth):
    """The rows at the true sources of a `case`, and the name of the band."""
    catalog, places = load(folder / "out").catalog, Table({key: truth[key] for key in ("ra", "dec")})
    rows = match(places, catalog, np.full(len(places), truth["beam"] / 2))
    return catalog[rows[rows >= 0]], catalog.meta["bands"][0]["name"]
