"""Edits of a finished run. Only the neighbours of an added or dropped source are measured again."""

from collections import defaultdict
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import scipy  # its parts load on first use, which spares a plain run their time
from astropy.coordinates import SkyCoord
from astropy.table import Table, vstack

from gpusources.method.flags import Doubt
from gpusources.method.neighbours import touching
from gpusources.outputs.catalog import declared, filled, in_order, is_fitted, put, ranked, used_beam, was_edited, words
from gpusources.outputs.columns import CORE_COLUMNS, EDIT_COLUMNS, INDEX_COLUMNS, ON_FILAMENT, SOURCE_COLUMNS
from gpusources.outputs.extraction import Extraction
from gpusources.outputs.filaments import add_filaments
from gpusources.outputs.image_set import Images
from gpusources.results.record import Edit, Record
from gpusources.results.remeasuring import BY_SOURCE, Discs, Part, patched_images, positions_of, remeasure, with_knots
from gpusources.results.trials import fingerprints
from gpusources.run.monitor import Monitor

SAME_PLACE = 0.5  # of the median beam: an edit finds its source within this
#: A neighbour keeps these. They come from its detection, which is not repeated.
DETECTED = [name for name in SOURCE_COLUMNS if name not in ("significance", "flag")]


@dataclass
class Plan:
    """What a list of edits comes to. Sources are named by their ids."""

    last_id: int  # that of a dropped source is never given again
    added: dict[int, complex] = field(default_factory=dict)  # x + iy
    dropped: set[int] = field(default_factory=set)
    values: dict[int, dict[str, Any]] = field(default_factory=dict)  # by column


class Finder:
    """Finds the source at a place, as sources come and go."""

    def __init__(self, run: Extraction) -> None:
        catalog, self._wcs = run.catalog, run.images.grid.wcs
        self.plan = Plan(int(max(np.max(catalog["id"], initial=0), catalog.meta.get("last_id", 0))))
        self._ids, self._tree = (
            catalog["id"].tolist(),
            scipy.spatial.KDTree(np.c_[filled(catalog, "x"), filled(catalog, "y")]),
        )
        beams = [used_beam(band)[0] for band in catalog.meta["bands"]]
        self._radius = SAME_PLACE * float(np.median(beams)) / run.images.grid.pixel
        self._least_gap = SAME_PLACE * min(beams) / run.images.grid.pixel
        self._added_in: dict[complex, list[int]] = defaultdict(list)

    def places(self, edits: list[Edit]) -> np.ndarray:
        """Return the places of some edits on the grid, as x + iy."""
        x, y = self._wcs.world_to_pixel(SkyCoord([e["ra"] for e in edits], [e["dec"] for e in edits], unit="deg"))
        return np.nan_to_num(x + 1j * y, nan=-1e9)

    def source_at(self, place: complex) -> int | None:
        """Return the id of the source at a place, if there is one."""
        return self._nearest(place, self._radius)

    def twin_at(self, place: complex) -> int | None:
        """Return the id of a source so near that no band could tell a new one from it."""
        return self._nearest(place, self._least_gap)

    def add(self, place: complex) -> int:
        """Plan a new source, and return its id."""
        self.plan.last_id += 1
        self.plan.added[self.plan.last_id] = place
        self._added_in[self._cell(place)].append(self.plan.last_id)
        return self.plan.last_id

    def _cell(self, place: complex) -> complex:
        """Return the square, as wide as the search's radius, in which a place lies."""
        return complex(place.real // self._radius, place.imag // self._radius)

    def _nearest(self, place: complex, radius: float) -> int | None:
        near = self._tree.query_ball_point([place.real, place.imag], radius)
        known = {self._ids[row]: complex(*self._tree.data[row]) for row in near}
        cells = (self._cell(place) + complex(right, down) for right in (-1, 0, 1) for down in (-1, 0, 1))
        known |= {number: self.plan.added[number] for cell in cells for number in self._added_in.get(cell, ())}
        gaps = {number: abs(at - place) for number, at in known.items() if number not in self.plan.dropped}
        return min((n for n in gaps if gaps[n] <= radius), key=gaps.__getitem__, default=None)


def has_data(images: Images, places: np.ndarray) -> np.ndarray:
    """Return whether any band of a run has data at each place x + iy."""
    names = [name for name in images if name.startswith("background-") and images.is_there(name)]
    known = np.any([np.isfinite(images.at(name, places.real, places.imag)) for name in names], axis=0)
    return known & images.grid.holds(places.real, places.imag)


def _planned(run: Extraction, edits: list[Edit], monitor: Monitor) -> Plan:
    finder = Finder(run)
    plan, places = finder.plan, finder.places(edits)
    for edit, place, is_covered in zip(edits, places, has_data(run.images, places), strict=True):
        action = edit["action"]
        number = finder.twin_at(place) if action == "add" else finder.source_at(place)
        about = f"The edit '{action}' at {edit['ra']:.5f} {edit['dec']:+.5f}"
        if action == "add" and number is not None:
            monitor.warn(f"{about} adds nothing, as a source is there already.")
        elif action == "add" and is_covered:
            number = finder.add(place)
        if number is None:
            monitor.warn(f"{about} finds no {'data' if action == 'add' else 'source'} there, so it is not applied.")
        elif action == "drop":
            plan.dropped.add(number)
        else:
            plan.values.setdefault(number, {}).update(
                {k: edit[k] for k in ("kind", "reliable", "temperature", "comment") if k in edit}
            )
    plan.added = {number: place for number, place in plan.added.items() if number not in plan.dropped}
    plan.values = {number: values for number, values in plan.values.items() if number not in plan.dropped}
    return plan


def edited(run: Extraction, record: Record, edits: list[Edit], monitor: Monitor) -> tuple[Extraction, Record]:
    """Return the run after the edits of one command, and its record. The physical columns are left to the caller."""
    plan, old = _planned(run, edits, monitor), run.catalog
    added = {*plan.added, *_added_before(old)}
    # The dropped rows are entered first, as some stay in the fit.
    record = replace(
        record, replaced=_with_replaced(record.replaced, old, np.setdiff1d(list(plan.dropped), list(added)))
    )
    parts = _remeasured(run, record, plan, added, monitor) if plan.added or plan.dropped else []
    measured = np.array([number for part in parts for number in part.catalog["id"]], int)
    catalog = _merged(old, [part.catalog for part in parts], plan.dropped, _detected(old))
    _take_new_shapes(catalog, parts, added)
    catalog = ranked(catalog) if parts else catalog
    _mark(catalog, plan, measured)
    _enter_primary_beams(catalog, run, list(plan.added))
    catalog.meta |= {"last_id": plan.last_id, "before_edits": fingerprints(old)}
    tables = run.tables().changed({})
    for name in BY_SOURCE if parts else ():
        table = _merged(tables[name], [part.tables[name] for part in parts], plan.dropped, [])
        tables[name] = table[in_order(table, catalog["id"])]
    if "filaments" in tables and plan.added:
        add_filaments(catalog, tables, run.images.grid.pixel)
    changed = np.r_[measured, list(plan.dropped)].astype(int)
    replaced = _with_replaced(record.replaced, old, np.setdiff1d(changed, list(added)))
    record = replace(record, edits=(*record.edits, *edits), replaced=replaced)
    return Extraction(catalog, patched_images(run.images, parts, changed), lambda: tables, run.log), record


def _enter_primary_beams(catalog: Table, run: Extraction, added: list[int]) -> None:
    """Give the added sources their primary beams. The run's image of the noise is one over that beam."""
    rows = in_order(catalog, added)
    for name in (band["name"] for band in catalog.meta["bands"]):
        if added and f"primary_beam_{name}" in catalog.colnames and run.images.is_there(f"noise-{name}"):
            noise = run.images.at(f"noise-{name}", filled(catalog, "x")[rows], filled(catalog, "y")[rows])
            put(catalog, f"primary_beam_{name}", np.ma.masked_invalid(1 / noise), rows)


def _added_before(catalog: Table) -> list[int]:
    return catalog["id"][was_edited(catalog, "added")].tolist()


def _with_replaced(replaced: Table | None, catalog: Table, ids: np.ndarray) -> Table | None:
    """Return the rows as they were found, with those of these `ids` that have not been changed before."""
    ids = ids if replaced is None else np.setdiff1d(ids, replaced["id"])
    if not len(ids):
        return replaced
    later = CORE_COLUMNS | INDEX_COLUMNS | EDIT_COLUMNS | ON_FILAMENT
    rows = Table(catalog[[name for name in catalog.colnames if name not in later]][in_order(catalog, ids)])
    rows.meta = {}
    return rows if replaced is None else vstack([replaced, rows], metadata_conflicts="silent")


def _remeasured(run: Extraction, record: Record, plan: Plan, added: set[int], monitor: Monitor) -> list[Part]:
    """Return the new and the dropped sources' surroundings, measured again. Sources that were `added` get new shapes.

    Two sources are neighbours if they are nearer than the sum of their largest FWHM.
    """
    catalog, grid = run.catalog[np.argsort(run.catalog["id"])], run.images.grid
    if "model_major" not in catalog.colnames:
        monitor.warn(
            "This run has no models of its sources. The rows that are measured again follow the present method."
        )
    x, y = (np.array([getattr(place, part) for place in plan.added.values()]) for part in ("real", "imag"))
    sky = grid.wcs.pixel_to_world(x, y).icrs
    new = Table({"id": np.array(list(plan.added), int), "x": x, "y": y, "ra": sky.ra.deg, "dec": sky.dec.deg})
    everyone = vstack([positions_of(catalog), new], metadata_conflicts="silent")
    maps = [band for band in catalog.meta["bands"] if "dust" not in band]
    beam = max(band["beam"][0] for band in maps)
    sizes = [filled(catalog, f"fwhm_major_{band['name']}") for band in maps]
    reach = np.fmax(np.r_[np.fmax.reduce(sizes), np.full(len(new), 1.5 * beam)], beam) / grid.pixel
    x, y, ids = filled(everyone, "x"), filled(everyone, "y"), np.asarray(everyone["id"])
    changed, gone = np.isin(ids, [*plan.added, *plan.dropped]), np.isin(ids, list(plan.dropped))
    source, neighbour = touching(x, y, reach)
    changed[neighbour[changed[source]]] = True
    if "model_major" in everyone.colnames:
        rows = np.flatnonzero(changed & np.isin(ids, list(added)))
        put(everyone, "model_major", np.ma.masked_all(len(rows)), rows)
        if "model_point" in everyone.colnames:
            put(everyone, "model_point", np.zeros(len(rows), bool), rows)
    discs = Discs(x[changed], y[changed], 2 * reach[changed])
    return list(remeasure(run, record, with_knots(everyone[~gone], run, record), ids[changed & ~gone], discs))


def _detected(catalog: Table) -> list[str]:
    """Return the columns that a source keeps. If fluxes are not fitted, significances come from the detection too."""
    return DETECTED + [name for name in catalog.colnames if not is_fitted(catalog) and name.startswith("significance")]


def _take_new_shapes(catalog: Table, parts: list[Part], added: set[int]) -> None:
    """Give the sources that were added, and so never detected, the shapes and verdicts of their new measurement."""
    for part in parts:
        own = part.catalog[np.isin(part.catalog["id"], list(added))]
        rows = in_order(catalog, own["id"])
        by_user = was_edited(catalog, "reliable")[rows]
        for name in (
            set(_detected(catalog))
            & set(own.colnames)
            & set(catalog.colnames) - {"id", "x", "y", "ra", "dec", "glon", "glat"}
        ):
            free = ~by_user if name in ("reliable", "doubt") else np.ones(len(own), bool)
            put(catalog, name, own[name][free], rows[free])


def _merged(old: Table, parts: list[Table], dropped: set[int], kept: list[str]) -> Table:
    """Return a table with the old columns. A row that the parts have takes their values, but for those `kept`."""
    table = old[~np.isin(old["id"], list(dropped))]
    table.meta = dict(old.meta)
    for part in parts:
        part = Table(part[[name for name in part.colnames if name in old.colnames]], meta={}, copy=False)
        known = np.isin(part["id"], table["id"])
        rows = in_order(table, part["id"][known])
        for name in set(part.colnames) - set(kept):
            put(table, name, part[name][known], rows)
        if not known.all():
            table = vstack([table, part[~known]], metadata_conflicts="silent")
    for name in table.colnames:
        table[name].description = old[name].description
    table.meta = dict(old.meta)
    return table


def _mark(catalog: Table, plan: Plan, measured: np.ndarray) -> None:
    """Enter what the user set, and the column that says what was edited."""
    names = ["edited", "comment"] + [
        name for name in ("doubt", "kind") if name in catalog.colnames or any(name in v for v in plan.values.values())
    ]
    texts = {name: words(catalog, name).tolist() if name in catalog.colnames else [""] * len(catalog) for name in names}
    done = {int(n): ["added" if n in plan.added else "remeasured"] for n in measured}
    for row, (number, values) in zip(in_order(catalog, list(plan.values)), plan.values.items(), strict=True):
        done[number] = [*done.get(number, []), *values]
        if "kind" in values:
            texts["kind"][row] = "" if values["kind"] == "none" else values["kind"]
        if "comment" in values:
            texts["comment"][row] = values["comment"]
        if "reliable" in values:
            catalog["reliable"][row] = values["reliable"]
        if "reliable" in values and "doubt" in texts:
            texts["doubt"][row] = "" if values["reliable"] else Doubt.REJECTED.name.lower()
    if given := {number: values["temperature"] for number, values in plan.values.items() if "temperature" in values}:
        if "given_temperature" not in catalog.colnames:
            catalog["given_temperature"] = declared("given_temperature", np.full(len(catalog), np.nan))
        put(catalog, "given_temperature", np.array(list(given.values())), in_order(catalog, list(given)))
    for row, steps in zip(in_order(catalog, list(done)), done.values(), strict=True):
        texts["edited"][row] = ",".join(dict.fromkeys(filter(None, [*texts["edited"][row].split(","), *steps])))
    for name, values_of in texts.items():
        about = catalog[name].description if name in catalog.colnames else None
        catalog[name] = declared(name, np.array(values_of, str))
        catalog[name].description = about or catalog[name].description
