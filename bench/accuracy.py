"""The presets beside the peers on simulated skies, and the calibration of the errors.

Draws docs/accuracy.png.
"""

import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from typing import Any

import numpy as np
from astropy.io import fits
from astropy.table import Table, vstack
from matplotlib.figure import Figure
from scipy.spatial import KDTree

from bench.common import ROOT, print_table
from bench.peers import PEERS, run_peer
from gpusources import extract
from gpusources.backends import available_threads
from gpusources.config.options import PRESETS
from gpusources.outputs.catalog import filled
from gpusources.simulation import scoring
from gpusources.simulation.skies import simulate

FRESH = tuple(f"seed {seed}" for seed in range(101, 121))  # no constant may be chosen on these
SKIES = FRESH[:4]  # all methods run on these
EMPTY = "seed 121"  # cirrus and noise, with no source
LARGE = 80.0  # arcsec, the true FWHM at 250 microns
ISOLATED = 80 / 3  # pixels to the nearest true source


def has_filaments(seed: str) -> bool:
    return seed[-1] in "02468"


@cache
def sky(name: str) -> tuple[list[fits.PrimaryHDU], Table]:
    """Return the maps and the truth of one of the FRESH skies, or of the EMPTY one."""
    made = simulate(seed=int(name.split()[1]), filaments=has_filaments(name), **{"sources": 0} if name == EMPTY else {})
    return list(made.maps.values()), made.truth


def catalog_of(method: str, name: str) -> tuple[Table, Any]:
    """The reliable sources, and for a peer the setting with the best F1 on this sky."""
    if method in PEERS:
        tried = [(run_peer(method, setting, sky(name)[0]), setting) for setting in PEERS[method][1]]
        return max(tried, key=lambda item: scoring.score(item[0], sky(name)[1]).f1)
    with warnings.catch_warnings(action="ignore"):
        catalog = Table(extract(sky(name)[0], preset=method, threads=1).catalog)
    return catalog[catalog["reliable"]], ""


def per_source(catalog: Table, truth: Table) -> Table:
    """One row for each true source and flux band."""
    found = scoring.match(truth, catalog, filled(truth, "fwhm_250") / 3)
    places = np.c_[truth["x"], truth["y"]]
    shared = {
        "found": found >= 0,
        "kind": np.where(filled(truth, "fwhm_250") >= LARGE, "large core", truth["kind"]),
        "best_snr": scoring.best_snr(truth),
        "isolated": KDTree(places).query(places, k=2)[0][:, 1] > ISOLATED,
    }
    parts = []
    for band in scoring.FLUX_BANDS:
        flux = scoring.at_matches(catalog, f"flux_{band}", found)
        error = (
            scoring.at_matches(catalog, f"flux_err_{band}", found) if f"flux_err_{band}" in catalog.colnames else np.nan
        )
        true = filled(truth, f"flux_{band}")
        parts.append(
            Table(shared | {"snr": filled(truth, f"snr_{band}"), "ratio": flux / true, "pull": (flux - true) / error})
        )
    return vstack(parts)


def pooled(catalogs: dict[str, Table], names: tuple[str, ...]) -> Table:
    return vstack([per_source(catalogs[name], sky(name)[1]) for name in names])


def print_spread(catalogs: dict[str, Table]) -> None:
    """How the default preset's marks vary between the fresh seeds."""
    rows: list[tuple[Any, ...]] = [("Fresh seeds", "F1", "Fluxes within 20%", "Median ratio", "Rows", "False")]
    for title, filaments in (("without filaments", False), ("with filaments", True)):
        marks = [scoring.score(catalogs[name], sky(name)[1]) for name in FRESH if has_filaments(name) == filaments]
        listed = sum(len(catalogs[name]) for name in FRESH if has_filaments(name) == filaments)
        counts = listed, sum(m.spurious for m in marks)
        columns = np.array([(m.f1, m.flux_within_20pc, m.flux_ratio) for m in marks]).T
        rows.append((title, *(f"{c.mean():.3f} ({c.min():.2f} to {c.max():.2f})" for c in columns), *counts))
    print_table(rows)


def print_bias(catalogs: dict[str, Table]) -> None:
    """The default preset's median flux ratio by kind of source."""
    kinds = ("core", "large core", "protostar")
    table = pooled(catalogs, FRESH)
    table = table[table["snr"] >= scoring.CLEAR]
    print_table([kinds, [np.nanmedian(np.array(table["ratio"][table["kind"] == kind])) for kind in kinds]])


def draw(rows: dict[str, Table]) -> None:
    figure, edges = Figure(figsize=(11, 4), layout="constrained"), np.array([2, 4, 6, 9, 14, 25, 50, 120, 400])
    left, right = figure.subplots(1, 2)
    centres = np.sqrt(edges[1:] * edges[:-1])
    for method, table in rows.items():
        slots = np.digitize(table["best_snr"], edges)
        (line,) = left.plot(
            centres, [table["found"][slots == k].mean() for k in range(1, len(edges))], "o-", label=method
        )
        table = table[np.isfinite(table["ratio"])]
        slots = np.digitize(table["snr"], edges)
        spread = np.array(
            [
                np.percentile(r, (16, 50, 84)) if len(r := table["ratio"][slots == k]) > 4 else [np.nan] * 3
                for k in range(1, len(edges))
            ]
        )
        right.plot(centres, spread[:, 1], "o-", color=line.get_color())
        right.fill_between(
            centres, spread[:, 0], spread[:, 2], color=line.get_color(), alpha=0.2 * (method == "default")
        )
    left.set(xscale="log", xlabel="True S/N in the best band", ylabel="Completeness")
    right.set(xscale="log", xlabel="True S/N in the band", ylabel="Measured over true flux (median)", ylim=(0, 1.8))
    right.axhline(1, color="grey", zorder=0)
    left.legend()
    figure.savefig(ROOT / "docs" / "accuracy.png", dpi=90)


def main() -> None:
    jobs = [(method, name) for method in PRESETS for name in (*SKIES, EMPTY)]
    jobs += [(peer, name) for peer in PEERS for name in SKIES] + [("default", name) for name in FRESH[len(SKIES) :]]
    catalogs: dict[str, dict[str, Table]] = {}
    with ProcessPoolExecutor(available_threads()) as pool:
        for (method, name), (catalog, _) in zip(jobs, pool.map(catalog_of, *zip(*jobs, strict=True)), strict=True):
            catalogs.setdefault(method, {})[name] = catalog
    rows: list[tuple[Any, ...]] = [("Method", "F1", "Recall", "False rows a sky", "Within 20%", "Median ratio")]
    for method, own in catalogs.items():
        marks = [scoring.score(own[name], sky(name)[1]) for name in SKIES]
        means = np.mean([(m.f1, m.completeness, m.spurious, m.flux_within_20pc, m.flux_ratio) for m in marks], axis=0)
        rows.append((method, *means))
    print_table(rows)
    print_spread(catalogs["default"])
    print_bias(catalogs["default"])
    print_table([("Preset", "Sources on a sky with none"), *((m, len(catalogs[m][EMPTY])) for m in PRESETS)])

    rows = [("Preset", "Isolated: within one error", "Blended: within one error")]
    for method in PRESETS:
        table = pooled(catalogs[method], FRESH if method == "default" else SKIES)
        table = table[np.isfinite(table["pull"]) & (table["snr"] >= 5)]
        rows.append(
            (method, *((abs(table["pull"][table["isolated"] == alone]) <= 1).mean() for alone in (True, False)))
        )
    print_table(rows)
    draw({method: pooled(catalogs[method], SKIES) for method in (*PRESETS, *PEERS)})


if __name__ == "__main__":
    main()
