"""Tables of positions as people have them."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from gpusources import InputError, InputWarning, extract, load
from gpusources.inputs.positions import read_positions
from gpusources.sky.grid import Grid
from tests.helpers import CENTRE, make_wcs, sky_map

GRID = Grid(make_wcs((2000, 2000), centre=CENTRE.spherical_offsets_by(0 * CENTRE.ra, -0.5 * CENTRE.dec)), (2000, 2000))
FORMS = {
    "VizieR": "#RESOURCE=x\n\nName\tRAJ2000\tDEJ2000\n \tdeg\tdeg\n----\t---\t---\nA 1\t277.51\t-0.505\n",
    "sexagesimal": 'Source;_RAJ2000;_DEJ2000\n;"h:m:s";"d:m:s"\nA 1;18 30 02.4;-00 30 18\n',
    "paper": "Table 1\nname,RA (J2000),Dec (J2000)\nA 1,18h30m02.4s,\u221200\u00b030\u203218\u2033\n",
    "spreadsheet": "sep=;\r\nID;ra [deg];dec [deg]\r\nA 1;277,51;\u22120,505\r\n",
    "commented": '# my cores\n# name ra dec\n"A 1" 18:30:02.4 -0:30:18\n',
    "CDS": "Name|RAh|RAm|RAs|DE-|DEd|DEm|DEs\nA 1|18|30|02.4|-|00|30|18\n",
    "hours": "name,ra,dec\n,h,deg\nA 1,18.500666667,-0.505\n",
    "DS9": '# Region file format: DS9\nfk5\ncircle(18:30:02.4,-0:30:18,9") # text={A 1}\n',
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_place_and_the_name(tmp_path, form):
    (tmp_path / "table").write_bytes(FORMS[form].encode())
    found = read_positions(tmp_path / "table", GRID, 5.0, pytest.fail)
    assert_allclose([found.shapes.x[0], found.shapes.y[0]], GRID.wcs.world_to_pixel_values(277.51, -0.505), atol=0.02)
    assert found.names.tolist() == ["A 1"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("ra,dec\n277.5,south\n", "row 1 has 'south'"),
        ("ra,dec\n277.5,\n", "row 1 is blank"),
        ("ra dec\n18 30 02 -2 00 00\n", "more cells than the header"),
        ("ra,dec\n18:30:00,-2:00:00\n277.5,-2\n", "row 2 of 'ra'"),
        ("ra,dec\n277.5,-2\n277.6,-2\n555.1,-4\n", "row 3 has a ra beyond 360"),
        ("ra,dec\n-2,277.5\n", "row 1 has a dec beyond 90"),
        ("east,north\n277,-2\n", "no line names its columns"),
        ('name,ra,dec\n"A,277,-2\nB,277,-2\n', "not closed"),
    ],
)
def test_a_bad_table_is_refused_in_plain_words(tmp_path, text, message):
    (tmp_path / "table.csv").write_text(text)
    with pytest.raises(InputError, match=message) as caught:
        read_positions(tmp_path / "table.csv", GRID, 5.0, pytest.fail)
    assert "np." not in str(caught.value)


def test_our_own_regions_and_names_that_stay_with_their_rows(tmp_path):
    first = extract(sky_map())
    first.write(tmp_path / "first")
    again = extract(sky_map(), positions=tmp_path / "first/sources.reg").catalog
    assert again["id"].tolist() == first.catalog["id"].tolist()
    assert_allclose(again["x"], first.catalog["x"], atol=1e-3)
    names = ['#1, "β"', "far"]
    table = {"name": names[::-1], "ra": [279, first.catalog["ra"][0].value], "dec": [-2, first.catalog["dec"][0].value]}
    with pytest.warns(InputWarning, match="1 of its positions are off the map.*far"):
        extract(sky_map(), positions=table, formats="csv,votable").write(tmp_path / "named")
    assert np.asarray(load(tmp_path / "named").catalog["name"]).tolist() == names
