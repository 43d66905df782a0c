"""Whether `goodness` is a chance, and whether the completeness from model cores holds for real ones."""

import sys
import warnings
from collections.abc import Iterator

import numpy as np
from astropy.io import fits
from astropy.table import Table

from bench.accuracy import FRESH, sky
from bench.common import DATA, SCRATCH, print_table
from gpusources import completeness, extract
from gpusources.outputs.catalog import filled
from gpusources.simulation.scoring import match
from gpusources.sky.constants import JY_PER_ARCSEC2

sys.path.append(str(DATA.parent / "tools"))
EDGES = np.array([0.15, 0.5, 0.7, 0.9, 1.01])
AQUILA, BEAM = DATA / "aquila/surface-density.fits", 13.5
TO_BRIGHTNESS = 1e-20  # trials need a flux, so the column density stands in for a map in MJy/sr


def known_skies() -> Iterator[tuple[str, Table, Table, np.ndarray]]:
    """Yield the kind, the catalog, the truth and the true FWHM of skies that no constant was chosen on."""
    import models
    import pointings

    for name in FRESH[:8]:
        maps, truth = sky(name)
        yield "Simulated clouds in six bands", extract(maps).catalog, truth, filled(truth, "fwhm_250")
    for seed in range(11, 17):
        for make in (models.ladder, models.cluster, models.beads):
            path, truth = make(seed, SCRATCH / "known.fits")
            yield "Bright cores on noise, hubs and filaments", extract(path).catalog, truth, filled(truth, "fwhm")
    fields, truth = pointings.survey(11, SCRATCH / "calibration", 40)
    for field, image in fields.iterrows("field", "image"):
        own = truth[truth["field"] == field]
        yield "Simulated ALMA fields", extract(SCRATCH / "calibration" / image).catalog, own, 1.5 * filled(own, "fwhm")


def goodness_rows() -> list[list[str]]:
    """Return, by kind of sky, the true rows and all rows in each range of goodness."""
    counts: dict[str, np.ndarray] = {}
    for kind, catalog, truth, fwhm in known_skies():
        goodness, rows = filled(catalog, "goodness"), match(truth, catalog, fwhm / 2)
        found = np.array([np.histogram(values, EDGES)[0] for values in (goodness[rows[rows >= 0]], goodness)])
        counts[kind] = counts.get(kind, 0) + found
    counts["All"] = sum(counts.values(), np.zeros_like(found))
    return [[kind, *(f"{true} of {rows}" for true, rows in both.T)] for kind, both in counts.items()]


def as_brightness(path: object) -> fits.PrimaryHDU:
    """Return a column density as a map at 1 mm."""
    image, header = fits.getdata(path, header=True)
    header.update(BUNIT="MJy/sr", WAVELNTH=1000.0, TELESCOP="other", BMAJ=BEAM / 3600, BMIN=BEAM / 3600)
    return fits.PrimaryHDU(image * TO_BRIGHTNESS, header)


def completeness_rows() -> list[list[str]]:
    """Return, by thirds of the peak, the recall of moved real cores and of models of their flux, size and place."""
    import models

    run, outcomes = extract(as_brightness(AQUILA)), []
    for seed in range(11, 17):
        path, truth = models.moved(seed, SCRATCH / "moved.fits", AQUILA, BEAM)
        catalog, fwhm = extract(as_brightness(path)).catalog, filled(truth, "fwhm")
        is_found = match(truth, catalog[catalog["reliable"]], fwhm / 2) >= 0
        flux, size = truth["flux"] * TO_BRIGHTNESS * JY_PER_ARCSEC2, np.sqrt(np.maximum(fwhm**2 - BEAM**2, 0))
        asked = Table({"ra": truth["ra"], "dec": truth["dec"], "flux": flux, "fwhm": size})
        tried = completeness(run, trials=1, table=asked).record.trials.injected
        outcomes.append(np.c_[flux / fwhm**2, is_found, tried["recovered"]])
    table = np.vstack(outcomes)
    thirds = np.array_split(table[np.argsort(table[:, 0])], 3)
    parts = zip(("Faintest third", "Middle third", "Brightest third", "All"), (*thirds, table), strict=True)
    return [[name, *(f"{share:.2f}" for share in part[:, 1:].mean(axis=0))] for name, part in parts]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print_table([("True rows, at a goodness of", "0.15 to 0.5", "0.5 to 0.7", "0.7 to 0.9", "Above"), *goodness_rows()])
    print_table([("By peak", "Moved real cores", "Models of the trials"), *completeness_rows()])
