"""All that a finished run rests on. Its `run.toml` and its catalog's settings follow from this record."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import groupby
from typing import Any, NamedTuple, Self

from astropy.table import Table

from gpusources.config.options import DUST, PHYSICS, Options
from gpusources.config.sameness import LATER, search_settings
from gpusources.config.settings import parsed, physics_of
from gpusources.dust.census import Physics
from gpusources.inputs.band_options import BAND_IMAGES
from gpusources.outputs.catalog import used_beam
from gpusources.outputs.extraction import Extraction
from gpusources.outputs.image_set import Images
from gpusources.results.trials import INJECTED, Trials
from gpusources.run.setup import plain_values

Edit = Mapping[str, Any]
MAPS = "maps"


@dataclass(frozen=True, eq=False)
class Record:
    """What the sources were found with stays apart from what was asked for later."""

    inputs: str  # stands for the bytes of the files that it read. It is empty if those are not known.
    search: Mapping[str, Any]  # the settings of the search, resolved
    beams: Mapping[str, list[float]]  # by band: the axes and the angle that its sources were fitted under
    physics_options: Mapping[str, Any]  # the dust model, the distance, and whatever else the masses rest on now
    #: The dust model of the column density that was searched, once another has taken its place.
    searched_dust: Mapping[str, Any] | None = None
    edits: tuple[Edit, ...] = ()  # in their order
    replaced: Table | None = None  # the rows that those dropped or measured again, as they were found
    trials: Trials | None = None
    is_stale: bool = False  # its stored results contradict this record, so they are made again before any revision

    @classmethod
    def of_settings(cls, inputs: str, settings: Mapping[str, Any], beams: Mapping[str, list[float]]) -> Self:
        """Return the record that some resolved settings state, with no trials."""
        return cls(
            inputs=inputs,
            search={name: value for name, value in settings.items() if name not in LATER},
            beams=beams,
            physics_options=_completed({name: settings[name] for name in PHYSICS if name in settings}),
            searched_dust=settings.get("found_with") if settings.get("density") else None,
            edits=tuple(settings.get("edits", ())),
        )

    @classmethod
    def of_catalog(cls, inputs: str, catalog: Table) -> Self:
        """Return the record that a catalog's metadata states, with no trials."""
        beams = {band["name"]: used_beam(band) for band in catalog.meta["bands"]}
        return cls.of_settings(inputs, catalog.meta["settings"], beams)

    @property
    def next_step(self) -> int:
        """Return the `step` of the next command's edits."""
        return 1 + max((edit.get("step", 1) for edit in self.edits), default=0)

    @property
    def physics(self) -> Physics | None:
        """Return what turns fluxes into masses, if the run has a distance."""
        return physics_of(Options(**parsed(self.physics_options)))

    @property
    def dust_options(self) -> dict[str, Any]:
        """Return those of the `physics_options` that a column density rests on."""
        return {name: self.physics_options.get(name, {}) for name in DUST}

    @property
    def steps(self) -> list[list[Edit]]:
        """Return the edits of each command in turn."""
        return [list(edits) for _, edits in groupby(self.edits, lambda edit: edit.get("step"))]

    def with_physics(self, changes: Mapping[str, Any]) -> Self:
        """Return the record with some of the `physics_options` changed."""
        changed = replace(self, physics_options=_completed({**self.physics_options, **changes}))
        if self.search.get("density") and self.searched_dust is None and changed.dust_options != self.dust_options:
            return replace(changed, searched_dust=self.dust_options)
        return changed

    def settings(self) -> dict[str, Any]:
        """Return the resolved settings that give this run again."""
        later = {
            "found_with": self.searched_dust and dict(self.searched_dust),
            "edits": [dict(edit) for edit in self.edits],
            "trials": self.trials and INJECTED,
        }
        return {**self.search, **self.physics_options, **{name: value for name, value in later.items() if value}}

    def differences(self, other: "Record") -> list[str]:
        """Return the names of what another record has otherwise. With none, the two are of the same run.

        Trials only add to a run, so they do not count. The maps count as `MAPS`, where both records know their bytes.
        """
        ours, theirs = (search_settings(record.settings()) | dict(record.physics_options) for record in (self, other))
        if not (self.inputs and other.inputs):  # what only one has read from a header is no difference
            for one, another in zip(ours["band"], theirs["band"], strict=False):
                for key in one.keys() ^ another.keys():
                    if key not in BAND_IMAGES:
                        one[key] = another[key] = None
        names = [
            name
            for name in {**ours, **theirs}
            if plain_values({"": ours.get(name)}) != plain_values({"": theirs.get(name)})
        ]
        names += [MAPS] * bool(self.inputs and other.inputs and self.inputs != other.inputs)
        return names + ["edits"] * (not (starts_with(self.edits, other.edits) and len(self.edits) == len(other.edits)))


class Run(NamedTuple):
    """A finished run, as the steps that revise it hand it on."""

    extraction: Extraction
    record: Record

    @property
    def catalog(self) -> Table:
        """Return its sources."""
        return self.extraction.catalog

    @property
    def images(self) -> Images:
        """Return its images."""
        return self.extraction.images


def starts_with(edits: Sequence[Edit], first: Sequence[Edit]) -> bool:
    """Return whether some edits are those of `first`, with or without more after them."""
    ours, theirs = ([plain_values(dict(edit)) for edit in part] for part in (edits[: len(first)], first))
    return ours == theirs


def _completed(given: Mapping[str, Any]) -> dict[str, Any]:
    """Return the options of the masses with their defaults. Without a distance, only the dust model counts."""
    options = Options(**parsed(given))
    values = {name: getattr(options, name) for name in (PHYSICS if options.distance else DUST)}
    return plain_values({name: value for name, value in values.items() if value != {}})
