"""`gpusources batch`: many fields, each from its own config file into its own folder."""

import time
from collections import Counter
from functools import partial
from pathlib import Path
from typing import Any

from astropy.table import Table

from gpusources.config.file import read_config
from gpusources.config.settings import with_options
from gpusources.errors import InputError
from gpusources.outputs.catalog import read_catalog, write_table
from gpusources.run.monitor import Monitor
from gpusources.run.setup import Setup
from gpusources.store.folder import Folder, digest
from gpusources.survey.cluster import Cluster, task_threads
from gpusources.survey.runs import run_field

COLUMNS = {
    "field": str,
    "status": str,
    "sources": int,
    "reliable": int,
    "warnings": int,
    "seconds": float,
    "message": str,
    "config": str,
}


def field_names(configs: list[Path]) -> list[str]:
    """A field is named after its file, with its folder's name in front where files share a name."""
    stems = Counter(path.stem for path in configs)
    names = [path.stem if stems[path.stem] == 1 else f"{path.parent.name}-{path.stem}" for path in configs]
    if repeated := [path for path, name in zip(configs, names, strict=True) if names.count(name) > 1]:
        raise InputError(
            f"{repeated[0]} and {repeated[-1]} would share an output folder. Rename one, or give it only once."
        )
    return names


def run_batch(
    configs: list[Path], path: Path, cluster: Cluster, device: str | None, monitor: Monitor, overwrite: bool
) -> Table:
    """Returns the summary, which is also written after each field. Finished fields are not run again."""
    configs = [config.absolute() for config in configs]
    fields = dict(zip(field_names(configs), configs, strict=True))
    rows = {name: _row(name, "not run") | {"config": str(config)} for name, config in fields.items()}
    tasks = {
        name: partial(_extract, config, path.absolute() / name, device, overwrite) for name, config in fields.items()
    }
    with Folder(path, overwrite=True, task="batch") as folder, cluster, monitor.stage("fields"):
        folder.begin(digest(), ["summary.ecsv"], configs)
        for name, outcome in cluster.run(tasks, keep_going=True):
            if isinstance(outcome, InputError):
                outcome = {"status": "bad input", "message": str(outcome)}
            elif isinstance(outcome, Exception):
                outcome = {"status": "failed", "message": f"{type(outcome).__name__}: {outcome}"}
            rows[name] |= outcome | {"message": " ".join(outcome["message"].split())}
            monitor.say(f"{name}: {outcome['status']}")
            monitor.advance(1 / len(tasks))
            summary = Table(
                rows=[[row[key] for key in COLUMNS] for row in rows.values()],
                names=list(COLUMNS),
                dtype=list(COLUMNS.values()),
                masked=True,
            )
            for key in ("sources", "reliable", "warnings", "seconds"):
                summary[key].mask = summary["status"] != "done"
            with folder.file("summary.ecsv") as file:
                write_table(summary, file, "ecsv")
        folder.finish()
    return summary


def _row(name: str, status: str) -> dict[str, Any]:
    return {key: kind() for key, kind in COLUMNS.items()} | {"field": name, "status": status}


def _extract(config: Path, path: Path, device: str | None, overwrite: bool) -> dict[str, Any]:
    start, monitor = time.perf_counter(), Monitor()
    base = {key: value for key, value in read_config(config).items() if key not in ("workers", "scheduler")}
    settings = with_options(
        base, {"device": device, "overwrite": overwrite or None, "threads": task_threads(base.get("threads"))}
    )
    result = run_field(Setup.open(settings, monitor), monitor, path)
    catalog = result.catalog if result else read_catalog(path / "catalog.ecsv")
    counts = {"sources": len(catalog), "reliable": int(catalog["reliable"].sum()), "warnings": len(monitor.warnings)}
    return counts | {
        "status": "done",
        "seconds": round(time.perf_counter() - start, 1),
        "message": "" if result else "already done",
    }
