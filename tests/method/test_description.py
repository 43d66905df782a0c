"""The numbers of docs/method.md are those of the code."""

import re
from contextlib import suppress
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest

from gpusources.method.default.backgrounds import backgrounds
from gpusources.method.default.parameters import DefaultParameters
from gpusources.method.parameters import meanings

PAGE = (Path(__file__).parents[2] / "docs/method.md").read_text(encoding="utf-8")
DEFAULTS = DefaultParameters()
#: The parts of the equations that hold numbers. A name in angle brackets stands for its value.
EQUATIONS = (
    r"s = L + <height_weight> \ln A + <quiet_weight> \ln \max(<score.QUIET> / A,\ 1) + <noise_weight> \ln B",
    r"- <-width_weight> \ln (\mathrm{FWHM}",
    r"- <-warm_weight> \ln W - <-zero_point>$",
    r"^{<candidates.BLEND_WIDTH>}\right)^<candidates.BLEND_POWER> \exp\left[-(<candidates.BLEND_FALL>\,d",
    r"S = <proposal> + N^{<independence> f}\ \frac{\sum u_i \max(s_i + <-proposal>,\ 0)}",
    r"1 - (<shown> / z_b)^2",
    r"S - <-elongation_weight> \ln E - <flat_cost> \max(<clear_drop> - D,\ 0)",
    r"+ <colour_weight> \min\left(\ln \frac{|z_e| + <shown>}{\min(z, <excess_significance>) + <shown>}",
    r"- \frac{<faint_cost>}{c} + <clear_weight> \ln \max\left(\frac{z}{<bonus_significance>}",
    r"{z_b^2}{<least_significance>^2\,n_b + <least_in_cirrus>^2\,(1 - n_b)",
    r"[n + <error_factor>^2 (1 - n)\right] \sigma_\mathrm{fit}^2 + (<mismatch>\,F)^2",
)


def value_of(name):
    if name.startswith("-"):
        return -value_of(name[1:])
    if "." not in name:
        return getattr(DEFAULTS, name)
    module, constant = name.rsplit(".", 1)
    for package in ("gpusources.method.default", "gpusources.method", "gpusources"):
        with suppress(ModuleNotFoundError):
            return getattr(import_module(f"{package}.{module}"), constant)
    raise LookupError(name)


def wrong_numbers(page):
    """Return the names in brackets whose value is not the last number before them, to its digits."""
    wrong = []
    for found in re.finditer(r"\(`([a-z_]+|[a-z_.]+\.[A-Z_]+)`\)", page):
        value = value_of(found[1])
        if not isinstance(value, bool):
            stated = re.findall(r"(-?\d+(?:\.(\d+))?)(%?)", page[: found.start()])[-np.size(value) :]
            for (number, decimals, percent), true in zip(stated, np.atleast_1d(value), strict=True):
                digits = len(decimals) if len(decimals) >= 2 else 9
                if float(number) != round(true * (100 if percent else 1), digits):
                    wrong.append(found[1])
    return wrong


def test_each_number_before_a_name_is_its_value():
    assert wrong_numbers(PAGE) == []
    wrong = wrong_numbers("within 21 beams (`reach`), at 0.85 to 1.3 (`sharpness.BEAMS_AGREE`)")
    assert wrong == ["reach", "sharpness.BEAMS_AGREE"]
    assert f"one of {len(backgrounds(DEFAULTS.sampling, DEFAULTS.ridge_ratio).log_priors)} covariances" in PAGE


@pytest.mark.parametrize("equation", EQUATIONS)
def test_the_equations_have_the_parameters_values(equation):
    assert re.sub(r"<(.+?)>", lambda found: f"{value_of(found[1]):g}", equation) in PAGE


def test_every_parameter_is_described_and_checked():
    checked = "".join(EQUATIONS).replace("<-", "<")
    assert [name for name in meanings(DEFAULTS) if f"(`{name}`)" not in PAGE and f"<{name}>" not in checked] == []
