"""What each departure from the paper gains: the default preset with one of them switched off."""

from concurrent.futures import ProcessPoolExecutor
from typing import Any

import numpy as np

from bench import clouds
from bench.accuracy import SKIES, sky
from bench.common import print_table
from gpusources.backends import available_threads
from gpusources.simulation.scoring import score

SWITCHES: dict[str, dict[str, Any]] = {
    "nothing": {},
    "the column density": {"density": False},
    "the cold excess": {"method": {"cold_excess": False}},
    "the second search": {"method": {"residual_search": False}},
    "wings": {"method": {"usual_wing": 0, "wing_scatter": 0.001}},
    "envelopes": {"method": {"envelope": 1e6}},
    "the common size": {"method": {"size_scatter": 3, "shape_scatter": 3}},
    "fitted positions": {"method": {"shift": 0}},
}


def without(name: str) -> list[Any]:
    options = SWITCHES[name]
    marks = [score(clouds.catalog_of(sky(title)[0], **options), sky(title)[1]) for title in SKIES[:2]]
    f1, fluxes = np.mean([(m.f1, m.flux_within_20pc) for m in marks], axis=0)
    aquila = clouds.published(clouds.aquila("as they are", **options))
    recovered, others, clear = clouds.injection_row([clouds.injected("five maps", 1, **options)])[:3]
    return [
        name,
        f"{f1:.3f}",
        fluxes,
        f"{aquila['recovered']:.2f} of {aquila['cataloged']}",
        f"{recovered:.2f} with {others}",
        clear,
    ]


if __name__ == "__main__":
    with ProcessPoolExecutor(available_threads()) as pool:
        heads = "Without", "F1, two skies", "Their fluxes", "Published cores", "Injected, seed 1", "Their clear fluxes"
        print_table([heads, *pool.map(without, SWITCHES)])
