"""Union-find over sparse pixels, for the CPU backend's clusters and for the tracker."""

import numpy as np

from gpusources.backends.jit import inlined


@inlined
def root(parent: np.ndarray, node: int) -> int:
    """Return the representative of a node's set. Halves the path on the way."""
    while parent[node] != node:
        parent[node] = parent[parent[node]]
        node = parent[node]
    return node


@inlined
def neighbours_above(index: np.ndarray, width: int) -> np.ndarray:
    """Return, for rising flat pixel indices, the place in `index` of the pixel one row earlier, or -1."""
    upper = np.empty(len(index), np.int64)
    other = 0
    for p in range(len(index)):
        while index[other] < index[p] - width:
            other += 1
        upper[p] = other if index[other] == index[p] - width else -1
    return upper
