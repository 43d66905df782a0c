"""All that a finished run rests on. Its `run.toml`, its catalog's settings and its key follow from this record."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import groupby
from typing import Any, Self

from astropy.table import Table

from gpusources.config.options import DUST, PHYSICS, Options
from gpusources.config.settings import parsed, physics_of
from gpusources.dust.census import Physics
from gpusources.results.trials import INJECTED, Trials
from gpusources.run.folder import digest
from gpusources.run.setup import plain_values

Edit = Mapping[str, Any]
#: The settings that are no part of the search.
_LATER = (*PHYSICS, "edits", "found_with", "trials")


@dataclass(frozen=True, eq=False)
class Record:
    """What the sources were found with stays apart from what was asked for later."""

    sources_key: str  # stands for the maps and the settings of the search
    search: Mapping[str, Any]  # those settings, resolved
    beams: Mapping[str, list[float]]  # by band: the axes and the angle that its sources were fitted under
    physics_options: Mapping[str, Any]  # the dust model, the distance, and whatever else the masses rest on now
    #: The dust model of the column density that was searched, once another has taken its place.
    searched_dust: Mapping[str, Any] | None = None
    edits: tuple[Edit, ...] = ()  # in their order
    replaced: Table | None = None  # the rows that those dropped or measured again, as they were found
    trials: Trials | None = None

    @classmethod
    def of_settings(cls, sources_key: str, settings: Mapping[str, Any], beams: Mapping[str, list[float]]) -> Self:
        """Return the record that some resolved settings state, with no trials."""
        return cls(
            sources_key=sources_key,
            search={name: value for name, value in settings.items() if name not in _LATER},
            beams=beams,
            physics_options=_completed({name: settings[name] for name in PHYSICS if name in settings}),
            searched_dust=settings.get("found_with") if settings.get("density") else None,
            edits=tuple(settings.get("edits", ())),
        )

    @property
    def physics(self) -> Physics | None:
        """What turns fluxes into masses, if the run has a distance."""
        return physics_of(Options(**parsed(self.physics_options)))

    @property
    def dust_options(self) -> dict[str, Any]:
        """Those of the `physics_options` that a column density rests on."""
        return {name: self.physics_options.get(name, {}) for name in DUST}

    @property
    def steps(self) -> list[list[Edit]]:
        """The edits of each command in turn."""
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

    @property
    def key(self) -> str:
        """What is the same only for runs with the same catalog. Trials only add to a run, so they do not count."""
        return digest(
            self.sources_key, self.physics_options, self.searched_dust, [plain_values(dict(e)) for e in self.edits]
        )


def _completed(given: Mapping[str, Any]) -> dict[str, Any]:
    """Return the options of the masses with their defaults. Without a distance, only the dust model counts."""
    options = Options(**parsed(given))
    values = {name: getattr(options, name) for name in (PHYSICS if options.distance else DUST)}
    return plain_values({name: value for name, value in values.items() if value != {}})
