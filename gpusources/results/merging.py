"""One catalog from those of many fields. Like bands share their columns, and doubles count once."""

import math
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from astropy.table import Column, MaskedColumn, Table
from scipy.spatial import KDTree

from gpusources.dust.census import CORRECTIONS
from gpusources.dust.mass_function import Completeness
from gpusources.outputs.catalog import filled, used_beam
from gpusources.outputs.columns import BAND_COLUMNS, SURVEY_BAND_COLUMNS, SURVEY_COLUMNS, Declared
from gpusources.outputs.cores import mass_functions
from gpusources.results.briefs import Brief
from gpusources.sky.pairing import RADIAN, unit_vectors

#: Bands whose wavelengths are within this ratio share their columns. A dust flux then differs by 7% at most.
SAME_BAND = 1.02
#: Two fields show one source if its positions are within this share of the lesser FWHM, or of the larger beam.
SAME_SOURCE = 0.5
_TYPES = {"f": (float, np.nan), "i": (int, 0), "u": (int, 0), "b": (bool, False)}
_MASSES_REST_ON = "opacity", "beta", "mu", "gas_temperature"

#: A source's field, and its id there.
Place = tuple[str, int]


class Merged(NamedTuple):
    """A survey's catalog."""

    catalog: Table
    copies: dict[int, list[Place]]  # by id: all the fields' rows of that source, the one in the catalog first
    warnings: list[str]


@dataclass
class _SharedBand:
    """A band of the survey, and the facts of each field's own."""

    name: str
    members: list[dict[str, Any]] = field(default_factory=list)
    shortest: float = math.inf  # of their wavelengths
    longest: float = 0.0

    def takes(self, band: dict[str, Any]) -> bool:
        """Return whether a field's band is this one."""
        first = self.members[0]
        if band["unit"] != first["unit"]:
            return False
        if not (band["wavelength"] and first["wavelength"]):
            return band["name"] == first["name"]
        shortest, longest = min(self.shortest, band["wavelength"]), max(self.longest, band["wavelength"])
        return longest < SAME_BAND * shortest

    def facts(self) -> dict[str, Any]:
        """Return those of the first field, with the median beam, and the range of the beams."""
        beams = np.array([used_beam(band) for band in self.members])
        facts = {
            key: value for key, value in self.members[0].items() if key not in ("used_beam", "measured_beam", "file")
        }
        return facts | {
            "name": self.name,
            "beam": np.median(beams, axis=0).tolist(),
            "beam_range": [float(beams[:, 1].min()), float(beams[:, 0].max())],
        }


class Merger:
    """Takes the fields one after another, and keeps nothing of them but their rows and a few numbers."""

    def __init__(self) -> None:
        self._bands: list[_SharedBand] = []
        self._columns: dict[str, dict[str, Any]] = {}  # by name: what `Brief.columns` has but the values
        self._parts: dict[str, list[tuple[int, np.ma.MaskedArray]]] = defaultdict(list)  # with their first rows
        self._radii: list[np.ndarray] = []  # by field and source: its beam and its FWHM
        self._count = 0
        self._meta: dict[str, Any] = {}
        self._cores: dict[str, dict[str, Any]] = {}  # by field that has masses
        self._without_masses: list[str] = []
        self._by_release: dict[str, list[str]] = defaultdict(list)

    def add(self, name: str, brief: Brief) -> None:
        """Take one more field."""
        count, shared = len(brief.values("id")), self._share(brief.meta["bands"])
        renamed = {f"{key}_{own}": f"{key}_{band}" for own, band in shared.items() for key in BAND_COLUMNS}
        columns = {"field": _constant(SURVEY_COLUMNS["field"], name, count)}
        columns["field_id"] = brief.columns["id"] | {"description": SURVEY_COLUMNS["field_id"].description}
        columns |= {renamed.get(key, key): column for key, column in brief.columns.items() if key != "id"}
        for band in brief.meta["bands"]:
            major, minor, _ = used_beam(band)
            for key, value in (("wavelength", band["wavelength"]), ("beam_major", major), ("beam_minor", minor)):
                columns[f"{key}_{shared[band['name']]}"] = _constant(SURVEY_BAND_COLUMNS[key], value, count)
        if about := brief.meta.get("cores"):
            columns["distance"] = _constant(SURVEY_COLUMNS["distance"], about["distance"], count)
            self._cores[name] = _with_shared_names(about, shared) | {"any": any(brief.values("reliable"))}
            self._cores[name] |= {key: brief.meta["settings"].get(key) for key in CORRECTIONS}
        else:
            self._without_masses.append(name)
        for key, column in columns.items():
            self._add_column(key, column)
        self._radii.append(_radii(brief))
        self._count += count
        self._by_release[brief.meta["version"]].append(name)
        self._add_settings(brief.meta)

    def _share(self, bands: list[dict[str, Any]]) -> dict[str, str]:
        """Return the survey's name of each of a field's bands. No two of one field get the same."""
        names: dict[str, str] = {}
        for band in sorted(bands, key=lambda band: band["name"] not in {shared.name for shared in self._bands}):
            free = [shared for shared in self._bands if shared.name not in names.values() and shared.takes(band)]
            if not free:
                taken = sum(shared.members[0]["name"] == band["name"] for shared in self._bands)
                self._bands.append(_SharedBand(band["name"] + f"_{taken + 1}" * bool(taken)))
            chosen = min(free or self._bands[-1:], key=lambda shared: shared.name != band["name"])
            kept = band if not chosen.members else {"beam": used_beam(band)}
            chosen.members.append(kept)
            if wavelength := band["wavelength"]:
                chosen.shortest, chosen.longest = min(chosen.shortest, wavelength), max(chosen.longest, wavelength)
            names[band["name"]] = chosen.name
        return names

    def _add_column(self, name: str, column: dict[str, Any]) -> None:
        kind, blank = _TYPES.get(column["kind"], (str, ""))
        values: np.ndarray = np.array([blank if value is None else value for value in column["values"]], kind)
        self._parts[name].append((self._count, np.ma.array(values, mask=[v is None for v in column["values"]])))
        about = self._columns.setdefault(name, {key: column[key] for key in ("unit", "description")})
        if about["description"] != column["description"]:  # each field's peaks are per its own beam
            about["description"] = about["description"].partition(", per beam of")[0]

    def _add_settings(self, meta: dict[str, Any]) -> None:
        """Keep the settings that all fields share, and one entry for each maximum size and each edit."""
        settings = meta["settings"]
        if not self._meta:
            self._meta = {
                key: meta[key] for key in ("creator", "version", "format", "device", "parameters") if key in meta
            }
            self._meta["settings"] = settings | {"band": [], "edits": []}
        common = self._meta["settings"]
        for key in [
            key for key in common if key not in ("band", "edits", "preset") and common[key] != settings.get(key)
        ]:
            del common[key]
        sizes = sorted({*(band["max_size"] for band in [*common["band"], *settings["band"]])})
        common["band"] = [{"max_size": size} for size in dict.fromkeys((sizes[0], sizes[-1]))]
        common["edits"] += [{"action": edit["action"]} for edit in settings.get("edits", ())]

    def merged(self, ids: dict[Place, int]) -> Merged:
        """Return the survey's catalog. A source keeps the id that it has in `ids`, to which the new ones are added."""
        if not self._radii:  # no field has results
            empty = Table(names=("id", "field", "reliable"), dtype=(int, str, bool))
            empty.meta["survey"] = {"fields": 0, "doubles": 0}
            return Merged(empty, {}, [])
        table = Table({name: self._whole(name) for name in self._parts})
        places = list(zip(table["field"].tolist(), table["field_id"].tolist(), strict=True))
        groups, last = _doubles(table, np.concatenate(self._radii)), max(ids.values(), default=0)
        copies: dict[int, list[Place]] = {}
        significance = filled(table, "significance")
        groups.sort(key=lambda rows: -significance[rows[0]])
        for rows in groups:
            known = [ids[places[row]] for row in rows if places[row] in ids and ids[places[row]] not in copies]
            number = known[0] if known else (last := last + 1)
            copies[number] = [places[row] for row in rows]
            ids |= dict.fromkeys(copies[number], number)
        catalog = table[[rows[0] for rows in groups]] if groups else table
        catalog.add_column(Column(list(copies), "id", int, description="Number of the source in the survey"), 0)
        catalog.meta = self._meta | {"bands": [band.facts() for band in self._bands]}
        catalog.meta["survey"] = {"fields": len(self._radii), "doubles": len(table) - len(catalog)}
        if self._cores:
            catalog.meta["cores"] = _common(self._cores.values()) | mass_functions(catalog, self._completeness())
        return Merged(catalog, copies, self._warnings() + _two_distances(table, groups))

    def _whole(self, name: str) -> Column:
        """Return one column for the rows of all fields. It is masked for those that lack it."""
        values: Any = np.ma.masked_all(self._count, np.result_type(*{part.dtype for _, part in self._parts[name]}))
        blank = _TYPES.get(values.dtype.kind, (str, ""))[1]
        values.data[:] = blank
        for first, part in self._parts[name]:
            values[first : first + len(part)] = part
        column = MaskedColumn(values, fill_value=blank, **self._columns[name])
        return column if column.mask.any() else column.filled()

    def _completeness(self) -> Completeness | None:
        """Return the mean of the curves of the fields that have one."""
        stored = [about["completeness"] for about in self._cores.values() if about.get("completeness")]
        if not stored:
            return None
        curves = [Completeness(np.array(curve["masses"]), np.array(curve["shares"])) for curve in stored]
        masses = np.geomspace(min(c.masses[0] for c in curves), max(c.masses[-1] for c in curves), 40)
        return Completeness(masses, np.mean([curve.at(masses) for curve in curves], axis=0))

    def _warnings(self) -> list[str]:
        messages = []
        if self._cores and self._without_masses:
            messages.append(f"{some(self._without_masses)}: no distance, so no masses. Give each field one.")
        untried = [name for name, about in self._cores.items() if about["limit_from"] != "injection" and about["any"]]
        if untried and "mass_limit" in self._parts:
            messages.append(
                f"{some(untried)}: no completeness limit, so these cores are left out of the slopes."
                " Run `gpusources completeness`, or give it more trials."
            )
        if len(self._by_release) > 1:
            releases = "; ".join(f"{some(names)} by {version}" for version, names in self._by_release.items())
            messages.append(f"The survey mixes releases of gpusources: {releases}. A batch into a new folder uses one.")
        for key in (*_MASSES_REST_ON, *CORRECTIONS):
            if len({about[key] for about in self._cores.values()}) > 1:
                messages.append(f"The fields' masses rest on different values of {key}. `gpusources cores` sets one.")
        return messages


def _two_distances(table: Table, groups: list[list[int]]) -> list[str]:
    """Return a warning if fields that show the same sources have different distances."""
    if "distance" not in table.colnames:
        return []
    distance, fields = filled(table, "distance"), table["field"].tolist()
    torn = [rows for rows in groups if len(rows) > 1 and np.ptp(distance[rows]) > 0]
    names = sorted({f"{fields[row]} ({distance[row]:g} pc)" for rows in torn for row in rows})
    remedy = "Each has the mass of the field that shows it best. Give those fields one distance."
    return [f"{some(names)}: show {len(torn)} source(s) in common, at different distances. {remedy}"] * bool(torn)


def some(names: list[str]) -> str:
    """Return the first few of some fields' names, and how many more there are."""
    return ", ".join(names[:5]) + f" and {len(names) - 5} more fields" * (len(names) > 5)


def _constant(about: Declared, value: Any, count: int) -> dict[str, Any]:
    kind = "U" if isinstance(value, str) else "f"
    return {"values": [value] * count, "kind": kind, "unit": about.unit, "description": about.description}


def _with_shared_names(about: dict[str, Any], shared: dict[str, str]) -> dict[str, Any]:
    return {key: [shared[name] for name in value] if key.endswith("bands") else value for key, value in about.items()}


def _common(abouts: Iterable[dict[str, Any]]) -> dict[str, Any]:
    """Return what `meta["cores"]` says of all fields. A distance or a temperature is None unless they share it."""
    abouts = list(abouts)
    common = {key: abouts[0][key] for key in _MASSES_REST_ON}
    for key in ("distance", "assumed_temperature"):
        common[key] = abouts[0][key] if len({about[key] for about in abouts}) == 1 else None
    for key in ("sed_bands", "passbands", "luminosity_bands", "protostar_bands"):
        common[key] = list(dict.fromkeys(name for about in abouts for name in about.get(key, ())))
    distances = [about["distance"] for about in abouts]
    return common | {
        "distances": [min(distances), max(distances)],
        "millimetre": all(about["millimetre"] for about in abouts),
    }


def _radii(brief: Brief) -> np.ndarray:
    """Return, by source, its field's finest beam and its own least FWHM, in arcsec."""
    bands = brief.meta["bands"]
    sizes = np.array([brief.values(f"fwhm_minor_{band['name']}") for band in bands], float)
    beam = min(used_beam(band)[0] for band in bands)
    return np.column_stack([np.full(sizes.shape[1], beam), np.nan_to_num(np.fmin.reduce(sizes))])


def _doubles(table: Table, radii: np.ndarray) -> list[list[int]]:
    """Return the rows of each source, the best first: one that is reliable, and of those the most significant.

    A row stands for at most one row of each other field, which is the nearest.
    """
    if not len(table):
        return []
    points = RADIAN * unit_vectors(filled(table, "ra"), filled(table, "dec"))
    (beam, size), widest = radii.T, radii[:, 0].max()
    tree, fields, is_free, groups = KDTree(points), table["field"].tolist(), np.ones(len(table), bool), []
    for row in np.lexsort((-filled(table, "significance"), ~np.asarray(table["reliable"]))).tolist():
        if not is_free[row]:
            continue
        near = np.array(tree.query_ball_point(points[row], SAME_SOURCE * max(widest, size[row])))
        gaps = np.linalg.norm(points[near] - points[row], axis=1)
        allowed = SAME_SOURCE * np.maximum(np.maximum(beam[near], beam[row]), np.minimum(size[near], size[row]))
        by_field = {fields[row]: row}
        for other in near[np.argsort(gaps)][((gaps < allowed) & is_free[near])[np.argsort(gaps)]].tolist():
            by_field.setdefault(fields[other], other)
        groups.append(list(by_field.values()))
        is_free[groups[-1]] = False
    return groups
