"""Model sources put into a run's own maps."""

import math
import os
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from astropy.table import Table
from scipy.spatial import KDTree

from gpusources.dust.model import MILLIMETRE, Dust
from gpusources.dust.passbands import passband_of, quoted_over_true
from gpusources.errors import InputError
from gpusources.inputs import quantities
from gpusources.inputs.field import Prepared
from gpusources.inputs.parsing import checked
from gpusources.inputs.positions import pixel_positions
from gpusources.inputs.tables import numbers, read_table
from gpusources.outputs.catalog import filled, words
from gpusources.outputs.cores import SAMPLES
from gpusources.simulation.models import CORE_FWHM, Model, add_stamp, half_maximum_width
from gpusources.sky.beams import BeamParts
from gpusources.sky.constants import JY_PER_ARCSEC2
from gpusources.sky.frame import BandFacts, Frame, density_factor
from gpusources.sky.pixels import Pixels
from gpusources.sky.spectra import greybody

LEAST_CORES = 10  # of a field, for models to follow their backgrounds
LEAST_EXAMPLES = 5  # of its cores, for models to take their temperatures and sizes
LEAST_SIZE = 0.3  # beams
SIZE_SCATTER = 0.25  # of ln FWHM, round the size of a core: a few cores do not show the whole range
PROTOSTAR_SHARE = 0.25
TEMPERATURES = {"core": (10.0, 15.0), "protostar": (18.0, 30.0)}
AREA_EACH = 12.0  # squares of the largest FWHM for each injected source: more would change the fluctuations
SPACING = 2.0  # largest FWHM, between injected sources


@dataclass(frozen=True)
class Request:
    """The options of `gpusources completeness`, as typed."""

    trials: int = 10
    sources: int | None = None
    band: str | None = None
    flux: str | None = None
    size: str | None = None
    table: Table | str | os.PathLike[str] | None = None
    seed: int = 0


class Cores(NamedTuple):
    """Values that model cores are drawn from. With none, they are drawn evenly from a range."""

    temperatures: tuple[float, ...]
    sizes: tuple[float, ...]  # FWHM without the beam, in arcsec


@dataclass(frozen=True)
class Plan:
    """What to inject. Fluxes are in Jy in `band`, and sizes are FWHM without the beam, in arcsec."""

    band: int
    count: int
    flux: tuple[float, float]
    size: tuple[float, float]
    given: dict[str, np.ndarray] | None
    seed: int
    like: Cores  # the field's own, where they are enough
    protostar_share: float
    dust: Dust


def _range(name: str, text: str | None, parse: Callable[[Any], float]) -> Any:
    def pair(value: object) -> tuple[float, float]:
        ends = [parse(part) for part in str(value).split(",")]
        if len(ends) != 2 or not 0 < ends[0] <= ends[1] < math.inf:
            raise ValueError("give two positive numbers, the lower first, like 0.1,10")
        return ends[0], ends[1]

    return checked(name, text, pair)


def own_cores(catalog: Table, band: BandFacts, assumed: float | None) -> Cores:
    """Return the temperatures and sizes of a run's reliable starless cores, or with no kinds, of its sources."""
    rows = np.asarray(catalog["reliable"])
    if "kind" in catalog.colnames:
        rows = rows & np.isin(words(catalog, "kind"), (*SAMPLES["starless"], "core"))

    def known(values: np.ndarray) -> np.ndarray:
        values = np.sort(values[rows & np.isfinite(values)])
        return values if len(values) >= LEAST_EXAMPLES else values[:0]

    own = known(filled(catalog, "mass_temperature")) if "mass_temperature" in catalog.colnames else np.empty(0)
    temperatures = own.round(2).tolist() or ([assumed] if assumed else [])
    # A faint core is found only if it is compact, and is then measured too small. So the brighter half gives the sizes.
    squares = filled(catalog, f"fwhm_major_{band.name}") * filled(catalog, f"fwhm_minor_{band.name}")
    flux = filled(catalog, f"flux_{band.name}") + 0 * squares
    squares = np.sort(squares[rows & (flux >= np.median(fluxes))]) if len(fluxes := known(flux)) else fluxes
    beam = band.profile.fwhm
    sizes = np.sqrt(np.maximum(squares - beam**2, (LEAST_SIZE * beam) ** 2)).clip(None, band.max_size / 2)
    return Cores(tuple(temperatures), tuple(float(f"{size:.3g}") for size in sizes))


def make_plan(frame: Frame, catalog: Table, request: Request, dust: Dust, assumed: float | None) -> Plan:
    """Return what to inject into a run with this `catalog`, dust model and `assumed` temperature."""
    searched = [band["name"] for band in catalog.meta["settings"]["band"] if "detection_image" in band]
    searched = [item.name for item in frame.bands if item.title in searched]
    usable = {item.name: n for n, item in enumerate(frame.bands) if item.is_flux and item.wavelength}
    for item in frame.bands:
        if item.detect and (item.name in searched or (item.name not in usable and not item.is_density)):
            raise InputError(
                f"{item.label}: no model can be put into this detection band, as that takes a flux map"
                " with a wavelength, or a column density in H2/cm2, and no detection image."
                " Run the extraction without it."
            )
    if not usable or (request.band is not None and request.band not in usable):
        raise InputError(f"--band needs a flux band with a wavelength. This run has: {', '.join(usable) or 'none'}.")
    name = request.band or min(
        usable, key=lambda name: abs(math.log((frame.bands[usable[name]].wavelength or 1) / 250))
    )
    item = frame.bands[usable[name]]
    like = own_cores(catalog, item, assumed)
    if size := _range("--size", request.size, quantities.angle):
        like = like._replace(sizes=())
    elif like.sizes:
        size = min(like.sizes[0], item.fwhm / 2), like.sizes[-1] * math.exp(SIZE_SCATTER)
    else:  # an interferometer sees little that is larger than its beam
        size = (LEAST_SIZE * item.fwhm, 1.5 * item.fwhm) if item.interferometer else (0.5 * item.fwhm, 3 * item.fwhm)
        size = size[0], min(size[1], item.max_size / 1.5)
    flux = _range("--flux", request.flux, float)
    given = None if request.table is None else _read_models(request.table, frame)
    if flux is None and given is None:
        errors = filled(catalog, f"peak_err_{name}")
        if not (errors > 0).any():
            raise InputError(
                "The run has no sources, so no errors from which to choose the fluxes. Give --flux LOW,HIGH in Jy."
            )
        typical = float(np.nanmedian(errors))
        flux = (typical / 2, (50 if item.interferometer else 200) * typical)  # on cirrus the curve rises more slowly
    if given is not None:
        flux, size = ((float(given[key].min()), float(given[key].max())) for key in ("flux", "fwhm"))
    if size[1] > item.max_size:
        raise InputError(
            f"A size of {size[1]:g} arcsec is above the run's maximum, {item.max_size:g}. Inject smaller sources."
        )
    widest = (
        math.hypot(
            max(size[1], 0 if request.size or given else 2.5 * item.fwhm), max(m.fwhm for m in frame.bands if m.detect)
        )
        / frame.grid.pixel
    )
    count = (
        len(given["flux"])
        if given
        else request.sources or max(round(math.prod(frame.grid.shape) / (AREA_EACH * widest**2) / 2), 5)
    )
    shows_protostars = any((band.wavelength or np.inf) <= MILLIMETRE for band in frame.bands if band.is_flux)
    share = PROTOSTAR_SHARE if shows_protostars and given is None else 0.0
    return Plan(usable[name], count, flux, size, given, request.seed, like, share, dust)


def _read_models(source: Table | str | os.PathLike[str], frame: Frame) -> dict[str, np.ndarray]:
    table, label = read_table(source)
    given = {"flux": numbers(table, "flux", label, "Jy"), "fwhm": numbers(table, "fwhm", label, "arcsec")}
    if "temperature" in table.colnames:
        given["temperature"] = numbers(table, "temperature", label, "K")
    if (
        not len(table)
        or (given["flux"] <= 0).any()
        or (given["fwhm"] < 0).any()
        or (given.get("temperature", np.array(5)) < 3).any()
    ):
        raise InputError(
            f"{label}: needs rows with a flux above 0, a fwhm of 0 or more, and any temperature of 3 K or more."
        )
    if "kind" in table.colnames:
        given["kind"] = np.char.lower(np.char.strip(np.asarray(table["kind"], str)))
        if not set(given["kind"]) <= set(TEMPERATURES):
            raise InputError(f"{label}: each kind must be core or protostar.")
    if {"ra", "rah", "glon"} & set(table.colnames):
        given["x"], given["y"] = pixel_positions(table, label, frame.grid)
    return given


@dataclass(frozen=True)
class Ground:
    """Places of the field at which a model may lie, and the background there and under the field's own cores."""

    x: np.ndarray
    y: np.ndarray
    level: np.ndarray
    of_cores: np.ndarray

    def draw(self, rng: np.random.Generator, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Return places whose backgrounds are distributed as the cores' are. With few cores, any place is as likely."""
        rows = rng.integers(len(self.x), size=count)
        if len(self.of_cores) >= LEAST_CORES:
            order = np.argsort(self.level, kind="stable")
            ranks = np.searchsorted(self.level[order], rng.choice(self.of_cores, count)) / len(order)
            ranks += (1.02 - ranks) * rng.uniform(-0.1, 0.1, count)
            rows = order[np.clip(ranks * len(order), 0, len(order) - 1).astype(int)]
        dx, dy = rng.uniform(-0.5, 0.5, (2, count))
        return self.x[rows] + dx, self.y[rows] + dy


def draw_models(plan: Plan, frame: Frame, ground: Ground, trial: int) -> Table:
    """Return the table of one trial's random models."""
    rng, count = np.random.default_rng([plan.seed, trial]), plan.count
    drawn = {
        key: np.exp(rng.uniform(math.log(max(span[0], 1e-9)), math.log(max(span[1], 1e-9)), count))
        for key, span in (("flux", plan.flux), ("fwhm", plan.size))
    }
    drawn["kind"] = np.where(rng.random(count) < plan.protostar_share, "protostar", "core")
    if plan.like.sizes:
        scattered = rng.choice(plan.like.sizes, count) * rng.lognormal(0, SIZE_SCATTER, count)
        drawn["fwhm"] = scattered.clip(None, plan.size[1])
    drawn["fwhm"][drawn["kind"] == "protostar"] = plan.size[0]
    drawn |= plan.given or {}
    temperatures = np.array([rng.uniform(*TEMPERATURES[kind]) for kind in drawn["kind"]])
    if plan.like.temperatures:
        temperatures = np.where(drawn["kind"] == "core", rng.choice(plan.like.temperatures, count), temperatures)
    drawn.setdefault("temperature", temperatures)
    if "x" not in drawn:
        gap = SPACING * math.hypot(plan.size[1], frame.bands[plan.band].fwhm) / frame.grid.pixel
        x, y = ground.draw(rng, 30 * count)
        free, tree = np.ones(len(x), bool), KDTree(np.c_[x, y])
        chosen: list[int] = []
        while free.any() and len(chosen) < count:
            chosen.append(int(free.argmax()))
            free[tree.query_ball_point((x[chosen[-1]], y[chosen[-1]]), gap)] = False
        if len(chosen) < count:
            raise InputError(
                f"Only {len(chosen)} of {count} sources fit in the field without blending."
                " Give fewer, with more --trials."
            )
        drawn["x"], drawn["y"] = x[chosen], y[chosen]
    return Table(drawn)


def _model(row: Any, pixel: float) -> Model:
    return Model(str(row["kind"]), row["x"], row["y"], max(row["fwhm"] / CORE_FWHM / pixel, 0.3), row["temperature"])


def observed_sizes(frame: Frame, truth: Table, band: int) -> np.ndarray:
    """Return the models' FWHM with the beam, in arcsec."""
    pixel, item = frame.grid.pixel, frame.bands[band]
    stamps = (_model(row, pixel).stamp(item.fwhm / pixel, item.wavelength or math.inf)[0] for row in truth)
    return pixel * np.array([half_maximum_width(stamp) for stamp in stamps])


def inject(frame: Frame, truth: Table, reference: int, dust: Dust, band: Prepared, origin: tuple[int, int]) -> Prepared:
    """Return a band with the models in its own pixels. Its window starts at the row and column `origin`."""
    (rows, columns), reach = band.observed.grid_shape, frame.halo / 2
    x, y = truth["x"] - origin[1], truth["y"] - origin[0]
    near = truth[(abs(x - columns / 2) < columns / 2 + reach) & (abs(y - rows / 2) < rows / 2 + reach)]

    number = [item.name for item in frame.bands].index(band.name)

    def with_models(pixels: Pixels) -> Pixels:
        image, (shares, sizes) = pixels.image.copy(), frame.bands[number].beam_parts(frame.grid.pixel)
        beam = BeamParts(shares, pixels.size_in_map(sizes))
        for row in near:
            model = _model(row, frame.grid.pixel / pixels.ratio)
            x, y = pixels.to_map(np.array(model.x - origin[1]), np.array(model.y - origin[0])).tolist()
            amount = _amount(frame, band.facts, model, row["flux"], reference, dust) * pixels.ratio**2
            if amount and math.isfinite(x + y):
                stamp, top, left = replace(model, x=x, y=y).stamp(beam, band.facts.wavelength or math.inf)
                add_stamp(image, (amount * stamp).astype(np.float32), top, left)
        return replace(pixels, image=image)

    return replace(band, observed=with_models(band.observed), detection=band.detection and with_models(band.detection))


def _amount(frame: Frame, band: BandFacts, model: Model, flux: float, reference: int, dust: Dust) -> float:
    """Return a model's sum in a band's unit times pixels of the grid, given its flux in Jy in the `reference` band."""

    def quoted(item: BandFacts) -> float:
        """Return the flux that a band's map quotes for the model, over that at its wavelength."""
        passband = passband_of(item.camera, item.wavelength or math.inf)
        return float(quoted_over_true(dust, passband, np.array(model.temperature))) if passband else 1.0

    wavelength = frame.bands[reference].wavelength or 0.0
    total = flux / quoted(frame.bands[reference]) / JY_PER_ARCSEC2 / frame.grid.pixel**2
    if band.is_flux and band.wavelength:
        return total * quoted(band) * float(greybody(band.wavelength, model.temperature, wavelength, dust.beta))
    factor = density_factor(band.unit, dust.mu)
    return total / float(dust.brightness(wavelength, model.temperature)) / factor if factor else 0.0
