"""What each departure from the paper gains: the default preset with one of them switched off."""

from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from typing import Any
from unittest import mock

import numpy as np

from bench.accuracy import SEEDS, against_published, catalog_of, sky
from bench.common import print_table
from gpusources.backends import available_threads
from gpusources.method.default import detection, excess, fitting, linking, measurement, noise, peaks, reliability
from gpusources.simulation.scoring import score

GROUPS = slice(2), slice(2, None)  # the two independent skies, and the seeds
_from_power = noise.sigmas_from_power


def _global_sigmas(*arguments: Any) -> noise.Sigmas:
    return noise.Sigmas(*(np.full_like(sigma, np.median(sigma)) for sigma in _from_power(*arguments)))


SWITCHES: dict[str, list[tuple[Any, str, Any]]] = {
    "nothing": [],
    "local sigmas": [(noise, "sigmas_from_power", _global_sigmas)],
    "prominence": [(peaks, "DISTINCT_PROMINENCE", 1e-3), (peaks, "CLUMP_PROMINENCE", 0)],
    "surroundings": [(peaks, "SURROUNDINGS_WEIGHT", 0), (peaks, "CLUMP_CONTRAST", ((2, 3), (0, 0)))],
    "clumps": [(peaks, "CLUMP_HEIGHT", np.inf)],
    "searches of the residual": [(detection, "SEARCHES", 0)],
    "discount of leftovers": [(detection, "_discount", lambda *arguments: 0.0)],
    "cold excess": [(excess, "LONGEST_WARM", 0)],
    "clarity": [(linking, name, -1e9) for name in ("CLUMP_BAR", "DISTINCT_BAR", "HIDDEN_BAR")],
    "cold cores' exemption": [(reliability, "COLD_SIGNIFICANCE", np.inf)],
    "cirrus veto": [(reliability, "CIRRUS_AMPLITUDE", 0)],
    "wings": [(fitting, "WINGS", (0, 0))],
    "common size": [(fitting, "SHAPE_SCATTER", np.array([3, 3, 3, 0.2]))],
    "fitted positions": [(measurement, "SHIFT", 0), (detection, "SHIFT", 0)],
}


def without(name: str) -> list[Any]:
    with ExitStack() as stack:
        for switch in SWITCHES[name]:
            stack.enter_context(mock.patch.object(*switch))
        marks = [score(catalog_of("default", title)[0], sky(title)[1]) for title in ("cirrus", "filaments", *SEEDS)]
        count, recovered, _, ratio = against_published(catalog_of("default", "aquila")[0])
    f1, fluxes = np.array([(m.f1, m.flux_within_20pc) for m in marks]).T
    cells = [f"{by_sky[part].mean():.{digits}f}" for by_sky, digits in ((f1, 3), (fluxes, 2)) for part in GROUPS]
    return [name, *cells, f"{recovered:.2f} of {count}", ratio]


if __name__ == "__main__":
    with ProcessPoolExecutor(available_threads()) as pool:
        print_table(
            [
                (
                    "Without",
                    "F1, two skies",
                    "F1, six seeds",
                    "Fluxes, two skies",
                    "Fluxes, six seeds",
                    "Aquila",
                    "Its flux ratio",
                ),
                *pool.map(without, SWITCHES),
            ]
        )
