"""A catalog's cores in a few sentences."""

import numpy as np
from astropy.table import Table

from gpusources.outputs.catalog import words
from gpusources.outputs.cores import BLIND, SAMPLE_TITLES, distance_text, is_blind, kinds_of, main_samples


def cores_lines(catalog: Table) -> list[str]:
    """Return sentences on the kinds and the mass function. A catalog without masses has none."""
    if not (about := catalog.meta.get("cores")):
        return []
    kinds = words(catalog, "kind")[np.asarray(catalog["reliable"])]
    counts = ", ".join(f"{(kinds == kind).sum()} {kind}" for kind in kinds_of(catalog))
    lines, name = [f"{distance_text(about)}: {counts}."], main_samples(catalog)[0]
    if fit := about.get(name):
        is_measured = about["limit_from"] == "injection"
        limit = "and each core's own completeness limit" if is_measured else "where a power law fits best"
        slope = f"slope {fit['slope']:.2f} +- {fit['error']:.2f} above {fit['limit']:.2g} Msun"
        lines.append(f"Mass function of {SAMPLE_TITLES[name]}: {slope} ({limit}).")
    if fit := about.get(f"{name}_lognormal"):
        corrected = "corrected for completeness" if about["completeness"] else "not corrected for completeness"
        lines.append(
            f"As a lognormal it peaks at {fit['peak']:.2g} Msun, and is {fit['width']:.2f} dex wide ({corrected})."
        )
    return lines + [f"{BLIND}."] * is_blind(about)
