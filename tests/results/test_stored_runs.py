"""What makes two runs the same, and updates of a folder that are all or nothing."""

import errno
import shutil
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits, votable
from astropy.table import Table

from gpusources import cores, extract, load
from gpusources.outputs.catalog import filled
from gpusources.run import folder as folders
from tests.helpers import SOURCES, assert_same_catalog, gpusources, sky_map, source_position


@pytest.mark.parametrize(
    "cards", [{"RADESYS": "FK4"}, {"PC1_1": 4 / 3600}, {"OBJECT": "Other"}, {"BPA": 0, "BMIN": 0.005}]
)
def test_a_corrected_header_is_another_run(tmp_path, cards):
    sky_map().writeto(path := tmp_path / "map.fits")
    assert gpusources("extract", path, "-o", tmp_path / "out").status == 0
    with fits.open(path, "update") as hdus:
        hdus[0].header.update(cards)
    assert "another run" in gpusources("extract", path, "-o", tmp_path / "out").err


def distances(folder):
    run = load(folder)
    return run.catalog.meta["cores"]["distance"], run.tables["filaments"].meta["distance"]


@pytest.mark.parametrize(("stopped_at", "distance"), [("run.toml", 300), ("filaments.ecsv", 600)])
def test_cores_that_is_stopped_leaves_one_distance(cloud, small_sky, tmp_path, monkeypatch, stopped_at, distance):
    """Either while the new files are written, or while they are moved into place."""
    folder, move = shutil.copytree(cloud, tmp_path / "out"), Path.replace

    def failing(path, target):
        if target.name == stopped_at and (folders.READY in path.parts) == (distance == 600):
            raise OSError(errno.ENOSPC, "No space left on device")
        return move(path, target)

    with monkeypatch.context() as patch:
        patch.setattr(Path, "replace", failing)
        assert gpusources("cores", folder, "--distance", 600).status != 0
    assert distances(folder) == (distance, distance)
    assert "--overwrite" in gpusources("extract", *small_sky, "-o", folder).err


def test_a_loaded_run_has_the_completeness_of_its_folder(cloud, tmp_path):
    shutil.copytree(cloud.parent, tmp_path / "field")
    folder = tmp_path / "field/out"
    assert gpusources("completeness", folder, "--trials", 2, "--sources", 25, "--threads", 1).status == 0
    revised = cores(load(folder)).catalog
    assert revised.meta["cores"]["completeness"] and revised.meta["cores"] == cores(folder).catalog.meta["cores"]
    injected = Table.read(folder / "completeness/injected.ecsv")
    under = filled(revised, "background_density")[np.asarray(revised["reliable"])]
    models = load(folder).images.at("background-density", injected["x"], injected["y"])
    assert np.median(models) == pytest.approx(np.nanmedian(under), rel=0.25)


def test_names_are_no_formulas_and_the_formats_say_what_they_hold(tmp_path):
    places, names = [source_position(*source[:2]) for source in SOURCES], ["=1+1", "@SUM(1)", "#3"]
    table = Table({"name": names, "ra": [p.ra.deg for p in places], "dec": [p.dec.deg for p in places]})
    result = extract(sky_map(), positions=table, formats="csv,votable")
    result.write(tmp_path)
    assert sorted(Table.read(tmp_path / "catalog.csv")["name"]) == ["#3", "'=1+1", "'@SUM(1)"]
    for file in ("catalog.ecsv", "catalog.fits", "catalog.xml"):
        assert sorted(Table.read(tmp_path / file)["name"]) == sorted(names)
    assert_same_catalog(load(tmp_path).catalog, result.catalog)
    document = votable.parse(tmp_path / "catalog.xml")
    assert all(field.ucd for field in document.get_first_table().fields)
    assert document.get_coosys_by_id(document.get_field_by_id("ra").ref).system == "ICRS"
    assert "LONGSTRN" in fits.getheader(tmp_path / "catalog.fits", 1)
