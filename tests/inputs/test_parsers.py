"""Seeded property tests of the unit, header and config parsers."""

import contextlib
import tomllib

import pytest
import tomli_w
from astropy import units
from astropy.io import fits
from hypothesis import given
from hypothesis import strategies as st

from gpusources import Band, InputError
from gpusources.config.file import config_text, read_config
from gpusources.config.options import OPTIONS
from gpusources.config.settings import Settings, with_options
from gpusources.inputs import headers, quantities
from gpusources.inputs.band_options import BAND_PARSERS
from gpusources.inputs.maps import describe, slug
from gpusources.inputs.parsing import decode
from gpusources.inputs.units import parse_unit
from tests.helpers import sky_map

ASCII = st.text(st.characters(min_codepoint=32, max_codepoint=126), max_size=20)
VALUES = st.one_of(ASCII, st.integers(-5, 10**7), st.floats(allow_nan=False, allow_infinity=False), st.booleans())
MAP = sky_map(shape=(32, 32), sources=[])


@given(
    st.sampled_from(["MJy/sr", "Jy/sr", "Jy/beam", "mJy/beam", "uJy/beam", "Jy/pixel", "mJy/arcsec2", "Jy/arcmin2"]),
    st.sampled_from([str, str.upper, str.lower]),
    st.sampled_from(["/", " / ", "/ ", " per "]),
    st.sampled_from(["", "   / Unit of the map", " / flux"]),
)
def test_units_agree_with_astropy_in_any_case_and_spacing(text, case, slash, comment):
    expected = (1 * units.Unit(text)).to_value(
        "MJy/sr",
        [
            (units.Jy / units.beam, units.Jy / units.arcsec**2, lambda v: v / 400),
            (units.Jy / units.pix, units.Jy / units.arcsec**2, lambda v: v / 9),
        ],
    )
    unit = parse_unit(case(text).replace("/", slash) + comment)
    assert unit.to_working(400, 9) == pytest.approx(expected)
    assert parse_unit(unit.text) == unit


@pytest.mark.parametrize("text", ["MJy sr-1", "MJy.sr**-1", "1e6 Jy / sr", "[MJy/steradian]"])
def test_other_spellings_of_the_working_unit(text):
    assert parse_unit(text).to_working(400, 9) == pytest.approx(1)


@pytest.mark.parametrize("text", ["Jy", "MJy/beam", "Jy/arcsec", "log(Jy/sr)", "Jy/sr/Hz"])
def test_a_doubtful_flux_unit_is_refused(text):
    with pytest.raises(ValueError, match=r"\w"):
        parse_unit(text)


@given(st.floats(1e-3, 1e3), st.sampled_from(["arcsec", "arcmin", "deg", "mas"]), st.sampled_from(["", " "]))
def test_angles_agree_with_astropy(number, unit, space):
    assert quantities.angle(f"{number}{space}{unit}") == pytest.approx(units.Unit(unit).to("arcsec", number))


@given(
    st.floats(20, 3000),
    st.sampled_from(headers.WAVELENGTH_KEYS[:5]),
    st.sampled_from(["um", "mm", "m", "GHz"]),
    st.booleans(),
)
def test_wavelengths_agree_with_astropy(microns, key, unit, in_value):
    number = (microns * units.um).to_value(unit, units.spectral())
    header = fits.Header([(key, f"{number}{unit}") if in_value else (key, number, f"[{unit}]")])
    assert headers.find_wavelength(header) == (pytest.approx(microns), key)


@given(
    st.dictionaries(
        st.sampled_from([*MAP.header, "TELESCOP", "FILTER", "BPA", "CD1_1", "SCANVELO"][6:]), VALUES, max_size=3
    )
)
def test_any_header_is_understood_or_refused_clearly(cards):
    hdu = MAP.copy()
    hdu.header.update(cards)
    with contextlib.suppress(InputError):
        (item,) = describe(Settings(bands=(Band(hdu),)).request, lambda message: None)
        assert item.fwhm > 0 and item.pixel > 0 and item.name


@pytest.mark.parametrize(
    ("cards", "beam", "warned"),
    [
        ({"WAVE": 70}, 8.4, True),
        ({"WAVE": 500}, 36.3, True),
        ({"WAVE": 160, "TELESCOP": "Herschel Space Observatory", "SCANVELO": 20}, 11.3, False),
        ({"WAVE": 160, "INSTRUME": "PACS", "SCANVELO": 20, "OBS_MODE": "Parallel Mode"}, 13.5, True),
        ({"WAVE": 160, "TELESCOP": "Spitzer"}, 40, True),
        ({"WAVE": 70, "INSTRUME": "MIPS"}, 18, True),
        ({"WAVE": 160, "TELESCOP": "AKARI"}, None, False),
        ({"WAVE": 850}, None, False),
    ],
)
def test_herschel_beams_are_never_assumed_against_the_header(cards, beam, warned):
    hdu, said = MAP.copy(), []
    for key in ("BMAJ", "BMIN", "WAVELNTH"):
        del hdu.header[key]
    hdu.header.update(cards)
    with pytest.raises(InputError, match="--beam") if beam is None else contextlib.nullcontext():
        assert describe(Settings(bands=(Band(hdu),)).request, said.append)[0].fwhm == pytest.approx(beam)
    assert bool(said) == warned


@given(
    st.text(st.characters(codec="utf-8"), min_size=1, max_size=20).filter(str.strip),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"]),
    st.sampled_from(["\n", "\r\n"]),
)
def test_any_name_survives_a_config_file_in_any_encoding(name, encoding, newline):
    text = config_text({"band": [{"image": "a.fits", "name": name}]}, None).replace("\n", newline)
    assert tomllib.loads(decode(text.encode(encoding)))["band"][0]["name"] == name
    assert slug(name).replace("_", "").isalnum() or not slug(name)


@given(
    st.dictionaries(st.sampled_from(list(BAND_PARSERS)), st.one_of(VALUES, st.lists(VALUES, max_size=3)), max_size=2),
    st.dictionaries(st.sampled_from(list(OPTIONS)), st.one_of(VALUES, st.lists(VALUES, max_size=3)), max_size=2),
)
def test_any_config_is_read_or_refused_clearly(tmp_path_factory, band, top):
    path = tmp_path_factory.getbasetemp() / "any.toml"
    path.write_text(tomli_w.dumps(top | {"band": [band | {"image": "a.fits"}]}), encoding="utf-8")
    with contextlib.suppress(InputError):
        assert with_options(read_config(path), {}).bands[0].image == path.parent / "a.fits"


def test_options_beat_bands_and_bands_beat_the_top_of_the_file(tmp_path):
    for wavelength in (1, 2, 3):
        sky_map(sources=[], wavelength=100 * wavelength).writeto(tmp_path / f"{wavelength}.fits")
    bands = '[[band]]\nimage="1.fits"\n[[band]]\nimage="2.fits"\nbeam=22\n[[band]]\nimage="3.fits"\nbeam=23'
    (tmp_path / "run.toml").write_text(f'beam = "21arcsec"\ntelescope = "other"\n{bands}')
    settings = with_options(read_config(tmp_path / "run.toml"), {"beam": {"300": 24}})
    assert [item.fwhm for item in describe(settings, print)] == [21, 22, 24]
