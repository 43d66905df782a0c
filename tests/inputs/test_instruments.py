"""What the pipelines of instruments call the wavelength, the beam and the noise, and tables in other frames."""

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from astropy.wcs import WCS

from gpusources import Band
from gpusources.inputs.field import Field
from gpusources.inputs.positions import sky_positions
from gpusources.inputs.request import FieldRequest
from gpusources.inputs.tables import read_table
from tests.helpers import CENTRE, sky_map


def understood(*more, without=("WAVELNTH",), **cards):
    hdu, warnings = sky_map(), []
    for key in without:
        del hdu.header[key]
    hdu.header.update(cards)
    return Field.open(FieldRequest((Band(fits.HDUList([hdu, *more])),)), warnings.append).maps[0], " ".join(warnings)


def test_hawc():
    noise = fits.ImageHDU(np.ones((128, 128), "f4"), name="ERROR I")
    item, _ = understood(noise, INSTRUME="HAWC_PLUS", TELESCOP="SOFIA", WAVECENT=154.0, EXTNAME="STOKES I")
    assert item.wavelength == 154 and item.image.raster.quality is not None


@pytest.mark.parametrize(("name", "microns"), [("F2100W", 21), ("F770W", 7.7), ("F1065C", 10.65)])
def test_jwst(name, microns):
    assert understood(TELESCOP="JWST", INSTRUME="MIRI", FILTER=name)[0].wavelength == pytest.approx(microns)


@pytest.mark.parametrize(("microns", "beam"), [(1150, 12.5), (2000, 18.5)])
def test_nika2(microns, beam):
    item, _ = understood(without=("BMAJ", "BMIN"), WAVELNTH=microns, INSTRUME="NIKA2", FWHM_260=12.5, FWHM_150=18.5)
    assert item.fwhm == pytest.approx(beam)


@pytest.mark.parametrize(("band", "microns"), [("1mm", 1150), ("2mm", 2000)])
@pytest.mark.parametrize(("plane", "kind"), [("Stddev", "noise"), ("Nhits", "weight")])
def test_the_file_of_nika2s_pipeline(band, microns, plane, kind):
    sky = sky_map()
    header = WCS(sky.header).to_header()
    hdus = fits.HDUList([fits.PrimaryHDU(header=fits.Header({"INSTRUME": "NIKA2"}))])
    for number, own in enumerate(("1mm", "2mm"), 1):
        hdus.append(fits.ImageHDU(sky.data, header + fits.Header({"UNIT": "Jy/beam"}), f"Brightness_{own}"))
        hdus.append(fits.ImageHDU(np.full_like(sky.data, number), header, f"{plane}_{own}"))
    (item,) = Field.open(FieldRequest((Band(hdus, hdu=f"Brightness_{band}"),)), print).maps
    found, raster = item.image.raster.quality
    assert (item.wavelength, item.unit.is_flux, found) == (microns, True, kind)
    assert raster.header["EXTNAME"] == f"{plane}_{band}".upper()


@pytest.mark.parametrize(("microns", "area"), [(450, 114), (850, 234)])
def test_extended_emission_keeps_the_measured_area_of_scuba_2(microns, area):
    item, _ = understood(without=("WAVELNTH", "BMAJ", "BMIN"), INSTRUME="SCUBA-2", FILTER=str(microns), BUNIT="Jy/beam")
    assert item.beam_area == area


def test_the_beam_of_slow_parallel_scans_is_uncertain():
    cards = {"TELESCOP": "Herschel", "INSTRUME": "PACS", "WAVELNTH": 70, "CUSMODE": "SpirePacsParallel"}
    assert "uncertain" in understood(without=("BMAJ", "BMIN"), SCANVELO=20.0, **cards)[1]
    assert "uncertain" not in understood(without=("BMAJ", "BMIN"), SCANVELO=60.0, **cards)[1]


@pytest.mark.parametrize("form", ["ascii.csv", "ascii.ipac", "ascii.mrt"])
def test_a_stated_frame_is_used(tmp_path, form):
    old, names = CENTRE.fk4, ("RA (B1950)", "Dec (B1950)") if form == "ascii.csv" else ("RAB1950", "DEB1950")
    Table([[old.ra.deg] * 2, [old.dec.deg] * 2], names=names, units=("deg", "deg")).write(tmp_path / "t", format=form)
    assert sky_positions(*read_table(tmp_path / "t")).icrs.separation(CENTRE).arcsec.max() < 0.1
