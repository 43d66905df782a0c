"""The filaments of simulated skies beside FilFinder's, and those of Aquila."""

import argparse
import time
import warnings
from itertools import product

import numpy as np
from astropy import units
from astropy.table import Table
from scipy.spatial import KDTree

from bench.common import print_table
from bench.public import aquila_maps
from gpusources import Result, extract
from gpusources.outputs.catalog import filled, words
from gpusources.simulation.filaments import TEMPERATURE, crest_scores
from gpusources.simulation.models import column_density
from gpusources.simulation.skies import Sky, simulate

BEAM = 18.2 / 3  # pixels
#: FilFinder's: the percentile of flattening, that of the global threshold, the adaptive one's size in beams, and the
#: least area in square beams.
SETTINGS = list(product((95,), (70, 82, 90), (4, 9), (25, 70)))
TRIED = 4  # the skies on which the best of those is chosen


def ratios(result: Result, sky: Sky) -> list[tuple[float, float]]:
    """Of the width and the line mass to those of the same stretch of the true filament, for each found one."""
    crests, table, rows = result.tables["crests"], result.tables["filaments"], []
    gap, nearest = KDTree(np.c_[sky.crests["x"], sky.crests["y"]]).query(np.c_[crests["x"], crests["y"]])
    for row in table:
        own = np.asarray(crests["filament"] == row["id"])
        if np.median(gap[own]) < BEAM and own.sum() > 5 * BEAM:
            stretch = sky.crests[nearest[own]]
            true = sky.filaments[sky.filaments["id"] == np.bincount(stretch["filament"]).argmax()][0]
            rows.append(
                (
                    row["width"] / true["width"],
                    row["integral"] / true["integral"] * true["crest"] / stretch["height"].mean(),
                )
            )
    return rows


def filfinder(result: Result, setting: tuple[float, ...]) -> tuple[np.ndarray, float]:
    """Its pruned skeleton's points on our column density map, and the seconds that it took."""
    from fil_finder import FilFinder2D

    vars(np).setdefault("in1d", np.isin)  # FilFinder still calls it, and NumPy 2.4 has dropped it
    hdu, start = result.images["density"], time.perf_counter()
    image = np.nan_to_num(hdu.data / 1e21, nan=1.0)
    finder = FilFinder2D(image, header=hdu.header, beamwidth=18.2 * units.arcsec)
    finder.preprocess_image(flatten_percent=setting[0])
    sizes = {"smooth_size": 3 * units.pix, "adapt_thresh": setting[2] * BEAM * units.pix}
    finder.create_mask(
        glob_thresh=np.percentile(image, setting[1]),
        size_thresh=setting[3] * BEAM**2 * units.pix**2,
        border_masking=False,
        **sizes,
    )
    finder.medskel()
    finder.analyze_skeletons(
        skel_thresh=8 * BEAM * units.pix, branch_thresh=4 * BEAM * units.pix, prune_criteria="length"
    )
    return np.argwhere(finder.skeleton)[:, ::-1], time.perf_counter() - start


def aquila() -> None:
    result = extract(aquila_maps(), distance=260, filaments=True)
    catalog, table, seconds = (
        Table(result.catalog),
        result.tables["filaments"],
        dict(result.run.extraction.log["seconds"]),
    )
    owner = filled(catalog, "filament")[(words(catalog, "kind") == "prestellar") & catalog["reliable"]]
    heavy = np.isin(owner, table["id"][table["supercritical"]]).mean()
    print(f"Aquila at 260 pc: {len(table)} filaments, of which {table['supercritical'].sum()} are supercritical.")
    print(f"Their median FWHM is {np.median(table['width']):.0f} arcsec. Of {len(owner)} prestellar cores")
    print(f"{np.isfinite(owner).mean():.0%} lie on one, and {heavy:.0%} on a supercritical one.")
    print(f"They took {seconds.pop('filaments'):.1f} s, and the rest {sum(seconds.values()):.1f} s.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs="*", default=range(201, 213))
    parser.add_argument("--no-peer", action="store_true")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    rows = [("Method", "True crest found", "False crest", "Width ratio", "Line mass ratio", "Seconds a map")]
    for band, sources in (("density", 20), ("250", 117), ("density", 117)):
        skies = [simulate(seed=seed, filaments=True, sources=sources) for seed in options.seeds]
        results = [extract(list(sky.maps.values()), filament_band=band) for sky in skies]
        marks = [
            crest_scores(sky.crests, np.c_[r.tables["crests"]["x"], r.tables["crests"]["y"]], BEAM)
            for r, sky in zip(results, skies, strict=True)
        ]
        width, mass = np.median([row for pair in zip(results, skies, strict=True) for row in ratios(*pair)], axis=0)
        mass *= 1 if band == "density" else column_density(1.0, 250, TEMPERATURE)
        seconds = np.median([result.run.extraction.log["seconds"]["filaments"] for result in results])
        rows.append((f"gpusources, {band}, {sources} sources", *np.mean(marks, axis=0), width, mass, seconds))
    if not options.no_peer:

        def marks_of(setting: tuple[float, ...], count: int) -> np.ndarray:
            found = [filfinder(result, setting) for result in results[:count]]
            return np.mean([(*crest_scores(s.crests, f[0], BEAM), f[1]) for s, f in zip(skies, found, strict=False)], 0)

        best = max(SETTINGS, key=lambda setting: marks_of(setting, TRIED) @ [1, -1, 0])
        found_share, false, seconds = marks_of(best, len(skies))
        rows.append((f"FilFinder {best}", found_share, false, "", "", seconds))
    print_table(rows)
    aquila()


if __name__ == "__main__":
    main()
