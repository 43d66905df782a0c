"""The figures on real clouds: injected cores, the same answer twice, and the published fluxes."""

import argparse
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits
from astropy.table import Table

import gpusources
from bench.common import print_table
from bench.public import aquila_maps
from gpusources.backends import available_threads
from gpusources.outputs.catalog import filled
from gpusources.simulation.scoring import at_matches, match
from tests.helpers import stored

WAYS = "as they are", "mirrored", "transposed", "turned", "cropped"
TRIALS, SEED = 6, 21  # no constant may be chosen on this seed
CLEAR = 10  # a flux is clear if its fit has this significance


def aquila(how: str, preset: str = "default") -> Table:
    """Return the reliable sources of Aquila's maps, when those are stored in one of the WAYS."""
    maps = [stored(fits.PrimaryHDU(*fits.getdata(path, header=True)), how) for path in aquila_maps()]
    with warnings.catch_warnings(action="ignore"):
        catalog = Table(gpusources.extract(maps, threads=1, distance=260, preset=preset).catalog)
    return catalog[catalog["reliable"]]


def injected() -> list[tuple[Any, ...]]:
    """Return the rows of a table of how the models of `completeness` come back from Aquila."""
    with warnings.catch_warnings(action="ignore"):
        tried = gpusources.completeness(gpusources.extract(aquila_maps(), distance=260), trials=TRIALS, seed=SEED)
    models, found = tried.record.trials.injected, tried.record.trials.recovered
    models, band = models[models["recovered"]], models.meta["band"]
    flux, error = filled(found, f"flux_{band}"), filled(found, f"flux_err_{band}")
    ratio, is_within = flux / filled(models, "flux"), abs(flux - filled(models, "flux")) < error
    rows: list[tuple[Any, ...]] = [(f"Fluxes at {band}", "Count", "Median ratio", "Within 20%", "Within one error")]
    is_clear = filled(found, f"significance_{band}") >= CLEAR
    for title, chosen in (("Clear", is_clear), ("The others", ~is_clear & np.isfinite(ratio))):
        shares = (abs(ratio[chosen] - 1) < 0.2).mean(), is_within[chosen].mean()
        rows.append((title, chosen.sum(), np.median(ratio[chosen]), *shares))
    return rows


def staying(before: Table, after: Table, within: float) -> tuple[str, str]:
    """Return the share of the sources that stay, and that of their clear fluxes that agree."""
    ratio = at_matches(after, "flux_250", match(before, after, np.full(len(before), 6.0))) / filled(before, "flux_250")
    clear = np.isfinite(ratio) & (filled(before, "peak_250") > 5 * filled(before, "peak_err_250"))
    return f"{np.isfinite(ratio).mean():.1%}", f"{(abs(ratio - 1) < within)[clear].mean():.1%} within {within:.0%}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--published", type=Path, help="A table of published cores, with columns named as ours are.")
    published = parser.parse_args().published
    print_table(injected())
    with ProcessPoolExecutor(available_threads()) as pool:
        paper = published and pool.submit(aquila, WAYS[0], "paper")
        plain, *others = pool.map(aquila, WAYS)
    marks = (
        staying(plain, other, 0.05 if way == "cropped" else 0.01) for way, other in zip(WAYS[1:], others, strict=True)
    )
    print_table(
        [
            ("Aquila", "Sources that stay", "Their clear fluxes"),
            *((w, *m) for w, m in zip(WAYS[1:], marks, strict=True)),
        ]
    )
    for preset, catalog in (("default", plain), ("paper", paper.result())) if published else ():
        found = gpusources.match(published, catalog, radius=9.1)
        print(preset, found, found.ratios[found.ratios["column"] == "mass"], sep="\n")


if __name__ == "__main__":
    main()
