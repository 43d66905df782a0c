"""What each step of the default preset gains: fields of the scoreboard, with one step switched off."""

import sys
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from bench.common import DATA, print_table
from gpusources.backends import available_threads

sys.path.append(str(DATA.parent / "tools"))
SWITCHES: dict[str, dict[str, Any]] = {
    "nothing": {},
    "the column density": {"density": False},
    "the cold excess": {"method": {"cold_excess": False}},
    "the second search": {"method": {"residual_search": False}},
    "the colour": {"method": {"colour_weight": 0}},
    "ridges under fits": {"method": {"ridge_ratio": 1}},
    "edges and cusps": {"method": {"usual_edge": 0, "profile_scatter": 0.001}},
    "envelopes": {"method": {"envelope": 1e6}},
}
#: Each column's title, field, and pair of figures.
COLUMNS = (
    ("Aquila: recall, rows", "aquila", "recall", "rows"),
    ("Taurus: recall, rows", "taurus", "recall", "rows"),
    ("Five maps: recall, others", "five-maps", "recovered", "others"),
    ("Their clear fluxes, masses", "five-maps", "clear_within_20pc", "mass_within_50pc"),
    ("`cluster`: recall, fluxes", "cluster", "recall_small", "flux_30pc"),
    ("`filaments`: F1, fluxes", "filaments", "f1", "flux_within_20pc"),
)


def without(name: str) -> list[str]:
    import board

    board.everything = partial(board.everything, **SWITCHES[name])
    with TemporaryDirectory() as folder:
        board.WORK = Path(folder)
        figures = {field: board.FIELDS[field]() for field in {column[1] for column in COLUMNS}}
    pairs = ([figures[field][key] for key in keys] for _, field, *keys in COLUMNS)
    return [name, *(", ".join(f"{value:.{0 if value > 1 else 2}f}" for value in pair) for pair in pairs)]


if __name__ == "__main__":
    with get_context("spawn").Pool(available_threads(), maxtasksperchild=1) as pool:
        print_table([("Without", *(column[0] for column in COLUMNS)), *pool.map(without, SWITCHES, chunksize=1)])
