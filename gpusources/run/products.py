"""The images, profiles and cut-outs of one band, from the final sources. They are made when they are needed."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from gpusources.method.data import Plane, Sources
from gpusources.method.lattice import noise_on
from gpusources.method.products import BandProducts, Cutout
from gpusources.outputs.kinds import kinds_of
from gpusources.run.bands import DeviceBands
from gpusources.run.setup import Setup


@dataclass(frozen=True)
class Products:
    """What one band of one window gives."""

    images: dict[str, np.ndarray | Callable[[], np.ndarray]]  # by the `image_kinds`
    profiles: np.ndarray  # see `BandProducts.profiles`
    cutouts: list[Cutout]


def image_kinds(setup: Setup, number: int) -> list[str]:
    """Return the kinds of the images that follow from the final sources in a band."""
    save, in_memory = setup.settings.save, setup.field.is_in_memory(number)
    has_primary_beam = in_memory and "primary_beam" in setup.field.maps[number].layers
    kinds = [*kinds_of("always"), *kinds_of("product", (*save, *["observed"] * in_memory))]
    kinds += ["noise"] * (number in setup.noise_origins) + ["primary-beam"] * has_primary_beam
    if "detection" in save and setup.settings.steps.fitted:  # the paper preset hands over its own
        kinds.append("detection")
    if in_memory and {"detection_image", "detection_mask"} & setup.field.maps[number].layers.keys():
        kinds.append("searched")  # so that the run can be repeated
    if number == len(setup.field.maps):
        kinds += ["density", "temperature"]
    return kinds


def band_products(bands: DeviceBands, sources: Sources, number: int) -> Products:
    """Return one band's products, for sources whose positions are the window's own."""
    setup, plane = bands.setup, bands.on_grid(number)
    made = BandProducts(bands.backend, plane, sources, number, setup.settings.steps.fitted)
    kinds, profiles = image_kinds(setup, number), made.profiles()
    makers = {kind: getattr(made, kind) for kind in ("background", "shapes", "footprints", "errors", "annuli")}
    makers |= {"temperature": lambda: bands.dust.temperature(), "detection": partial(bands.searched_image, number)}
    asked = {kind: make() for kind, make in makers.items() if kind in (*kinds, "background")}
    observed = bands.observed_image(number, plane).get()
    answers = {kind: answer.get() for kind, answer in asked.items()}
    images: dict[str, np.ndarray | Callable[[], np.ndarray]] = {}
    for kind in kinds:
        match kind:
            case "subtracted":
                images[kind] = partial(np.subtract, observed, answers["background"])
            case "observed" | "density":
                images[kind] = observed
            case "noise":
                images[kind] = _noise_image(bands, plane, observed)
            case "primary-beam":
                images[kind] = 1 / _noise_image(bands, plane, observed)
            case "searched":
                images[kind] = _own_detection(bands, number)
            case _:
                images[kind] = answers[kind]
    cutouts = list(made.cutouts()) if "cutouts" in setup.settings.save else []
    return Products(images, profiles.get(), cutouts)


def _noise_image(bands: DeviceBands, plane: Plane, observed: np.ndarray) -> np.ndarray:
    """Return a band's relative noise on the working grid, with NaN where it has no data."""
    noise = (
        bands.backend.download(noise_on(bands.backend, plane.noise, plane.lattice)) if plane.noise else np.float32(1)
    )
    return np.where(np.isnan(observed), observed, noise)


def _own_detection(bands: DeviceBands, number: int) -> np.ndarray:
    """Return the user's detection image, or else their detection mask."""
    own = bands.detection_image(number)
    assert own is not None
    return own if "detection_image" in bands.setup.field.maps[number].layers else np.isfinite(own).astype(np.uint8)
