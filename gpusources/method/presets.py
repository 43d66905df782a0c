"""The presets. Each is one value, which holds all that differs between them."""

from collections.abc import Callable
from dataclasses import dataclass
from importlib import import_module
from typing import Generic, TypeVar

from gpusources.method.job import Found, Job, Survey
from gpusources.method.vetting import narrower_beams, vet

P = TypeVar("P")


@dataclass(frozen=True)
class Preset(Generic[P]):
    parameters: P
    method: Callable[[Job, P], Found]
    surveys: Callable[[P], tuple[Survey, ...]]  # what tiles must first share
    fitted: bool  # sources are fitted profiles under the real beams, not sums over footprints
    device_bytes: tuple[int, int]  # a pixel: for each band, and once

    def find(self, job: Job) -> Found:
        found = self._vetted(job)
        shares = narrower_beams(job.observed, found.sources)
        if self.fitted and (shares < 1).any():  # a model that is wider than its source would claim too much flux
            job.stages.forget()
            found = self._vetted(job.with_beams(shares))
        return found

    def _vetted(self, job: Job) -> Found:
        found = self.method(job, self.parameters)
        with job.stages.timed("vetting"):
            vet(job.backend, job.observed, found.sources, job.detect, job.given is not None)
        return found


def preset_named(name: str) -> Preset:
    """A run imports only its own."""
    return import_module(f"gpusources.method.{name}.steps").PRESET
