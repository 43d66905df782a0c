"""Pin the installed gpusources as a release: `python -P tests/release/pin.py stored/COMMIT.tar.xz [OPTION...]`.

The archive holds four simulated maps, a run folder of each preset, an edited run with completeness trials, the
outputs of `match` and `publish`, an edited survey with trials, and the public surface. The options go to the run of
the default preset.
"""

import inspect
import json
import os
import runpy
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

import typer

import gpusources
from gpusources.cli import app
from gpusources.config.options import OPTIONS, PRESETS
from gpusources.config.tuning import parameter_groups
from gpusources.inputs.band_options import PER_BAND
from gpusources.method.flags import Doubt, Flag
from gpusources.method.parameters import meanings
from gpusources.outputs.kinds import FORMAT_FILES, saves

MAPS = [f"band{band}.fits" for band in ("070", "160", "250", "350")]
SURVEY = "fields", "survey"


def command(*words):
    subprocess.run([sys.executable, "-P", "-m", "gpusources", *map(str, words)], check=True)


def signature(function):
    return [[p.name, p.kind.name] for p in inspect.signature(function).parameters.values() if p.name != "self"]


def public(value):
    return [name for name in dir(value) if not name.startswith("_")]


def surface():
    commands = typer.main.get_command(app).commands
    names = "extract", "load", "Band", "cores", "density", "edit", "match", "publish", "batch", "completeness"
    functions = {name: getattr(gpusources, name) for name in names}
    return {
        "names": gpusources.__all__,
        "result": ["catalog", "images", "tables", "warnings", "write"],
        "survey": ["catalog", "summary", "fields", "warnings", "write"],
        "dust_maps": public(gpusources.density(MAPS[1:])),
        "match": public(gpusources.match("default", "paper")),
        "publication": public(gpusources.publish("checked", prefix="PIN")),
        "commands": {
            name: [word for p in item.params for word in (*p.opts, *p.secondary_opts)]
            for name, item in commands.items()
        },
        "signatures": {
            name: signature(f) for name, f in (functions | {"Result.write": gpusources.Result.write}).items()
        },
        "run_keys": list(OPTIONS),
        "per_band": PER_BAND,
        "formats": list(FORMAT_FILES),
        "saves": {kind: [name for name in PRESETS if kind in saves(name)] for kind in saves()},
        "flags": {flag.name: flag.value for flag in Flag},
        "doubts": [doubt.name.lower() for doubt in Doubt],
        "parameters": {
            name: {key: getattr(group, key) for key in meanings(group)} for name, group in parameter_groups().items()
        },
    }


def revise():
    """Edit the default run twice, measure its completeness, and match and publish it."""
    catalog = gpusources.load("default").catalog
    place = f"{catalog['ra'][2].value} {catalog['dec'][2].value}"
    command("edit", "default", "--drop", 3, "--kind", "1=unbound", "--comment", "2=has an outflow", "-o", "first")
    command("edit", "first", "--add", place, "--reliable", "4=false", "-o", "checked")
    command("completeness", "checked", "--trials", 10, "--sources", 5, "--size", "10,20")
    command("cores", "checked")
    command("match", "checked", "paper", "-o", "matched")
    command("publish", "checked", "--prefix", "PIN", "-o", "published")


def survey():
    """Make a survey of two interferometer fields, edit it, and measure its completeness."""
    write_field = runpy.run_path(Path(__file__).resolve().parents[1] / "pointings.py")["write_field"]
    (folder := Path("fields")).mkdir()
    for seed, name in enumerate(("G1", "G2")):
        write_field(folder, name, [0.03, 0.02, 0.012, 0.008, 0.006, 0.004], seed, ra=250.0 + seed)
    rows = "field,image,distance,temperature", "G1,G1.image.pbcor.fits,3.4kpc,30", "G2,G2.image.pbcor.fits,2100,25"
    (folder / "fields.csv").write_text("\n".join(rows))
    command("batch", folder / "fields.csv", "--opacity", "0.01@1.3mm", "-o", "unchecked")
    changes = "--drop", 3, "--reliable", "4=false", "--comment", "2=has an outflow", "--temperature", "1=50"
    command("edit", "unchecked", *changes, "-o", "survey")
    command("completeness", "survey", "--trials", 8, "--sources", 6)


def main(archive):
    with tempfile.TemporaryDirectory(prefix="pin") as folder:
        os.chdir(folder)
        command("simulate", "-o", "sky", "--size", 160, "--pixel", 3, "--seed", 4, "--sources", 10, "--filaments")
        for name in MAPS:
            Path("sky", name).rename(name)
        options = "--distance", 300, "--filaments", "--format", "csv,votable,getsources"
        command("extract", *MAPS, *options, *sys.argv[2:], "-o", "default")
        command("extract", *MAPS, *options, "--preset", "paper", "-o", "paper")
        revise()
        survey()
        Path("surface.json").write_text(json.dumps(surface()))
        with tarfile.open(archive, "w:xz") as file:
            for name in (*MAPS, "default", "paper", "checked", "matched", "published", *SURVEY, "surface.json"):
                file.add(name)


if __name__ == "__main__":
    main(Path(sys.argv[1]).resolve())
