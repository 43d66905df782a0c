"""Whatever is done to a survey or a run, and wherever that is stopped, edits and trials outlive it."""

import errno
import os
import shutil
import signal
from contextlib import suppress
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from astropy.table import Table
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import gpusources as package
from gpusources import completeness, cores, load, publish
from gpusources.outputs.catalog import filled, words
from gpusources.run import checkpoints, folder
from gpusources.run.workers import Cluster, WorkerDied
from tests.helpers import gpusources
from tests.pointings import PIXEL, PLACES, write_field

pytestmark = pytest.mark.filterwarnings("ignore::gpusources.InputWarning")
ROWS = {"A": 3000, "B": 3000}
TRIALS = "--sources", 6, "--flux", "0.0003,0.02"


def run(*words):
    done = gpusources(*words)
    assert done.status == 0, done.err
    return done


def batch(project, rows, *options, into="survey"):
    lines = [f"{name},{name}.image.pbcor.fits,{distance},30" for name, distance in rows.items()]
    (project / "fields.csv").write_text("\n".join(["field,image,distance,temperature", *lines]))
    return gpusources("batch", project / "fields.csv", "--no-report", "-o", project / into, *options)


@pytest.fixture(scope="module")
def template(tmp_path_factory):
    """A, B and C lie apart. D shows the first two sources of A. `survey` has A and B, with an edit and trials."""
    project = tmp_path_factory.mktemp("template")
    for number, name in enumerate("ABC"):
        write_field(project, name, np.linspace(0.03, 0.01, 6) / (1 + 0.1 * number), seed=number, ra=250 + number)
    write_field(project, "D", places=PLACES[:2] + np.array([50, 0]), seed=8, ra=250 + 50 * PIXEL / 3600)
    assert batch(project, ROWS, into="plain").status == 0
    first, second = (source_of(load(project / "plain"), "A", place) for place in PLACES[:2])
    run("edit", project / "plain", "--drop", first, "--reliable", f"{second}=false", "-o", project / "survey")
    run("completeness", project / "survey", "--trials", 2, *TRIALS)
    return project


@pytest.fixture
def project(template, tmp_path):
    return shutil.copytree(template, tmp_path / "project")


def source_of(survey, field, place):
    rows = Table(survey.catalog[survey.catalog["field"] == field])
    return int(rows["id"][np.hypot(rows["x"] - place[0], rows["y"] - place[1]).argmin()])


def work_in(path):
    """Return, for the first two fields, the counts of their edits and of their trials."""
    records = [load(path / name).record for name in "AB"]
    return [(len(record.edits), record.trials and record.trials.count) for record in records]


def masses(catalog):
    return np.sort(filled(catalog, "mass")[np.asarray(catalog["reliable"])])


def assert_whole(path):
    """The survey's own catalog is what its fields give."""
    np.testing.assert_allclose(masses(Table.read(path / "catalog.ecsv")), masses(load(path).catalog), rtol=1e-9)


WORK = [(2, 2), (0, 2)]


def test_an_added_row_and_a_corrected_distance_change_only_their_fields(project):
    before, written = load(project / "survey/B").catalog, (project / "survey/A/catalog.ecsv").stat().st_mtime_ns
    refused = batch(project, ROWS | {"B": 1500, "C": 3000})
    assert refused.status == 2 and "differs in: distance" in refused.out and "earlier results" in refused.err
    assert batch(project, ROWS | {"B": 1500, "C": 3000}, "--overwrite").status == 0
    assert work_in(project / "survey") == WORK and list(load(project / "survey").fields) == ["A", "B", "C"]
    np.testing.assert_allclose(masses(load(project / "survey/B").catalog), masses(before) / 4)
    assert (project / "survey/A/catalog.ecsv").stat().st_mtime_ns == written


def test_a_new_search_keeps_the_edits_and_sets_the_trials_aside(project):
    done = batch(project, ROWS, "--overwrite", "--max-size", 2)
    assert done.status == 0 and work_in(project / "survey") == [(2, None), (0, None)]
    (kept,) = project.glob("survey/A/set-aside/completeness-*/injected.ecsv")
    assert len(Table.read(kept)) == 12 and str(kept.parent) in done.err
    assert batch(project, ROWS, "--max-size", 2, "--discard", "edits").status == 0
    assert work_in(project / "survey") == [(0, None)] * 2


def test_trials_go_only_when_they_are_named(project):
    assert batch(project, ROWS, "--discard", "trials").status == 0
    assert work_in(project / "survey") == [(2, None), (0, None)]
    assert "mass_limit" not in load(project / "survey").catalog.colnames


def test_after_an_upgrade_finished_fields_are_done_and_a_mix_is_named(project, monkeypatch):
    monkeypatch.setattr(checkpoints, "code_digest", lambda: "other code")
    for module in ("outputs.catalog", "results.briefs"):
        monkeypatch.setattr(f"gpusources.{module}.__version__", "9.0")
    done = batch(project, ROWS | {"C": 3000})
    assert done.status == 0 and done.out.count("already done") == 2
    assert f"A, B by {package.__version__}; C by 9.0" in done.err
    run("completeness", project / "survey", "--trials", 3, *TRIALS)
    assert work_in(project / "survey") == [(2, 3), (0, 3)]


def test_an_edit_reaches_the_source_of_the_field_that_it_names(project):
    survey = load(project / "plain")
    (project / "edits.csv").write_text("field,id,action\nB,1,drop\n")
    run("edit", project / "plain", "--table", project / "edits.csv", "-o", project / "new")
    gone = survey.catalog[~np.isin(survey.catalog["id"], load(project / "new").catalog["id"])]
    assert list(gone.iterrows("field", "field_id")) == [("B", 1)] and gone["id"][0] != 1
    both = next(row for row in survey.catalog if row["field_id"] != row["id"] <= 6)
    (project / "edits.csv").write_text(f"field,id,action\n{both['field']},{both['id']},drop\n")
    refused = gpusources("edit", project / "plain", "--table", project / "edits.csv", "-o", project / "other")
    assert refused.status == 2 and "field_id" in refused.err
    (project / "edits.csv").write_text("field,id,action\nA,1,drop\nB,2,drop\n")
    assert gpusources("edit", project / "plain/A", "--table", project / "edits.csv", "-o", project / "one").status == 2


def test_an_edit_by_position_reaches_the_source_there_and_must_agree_with_its_id(project):
    survey = load(project / "plain")
    meant, other = (Table(survey.catalog)[survey.row_of(source_of(survey, name, PLACES[0]))] for name in "BA")
    table = Table({"ra": [meant["ra"]], "dec": [meant["dec"]], "action": ["drop"]})
    assert set(survey.catalog["id"]) - set(package.edit(survey, table=table).catalog["id"]) == {meant["id"]}
    table["id"] = other["id"]
    with pytest.raises(package.InputError, match="the source with that id is not at"):
        package.edit(survey, table=table)


def test_figures_and_trials_that_are_written_apart_leave_a_survey_s_work_alone(project):
    before = work_in(project / "survey")
    run("report", project / "survey")
    run("completeness", project / "survey", "--trials", 3, *TRIALS, "-o", project / "apart")
    assert (project / "survey/mass-function.pdf").read_bytes().startswith(b"%PDF")
    assert [Table.read(project / f"apart/{name}/injected.ecsv").meta["trials"] for name in "AB"] == [3, 3]
    assert work_in(project / "survey") == before


def test_the_advice_on_an_added_source_has_the_survey_s_id(project):
    done = run("edit", project / "plain", "--add", "251.0 0.001", "-o", project / "new")
    catalog = load(project / "new").catalog
    (added,) = catalog[words(catalog, "edited") == "added"]
    assert added["id"] != added["field_id"] and f"--reliable {added['id']}=true" in done.err


def test_trials_are_never_cut_down(project):
    field = project / "survey/A"
    earlier = load(field)
    run("completeness", field, "--trials", 4, *TRIALS)
    for options in (("--trials", 3, *TRIALS), ("--trials", 1)):
        run("completeness", field, *options)
        assert load(field).record.trials.count == 4
    cores(earlier, distance=500).write(field, overwrite=True)
    assert load(field).record.trials.count == 4 and load(field).catalog.meta["cores"]["distance"] == 500
    completeness(field, trials=5).write(field)
    assert len(load(field).record.trials.injected) > 24 and load(field).record.trials.include(earlier.record.trials)


def test_a_batch_does_not_pass_over_masses_that_were_revised(project):
    run("cores", project / "survey", "--distance", 1000, "--no-optical-depth")
    done = batch(project, ROWS | {"C": 3000})
    assert done.status == 2 and "already done" not in done.out and "different values of optical_depth" in done.err
    assert batch(project, ROWS | {"C": 3000}, "--overwrite").status == 0
    assert set(load(project / "survey").catalog["distance"].value) == {3000} and work_in(project / "survey") == WORK


def test_a_field_that_overlaps_an_edited_one_takes_its_edits(project):
    before = load(project / "survey").catalog
    assert batch(project, ROWS | {"D": 3000}).status == 0
    after = load(project / "survey").catalog
    assert sorted(after["id"][after["reliable"]]) == sorted(before["id"][before["reliable"]])
    assert [edit["action"] for edit in load(project / "survey/D").record.edits] == ["drop", "set"]


def test_a_row_that_is_left_out_and_two_distances_are_named(project):
    done = batch(project, {"A": 3000, "D": 2000}, into="plain")
    assert done.status == 0 and "B: not in this batch, but kept" in done.err and "B" in load(project / "plain").fields
    assert "A (3000 pc), D (2000 pc): show 2 source(s) in common" in done.err


@pytest.mark.parametrize(("hertz", "columns"), [(210e9, 2), (226e9, 1)])
def test_fields_share_a_column_only_within_two_percent(project, hertz, columns):
    write_field(project, "E", hertz=hertz, ra=260)
    batch(project, ROWS | {"E": 3000})
    assert len(load(project / "survey").catalog.meta["bands"]) == columns


def die_once(marker):
    if not marker.exists():
        marker.touch()
        os.kill(os.getpid(), signal.SIGKILL)
    return "alive"


def test_a_killed_worker_costs_no_other_task(tmp_path):
    tasks = {"once": partial(die_once, tmp_path / "died"), "always": partial(os._exit, 9)}
    with Cluster(2, device="cpu") as cluster:
        outcomes = dict(cluster.run(tasks | dict.fromkeys(range(4), partial(abs, -1)), keep_going=True))
    assert isinstance(outcomes.pop("always"), WorkerDied) and outcomes == {"once": "alive"} | dict.fromkeys(range(4), 1)


class Killed(BaseException):
    """Nothing catches it, and nothing is tidied after it."""


def stopped(monkeypatch, command, renamings, how):
    """Run a command that is killed, or finds the disk full, once it has renamed so many files."""
    real, count = Path.replace, iter(range(10**6))

    def replace(path, target):
        if next(count) >= renamings:
            if how == "killed":
                patch.setattr(folder.shutil, "rmtree", lambda *arguments, **options: None)
            raise Killed if how == "killed" else OSError(errno.ENOSPC, "No space left on device")
        return real(path, target)

    with monkeypatch.context() as patch, suppress(Killed):
        patch.setattr(Path, "replace", replace)
        command()


@pytest.mark.parametrize("renamings", [3, 20, 34, 45])
def test_a_stopped_revision_of_the_masses_is_whole_or_absent(project, monkeypatch, renamings):
    stopped(monkeypatch, partial(gpusources, "cores", project / "survey", "--distance", 1000), renamings, "killed")
    paper = publish(project / "survey", prefix="ABC")
    assert len(set(load(project / "survey").catalog["distance"].value)) == 1
    assert_whole(project / "survey")
    assert len(paper.derived) == len(masses(load(project / "survey").catalog))


@pytest.mark.parametrize(("renamings", "how"), [(2, "killed"), (9, "full"), (25, "killed"), (50, "killed")])
def test_a_stopped_edit_can_be_repeated(project, monkeypatch, renamings, how):
    command = "edit", project / "survey", "--comment", "3=seen", "-o", project / "new"
    stopped(monkeypatch, partial(gpusources, *command), renamings, how)
    run(*command)
    assert "seen" in words(load(project / "new").catalog, "comment")
    assert_whole(project / "new")


STEP = st.one_of(
    st.tuples(
        st.just("batch"), st.fixed_dictionaries({"A": st.sampled_from([3000, 2000])}, optional={"C": st.just(900)})
    ),
    st.tuples(st.just("cores"), st.sampled_from([1000, 3000])),
    st.tuples(st.just("completeness"), st.sampled_from([1, 3])),
)


@settings(max_examples=6, derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck))
@given(steps=st.lists(st.tuples(STEP, st.none() | st.integers(1, 60)), min_size=1, max_size=3))
def test_after_any_revisions_and_stops_a_survey_equals_a_fresh_one(template, tmp_path_factory, monkeypatch, steps):
    project = shutil.copytree(template, tmp_path_factory.mktemp("revised") / "project")
    rows, path = dict(ROWS), project / "survey"
    for (kind, value), stop in steps:
        if kind == "batch":
            command = partial(batch, project, rows := rows | value, "--overwrite")
        elif kind == "cores":
            command, rows = partial(gpusources, "cores", path, "--distance", value), dict.fromkeys(rows, value)
        else:
            command = partial(gpusources, "completeness", path, "--trials", value, *TRIALS)
        if stop:
            stopped(monkeypatch, command, stop, "killed")
        assert command().status == 0
        assert_whole(path)
    assert [(edits, trials >= 2) for edits, trials in work_in(path)] == [(2, True), (0, True)]
    batch(project, rows, into="fresh")
    first, second = (source_of(load(project / "fresh"), "A", place) for place in PLACES[:2])
    fresh = package.edit(project / "fresh", drop=first, reliable={second: False})
    np.testing.assert_allclose(masses(load(path).catalog), masses(fresh.catalog), rtol=1e-6)
