"""Model sources put into a run's own maps."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from astropy.table import Table
from scipy.spatial import KDTree

from gpusources.errors import InputError
from gpusources.inputs import quantities
from gpusources.inputs.field import Prepared
from gpusources.inputs.parsing import checked
from gpusources.inputs.positions import pixel_positions
from gpusources.inputs.tables import numbers, read_table
from gpusources.outputs.catalog import filled
from gpusources.simulation.models import CORE_FWHM, Model, add_stamp, column_density, half_maximum_width
from gpusources.sky.constants import JY_PER_ARCSEC2
from gpusources.sky.frame import Frame, density_factor

LEAST_CORES = 10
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
    table: Path | None = None
    seed: int = 0


@dataclass(frozen=True)
class Plan:
    """What to inject. Fluxes are in Jy in `band`, and sizes are FWHM without the beam, in arcsec."""

    band: int
    count: int
    flux: tuple[float, float]
    size: tuple[float, float]
    given: dict[str, np.ndarray] | None
    seed: int


def _range(name: str, text: str | None, parse: Callable[[Any], float]) -> Any:
    def pair(value: object) -> tuple[float, float]:
        ends = [parse(part) for part in str(value).split(",")]
        if len(ends) != 2 or not 0 < ends[0] <= ends[1] < math.inf:
            raise ValueError("give two positive numbers, the lower first, like 0.1,10")
        return ends[0], ends[1]

    return checked(name, text, pair)


def make_plan(frame: Frame, catalog: Table, request: Request) -> Plan:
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
    size = _range("--size", request.size, quantities.angle) or (
        0.5 * item.fwhm,
        min(3 * item.fwhm, item.max_size / 1.5),
    )
    flux = _range("--flux", request.flux, float)
    given = None if request.table is None else _read_models(request.table, frame)
    if flux is None and given is None:
        errors = filled(catalog, f"peak_err_{name}")
        if not (errors > 0).any():
            raise InputError(
                "The run has no sources, so no errors from which to choose the fluxes. Give --flux LOW,HIGH in Jy."
            )
        typical = float(np.nanmedian(errors))
        flux = (typical / 2, 200 * typical)
    if given is not None:
        flux, size = ((float(given[key].min()), float(given[key].max())) for key in ("flux", "fwhm"))
    if size[1] > item.max_size:
        raise InputError(
            f"A size of {size[1]:g} arcsec is above the run's maximum, {item.max_size:g}. Inject smaller sources."
        )
    widest = math.hypot(size[1], max(m.fwhm for m in frame.bands if m.detect)) / frame.grid.pixel
    count = (
        len(given["flux"])
        if given
        else request.sources or max(round(math.prod(frame.grid.shape) / (AREA_EACH * widest**2) / 2), 5)
    )
    return Plan(usable[name], count, flux, size, given, request.seed)


def _read_models(path: Path, frame: Frame) -> dict[str, np.ndarray]:
    table, label = read_table(path)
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
    if {"ra", "glon"} & set(table.colnames):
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
        """Places whose backgrounds are distributed as the cores' are. With few cores, any place is as likely."""
        rows = rng.integers(len(self.x), size=count)
        if len(self.of_cores) >= LEAST_CORES:
            order = np.argsort(self.level, kind="stable")
            ranks = np.searchsorted(self.level[order], rng.choice(self.of_cores, count)) / len(order)
            ranks += (1.02 - ranks) * rng.uniform(-0.1, 0.1, count)
            rows = order[np.clip(ranks * len(order), 0, len(order) - 1).astype(int)]
        dx, dy = rng.uniform(-0.5, 0.5, (2, count))
        return self.x[rows] + dx, self.y[rows] + dy


def draw_models(plan: Plan, frame: Frame, ground: Ground, trial: int) -> Table:
    rng, count = np.random.default_rng([plan.seed, trial]), plan.count
    drawn = {
        key: np.exp(rng.uniform(math.log(max(span[0], 1e-9)), math.log(max(span[1], 1e-9)), count))
        for key, span in (("flux", plan.flux), ("fwhm", plan.size))
    }
    drawn["kind"] = np.where(rng.random(count) < (0 if plan.given else PROTOSTAR_SHARE), "protostar", "core")
    drawn["fwhm"][drawn["kind"] == "protostar"] = plan.size[0]
    drawn |= plan.given or {}
    drawn.setdefault("temperature", np.array([rng.uniform(*TEMPERATURES[kind]) for kind in drawn["kind"]]))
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
    """The models' FWHM with the beam, in arcsec."""
    pixel, item = frame.grid.pixel, frame.bands[band]
    stamps = (_model(row, pixel).stamp(item.fwhm / pixel, item.wavelength or math.inf)[0] for row in truth)
    return pixel * np.array([half_maximum_width(stamp) for stamp in stamps])


def inject(frame: Frame, truth: Table, reference: int, bands: list[Prepared], origin: tuple[int, int]) -> None:
    """Add the models, under the real beams, to the bands of a window that starts at the row and column `origin`."""
    pixel, wavelength = frame.grid.pixel, frame.bands[reference].wavelength or 0.0
    (rows, columns), reach = bands[0].observed.shape, frame.halo / 2
    x, y = truth["x"] - origin[1], truth["y"] - origin[0]
    for row in truth[(abs(x - columns / 2) < columns / 2 + reach) & (abs(y - rows / 2) < rows / 2 + reach)]:
        model, total = _model(row, pixel), row["flux"] / JY_PER_ARCSEC2 / pixel**2  # MJy/sr times pixels
        for band in bands:
            item = band.facts
            if item.is_flux and item.wavelength:
                amount = total * model.spectrum(item.wavelength, wavelength)
            elif factor := density_factor(item.unit):
                amount = column_density(total, wavelength, model.temperature) / factor
            else:
                continue
            for share, fwhm in item.beam_parts:
                stamp, top, left = model.stamp(fwhm / pixel, item.wavelength or math.inf)
                for image in (band.observed, band.detection):
                    if image is not None:
                        add_stamp(image, (share * amount * stamp).astype(np.float32), top - origin[0], left - origin[1])
