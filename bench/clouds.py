"""The figures on real clouds: published cores, injected ones, and the same answer twice.

It needs the maps in ../shared/data, and the tools beside them that inject and score.
"""

import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits
from astropy.table import Table
from scipy.spatial import KDTree

from bench.common import DATA, SCRATCH, print_table
from gpusources import extract
from gpusources.backends import available_threads
from gpusources.outputs.catalog import filled
from gpusources.simulation.scoring import at_matches, match
from tests.helpers import stored

sys.path.append(str(DATA.parent / "tools"))
AQUILA = sorted((DATA / "aquila").glob("aquila-*.fits"))
SEEDS = (21, 22, 23)  # no constant may be chosen on these
#: The map, its beam and its distance, where it is not the five Aquila maps.
BACKGROUNDS = {
    "five maps": (),
    "Aquila's column density": (DATA / "aquila/surface-density.fits", 13.5, 260.0),
    "G345's column density": (DATA / "other/g345-density.fits", 13.5, 700.0),
}


def catalog_of(maps: Any, **options: Any) -> Table:
    with warnings.catch_warnings(action="ignore"):
        catalog = Table(extract(maps, threads=1, **options).catalog)
    return catalog[catalog["reliable"]]


def injected(background: str, seed: int, **options: Any) -> tuple[Table, Table]:
    import inject

    arguments, folder = BACKGROUNDS[background], Path(SCRATCH, f"injected-{list(BACKGROUNDS).index(background)}-{seed}")
    if not (folder / "truth.ecsv").exists():
        inject.make(seed, folder, *arguments)
    maps = sorted(folder.glob("band-*.fits"))
    catalog = catalog_of(
        {"density": maps[0]} if arguments else maps, distance=arguments[2] if arguments else 260, **options
    )
    return catalog, Table.read(folder / "truth.ecsv")


def aquila(how: str, **options: Any) -> Table:
    maps = [fits.PrimaryHDU(*fits.getdata(path, header=True)) for path in AQUILA]
    with warnings.catch_warnings(action="ignore"):
        for hdu in maps if how == "less their medians" else ():
            hdu.data = hdu.data - np.nanmedian(hdu.data)
        return catalog_of([stored(hdu, how) for hdu in maps], distance=260, **options)


def published(catalog: Table) -> list[Any]:
    """The rows, the recall, and the median ratios to the published fluxes and masses over all matched cores."""
    from compare import compare

    theirs = Table.read(DATA / "aquila/published.ecsv")
    found, marks = match(theirs, catalog, np.full(len(theirs), 9.1)), compare(catalog, theirs)
    names = *(f"flux_{band}" for band in (160, 250, 350, 500)), "mass"
    positive = [np.where(filled(theirs, name) > 0, filled(theirs, name), np.nan) for name in names]
    ratios = [
        np.nanmedian(at_matches(catalog, name, found) / value) for name, value in zip(names, positive, strict=True)
    ]
    return [len(catalog), marks["recovered"], marks["peak_250_ratio"], *ratios]


def injection_row(pairs: list[tuple[Table, Table]]) -> list[Any]:
    import inject

    marks, pulls = inject.score(pairs), []
    for catalog, truth in pairs:
        found = match(truth, catalog, filled(truth, "fwhm_250") / 3)
        pulls += list(
            ((at_matches(catalog, "mass", found) - truth["mass"]) / at_matches(catalog, "mass_err", found))[found >= 0]
        )
    ratios = ", ".join(f"{value:.2f}" for key, value in marks.items() if key.startswith("flux_ratio"))
    fluxes = marks["clear_within_20pc"], ratios, marks["within_one_error"]
    masses = marks["mass_ratio"], marks["mass_within_50pc"], (np.abs(pulls) <= 1).mean()
    return [marks["recovered"], round(marks["others"]), *fluxes, *masses]


def staying(before: Table, after: Table, within: float) -> tuple[str, str]:
    """The share of the sources that stay, and of the clear fluxes of those that agree."""
    ratio = at_matches(after, "flux_250", match(before, after, np.full(len(before), 6.0))) / filled(before, "flux_250")
    clear = np.isfinite(ratio) & (filled(before, "peak_250") > 5 * filled(before, "peak_err_250"))
    return f"{np.isfinite(ratio).mean():.1%}", f"{(abs(ratio - 1) < within)[clear].mean():.1%} within {within:.0%}"


def main() -> None:
    with ProcessPoolExecutor(available_threads()) as pool:
        ways = ("as they are", "less their medians", "mirrored", "transposed", "turned", "cropped")
        paper = pool.submit(aquila, ways[0], preset="paper")
        catalogs = dict(zip(ways, pool.map(aquila, ways), strict=True))
        pairs = {name: list(pool.map(partial(injected, name), SEEDS)) for name in BACKGROUNDS}
    runs = {f"default, maps {way}": catalogs[way] for way in ways[:2]} | {"paper": paper.result()}
    heads = "Run", "Rows", "Recall", "Clear peaks, 250", "Flux, 160", "250", "350", "500", "Mass"
    print_table([heads, *((name, *published(catalog)) for name, catalog in runs.items())])
    titles = ["Background", "Recovered", "Other rows", "Clear fluxes within 20%", "Flux ratios", "Within one error"]
    titles += ["Mass ratio", "Masses within 50%", "Within one error"]
    print_table([titles, *((name, *injection_row(part)) for name, part in pairs.items())])
    plain = catalogs[ways[0]]
    rows = [(way, *staying(plain, catalogs[way], 0.05 if way == "cropped" else 0.01)) for way in ways[2:]]
    catalog, truth = pairs["five maps"][0]
    far = KDTree(np.c_[truth["x"], truth["y"]]).query(np.c_[plain["x"], plain["y"]])[0] > 30
    rows.append(("cores injected over 90 arcsec away", *staying(plain[far], catalog, 0.05)))
    print_table([("Aquila", "Sources that stay", "Their clear fluxes"), *rows])


if __name__ == "__main__":
    main()
