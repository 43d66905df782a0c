"""The presets. Each is one value, which holds all that differs between them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, TypeVar

from gpusources.method.default.parameters import DefaultParameters
from gpusources.method.paper.parameters import PaperParameters
from gpusources.method.vetting import narrower_beams, vet
from gpusources.run import paper_steps, steps

P = TypeVar("P")
#: Of the images that can be saved, those that come from the single scales, and those that the method hands over as
#: it works.
SCALE_SAVES = {"single", "clean", "accumulated", "combined", "segmentation"}
STREAMED_SAVES = SCALE_SAVES | {"detection", "flattened", "scaling"}
_SAVES = ("observed", "detection", "shapes", "errors", "cutouts", "single", "clean", "accumulated")


@dataclass(frozen=True)
class Preset(Generic[P]):
    parameters: P
    method: Callable[[steps.Job, P], steps.Found]
    saves: tuple[str, ...]
    fitted: bool  # sources are fitted profiles with an aperture correction, not sums over footprints
    device_bytes: tuple[int, int]  # a pixel: for each band, and once
    surveys: Callable[[P], tuple[steps.Survey, ...]]  # what tiles must first share

    def find(self, job: steps.Job) -> steps.Found:
        found = self._vetted(job)
        shares = narrower_beams(job.observed, found.sources)
        if self.fitted and (shares < 1).any():  # a model that is wider than its source would claim too much flux
            found = self._vetted(job.with_beams(shares))
        return found

    def _vetted(self, job: steps.Job) -> steps.Found:
        found = self.method(job, self.parameters)
        with job.stages.monitor.stage("vetting"):
            vet(job.backend, job.observed, found.sources, job.detect, job.given is not None)
        return found


PRESETS: dict[str, Preset] = {
    "default": Preset(
        DefaultParameters(), steps.run_default, _SAVES, fitted=True, device_bytes=(6, 44), surveys=steps.surveys
    ),
    "paper": Preset(
        PaperParameters(),
        paper_steps.run_paper,
        (*_SAVES, "flattened", "scaling", "annuli", "combined", "segmentation"),
        fitted=False,
        device_bytes=(26, 44),
        surveys=paper_steps.surveys,
    ),
}
SAVES = tuple(dict.fromkeys(kind for preset in PRESETS.values() for kind in preset.saves))
