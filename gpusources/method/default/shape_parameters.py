"""The seven numbers in which a source's shape is fitted, with their priors and their bounds.

They are x and y in pixels, ln FWHM, two ellipticities, the edge and the cusp. The FWHM and the ellipticities, together
the *outline*, are those of the body under a typical beam. So they are well defined for a point too.
"""

from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from gpusources.backends.protocol.fits import FIRST_SHAPE_TERM, TERMS
from gpusources.method import ellipses
from gpusources.method.data import Shapes
from gpusources.method.default.parameters import DefaultParameters

POSITION, LOG_WIDTH, OUTLINE, PROFILE = slice(0, 2), 2, slice(2, 5), slice(5, 7)
COUNT = TERMS - FIRST_SHAPE_TERM
#: The bounds of the edge and the cusp. The greatest edge with the least cusp is an evenly bright disc.
LEAST_PROFILE, MOST_PROFILE = (-0.3, -1.3), (2.5, 1.0)


@dataclass
class Expected(Shapes):
    """Shapes with their priors."""

    expected: np.ndarray  # the shape parameters that the priors centre on
    fixed: np.ndarray  # its position is given


S = TypeVar("S", bound=Expected)


@dataclass(frozen=True)
class ShapeSpace:
    """The shapes that the sources of one field may take."""

    beam_size: np.ndarray  # the size matrix of the typical beam
    max_size: float  # the largest FWHM of a body, in pixels
    parameters: DefaultParameters

    def parameters_of(self, shapes: Shapes) -> np.ndarray:
        """Return the shape parameters of sources, in an array of shape (sources, 7).

        With the size matrix [[xx, xy], [xy, yy]] of body and beam, FWHM^2 = sqrt(xx yy - xy^2), and the
        ellipticities are (xx - yy) / (2 FWHM^2) and xy / FWHM^2.
        """
        xx, xy, yy = ellipses.entries(shapes.model + self.beam_size).T
        square = np.sqrt(xx * yy - xy**2)
        outline = np.log(square) / 2, (xx - yy) / 2 / square, xy / square
        return np.column_stack([shapes.x, shapes.y, *outline, shapes.profile])

    def bounded(self, shapes: S, wanted: np.ndarray) -> S:
        """Return the `shapes` with the `wanted` shape parameters, as far as the bounds round the expected allow."""
        expected = shapes.expected
        shift = wanted[:, POSITION] - expected[:, POSITION]
        most_shift = self.parameters.shift * np.exp(expected[:, LOG_WIDTH]) * ~shapes.fixed
        shift *= np.minimum(most_shift / (np.hypot(*shift.T) + 1e-30), 1)[:, None]
        x, y = (expected[:, POSITION] + shift).T

        log_width, plus, cross = wanted[:, OUTLINE].T
        most_log_width = expected[:, LOG_WIDTH] + np.log(self.parameters.most_growth)
        square = np.exp(2 * np.minimum(log_width, most_log_width))
        mean = np.sqrt(1 + plus**2 + cross**2)
        size = square[:, None, None] * ellipses.symmetric(mean + plus, cross, mean - plus)
        large, small, angle = ellipses.eigen(size - self.beam_size)
        large, small = np.clip([large, small], 0, self.max_size**2)

        profile = np.clip(wanted[:, PROFILE], LEAST_PROFILE, MOST_PROFILE)
        return replace(shapes, x=x, y=y, model=ellipses.from_eigen(large, small, angle), profile=profile)

    def prior_scatter(self, shapes: Expected) -> np.ndarray:
        """Return the sigma of the prior of each shape parameter, in an array of shape (sources, 7)."""
        expected = shapes.expected
        scatter = np.empty(expected.shape)
        in_widths = np.where(shapes.fixed, 1e-6, self.parameters.position_scatter)[:, None]
        scatter[:, POSITION] = in_widths * np.exp(expected[:, LOG_WIDTH, None])
        scatter[:, OUTLINE] = self.parameters.shape_scatter
        scatter[:, LOG_WIDTH] = np.where(
            shapes.enveloped, self.parameters.envelope_scatter, self.parameters.size_scatter
        )
        scatter[:, PROFILE] = self.parameters.profile_scatter
        return scatter


def jacobian(shape_parameters: np.ndarray) -> np.ndarray:
    """Return, for each source, the 7 x 7 derivatives of the columns of its backend model by its shape parameters."""
    log_width, plus, cross = shape_parameters[:, OUTLINE].T
    mean = np.sqrt(1 + plus**2 + cross**2)
    by_outline = [
        [2 * (mean + plus), plus / mean + 1, cross / mean],
        [2 * cross, np.zeros_like(mean), np.ones_like(mean)],
        [2 * (mean - plus), plus / mean - 1, cross / mean],
    ]
    derivatives = np.tile(np.eye(COUNT), (len(shape_parameters), 1, 1))
    derivatives[:, OUTLINE, OUTLINE] = (np.exp(2 * log_width) * np.array(by_outline)).transpose(2, 0, 1)
    return derivatives
