"""The manual's examples run, its links lead somewhere, and its tables follow the code."""

import re
import shlex
from pathlib import Path

import pytest

from bench import tables
from gpusources import extract
from gpusources.inputs.band_options import BAND_IMAGES, BAND_PARSERS
from gpusources.method.flags import DOUBTS, MEANINGS
from gpusources.outputs.columns import BAND_COLUMNS, COLUMNS
from gpusources.outputs.filaments import FILAMENT_COLUMNS
from gpusources.simulation.skies import simulate
from tests.helpers import gpusources

ROOT = Path(__file__).parents[1]
PAGES = {path.name: path for path in (ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md")))}


def blocks(name):
    return re.findall(r"```(sh|python|toml)\n(.*?)```", PAGES[name].read_text(encoding="utf-8"), re.DOTALL)


@pytest.mark.parametrize("name", [name for name in PAGES if blocks(name)])
def test_the_examples_run(name, tmp_path, monkeypatch):
    """Blocks marked `text` need what a test cannot have, such as Docker."""
    monkeypatch.chdir(tmp_path)
    for wavelength, hdu in simulate(128, pixel=4.0, seed=5, sources=8).maps.items():
        hdu.writeto(f"{wavelength}.fits")
    for field in ("north", "south"):
        Path(f"{field}.toml").write_text('[[band]]\nimage = "250.fits"')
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


def test_every_column_flag_and_key_is_in_the_manual():
    outputs, inputs = (PAGES[name].read_text(encoding="utf-8") for name in ("outputs.md", "inputs.md"))
    wanted = [f"| {int(flag)} | {flag.name} | {words} |" for flag, words in MEANINGS.items()]
    wanted += [*COLUMNS.values(), *BAND_COLUMNS.values(), *(f"`{kind}`" for kind in SAVES)]
    assert [text for text in wanted if text not in outputs] == []
    assert [key for key in (*BAND_PARSERS, *BAND_IMAGES, *RUN_KEYS) if f"`{key}`" not in inputs] == []


def test_the_tables_of_parameters_doubts_cores_and_filaments_follow_the_code():
    assert PAGES["parameters.md"].read_text(encoding="utf-8") == tables.page()
    wanted = {
        "outputs.md": DOUBTS.values(),
        "cores.md": [meaning for _, meaning in CORE_COLUMNS.values()],
        "filaments.md": (FILAMENT_COLUMNS | ON_FILAMENT).values(),
    }
    assert [
        text for page, texts in wanted.items() for text in texts if text not in PAGES[page].read_text(encoding="utf-8")
    ] == []
