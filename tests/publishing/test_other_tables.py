"""`gpusources match` on other people's tables: their coordinates, names, numbers and units."""

import tracemalloc

import numpy as np
import pytest
from astropy.coordinates import FK4, FK5, SkyCoord
from astropy.table import Table
from hypothesis import given
from hypothesis import strategies as st

from gpusources import InputError, InputWarning, match
from gpusources.dust.cores import RADIAN
from gpusources.inputs.table_cells import decimal_mark, read_numbers
from gpusources.sky.pairing import Places, paired
from tests.helpers import gpusources

PLACES = SkyCoord([83.81, 83.85, 83.9], [-5.41, -5.37, -5.45], unit="deg")
FLUX = np.array([1.25, 2.52, 0.08025])
OURS = Table({"ra": PLACES.ra.deg, "dec": PLACES.dec.deg, "flux": FLUX}, units={"flux": "Jy"})
OLD, LATE, GALACTIC = PLACES.transform_to(FK4()), PLACES.transform_to(FK5(equinox="J1975")), PLACES.galactic
INDEX = [0.7, 1.9, 2.4]
SPLIT = {"RAh": [5] * 3, "RAm": [35] * 3, "RAs": PLACES.ra.hms.s, "DE-": ["-"] * 3, "DEd": [5] * 3}
SPLIT |= {"DEm": PLACES.dec.signed_dms.m.astype(int), "DEs": PLACES.dec.signed_dms.s}


@pytest.fixture
def theirs(tmp_path):
    def write(columns, units=None, with_places=True, separator=","):
        columns = ({"ra": PLACES.ra.deg, "dec": PLACES.dec.deg} if with_places else {}) | columns
        rows = [columns, *[units] * bool(units), *zip(*columns.values(), strict=True)]
        text = "".join(separator.join(f'"{cell}"' for cell in row) + "\n" for row in rows)
        (tmp_path / "theirs.csv").write_text(text, encoding="utf-8")
        return tmp_path / "theirs.csv"

    return write


@pytest.mark.parametrize(
    ("columns", "said"),
    [
        ({"alpha": INDEX, "RAJ2000": PLACES.ra.deg, "DEJ2000": PLACES.dec.deg}, "RAJ2000 and DEJ2000 (ICRS)"),
        ({"GLON": GALACTIC.l.deg, "GLAT": GALACTIC.b.deg, "alpha": INDEX, "delta": INDEX}, "GLON and GLAT (Galactic)"),
        (SPLIT | {"alpha": INDEX, "Dec": INDEX}, "RAh to DEs (ICRS)"),
        ({"l": INDEX, "b": INDEX, "ALPHA_J2000": PLACES.ra.deg, "DELTA_J2000": PLACES.dec.deg}, "ALPHA_J2000 and"),
        ({"l": GALACTIC.l.deg, "b": GALACTIC.b.deg, "alpha": INDEX}, "l and b (Galactic)"),
        ({"RAB1950": OLD.ra.deg, "DEB1950": OLD.dec.deg}, "(FK4 B1950)"),
        ({"RAJ1975": LATE.ra.deg, "DEJ1975": LATE.dec.deg}, "(FK5 J1975)"),
        ({"RA1950": OLD.ra.deg, "DE1950": OLD.dec.deg, "DE2000": INDEX}, "RA1950 and DE1950"),
    ],
)
def test_coordinates_are_chosen_as_a_pair_and_named(theirs, columns, said):
    found = match(OURS, theirs(columns, with_places=False), radius=1)
    assert len(found.pairs) == 3 and found.pairs["separation"].max() < 0.05 and said in str(found)
    assert all(found.pairs[f"{name}_2"].tolist() == INDEX for name in columns if columns[name] is INDEX)


def test_every_other_column_keeps_its_name_and_its_cells(theirs, tmp_path):
    columns = {name: [k + 0.5] * 3 for k, name in enumerate(("a", "b", "L", "e_S", "E_S", "N(H2)", "Name"))}
    columns |= {"Name": ["1", "2", "3"], "source_id": [3017360135096505022 + k for k in range(3)]}
    columns |= {"big": [str(10**25 + k) for k in range(3)], "ID": ["1.1", "1.10", "2"], "tag": ["007", "008", "010"]}
    assert gpusources("match", theirs(columns), theirs(columns), "--radius", 1, "-o", tmp_path / "out").status == 0
    pairs = Table.read(tmp_path / "out/pairs.ecsv")
    assert {name: pairs[f"{name}_2"].tolist() for name in columns} == columns


@pytest.mark.parametrize(
    ("heading", "unit", "per_jansky"),
    [
        ("flux", "MJY", 1e3),
        ("flux", "microJy", 1e6),
        ("flux", "JY", 1),
        ("Flux (mJy)", "", 1e3),
        ("flux[µJy]", "", 1e6),
    ],
)
def test_a_unit_is_understood_however_it_is_spelt(theirs, heading, unit, per_jansky):
    found = match(OURS, theirs({heading: FLUX * per_jansky}, unit and ["DEG", "degrees", unit]), radius=1)
    assert found.ratios["column", "median"].as_array().tolist() == [("flux", pytest.approx(1))]


@pytest.mark.parametrize(
    ("columns", "units", "named"),
    [
        ({"flux": FLUX}, ["deg", "deg", "furlongs"], "'flux' has the unit 'furlongs'"),
        ({"flux (furlongs)": FLUX}, None, r"'flux \(furlongs\)' is not understood"),
        ({"flux": FLUX}, ["deg", "deg", "K"], "'flux' is in Jy and in K"),
        ({"flux": ["1.25", "2.5+-0.1", "3"]}, None, r"'flux' stays text.*row 2 has '2.5\+-0.1'"),
        ({"flux": ["1,250", "2,520", "80"], "other": ["2,5"] * 3}, None, "row 1 has '1,250', whose comma"),
    ],
)
def test_what_is_not_understood_is_named_and_not_compared(theirs, columns, units, named):
    with pytest.warns(InputWarning, match=named):
        assert "flux" not in match(OURS, theirs(columns, units), radius=1).ratios["column"]


def test_limits_and_dots_mask_their_cells(theirs):
    with pytest.warns(InputWarning, match="'flux' has 1 limit"):
        found = match(OURS, theirs({"flux": ["1,250.0", "<3", "..."]}, ["deg", "deg", "mJy"]), radius=1)
    assert found.pairs["flux_2"].tolist() == [1250, None, None] and found.ratios["median"][0] == pytest.approx(1)


@pytest.mark.parametrize(
    ("cells", "mark", "values"),
    [
        (["1,250", "950.5"], "", [1250, 950.5]),
        (["1,250", "950,5"], "", [1.25, 950.5]),
        (["1,250", "2,520"], ".", [1250, 2520]),
        (["1,250", "2,520"], ",", [1.25, 2.52]),
        (["1.250,5", "\u22122,5e3"], "", [1250.5, -2500]),
        (["1.250", "2.520"], ",", [1.25, 2.52]),
        (["1,250", "2,520"], "", None),
        (["2,5", "2.5"], ".", None),
    ],
)
def test_a_comma_is_read_only_as_the_table_proves(cells, mark, values):
    found = read_numbers(cells, mark)
    assert (found.values is None and found.fault) if values is None else found.values.tolist() == values
    assert [decimal_mark([cells]) for cells in (["1,250"], ["0,250"], ["83.81"], ["2,5", "2.5"])] == ["", ",", ".", ""]


@pytest.mark.parametrize("sizes", [[9000, 9000, 9000], [20, 20, 99999]])
def test_sizes_far_beyond_the_spacing_are_refused(theirs, sizes):
    with pytest.raises(InputError, match=r"theirs.csv: has sizes .* apart.*--radius"):
        match(OURS, theirs({"FWHM": sizes}))
    assert len(match(OURS, theirs({"FWHM": [20, 20, 300]})).pairs) == 3


def test_one_long_cell_costs_only_its_own_memory(tmp_path):
    ra, dec = np.random.default_rng(0).uniform(10, 20, (2, 10_000))
    Table({"ra": ra, "dec": dec, "note": ["x"] * len(ra)}).write(path := tmp_path / "long.csv")
    path.write_text(path.read_text()[:-2] + '"' + "a, b " * 399 + 'end"\n')
    tracemalloc.start()
    found = match(path, path, radius=1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 60 * path.stat().st_size  # padded, that column alone would take 200 times the file
    assert found.pairs["note_2"][-1] == "a, b " * 399 + "end"
    found.write(tmp_path / "out")
    assert (
        "string}" in (tmp_path / "out/pairs.ecsv").read_text()
        and "subtype" not in (tmp_path / "out/pairs.ecsv").read_text()
    )


@given(st.integers(0, 1000))
def test_the_pairs_are_those_of_trying_all_in_order_of_distance(seed):
    rng = np.random.default_rng(seed)
    points, radii = rng.uniform(0, 60, (2, 30, 2)), rng.choice([0, 2, 5, 17], (2, 30)) * rng.uniform(0.7, 1, (2, 30))
    vectors = np.concatenate([points / RADIAN, np.ones((2, 30, 1))], axis=-1)
    gaps, expected = np.linalg.norm(points[0][:, None] - points[1], axis=-1), {}
    for i, k in zip(*np.unravel_index(np.argsort(gaps, axis=None), gaps.shape), strict=True):
        if gaps[i, k] <= max(radii[0, i], radii[1, k]) and i not in expected and k not in expected.values():
            expected[i] = k
    found = paired(*(Places.at("", *side) for side in zip(vectors, radii, strict=True)))
    assert dict(zip(*found, strict=True)) == expected
