"""What each departure from the paper gains: the default preset with one of them switched off."""

from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from typing import Any
from unittest import mock

import numpy as np

from bench.accuracy import against_published, catalog_of, sky
from bench.common import print_table
from gpusources.backends import available_threads
from gpusources.method.default import detection, fitting, linking, measurement, noise, peaks
from gpusources.survey.scoring import score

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
    "clarity": [(linking, name, -1e9) for name in ("CLUMP_BAR", "DISTINCT_BAR", "HIDDEN_BAR")],
    "wings": [(fitting, "WINGS", (0, 0))],
    "common size": [(fitting, "SHAPE_SCATTER", np.array([3, 3, 3, 0.2]))],
    "fitted positions": [(measurement, "SHIFT", 0), (detection, "SHIFT", 0)],
}


def without(name: str) -> list[Any]:
    with ExitStack() as stack:
        for switch in SWITCHES[name]:
            stack.enter_context(mock.patch.object(*switch))
        marks = [score(catalog_of("default", title)[0], sky(title)[1]) for title in ("cirrus", "filaments")]
        count, recovered, *_ = against_published(catalog_of("default", "aquila")[0])
    return [name, *(f"{m.f1:.3f}" for m in marks), *(m.flux_within_20pc for m in marks), f"{recovered:.2f} of {count}"]


if __name__ == "__main__":
    with ProcessPoolExecutor(available_threads()) as pool:
        print_table(
            [
                ("Without", "F1 cirrus", "F1 filaments", "Fluxes cirrus", "Fluxes filaments", "Aquila"),
                *pool.map(without, SWITCHES),
            ]
        )
