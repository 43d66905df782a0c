"""Connected patches of pixels that may hold no data."""

import numpy as np
from scipy import ndimage

LARGE_PATCH = 100  # pixels of one value that cannot be chance


def patches(suspect: np.ndarray, missing: np.ndarray | None, large: float) -> np.ndarray:
    """Return the patches of suspect pixels that are large or, given `missing`, touch the edge or a missing pixel."""
    if not suspect.any():
        return suspect
    labels, _ = ndimage.label(suspect)
    chosen = np.bincount(labels[suspect]) >= large
    if missing is not None:
        for edge in (labels[0], labels[-1], labels[:, 0], labels[:, -1]):
            chosen[edge] = True
        for near, beside in ((labels, missing), (labels.T, missing.T)):
            chosen[near[1:][beside[:-1]]] = chosen[near[:-1][beside[1:]]] = True
    chosen[0] = False
    return chosen[labels]
