"""Parameters of the presets, from options, config files and Python."""

import pytest

from gpusources import InputError, extract, load
from tests.helpers import assert_same_catalog, gpusources, sky_map


def test_a_parameter_takes_effect_is_recorded_and_is_read_back(small_sky, tmp_path):
    options = "--preset", "paper", "--set", "reliable=60", "--set", "scales=40,contrast=1.4"
    assert gpusources("extract", small_sky[1], "-o", tmp_path, *options).status == 0
    catalog = load(tmp_path).catalog
    assert catalog.meta["settings"]["method"] == {"scales": 40, "contrast": 1.4, "reliable": 60}
    assert catalog.meta["parameters"]["first_factor"] == 6
    assert catalog["reliable"].tolist() == (catalog["significance"] >= 60).tolist()
    assert 0 < catalog["reliable"].sum() < len(catalog)
    assert_same_catalog(extract(config=tmp_path / "run.toml").catalog, catalog)
    again = extract(config=tmp_path / "run.toml", method={"contrast": 2}).catalog
    assert again.meta["settings"]["method"] == {"scales": 40, "contrast": 2, "reliable": 60}


@pytest.mark.parametrize(
    ("method", "message"),
    [
        ("treshold=0.5", "Did you mean 'threshold'"),
        ("contrast=1.3", "belongs to --preset paper"),
        ("threshold=2", "from 0.01 to 0.99"),
        ({"threshold": float("nan")}, "from 0.01 to 0.99"),
        ("iterations=2.5", "whole number"),
        ("cold_excess=maybe", "true or false"),
        ("threshold", "NAME=VALUE"),
    ],
)
def test_a_wrong_parameter_is_refused(method, message):
    with pytest.raises(InputError, match=message):
        extract(sky_map(), method=method)


def test_the_parameters_are_listed():
    listing = gpusources("parameters", "--preset", "paper").out
    assert "first_factor" in listing and "(Sect. 2.3)" in listing and "cold_excess" not in listing
