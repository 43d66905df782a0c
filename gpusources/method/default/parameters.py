"""Every tunable number of the default preset. The weights of its score are fitted, and stand in `weights`."""

from dataclasses import dataclass

from gpusources.method.parameters import parameter


@dataclass(frozen=True)
class DefaultParameters:
    threshold: float = parameter(0.47, "The goodness of a reliable source", "", 0.01, 0.99)
    tentative: float = parameter(0.08, "How far below that a source is still listed, as tentative", "", 0, 1)
    proposal: float = parameter(-1.5, "The score that a candidate needs to be fitted", "", -20, 20)
    subtraction: float = parameter(10.0, "The score that it needs to be subtracted before any is judged", "", -20, 20)
    sure: float = parameter(0.45, "The goodness that it needs to be subtracted before a later search", "", 0, 1)
    least_height: float = parameter(4.2, "The height that a peak needs to be scored", "sigma", 1, 100)
    reach: float = parameter(
        72.0, "The radius within which the quiet sigma is found, up to 6 maximum sizes", "beams", 10, 200
    )
    same_source: float = parameter(0.5, "Peaks this near to one another are one source", "widths", 0.1, 2)
    residual_search: bool = parameter(True, "Search again, with the fitted sources subtracted")
    searches: int = parameter(2, "How often the sources are subtracted, and what is left is measured", "", 1, 5)
    cold_excess: bool = parameter(True, "Use a long band less the cirrus that a short band predicts")
    window: float = parameter(2.0, "The full axis of the fitted area of a faint source", "FWHM", 1.5, 5)
    bright_window: float = parameter(3.4, "That of a bright one, whose wings rise above the cirrus", "FWHM", 1.5, 5)
    smoothness: float = parameter(
        0.5, "Where cirrus rules, slopes over this length count as much as values", "FWHM", 0, 5
    )
    grain: float = parameter(1.0, "How far slopes along a filament count more than those across it", "", 0, 2)
    size_scatter: float = parameter(0.15, "Of the logarithm of a band's FWHM about the common size", "", 0.01, 3)
    shape_scatter: float = parameter(0.15, "Of its ellipticities about the common ones", "", 0.01, 3)
    usual_wing: float = parameter(-0.55, "The wing that a resolved source is expected to have", "", -0.8, 0.5)
    wing_scatter: float = parameter(0.1, "Of the wing about that", "", 0.001, 3)
    shift: float = parameter(0.4, "How far a fit may move a source", "widths", 0, 1)
    most_growth: float = parameter(
        4.0, "The largest FWHM, over the largest scale in which a source has a peak", "", 1, 20
    )
    envelope: float = parameter(5.0, "The evidence at which a source is a point with an envelope", "sigma", 0, 1e6)
    mismatch: float = parameter(0.01, "The least error of an amplitude, as a share of it", "", 0.001, 1)
    error_factor: float = parameter(1.43, "Errors over those that the single-scale fluctuations imply", "", 0.1, 10)
    iterations: int = parameter(100, "The most iterations of a fit", "", 1, 10000)
    tolerance: float = parameter(0.01, "The change at which a fit has converged", "errors", 1e-4, 1)
