"""Edits of a finished run. Only the neighbours of an added or dropped source are measured again."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from astropy.coordinates import SkyCoord
from astropy.table import MaskedColumn, Table, vstack
from scipy.spatial import KDTree

from gpusources.method import ellipses
from gpusources.method.flags import Doubt
from gpusources.outputs.catalog import declared, filled, words
from gpusources.outputs.columns import CORE_COLUMNS, SOURCE_COLUMNS
from gpusources.outputs.cores import completeness_of, mass_functions
from gpusources.outputs.filaments import add_filaments
from gpusources.run.cores import sources_key, stored_physics, with_physics
from gpusources.run.monitor import Monitor
from gpusources.run.remeasuring import Discs, Part, patched_images, remeasure
from gpusources.store.result import Result

Edit = Mapping[str, Any]
SAME_PLACE = 0.5  # of the median beam: an edit finds its source within this
#: A neighbour keeps these. They come from its detection, which is not repeated.
DETECTED = [name for name in SOURCE_COLUMNS if name not in ("significance", "flag")]
OF_THE_KIND = "kind", "luminosity", "bolometric_temperature"


@dataclass
class Plan:
    """What a list of edits comes to. Sources are named by their ids."""

    last_id: int  # that of a dropped source is never given again
    added: dict[int, complex] = field(default_factory=dict)  # x + iy
    dropped: set[int] = field(default_factory=set)
    values: dict[int, dict[str, Any]] = field(default_factory=dict)  # by column


class Finder:
    """Finds the source at a place, as sources come and go."""

    def __init__(self, result: Result) -> None:
        catalog, self._wcs = result.catalog, result._grid.wcs
        self.plan = Plan(int(max(np.max(catalog["id"], initial=0), catalog.meta.get("last_id", 0))))
        self._ids, self._tree = catalog["id"].tolist(), KDTree(np.c_[filled(catalog, "x"), filled(catalog, "y")])
        beams = [band["beam"][0] for band in catalog.meta["bands"]]
        self._radius = SAME_PLACE * float(np.median(beams)) / result._grid.pixel
        self._least_gap = SAME_PLACE * min(beams) / result._grid.pixel

    def places(self, edits: list[Edit]) -> np.ndarray:
        """As x + iy."""
        x, y = self._wcs.world_to_pixel(SkyCoord([e["ra"] for e in edits], [e["dec"] for e in edits], unit="deg"))
        return np.nan_to_num(x + 1j * y, nan=-1e9)

    def source_at(self, place: complex) -> int | None:
        return self._nearest(place, self._radius)

    def twin_at(self, place: complex) -> int | None:
        """A source so near that no band could tell a new one from it."""
        return self._nearest(place, self._least_gap)

    def _nearest(self, place: complex, radius: float) -> int | None:
        near = self._tree.query_ball_point([place.real, place.imag], radius)
        known = {self._ids[row]: complex(*self._tree.data[row]) for row in near} | self.plan.added
        gaps = {number: abs(at - place) for number, at in known.items() if number not in self.plan.dropped}
        return min((n for n in gaps if gaps[n] <= radius), key=gaps.__getitem__, default=None)


def has_data(result: Result, place: complex) -> bool:
    x, y = np.array([place.real]), np.array([place.imag])
    if np.hypot(*np.subtract(result._grid.nearest(x, y), (x, y))) > 0.5:
        return False
    names = [f"background-{band['name']}" for band in result.catalog.meta["bands"]]
    return any(np.isfinite(result._values(name, x, y)[0]) for name in names)


def _planned(result: Result, edits: list[Edit], monitor: Monitor) -> Plan:
    finder = Finder(result)
    plan = finder.plan
    for edit, place in zip(edits, finder.places(edits), strict=True):
        action = edit["action"]
        number = finder.twin_at(place) if action == "add" else finder.source_at(place)
        about = f"The edit '{action}' at {edit['ra']:.5f} {edit['dec']:+.5f}"
        if action == "add" and number is not None:
            monitor.warn(f"{about} adds nothing, as source {number} is there already.")
        elif action == "add" and has_data(result, place):
            number = plan.last_id = plan.last_id + 1
            plan.added[number] = place
        if number is None:
            monitor.warn(f"{about} finds no {'data' if action == 'add' else 'source'} there, so it is not applied.")
        elif action == "drop":
            plan.dropped.add(number)
        else:
            plan.values.setdefault(number, {}).update(
                {k: edit[k] for k in ("kind", "reliable", "comment") if k in edit}
            )
    plan.added = {number: place for number, place in plan.added.items() if number not in plan.dropped}
    plan.values = {number: values for number, values in plan.values.items() if number not in plan.dropped}
    return plan


def edited(result: Result, edits: Iterable[Edit], monitor: Monitor) -> Result:
    """A new result. Its settings are left to the caller."""
    plan, old = _planned(result, list(edits), monitor), Table(result.catalog)
    parts = _remeasured(result, plan, monitor) if plan.added or plan.dropped else []
    measured = np.array([number for part in parts for number in part.catalog["id"]], int)
    catalog = _merged(old, [part.catalog for part in parts], plan.dropped, _detected(old))
    if parts:
        catalog = catalog[np.argsort(-filled(catalog, "significance"), kind="stable")]
    _mark(catalog, plan, measured)
    catalog.meta |= {"last_id": plan.last_id, "before_edits": [*old.meta.get("before_edits", []), sources_key(old)]}

    tables = dict(result.tables)
    for name in (name for name in ("colours", "intensities", "profiles") if parts):
        table = _merged(tables[name], [part.tables[name] for part in parts], plan.dropped, [])
        tables[name] = table[_rows(table, catalog["id"])]
    if "filaments" in tables and plan.added:
        add_filaments(catalog, tables, result._grid.pixel)
    new = result._with(catalog, tables, patched_images(result, parts, np.r_[measured, list(plan.dropped)].astype(int)))
    if physics := stored_physics(old.meta["settings"]):
        # The typical temperature has moved a little, so only the rows that changed take the new values.
        revised, kinds = Table(with_physics(new, physics).catalog), [n for n in plan.values if "kind" in plan.values[n]]
        for name in set(CORE_COLUMNS) & set(catalog.colnames):
            _put(catalog, name, revised[name], np.isin(catalog["id"], [*measured, *kinds * (name in OF_THE_KIND)]))
        catalog.meta["cores"] = old.meta["cores"] | mass_functions(catalog, completeness_of(old))
    for number in np.intersect1d(catalog["id"][~np.asarray(catalog["reliable"])], list(plan.added)):
        if "reliable" not in plan.values.get(number, {}):
            monitor.warn(f"The added source {number} is tentative. To publish it, give --reliable {number}=true.")
    return new._with(catalog, tables)


def _remeasured(result: Result, plan: Plan, monitor: Monitor) -> list[Part]:
    """Two sources are neighbours if they are nearer than the sum of their largest FWHM."""
    catalog, grid = Table(result.catalog), result._grid
    if "model_major" not in catalog.colnames:
        monitor.warn("An earlier release made this run. The rows that are measured again follow the present method.")
    columns = [name for name in catalog.colnames if name in ("id", "x", "y", "ra", "dec") or name.startswith("model_")]
    x, y = (np.array([getattr(place, part) for place in plan.added.values()]) for part in ("real", "imag"))
    sky = grid.wcs.pixel_to_world(x, y).icrs
    added = Table({"id": np.array(list(plan.added), int), "x": x, "y": y, "ra": sky.ra.deg, "dec": sky.dec.deg})
    everyone = vstack([catalog[columns], added], metadata_conflicts="silent")
    beam = max(band["beam"][0] for band in catalog.meta["bands"])
    sizes = [filled(catalog, f"fwhm_major_{band['name']}") for band in catalog.meta["bands"]]
    reach = np.fmax(np.r_[np.fmax.reduce(sizes), np.full(len(added), 1.5 * beam)], beam) / grid.pixel
    x, y, ids = filled(everyone, "x"), filled(everyone, "y"), np.asarray(everyone["id"])
    changed, gone = np.isin(ids, [*plan.added, *plan.dropped]), np.isin(ids, list(plan.dropped))
    source, neighbour = ellipses.touching(x, y, reach)
    changed[neighbour[changed[source]]] = True
    discs = Discs(x[changed], y[changed], 2 * reach[changed])
    return list(remeasure(result, everyone[~gone], ids[changed & ~gone], discs))


def _detected(catalog: Table) -> list[str]:
    """In the paper preset the significances come from the detection too."""
    is_paper = catalog.meta["settings"]["preset"] == "paper"
    return DETECTED + [name for name in catalog.colnames if is_paper and name.startswith("significance")]


def _rows(table: Table, ids: Any) -> np.ndarray:
    order = np.argsort(table["id"])
    return order[np.searchsorted(np.asarray(table["id"])[order], ids)]


def _merged(old: Table, parts: list[Table], dropped: set[int], kept: list[str]) -> Table:
    """With the old columns. A row that the parts have takes their values, but for the columns that are `kept`."""
    table = old[~np.isin(old["id"], list(dropped))]
    table.meta = dict(old.meta)
    for part in parts:
        part = Table(part[[name for name in part.colnames if name in old.colnames]], meta={}, copy=False)
        known = np.isin(part["id"], table["id"])
        rows = _rows(table, part["id"][known])
        for name in set(part.colnames) - set(kept):
            _put(table, name, part[name][known], rows)
        if not known.all():
            table = vstack([table, part[~known]], metadata_conflicts="silent")
    for name in table.colnames:
        table[name].description = old[name].description
    table.meta = dict(old.meta)
    return table


def _put(table: Table, name: str, values: Any, rows: np.ndarray) -> None:
    """Give some rows of a column new values, which may be masked, or longer texts. A mask picks them from all rows."""
    old, values = table[name], np.ma.asarray(values[rows] if rows.dtype == bool else values)
    data = np.ma.array(old, dtype=np.result_type(old.dtype, values.dtype), mask=np.ma.getmaskarray(old), copy=True)
    data[rows] = values
    fill = {"f": np.nan, "U": ""}.get(data.dtype.kind, 0)
    new = MaskedColumn(np.asarray(data), mask=data.mask, unit=old.unit, description=old.description, fill_value=fill)
    table[name] = new if new.mask.any() else new.filled()


def _mark(catalog: Table, plan: Plan, measured: np.ndarray) -> None:
    """Enter what the user set, and the column that says what was edited."""
    names = ["edited", "comment"] + [
        name for name in ("doubt", "kind") if name in catalog.colnames or any(name in v for v in plan.values.values())
    ]
    texts = {name: words(catalog, name).tolist() if name in catalog.colnames else [""] * len(catalog) for name in names}
    done = {int(n): ["added" if n in plan.added else "remeasured"] for n in measured}
    for row, (number, values) in zip(_rows(catalog, list(plan.values)), plan.values.items(), strict=True):
        done[number] = [*done.get(number, []), *values]
        if "kind" in values:
            texts["kind"][row] = "" if values["kind"] == "none" else values["kind"]
        if "comment" in values:
            texts["comment"][row] = values["comment"]
        if "reliable" in values:
            catalog["reliable"][row] = values["reliable"]
        if "reliable" in values and "doubt" in texts:
            texts["doubt"][row] = "" if values["reliable"] else Doubt.REJECTED.name.lower()
    for row, steps in zip(_rows(catalog, list(done)), done.values(), strict=True):
        texts["edited"][row] = ",".join(dict.fromkeys(filter(None, [*texts["edited"][row].split(","), *steps])))
    for name, values_of in texts.items():
        about = catalog[name].description if name in catalog.colnames else None
        catalog[name] = declared(name, np.array(values_of, str))
        catalog[name].description = about or catalog[name].description
