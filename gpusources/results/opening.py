"""A run or a survey in its folder: opened to be read, revised in its place, or revised into another folder."""

import os
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import asdict, replace
from pathlib import Path
from typing import TYPE_CHECKING

from astropy.table import Table

from gpusources.errors import InputError
from gpusources.outputs.kinds import TRIALS_FOLDER
from gpusources.results.files import read_run
from gpusources.results.finished import Finished, Workshop
from gpusources.results.result import Result
from gpusources.results.survey import Survey, is_survey, read_survey
from gpusources.results.trials import INJECTED, fingerprints
from gpusources.run.checkpoints import Checkpoints
from gpusources.run.digests import digest
from gpusources.run.folder import Folder
from gpusources.run.locks import reading

if TYPE_CHECKING:
    from gpusources.simulation.injection import Request


def load(folder: str | os.PathLike[str]) -> Result | Survey:
    """Return the run or the survey in a folder."""
    return read_survey(Path(folder)) if is_survey(Path(folder)) else Result(read_run(Path(folder)))


@contextmanager
def opened(source: Result | Survey | str | os.PathLike[str]) -> Iterator[Result | Survey]:
    """Yield a run or a survey, or the one in a folder, which no command can then change."""
    if isinstance(source, Finished):
        yield source
    else:
        with reading(Path(source)):
            yield load(source)


def _locked(path: Path) -> AbstractContextManager[Folder]:
    """Return a context that gives the locked folder of a run or a survey."""
    if is_survey(path):
        return Survey.open_folder(path)
    if not (path / "run.json").exists():
        read_run(path)  # a folder that holds no run is refused before anything is made in it
    return Result.open_folder(path)


def revise(
    path: Path, change: Callable[[Finished, Workshop], Finished], workshop: Workshop
) -> tuple[Finished, Finished]:
    """Return what a folder held before and after a change. All its files change, or none."""
    with _locked(path) as folder, workshop.cluster, folder.update(keep=False):
        before = load(path)
        after = change(
            before, replace(workshop, staging=folder.staging, checkpoints=Checkpoints(folder, TRIALS_FOLDER))
        )
        after.save(folder)
    return before, after


def revise_into(path: Path, output: Path, change: Callable[[Finished], Finished], overwrite: bool) -> Finished:
    """Return what a folder holds after a change, which is written into `output`. The first folder is only read."""
    if output.resolve().is_relative_to(path.resolve()):
        raise InputError(
            f"{output}: is the folder that is read, or within it, and that is never changed. Give another -o."
        )
    with opened(path) as before:
        (after := change(before)).write(output, overwrite=overwrite)
    return after


def add_files(path: Path, make: Callable[[Finished], dict[str, bytes]]) -> list[str]:
    """Add some files to a run's or a survey's folder, and return their names. The next revision removes them."""
    with _locked(path) as folder, folder.update():
        folder.write(files := make(load(path)))
    return list(files)


def write_trials_apart(path: Path, output: Path, request: "Request", workshop: Workshop) -> tuple[Finished, Finished]:
    """Return what a folder holds, without and with some trials. Those go into `output`, and the folder is only read."""
    with opened(path) as before, workshop.cluster, Folder(output, workshop.overwrite, TRIALS_FOLDER) as folder:
        folder.begin(digest(fingerprints(before.catalog)[0], asdict(replace(request, trials=0))), [], [])
        checkpoints = Checkpoints(folder)
        with suppress(OSError):  # the trials that are there are not cut down
            had = Table.read(output / Path(INJECTED).name).meta["trials"] * (not workshop.overwrite)
            request = replace(request, trials=max(request.trials, had))
        after = before.with_trials(request, replace(workshop, checkpoints=checkpoints, overwrite=True))
        with folder.update(keep=False):
            folder.write(after.trial_files())
    return before, after
