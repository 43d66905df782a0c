"""Fetches the public maps of the manual and the benchmarks, and checks them by their SHA-256.

`python -m bench.public FOLDER` puts Aquila's five maps there, as 70.fits to 500.fits. They are by ESA Herschel and the
Gould Belt Survey (André et al. 2010), as cut out by A. Men'shchikov.
"""

import argparse
import csv
import shutil
from pathlib import Path

REGISTRY = Path(__file__).with_name("public.csv")
AQUILA = {microns: f"aquila/aquila-{microns:03d}.fits" for microns in (70, 160, 250, 350, 500)}


def fetch(name: str) -> Path:
    """Return the path of a public file. It is downloaded once, into the user's cache or into $GPUSOURCES_DATA."""
    import pooch  # the tests of a GPU are collected without it

    rows = list(csv.DictReader(REGISTRY.read_text(encoding="utf-8").splitlines()))
    files = pooch.create(
        path=pooch.os_cache("gpusources-data"),
        base_url="",
        registry={row["file"]: f"sha256:{row['sha256']}" for row in rows},
        urls={row["file"]: row["address"] for row in rows},
        env="GPUSOURCES_DATA",
    )
    return Path(files.fetch(name))


def aquila_maps() -> list[Path]:
    """Return the paths of Aquila's five maps, from 70 to 500 microns."""
    return [fetch(name) for name in AQUILA.values()]


def copy_aquila(folder: Path) -> None:
    """Put Aquila's five maps into a folder, under the names that the manual has. No file is replaced."""
    folder.mkdir(parents=True, exist_ok=True)
    for microns, name in AQUILA.items():
        if not (target := folder / f"{microns}.fits").exists():
            shutil.copyfile(fetch(name), target)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    copy_aquila(parser.parse_args().folder)
