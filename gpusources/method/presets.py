"""The presets. Each is one value, which holds all that differs between them."""

from collections.abc import Callable
from dataclasses import dataclass
from importlib import import_module
from typing import Generic, Protocol, TypeVar

from gpusources.method.job import Found, Job, Survey
from gpusources.method.vetting import vet

#: By a preset's name: its package, and its name in the `steps` there.
_HOMES = {"default": ("default", "PRESET"), "paper": ("paper", "PRESET"), "paper-2012": ("paper", "PRESET_2012")}


class Parameters(Protocol):
    """What the parameters of every preset say."""

    @property
    def vetting(self) -> bool:
        """Return whether sources that the maps contradict are made tentative."""

    @property
    def uneven_noise(self) -> bool:
        """Return whether sources are detected against a band's map of the noise."""


P = TypeVar("P", bound=Parameters)


@dataclass(frozen=True)
class Preset(Generic[P]):
    """A method of extraction, with its parameters and what it needs of the run."""

    parameters: P
    method: Callable[[Job, P], Found]
    surveys: Callable[[P], tuple[Survey, ...]]  # what tiles must first share
    fitted: bool  # sources are fitted profiles under the real beams, not sums over footprints
    on_lattices: bool  # each band lies on a lattice that suits its beam, and not on the working grid
    device_bytes: tuple[int, int]  # a pixel: for each band, and once
    seconds_a_pixel: float  # of each band, on one core of a CPU
    seeks_density: bool = True  # a column density is made unasked, where the maps show a cloud

    def find(self, job: Job) -> Found:
        """Return the sources of the method, checked against the maps."""
        found = self.method(job, self.parameters)
        with job.stages.timed("vetting"):
            given, doubting = job.given is not None, self.parameters.vetting
            vet(job.backend, job.observed, found.sources, job.detect, given=given, doubting=doubting)
        return found


def preset_named(name: str) -> Preset:
    """Return the preset of a name. Only its own modules are imported."""
    package, constant = _HOMES[name]
    return getattr(import_module(f"gpusources.method.{package}.steps"), constant)
