"""What the benchmarks share: the test data, Markdown tables, and timed commands."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits
from astropy.wcs import WCS
from scipy import ndimage

from gpusources.simulation.skies import PAPER_BEAMS, write_sky

ROOT = Path(__file__).parents[1]
DATA = ROOT.parent / "shared" / "data"
SCRATCH = Path(tempfile.gettempdir()) / "gpusources-bench"
ARCHIVE_PIXELS = 2, 2, 3.2, 6, 10, 14  # arcsec
#: A process starts with the peak memory of its parent. So a small one runs the command, and prints its time and peak.
_WATCHER = """
import resource, subprocess, sys, time
start = time.perf_counter()
status = subprocess.call(sys.argv[1:])
print(time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss, file=sys.stderr)
sys.exit(status)
"""


def print_table(rows: Iterable[Sequence[Any]]) -> None:
    for number, row in enumerate(rows):
        print(
            "| " + " | ".join(f"{cell:.2f}" if isinstance(cell, float) else str(cell) for cell in row) + " |",
            flush=True,
        )
        if number == 0:
            print("|---" * len(row) + "|")
    print()


def paper_field(size: int = 1800, sources: int = 467) -> list[Path]:
    """Pixels of 2 arcsec and six beams of 5 to 35 arcsec, as in the paper. It is made once, in a process of its own."""
    folder = SCRATCH / f"field-{size}-{sources}"
    if not (folder / "truth.ecsv").exists():
        subprocess.run([sys.executable, "-m", "bench.common", folder, str(size), str(sources)], check=True, cwd=ROOT)
    return sorted(folder.glob("band*.fits"))


def on_own_grid(hdu: fits.PrimaryHDU, pixel: float) -> fits.PrimaryHDU:
    """Return a map on pixels of this many arcsec. If they are not its own, their grid has a centre of its own too."""
    old = WCS(hdu.header)
    ratio = pixel / old.proj_plane_pixel_scales()[0].to_value("arcsec")
    if np.isclose(ratio, 1):
        return hdu
    new, side = old.deepcopy(), int(len(hdu.data) / ratio)
    new.wcs.crval = old.pixel_to_world_values(*[len(hdu.data) / 2 + ratio / 3] * 2)
    new.wcs.cdelt, new.wcs.crpix = old.wcs.cdelt * ratio, [side / 2] * 2
    x, y = old.world_to_pixel_values(*new.pixel_to_world_values(*np.indices((side, side))[::-1]))
    header = hdu.header.copy()
    header.update(new.to_header())
    return fits.PrimaryHDU(ndimage.map_coordinates(hdu.data, [y, x], cval=np.nan), header)


def archive_field(size: int = 1800, sources: int = 467) -> list[Path]:
    """Return the paper's field with each band on a grid of its own, like those of Herschel's archive."""
    (folder := SCRATCH / f"archive-{size}-{sources}").mkdir(parents=True, exist_ok=True)
    for path, pixel in zip(paper_field(size, sources), ARCHIVE_PIXELS, strict=True):
        if not (folder / path.name).exists():
            on_own_grid(in_memory([path])[0], pixel).writeto(folder / path.name)
    return sorted(folder.glob("band*.fits"))


def in_memory(paths: list[Path]) -> list[fits.PrimaryHDU]:
    """Return the maps as HDUs whose pixels have been read."""
    return [fits.PrimaryHDU(*fits.getdata(path, header=True, memmap=False)) for path in paths]


def timed_command(*arguments: Any, environment: dict[str, str] | None = None) -> tuple[float, float, str]:
    """Return the seconds, the peak memory in GB, and the standard output of a whole `gpusources` command."""
    installed = {"PYTHONDONTWRITEBYTECODE": ""}  # an installed package has its bytecode
    command = [sys.executable, "-c", _WATCHER, sys.executable, "-m", "gpusources", *map(str, arguments)]
    run = subprocess.run(command, capture_output=True, text=True, env=os.environ | installed | (environment or {}))
    if run.returncode:
        raise SystemExit(run.stderr)
    seconds, peak = map(float, run.stderr.split()[-2:])
    return seconds, peak / (1e9 if sys.platform == "darwin" else 1e9 / 1024), run.stdout


if __name__ == "__main__":
    write_sky(Path(sys.argv[1]), True, size=int(sys.argv[2]), sources=int(sys.argv[3]), pixel=2.0, beams=PAPER_BEAMS)
