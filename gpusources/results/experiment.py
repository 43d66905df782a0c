"""`gpusources completeness`: trials of injection, which become part of a finished run."""

import math
import zlib
from dataclasses import asdict, replace
from functools import partial

import numpy as np
from astropy.table import Table, vstack

from gpusources.dust.passbands import passband_of
from gpusources.errors import AnotherRun, InputError
from gpusources.inputs.resample import allowed
from gpusources.outputs.catalog import filled, words
from gpusources.outputs.cores import with_cores
from gpusources.results.finished import Workshop
from gpusources.results.injecting import as_trials, count_false, run_trial
from gpusources.results.masses import as_found, finished, relative_noise, up_to_date
from gpusources.results.own_maps import changed_band, setup_of
from gpusources.results.record import Run
from gpusources.results.trials import Trials, fingerprints
from gpusources.run import memory
from gpusources.run.digests import digest
from gpusources.run.setup import Setup
from gpusources.simulation.injection import Ground, Plan, Request, draw_models, make_plan

MOST_PLACES = 700  # along a side, at which models may lie


def seed_of(field: str, seed: int) -> int:
    """Return a field's own seed. With the same models in all fields, their errors would not average out."""
    return zlib.crc32(f"{field} {seed}".encode(errors="replace")) if field else seed


def with_trials(run: Run, request: Request, workshop: Workshop, field: str = "") -> Run:
    """Return a run with at least as many trials as are asked for. It may be a `field` of a survey.

    Trials that the run has are added to, unless others are asked for than they were made with.
    """
    is_plain, run = request == Request(request.trials), up_to_date(run)
    record, kept = run.record, run.record.trials
    if is_plain and kept and kept.count >= request.trials:
        return run
    if record.search.get("positions") or "name" in run.catalog.colnames:
        raise InputError("The run was made with --positions, so it detects nothing. Give a run that does.")
    setup = setup_of(run, workshop.cluster.device, workshop.threads)
    if label := changed_band(setup, run):
        raise InputError(f"{label}: is not the map of the run. Extract again first.")
    asked = asdict(replace(request, trials=0, table=None))
    request, found = replace(request, seed=seed_of(field, request.seed)), as_found(run.catalog, record)
    if record.edits and record.physics:  # models are like the sources that the search found
        found = with_cores(found, record.physics, {}, None, {})[0]
    plan = make_plan(setup.frame, found, request, setup.settings.dust, record.physics_options.get("temperature"))
    models, sources = {key: value.tolist() for key, value in (plan.given or {}).items()}, fingerprints(run.catalog)[0]
    band = setup.frame.bands[plan.band]
    about = {"format": 1, "band": band.name, "wavelength": band.wavelength, "trials": request.trials}
    about |= {"seed": request.seed, "catalog": sources, "plan": digest(asked, models)}
    about["passband"] = passband_of(band.camera, band.wavelength or math.inf)
    if (
        kept
        and kept.injected.meta.get("plan") != about["plan"]
        and not (is_plain and kept.injected.meta["band"] == band.name)
    ):
        if not workshop.overwrite:
            raise AnotherRun("The run has trials of another kind. Give --overwrite, which sets them aside, or -o.")
        kept = None
    if kept and kept.count >= request.trials:
        return run
    kept = kept if kept and kept.recovered is not None else None
    key = digest(sources, asdict(plan) | {"given": models})
    with workshop.monitor.stage("trials"):
        outcomes = _outcomes(run, setup, plan, found, range(kept.count if kept else 0, request.trials), key, workshop)
        about["false_sources"] = count_false(setup, run.images, partial(_searched, setup))
    trials = as_trials(outcomes, about)
    return finished(run.extraction, replace(record, trials=_joined(kept, trials) if kept else trials))


def _outcomes(
    run: Run, setup: Setup, plan: Plan, found: Table, numbers: range, key: str, workshop: Workshop
) -> list[dict[str, np.ndarray]]:
    """Return the outcomes of the trials with these numbers. Those that have a checkpoint are not repeated."""
    monitor, checkpoints = workshop.monitor, workshop.checkpoints
    done = {trial: saved[0] for trial in numbers if (saved := checkpoints.load(f"trial-{trial}", key))}
    if done:
        monitor.say(f"Resumed: {len(done)} trial(s) were already done.")
        monitor.advance(len(done) / len(numbers))
    existing, ground = Table({name: filled(found, name) for name in ("ra", "dec")}), _ground(setup, run, plan.band)
    todo = {trial: _models(setup, run, plan, ground, trial) for trial in numbers if trial not in done}
    tasks = {trial: partial(run_trial, setup, plan, existing, truth) for trial, truth in todo.items()}
    workshop.cluster.share(len(tasks), sum(memory.estimate(setup)), cpu_too=False)  # one trial fills a CPU's threads
    for trial, outcome in workshop.cluster.run(tasks):
        checkpoints.save(f"trial-{trial}", key, done.setdefault(trial, outcome))
        monitor.advance(1 / len(numbers))
    return [done[trial] for trial in numbers]


def _joined(first: Trials, more: Trials) -> Trials:
    """Return two sets of trials of one run as one, with the columns and the metadata of the later."""
    tables = []
    for old, new in ((first.injected, more.injected), (first.recovered, more.recovered)):
        assert old is not None and new is not None
        shared = [name for name in new.colnames if name in old.colnames]
        tables.append(Table(vstack([old[shared], new], metadata_conflicts="silent"), meta=new.meta))
    return Trials(*tables)


def _ground(setup: Setup, run: Run, band: int) -> Ground:
    """Return places where the band and some detection band have data. Levels are of any column density."""
    frame, catalog = setup.frame, run.catalog
    step = max(frame.grid.shape) // MOST_PLACES + 1
    y, x = (axis.ravel() for axis in np.mgrid[: frame.grid.shape[0] : step, : frame.grid.shape[1] : step])
    traced = next((item.name for item in frame.bands if item.is_density), frame.bands[band].name)
    levels = {item.name: run.images.at(f"background-{item.name}", x, y) for item in frame.bands}
    searched = [
        np.isfinite(levels[item.name]) & _searched(setup, n, x, y) for n, item in enumerate(frame.bands) if item.detect
    ]
    usable = np.any(searched, axis=0) & np.isfinite(levels[frame.bands[band].name] + levels[traced])
    is_core = np.asarray(catalog["reliable"]) & (words(catalog, "kind") != "" if "kind" in catalog.colnames else True)
    of_cores = filled(run.extraction.tables()["intensities"], f"background_{traced}")[is_core]
    return Ground(x[usable], y[usable], levels[traced][usable], of_cores[np.isfinite(of_cores)])


def _searched(setup: Setup, band: int, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Return whether the user's detection masks leave these pixels to a band. The column density has them all."""
    maps, shown = setup.field.maps, np.ones(len(x), bool)
    for item in maps[band : band + 1] or maps:
        if "detection_mask" in item.layers:
            shown &= allowed(item.layers["detection_mask"], setup.frame.grid)[y, x]
    return shown


def _models(setup: Setup, run: Run, plan: Plan, ground: Ground, trial: int) -> Table:
    truth, name = draw_models(plan, setup.frame, ground, trial), setup.frame.bands[plan.band].name
    truth["trial"], truth["background"] = trial, run.images.at(f"background-{name}", truth["x"], truth["y"])
    truth["noise"] = relative_noise(run.images, name, truth["x"], truth["y"])
    return truth
