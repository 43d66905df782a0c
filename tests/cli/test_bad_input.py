"""Bad input: status 2 before the long work, and one message with the file, the cause and the remedy."""

import gzip
from pathlib import Path

import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits

from gpusources.run import memory
from tests.helpers import gpusources, sky_map

GOOD = sky_map()


def with_header(drop=(), data=GOOD.data, **cards):
    header = fits.Header([card for card in GOOD.header.copy().cards if not card.keyword.startswith(tuple(drop))])
    header.update(cards)
    return lambda path: fits.writeto(path, data, header)


def with_bytes(change):
    def write(path):
        GOOD.writeto(path)
        path.write_bytes(change(path.read_bytes()))

    return write


def claiming(side):
    return with_bytes(lambda data: data.replace(b"                 128", b"%20d" % side, 2))


def two_images(path):
    fits.HDUList([fits.PrimaryHDU(), *(fits.ImageHDU(GOOD.data, GOOD.header, name) for name in "AB")]).writeto(path)


BAD_FILES = {
    "missing": (lambda path: None, "Check the path"),
    "folder": (Path.mkdir, "Check the path"),
    "empty": (Path.touch, "not FITS"),
    "text": (lambda path: path.write_text("hello\n" * 999), "not FITS"),
    "truncated": (with_bytes(lambda data: data[:30_000]), "truncated"),
    "truncated header": (with_bytes(lambda data: data[:1000]), "truncated"),
    "truncated gzip": (with_bytes(lambda data: gzip.compress(data)[:20_000]), "truncated"),
    "claims more than it has": (claiming(90_000), "truncated"),
    "claims a huge image": (claiming(200_000), "a side must be"),
    "tiny": (with_header(data=GOOD.data[:4]), "a side must be"),
    "table": (lambda path: fits.BinTableHDU.from_columns([fits.Column("a", "E")]).writeto(path), "no image"),
    "two images": (two_images, "--hdu"),
    "cube": (with_header(data=np.array([GOOD.data] * 2)), "--plane"),
    "no WCS": (with_header(["CTYPE"]), "no usable WCS"),
    "no pixel size": (with_header(["PC", "CDELT"]), "pixel size"),
    "CD against PC": (with_header(CD1_1=-0.002, CD2_2=0.002, PC1_2=0.0005), "disagree"),
    "all NaN": (with_header(data=GOOD.data * np.nan), "no data"),
    "all zero": (with_header(data=GOOD.data * 0), "no data"),
    "constant": (with_header(data=GOOD.data * 0 + 5), "constant"),
    "no unit": (with_header(["BUNIT"]), "--unit"),
    "unit per nothing": (with_header(BUNIT="Jy"), "--unit"),
    "no beam": (with_header(["BM"]), "--beam 850="),
    "beam of 0": (with_header(BMAJ=0.0), "--beam"),
    "beam in arcsec": (with_header(BMAJ=20.0, BMIN=20.0), "--beam"),
}


def refused(*arguments):
    run = gpusources(*arguments)
    assert run.status == 2, run.err
    assert run.err.count("Error:") == 1 and "Traceback" not in run.err and "Search..." not in run.err
    return run.err.split("Error:")[1]


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    GOOD.writeto("good.fits")


@pytest.mark.parametrize("case", BAD_FILES)
def test_bad_file(case):
    make, remedy = BAD_FILES[case]
    make(Path("bad [b].fits"))
    message = refused("extract", "bad [b].fits", "-o", "out")
    assert "bad [b].fits" in message and remedy in message
    assert not list(Path().glob("out/[!.]*"))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ("--beam 0", "above 0"),
        ("--beam 850=wide", "not a number"),
        ("--beam 250=18", "the bands are: 850"),
        ("--detect 70", "the bands are: 850"),
        ("--max-size 5", "Raise --max-size"),
        ("--mask nothing.fits", "nothing.fits"),
        ("--preset papr", "Did you mean 'paper'"),
        ("--device gpu", "cuda:N"),
        ("--threads 0", "whole number"),
        ("--save segmentation", "--preset paper"),
        ("--pixel 0.001", "--pixel"),
        ("--pixel 30", "--pixel"),
        ("--size 100", "--center"),
        ("--center here --size 100", "not a position"),
        ("--center 277.9,-2 --size 100", "outside the cut-out"),
        ("--positions good.fits", "good.fits"),
        ("--workers 2", "--tile"),
        ("--config nothing.toml", "nothing.toml"),
        ("-o good.fits/out", "cannot be written"),
        ("good.fits", "--name good.fits=NAME"),
        (" ".join(["good.fits"] * 32), "1 to 32"),
    ],
)
def test_bad_option(options, words):
    assert words in refused("extract", "good.fits", "-o", "out", *options.split())


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ('[[band]]\nimage = "good.fits"\nmaxsize = 90', "Did you mean 'max_size'"),
        ('pressets = "paper"', "Did you mean 'preset'"),
        ('[[band]]\nimage = "good.fits"\npreset = "paper"', "above the first [[band]]"),
        ('[band]\nimage = "good.fits"', "two pairs of brackets"),
        ("[[band]]\nbeam = 18", "has no map"),
        ('[[band]]\nimage = "good.fits"\ndetect = "no"', "true or false"),
        ("[[band]]\nimage = good.fits", "not valid TOML"),
        ("format = 2", "upgrade"),
        ("\n# densit\xe9", "line 2 is not UTF-8"),
    ],
)
def test_bad_config(text, words):
    Path("run.toml").write_text(text, encoding="cp1252")
    message = refused("extract", "--config", "run.toml", "-o", "out")
    assert "run.toml" in message and words in message


@pytest.mark.parametrize("ra", [279.0, 97.5])
def test_maps_that_do_not_overlap(ra):
    sky_map(centre=SkyCoord(ra, 2, unit="deg"), wavelength=450).writeto("far.fits")
    assert "far.fits does not overlap good.fits" in refused("extract", "good.fits", "far.fits", "-o", "out")


def test_too_little_memory_suggests_a_tile(monkeypatch):
    monkeypatch.setattr(memory, "host_available", lambda: 4e9)
    assert "--tile " in refused("extract", "good.fits", "-o", "out", "--pixel", "0.02")


def test_no_output_folder_and_no_run():
    assert "-o out" in refused("extract", "good.fits")
    assert "finished run" in refused("report", ".")


@pytest.mark.parametrize("command", ["extract", "completeness"])
def test_the_advice_on_memory_holds_for_any_command(command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    GOOD.writeto("map.fits")
    gpusources("extract", "map.fits", "-o", "out")
    monkeypatch.setattr(memory, "host_available", lambda: 1e6)
    run = gpusources(command, *(["map.fits", "-o", "again"] if command == "extract" else ["out", "--trials", 1]))
    assert run.status == 2 and "Extract with --tile" in run.err
