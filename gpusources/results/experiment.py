"""`gpusources completeness`: trials of injection, which become part of a finished run."""

from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from astropy.table import Table

from gpusources import backends
from gpusources.config.file import settings_values
from gpusources.config.settings import with_options
from gpusources.errors import InputError
from gpusources.inputs.band_options import BAND_IMAGES
from gpusources.inputs.resample import allowed
from gpusources.method.tiles import lay_tiles
from gpusources.outputs.catalog import filled, stored_correction, words
from gpusources.outputs.cores import with_cores
from gpusources.outputs.kinds import TRIALS_FOLDER
from gpusources.results.completeness import trial_files
from gpusources.results.injecting import as_trials, count_false, run_trial
from gpusources.results.masses import as_found, finished, relative_noise, up_to_date
from gpusources.results.result import Result, opened, revising
from gpusources.results.trials import fingerprints
from gpusources.run.folder import ANOTHER_RUN, STATE, Checkpoints, Folder, digest
from gpusources.run.monitor import Monitor
from gpusources.run.setup import Setup
from gpusources.run.windows import Window
from gpusources.run.workers import Cluster
from gpusources.simulation.injection import Ground, Plan, Request, draw_models, make_plan

MOST_PLACES = 700  # along a side, at which models may lie


class Experiment:
    """The trials that are asked of a finished run."""

    def __init__(self, result: Result, label: str, request: Request, device: str, threads: object) -> None:
        self.result, self._request = up_to_date(result), request
        record, catalog = self.result.record, Table(self.result.catalog)
        if record.search.get("positions") or "name" in catalog.colnames:
            raise InputError(f"{label}: was made with --positions, so it detects nothing. Give a run that does.")
        self.setup = _setup_of(self.result, device, threads)
        _require_unchanged(self.setup, self.result, label)
        self._found = as_found(catalog, record)
        if record.edits and record.physics:  # models are like the sources that the search found
            self._found = with_cores(self._found, record.physics, {}, None, {})[0]
        assumed = record.physics_options.get("temperature")
        self.plan = make_plan(self.setup.frame, self._found, request, self.setup.settings.dust, assumed)
        models = {key: value.tolist() for key, value in (self.plan.given or {}).items()}
        #: The same for more trials of the same kind.
        self.key = digest(fingerprints(catalog)[0], asdict(self.plan) | {"given": models})
        #: The same for all trials that the user asked for in the same words, whatever the masses rested on then.
        self.asked = digest(fingerprints(catalog)[0], asdict(replace(request, trials=0, table=None)), models)

    def run(self, cluster: Cluster, monitor: Monitor, checkpoints: Checkpoints) -> Result:
        """Return the run with these trials. Those that have a checkpoint are not repeated."""
        count, setup = self._request.trials, self.setup
        saved = {trial: checkpoints.load(f"trial-{trial}", self.key) for trial in range(count)}
        done = {trial: outcome[0] for trial, outcome in saved.items() if outcome}
        existing = Table({name: filled(self._found, name) for name in ("ra", "dec")})
        ground = _ground(setup, self.result, self.plan.band)
        with monitor.stage("trials"):
            if done:
                monitor.say(f"Resumed: {len(done)} trial(s) were already done.")
                monitor.advance(len(done) / count)
            todo = {t: _models(setup, self.result, self.plan, ground, t) for t in range(count) if t not in done}
            tasks = {trial: partial(run_trial, setup, self.plan, existing, truth) for trial, truth in todo.items()}
            for trial, outcome in cluster.run(tasks):
                done[trial] = outcome
                checkpoints.save(f"trial-{trial}", self.key, outcome)
                monitor.advance(1 / count)
            if (saved_count := checkpoints.load("negated", self.asked)) is None:
                saved_count = {}, count_false(setup, self.result.images, partial(_searched, setup))
                checkpoints.save("negated", self.asked, *saved_count)
        band = setup.frame.bands[self.plan.band]
        about = {
            "format": 1,
            "band": band.name,
            "wavelength": band.wavelength,
            "trials": count,
            "seed": self._request.seed,
            "false_sources": saved_count[1],
        }
        about |= {"plan": self.asked, "catalog": fingerprints(self.result.catalog)[0]}
        trials = as_trials([done[trial] for trial in sorted(done)], about)
        return finished(self.result.extraction, replace(self.result.record, trials=trials))


def measure_completeness(
    run: Path,
    output: Path | None,
    request: Request,
    cluster: Cluster,
    monitor: Monitor,
    overwrite: bool,
    threads: object = None,
) -> Result:
    """Return the run with its trials. They become part of its folder, unless they are to go to another `output`."""
    if output is not None and output.resolve() != (run / TRIALS_FOLDER).resolve():
        with opened(run) as result, cluster:
            return _write_apart(
                Experiment(result, str(run), request, cluster.device, threads), output, cluster, monitor, overwrite
            )
    with revising(run) as revision, cluster:
        experiment, before = (
            Experiment(revision.result, str(run), request, cluster.device, threads),
            revision.result.record.trials,
        )
        if before and before.injected.meta.get("plan") != experiment.asked and not overwrite:
            raise InputError(f"{run / TRIALS_FOLDER}: {ANOTHER_RUN}")
        result = experiment.run(cluster, monitor, Checkpoints(run / STATE / TRIALS_FOLDER))
        revision.save(result)
    return result


def _write_apart(experiment: Experiment, path: Path, cluster: Cluster, monitor: Monitor, overwrite: bool) -> Result:
    """Write the trials into a folder of their own, and return the run as it would be with them."""
    with Folder(path, overwrite, "completeness") as folder:
        folder.begin(experiment.key, ["injected.ecsv"], experiment.setup.files())  # more trials add to the same run
        result = experiment.run(cluster, monitor, folder.checkpoints)
        assert result.record.trials is not None
        with folder.update(keep=False):
            for name, write in trial_files(result.record.trials).items():
                with folder.file(name) as file:
                    write(file)
    return result


def _setup_of(result: Result, device: str, threads: object) -> Setup:
    """Return the search that found a run's sources. The run's own copies stand for maps that came from memory."""
    record = result.record

    def with_own_images(band: dict[str, Any]) -> dict[str, Any]:
        own = {key: value.removesuffix(".fits") for key, value in band.items() if key in BAND_IMAGES}
        return band | {key: result.images[name] for key, name in own.items() if name in result.images}

    search = {
        name: value
        for name, value in record.search.items()
        if name not in ("threads", "save", "filaments", "filament_band")
    }
    # An earlier release did not look for a primary beam beside the map.
    search["band"] = [{"primary_beam": "none"} | with_own_images(band) for band in search["band"]]
    values = settings_values(search | dict(record.searched_dust or record.dust_options))
    setup = Setup.open(with_options(values, {"device": device, "threads": threads}), Monitor())
    stored, corrections = {band["name"]: band for band in result.catalog.meta["bands"]}, []
    for band, given in zip(setup.frame.bands, record.search["band"], strict=False):
        correction = stored_correction(stored[band.name], band)
        is_own_copy = given["image"].removesuffix(".fits") in result.images  # which lies where it should
        corrections.append(correction._replace(shift=(0.0, 0.0)) if is_own_copy else correction)
    return setup.corrected(corrections)


def _require_unchanged(setup: Setup, result: Result, label: str) -> None:
    """Refuse maps that are no longer those that the run saw. They are compared a tile at a time."""
    shape, images = setup.frame.grid.shape, result.images
    for tile in lay_tiles(shape, setup.settings.tile or max(shape), 0):
        window = Window(setup, replace(tile, window=tile.core), backends.select("cpu"), Monitor()).open()
        for number, band in enumerate(setup.frame.bands[: len(setup.field.maps)]):
            same = images.grid.shape == shape and images.has_map(band.name)
            if same:
                then, now = images.map(band.name, tile.core), window.bands.observed_image(number).get()
                # Releases resample a little differently, and most at the edges of the data.
                apart = abs(then - now) > 1e-4 * np.nan_to_num(abs(then)).max()
                allowed_share = 0.0 if window.bands.bands[number]().observed.placement is None else 0.02
                # Earlier ones also masked a noisy rim.
                gained = np.isnan(then) & np.isfinite(now) & (setup.field.maps[number].image.raster.quality is None)
                same = (apart | gained | (np.isfinite(then) & np.isnan(now))).mean() <= allowed_share
            if not same:
                raise InputError(f"{band.label}: is not the map of the run in {label}. Extract again first.")


def _ground(setup: Setup, result: Result, band: int) -> Ground:
    """Places where the band and some detection band have data. Levels are of the column density, if there is one."""
    frame, catalog = setup.frame, Table(result.catalog)
    step = max(frame.grid.shape) // MOST_PLACES + 1
    y, x = (axis.ravel() for axis in np.mgrid[: frame.grid.shape[0] : step, : frame.grid.shape[1] : step])
    traced = next((item.name for item in frame.bands if item.is_density), frame.bands[band].name)
    levels = {item.name: result.images.at(f"background-{item.name}", x, y) for item in frame.bands}
    searched = [
        np.isfinite(levels[item.name]) & _searched(setup, n, x, y) for n, item in enumerate(frame.bands) if item.detect
    ]
    usable = np.any(searched, axis=0) & np.isfinite(levels[frame.bands[band].name] + levels[traced])
    is_core = np.asarray(catalog["reliable"]) & (words(catalog, "kind") != "" if "kind" in catalog.colnames else True)
    of_cores = filled(result.tables["intensities"], f"background_{traced}")[is_core]
    return Ground(x[usable], y[usable], levels[traced][usable], of_cores[np.isfinite(of_cores)])


def _searched(setup: Setup, band: int, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Whether the user's detection masks leave these pixels to a band. The column density has those of all."""
    maps, shown = setup.field.maps, np.ones(len(x), bool)
    for item in maps[band : band + 1] or maps:
        if "detection_mask" in item.layers:
            shown &= allowed(item.layers["detection_mask"], setup.frame.grid)[y, x]
    return shown


def _models(setup: Setup, result: Result, plan: Plan, ground: Ground, trial: int) -> Table:
    truth, name = draw_models(plan, setup.frame, ground, trial), setup.frame.bands[plan.band].name
    truth["trial"], truth["background"] = trial, result.images.at(f"background-{name}", truth["x"], truth["y"])
    truth["noise"] = relative_noise(result.images, name, truth["x"], truth["y"])
    return truth
