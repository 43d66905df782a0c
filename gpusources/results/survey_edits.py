"""The edits of a survey, as those of its fields. An edit of a source reaches every field that shows it."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from astropy.coordinates import SkyCoord
from scipy.spatial import KDTree

from gpusources.errors import InputError
from gpusources.inputs.parsing import checked
from gpusources.outputs.catalog import filled
from gpusources.outputs.image_set import Images
from gpusources.results.edit_requests import Asked, as_id
from gpusources.results.editing import SAME_PLACE, has_data
from gpusources.results.masses import relative_noise
from gpusources.results.merging import Merged
from gpusources.sky.pairing import RADIAN, unit_vectors


def by_field(
    asked: list[Asked], merged: Merged, circles: dict[str, list[float]], images_of: Callable[[str], Images]
) -> dict[str, list[Asked]]:
    """Return the edits by field, with that field's ids. `circles` has each field's `Brief.circle`."""
    names, edits = _Names(merged), defaultdict(list)
    deepest = iter(_deepest_fields([item for item in asked if item.action == "add"], circles, images_of))
    for item in asked:
        if item.action == "add":
            edits[next(deepest)].append(item)
            continue
        for field, own_id in merged.copies[names.source_of(item)]:
            edits[field].append(replace(item, id=own_id, place=None))
    return edits


class _Names:
    """Finds the source of a survey that an edit names: by its id, its field and its id there, or its place."""

    def __init__(self, merged: Merged) -> None:
        catalog, self._copies = merged.catalog, merged.copies
        self._by_field = {place: number for number, places in merged.copies.items() for place in places}
        self._ids, self._tree = (
            catalog["id"].tolist(),
            KDTree(unit_vectors(filled(catalog, "ra"), filled(catalog, "dec"))),
        )
        self._beams = np.nanmedian(
            [filled(catalog, f"beam_major_{band['name']}") for band in catalog.meta["bands"]], axis=0
        )

    def source_of(self, item: Asked) -> int:
        """Return the survey's id of the source. All that the edit says of it must agree."""
        number, own_id = (checked(f"{item.label}: id", value, as_id) for value in (item.id, item.field_id))
        meant = set(self._copies) & {number} if not item.field else set()
        if item.field and own_id is None and number is not None:
            meant = self._in_field(item.field, number) if not item.is_of_catalog else set()
            if any(field == item.field for field, _ in self._copies.get(number, ())):
                meant.add(number)
        elif own_id is not None:
            meant = {found for found in self._in_field(item.field, own_id) if number in (None, found)}
        if item.place:
            there = self._at(item)
            if (number is not None or own_id is not None) and there not in meant:
                raise InputError(
                    f"{item.label}: the source with that id is not at {item.place[0]:.5f} {item.place[1]:+.5f}."
                    " Marks from a field's report have that field's ids: remove their column id."
                )
            return there
        if len(meant) > 1:
            raise InputError(
                f"{item.label}: the id {number} may be the survey's, or that of field {item.field}. Name the column"
                " field_id for the field's own, or else remove the column field."
            )
        if not meant:
            whose = f"no source of field {item.field}" if item.field else "no source of the survey"
            raise InputError(f"{item.label}: {whose} has the id {item.field_id or item.id}. See its catalog.ecsv.")
        return meant.pop()

    def _in_field(self, field: str, own_id: int) -> set[int]:
        """Return the survey's id of a field's source, as a set that is empty if there is none."""
        return {self._by_field[field, own_id]} if (field, own_id) in self._by_field else set()

    def _at(self, item: Asked) -> int:
        """Return the id of the source at an edit's place."""
        assert item.place
        gap, row = self._tree.query(unit_vectors(*np.transpose([item.place]))[0])
        if not np.isfinite(gap) or RADIAN * gap > SAME_PLACE * self._beams[row]:
            raise InputError(f"{item.label}: no source of the survey is at {item.place[0]:.5f} {item.place[1]:+.5f}.")
        return self._ids[row]


def _deepest_fields(
    asked: list[Asked], circles: dict[str, list[float]], images_of: Callable[[str], Images]
) -> list[str]:
    """Return, for each new source, the field that has data at its place. Of several, that with the least noise."""
    for item in (item for item in asked if not item.place):
        raise InputError(f"{item.label}: a new source needs ra and dec. Give them in ICRS degrees.")
    ra, dec = np.reshape([item.place for item in asked], (-1, 2)).T
    tree, least, chosen = KDTree(unit_vectors(ra, dec)), np.full(len(asked), np.inf), [""] * len(asked)
    for name, (*centre, chord) in circles.items():
        if not (rows := [row for row in tree.query_ball_point(centre, chord) if asked[row].field in ("", name)]):
            continue
        images = images_of(name)
        x, y = np.nan_to_num(images.grid.wcs.world_to_pixel(SkyCoord(ra[rows], dec[rows], unit="deg")), nan=-1e9)
        band = next(key for key in images if key.startswith("background-")).removeprefix("background-")
        noise = np.nan_to_num(relative_noise(images, band, x, y), nan=1e9)
        for row, level, is_covered in zip(rows, noise, has_data(images, x + 1j * y), strict=True):
            if is_covered and level < least[row]:
                least[row], chosen[row] = level, name
    for item in (item for item, name in zip(asked, chosen, strict=True) if not name):
        raise InputError(f"{item.label}: no field has data there. Give a position that has, in ICRS degrees.")
    return chosen
