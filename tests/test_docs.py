"""The manual's examples run, its links lead somewhere, and its tables follow the code."""

import doctest
import re
import shlex
from pathlib import Path

import pytest

import gpusources as package
from bench import reference, tables
from gpusources import extract
from gpusources.config.options import OPTIONS
from gpusources.inputs.band_options import BAND_IMAGES, BAND_PARSERS
from gpusources.simulation.skies import simulate, write_sky
from tests.helpers import gpusources
from tests.pointings import write_field

ROOT = Path(__file__).parents[1]
PAGES = {path.name: path for path in (ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md")))}
FIELDS = "field,image,distance,temperature\nG1,G1.image.pbcor.fits,3.4kpc,30\nG2,G2.image.pbcor.fits,2100,25\n"


def blocks(name):
    return re.findall(r"```(sh|python|toml)\n(.*?)```", PAGES[name].read_text(encoding="utf-8"), re.DOTALL)


@pytest.mark.parametrize("name", [name for name in PAGES if blocks(name)])
def test_the_examples_run(name, tmp_path, monkeypatch):
    """Blocks marked `text` need what a test cannot have, such as Docker."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    for wavelength, hdu in simulate(128, pixel=4.0, seed=5, sources=8).maps.items():
        hdu.writeto(f"{wavelength}.fits")
    for field in ("north", "south"):
        Path(f"{field}.toml").write_text('[[band]]\nimage = "250.fits"')
    write_field(tmp_path, "G1")
    write_field(tmp_path, "G2", ra=251)
    Path("fields.csv").write_text(FIELDS)
    names = {}
    for language, code in blocks(name):
        if language == "python":
            exec(code, names)
        elif language == "toml":
            Path("example.toml").write_text(code)
            assert len(extract(config="example.toml").catalog)
        for line in code.splitlines() if language == "sh" else ():
            program, *arguments = shlex.split(line, comments=True)
            run = gpusources(*arguments)
            assert (program, run.status) == ("gpusources", 0), run.err


def test_the_demo_says_how_it_did(tmp_path):
    run = gpusources("demo", "-o", tmp_path)
    assert float(re.search(r"F1 (\d\.\d+)", run.out)[1]) > 0.85
    assert (tmp_path / "report.html").exists()


@pytest.mark.parametrize("name", PAGES)
def test_links(name):
    for target, anchor in re.findall(r"\]\(([^):#]*)#?([^):]*)\)", PAGES[name].read_text(encoding="utf-8")):
        path = PAGES[name].parent / target if target else PAGES[name]
        assert path.exists()
        assert not anchor or re.search(rf"(?im)^#+ {anchor.replace('-', '.')}$", path.read_text(encoding="utf-8"))


def test_every_declared_table_is_in_the_manual_and_follows_the_code():
    """`python -m bench.tables` mends them."""
    texts = {name: path.read_text(encoding="utf-8") for name, path in PAGES.items()}
    assert [name for name, text in texts.items() if tables.updated(text) != text] == []
    assert [name for name in tables.tables() if f"<!-- {name} -->" not in "".join(texts.values())] == []
    assert [key for key in (*BAND_PARSERS, *BAND_IMAGES, *OPTIONS) if f"`{key}`" not in texts["inputs.md"]] == []


def test_the_reference_has_every_public_name_and_follows_the_docstrings():
    text = PAGES["reference.md"].read_text(encoding="utf-8")
    assert text == reference.page()
    assert [name for name in package.__all__ if f"## {name}\n" not in text] == ["__version__"]


@pytest.mark.filterwarnings("ignore::gpusources.InputWarning")
def test_the_examples_of_the_public_functions_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_sky(tmp_path, False, size=200, sources=20)
    extract(["band250.fits", "band350.fits"]).write("out")
    methods = package.Result.map, package.Result.source, package.Source.plot
    for function in (*(getattr(package, name) for name in reference.FUNCTIONS), *methods):
        (example,) = doctest.DocTestFinder().find(function, globs={"gpusources": package})
        failed, tried = doctest.DocTestRunner().run(example)
        assert tried and not failed, function
