"""The seven numbers in which a source's shape is fitted, with their priors and their bounds.

`FitOperations` defines them. The FWHM and the two ellipticities together are the *outline*.
"""

from dataclasses import dataclass

import numpy as np

from gpusources.backends.protocol.fits import (
    LOG_WIDTH,
    SHAPE_COLUMNS,
    SHAPE_DAMPING,
    SHAPE_EXPECTED,
    SHAPE_LAST_STEP,
    SHAPE_MOST_LOG_WIDTH,
    SHAPE_MOST_SHIFT,
    SHAPE_SCATTER,
)
from gpusources.method import ellipses
from gpusources.method.data import Shapes
from gpusources.method.default.parameters import DefaultParameters

POSITION, OUTLINE, PROFILE = slice(0, 2), slice(2, 5), slice(5, 7)
#: The more of a source's outline is the beam's, the less it can vary. A point keeps these shares of the three scatters.
LEFT_TO_A_POINT = np.array([0.7, 0.25, 0.25])


@dataclass
class Expected(Shapes):
    """Shapes with their priors."""

    expected: np.ndarray  # the shape parameters that the priors centre on
    fixed: np.ndarray  # its position is given


@dataclass(frozen=True)
class ShapeSpace:
    """The shapes that the sources of one field may take."""

    beam_size: np.ndarray  # the size matrix of the typical beam
    max_size: float  # the largest FWHM of a body, in pixels
    parameters: DefaultParameters

    def parameters_of(self, shapes: Shapes) -> np.ndarray:
        """Return the shape parameters of sources, in an array of shape (sources, 7)."""
        xx, xy, yy = ellipses.entries(shapes.model + self.beam_size).T
        square = np.sqrt(xx * yy - xy**2)
        outline = np.log(square) / 2, (xx - yy) / 2 / square, xy / square
        return np.column_stack([shapes.x, shapes.y, *outline, shapes.profile])

    def table(self, shapes: Expected) -> np.ndarray:
        """Return the rows with which `Backend.step_shapes` starts: each source's priors and bounds, and no damping."""
        table, log_width = np.zeros((len(shapes), SHAPE_COLUMNS)), shapes.expected[:, LOG_WIDTH]
        table[:, SHAPE_EXPECTED:SHAPE_SCATTER] = shapes.expected
        table[:, SHAPE_SCATTER:SHAPE_LAST_STEP] = self.prior_scatter(shapes)
        table[:, SHAPE_MOST_SHIFT] = self.parameters.shift * np.exp(log_width) * ~shapes.fixed
        table[:, SHAPE_MOST_LOG_WIDTH] = log_width + np.log(self.parameters.most_growth)
        table[:, SHAPE_DAMPING] = 1
        return table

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
        from_beam = np.minimum(ellipses.width(self.beam_size) / np.exp(expected[:, LOG_WIDTH, None]), 1) ** 2
        scatter[:, OUTLINE] *= 1 - from_beam * (1 - LEFT_TO_A_POINT) * ~shapes.enveloped[:, None]
        scatter[:, PROFILE] = self.parameters.profile_scatter
        return scatter
