"""`gpusources match`."""

import numpy as np
import pytest
from astropy.table import Table

from gpusources import InputError, load, match
from tests.helpers import gpusources


def at(east, north, **columns):
    """Arcsec from a point on the equator."""
    return Table({"ra": (np.array(east, float) / 3600) % 360, "dec": np.array(north, float) / 3600, **columns})


def test_pairs_are_one_to_one_and_the_nearest_come_first():
    first, second = at([0, 4, 100], [0, 0, 0], id=[1, 2, 3]), at([3, -2, 5.5, 200], [0, 0, 0, 0], id=[1, 2, 3, 4])
    found = match(first, second, radius=5)
    assert found.pairs["id_1", "id_2"].as_array().tolist() == [(1, 2), (2, 1)]
    assert list(found.pairs["offset_east"]) == pytest.approx([-2, -1])
    assert (list(found.only_first["id"]), list(found.only_second["id"])) == ([3], [3, 4])


def test_without_a_radius_the_larger_size_decides():
    first, second = at([0, 100], [0, 0], fwhm=[30.0, 10.0]), at([12, 112], [0, 0], fwhm=[10.0, 10.0])
    assert len(match(first, second).pairs) == len(match(second, first).pairs) == 1
    with pytest.raises(InputError, match="Give --radius"):
        match(at([0], [0]), at([0], [0]))


def test_chance_offsets_and_ratios():
    places, others = np.random.default_rng(1).uniform(-2000, 2000, (2, 2, 3000))
    unrelated = match(at(*places), at(*others), radius=8)
    expected = 3000**2 * np.pi * 8**2 / 4000**2
    assert [len(unrelated.pairs), unrelated.pairs.meta["chance"]] == pytest.approx([expected] * 2, rel=0.2)
    first, second = (
        at(*places, flux=np.arange(1.0, 3001)),
        at(places[0] + 1, places[1] - 2, flux=np.arange(1, 3001) * 2e3),
    )
    first["flux"].unit, second["flux"].unit = "Jy", "mJy"
    found = match(first, second, radius="0.1arcmin")
    assert [found.pairs.meta[f"offset_{side}"] for side in ("east", "north")] == pytest.approx([1, -2], abs=0.01)
    assert found.ratios["column", "median"].as_array().tolist() == [("flux", pytest.approx(2))]


def test_a_run_against_a_spreadsheet(finished, tmp_path):
    catalog = Table(load(finished).catalog)
    lines = [f"$\\bad{{{row['id']},{row['ra']},{row['dec']},{2 * row['flux_250']}" for row in catalog[:5]]
    (tmp_path / "$other{.csv").write_text("\n".join(["Name,RAJ2000,DEJ2000,flux_250", *lines, "far,1,1,1"]))
    command = "match", finished, tmp_path / "$other{.csv", "-o", tmp_path / "compared"
    assert gpusources(*command).out.startswith("5 pairs")
    counts = [len(Table.read(tmp_path / f"compared/{name}.ecsv")) for name in ("pairs", "only-first", "only-second")]
    assert counts == [5, len(catalog) - 5, 1] and (tmp_path / "compared/match.pdf").read_bytes().startswith(b"%PDF")
    assert Table.read(tmp_path / "compared/ratios.ecsv")["median"] == pytest.approx(2)
    assert gpusources(*command).status == 0 and "--overwrite" in gpusources(*command, "--radius", 3).err


def test_no_pairs_no_rows_and_a_radius_that_takes_in_everything(tmp_path):
    match(at([0], [0]), at([50], [0]), radius=1).write(tmp_path / "apart")
    match(at([0], [0]), at([], []), radius=1).write(tmp_path / "empty")
    assert len(Table.read(tmp_path / "empty/only-first.ecsv")) == 1
    with pytest.raises(InputError, match="smaller --radius"):
        match(*[at(np.arange(2000), np.zeros(2000))] * 2, radius="1deg")
