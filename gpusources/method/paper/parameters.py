"""The parameters of the presets `paper` and `paper-2012`, which differ in nothing else."""

from dataclasses import dataclass, replace
from typing import Self

from gpusources.method.parameters import parameter
from gpusources.method.quality import Depth


@dataclass(frozen=True)
class PaperParameters:
    """The numbers that `--set` changes, with the defaults of the preset `paper`."""

    smoothing: float = parameter(0.32, "FWHM of the smoothing of detection images (Sect. 2.1)", "beams", 0, 3)
    first_scale: float = parameter(2.0, "The smallest scale (Sect. 2.2)", "pixels", 1, 20)
    scales: int = parameter(99, "The most scales", "", 3, 300)
    least_ratio: float = parameter(1.03, "The least ratio of successive scales", "", 1.005, 2)
    largest_scale: float = parameter(3.0, "The largest scale", "maximum sizes", 1, 10)
    first_factor: float = parameter(6.0, "The threshold at the first scale, n (Sect. 2.3)", "sigma", 2, 20)
    least_factor: float = parameter(2.5, "The least n", "sigma", 1.8, 20)
    shape_limit: float = parameter(0.2, "The skewness and kurtosis above which n falls; 0 for Eq. 4", "", 0, 10)
    factor_step: float = parameter(0.97, "The factor by which n falls", "", 0.5, 0.999)
    least_scale: float = parameter(0.33, "The least scale at which a band is combined (Sect. 2.4)", "beams", 0, 1)
    weight_exponent: float = parameter(6.0, "The power of the beams in Eq. 8", "", 0, 12)
    level_spacing: float = parameter(
        0.1, "The step of the logarithm between intensity levels (Sect. 2.5)", "", 0.005, 1
    )
    contrast: float = parameter(
        1.35, "The least contrast of a source when it first touches another (Eq. 12)", "", 1, 10
    )
    position_level: float = parameter(1.4, "A position is the centroid above the peak over this", "", 1.01, 10)
    position_scales: float = parameter(4.0, "Positions come from scales up to this times a source's first", "", 1, 100)
    gap: float = parameter(1.5, "The ratio of scales over which a source may be absent", "", 1, 10)
    past_maximum: float = parameter(0.9, "A peak has passed its maximum when it falls to this share of it", "", 0.1, 1)
    levelling: float = parameter(
        0.5, "A source's scale is foretold where its height rises as less than this power of the scale", "", 0, 1.5
    )
    test_isolated: bool = parameter(False, "Test the contrast also of a source that stood alone past its maximum")
    straight_boundaries: bool = parameter(False, "Part touching masks along a straight line, not along their valley")
    common_footprints: bool = parameter(True, "One size serves all bands, under each one's beam, in place of Eq. 20")
    footprint: float = parameter(2.0, "The full axis of a footprint (Eq. 20)", "FWHM", 1.5, 5)
    annulus: float = parameter(50.0, "The area that gives a source's error (Sect. 2.6)", "beam areas", 5, 1000)
    iterations: int = parameter(30, "The most iterations of the measurement", "", 3, 300)
    area_tolerance: float = parameter(5e-3, "The relative change of the footprints' area at which it stops", "", 0, 1)
    least_goodness: float = parameter(0.01, "Sources of less goodness are removed (Eq. 19)", "", -1, 1)
    outshone: float = parameter(
        4.0, "Of two at one place, one so many times less significant goes whatever its size; 0 for never", "", 0, 1000
    )
    doubt_negative: bool = parameter(True, "Mask a negative flux of a plain source, and count any other as an error")
    vetting: bool = parameter(True, "Make hot pixels, sidelobes and impossible fluxes tentative")
    reliable: float = parameter(7.0, "The significance of a reliable source in one band", "sigma", 1, 1000)
    confirmation: float = parameter(
        5.65, "The rms that it needs over the detection bands, each counted up to 1.64 times this", "sigma", 0, 1000
    )
    tentative: float = parameter(5.0, "The global significance of a tentative source", "sigma", 1, 1000)
    bands: int = parameter(2, "In how many bands a tentative source must be seen", "", 1, 32)
    best_scale: bool = parameter(True, "Read a significance where it is highest, not at the footprinting scale")
    flatten: bool = parameter(True, "Divide the detection images by their scaling images (Eq. 21)")
    remove_level: bool = parameter(True, "Take out the smoothed level before that division")
    uneven_noise: bool = parameter(True, "Divide the single scales by the band's map of the noise, where it has one")
    initial_extraction: bool = parameter(
        False, "Extract twice: first for the footprints and sizes that flattening uses"
    )
    initial_contrast: float = parameter(1.1, "`contrast` in the initial extraction (Sect. 2.8)", "", 1, 10)
    initial_reliable: float = parameter(4.0, "`reliable` in the initial extraction", "sigma", 1, 1000)
    initial_tentative: float = parameter(3.0, "`tentative` in the initial extraction", "sigma", 1, 1000)
    scaling_sizes: float = parameter(
        16.0, "FWHM of the smoothing of the scaling image (Eq. 21)", "maximum sizes", 0.5, 100
    )
    footprint_growth: float = parameter(2.0, "What is added in quadrature to footprints for flattening", "beams", 0, 20)

    @property
    def depth(self) -> Depth:
        """Return the significances at which sources are reliable and tentative."""
        return Depth(self.reliable, self.tentative, self.bands)

    def initial(self) -> Self:
        """Return the parameters with the four settings that the initial extraction lowers (Sect. 2.8)."""
        return replace(
            self,
            reliable=self.initial_reliable,
            tentative=self.initial_tentative,
            bands=1,
            contrast=self.initial_contrast,
        )


#: The method as it was published. The defaults above follow the original program's catalogs instead.
PUBLISHED = PaperParameters(
    shape_limit=0.0,
    gap=1.0,
    levelling=0.0,
    test_isolated=True,
    straight_boundaries=True,
    common_footprints=False,
    footprint=2.3,
    area_tolerance=1e-3,
    outshone=0.0,
    doubt_negative=False,
    vetting=False,
    confirmation=0.0,
    best_scale=False,
    remove_level=False,
    uneven_noise=False,
    initial_extraction=True,
    scaling_sizes=3.0,
)
