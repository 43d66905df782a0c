"""Two lists of places on the sky, paired one to one. Angles are in arcsec."""

from typing import NamedTuple, Self

import numpy as np
from scipy.spatial import KDTree

from gpusources.errors import InputError

RADIAN = np.degrees(3600)  # arcsec
MOST_NEIGHBOURS = 100  # of a source, on average
#: For the pairs that chance gives, one list is moved by this many typical radii, in up to so many directions.
SHIFT, DIRECTIONS = 6.0, 8
ENOUGH_TRIALS = 50_000  # moved sources, which give that number as well as more would


def unit_vectors(ra: np.ndarray, dec: np.ndarray) -> np.ndarray:
    """Return a row (x, y, z) for each position in degrees."""
    ra, dec = np.radians(ra), np.radians(dec)
    return np.column_stack([np.cos(dec) * np.cos(ra), np.cos(dec) * np.sin(ra), np.sin(dec)])


class Places(NamedTuple):
    """The sources of one catalog."""

    label: str
    tree: KDTree  # of their unit vectors
    radii: np.ndarray  # within which each may have its counterpart

    @classmethod
    def at(cls, label: str, vectors: np.ndarray, radii: np.ndarray) -> Self:
        """Return the places of some unit vectors, which are the rows."""
        return cls(label, _tree_of(vectors), radii)

    def spacing(self) -> float:
        """Return the median distance from a source to its nearest neighbour, or infinity if there is none."""
        some = self.tree.data[:: self.tree.n // 5000 + 1]
        gaps = self.tree.query(some, k=[2])[0] * RADIAN if self.tree.n > 1 else np.empty(0)
        return float(np.median(gaps[gaps > 0])) if (gaps > 0).any() else np.inf


class Pairs(NamedTuple):
    """The rows of the two catalogs that belong together."""

    first: np.ndarray
    second: np.ndarray


def _tree_of(vectors: np.ndarray) -> KDTree:
    """Return a tree of the kind that is soonest built."""
    return KDTree(vectors, balanced_tree=False, compact_nodes=False)


def _chord(angle: np.ndarray) -> np.ndarray:
    """Return the distance of unit vectors that are an angle apart."""
    return 2 * np.sin(np.minimum(angle / RADIAN, np.pi) / 2)


def _within_radii(one: Places, other: Places) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the rows of `one`, the rows of `other` within their radii, and the chords between them.

    Radii within a factor of two of one another share a search.
    """
    chords, found = _chord(one.radii), [(np.empty(0, int), np.empty(0, int), np.empty(0))]
    room = MOST_NEIGHBOURS * max(one.tree.n, other.tree.n, 1000)
    octaves = np.where(chords > 0, np.frexp(chords)[1], 99)
    for octave in np.unique(octaves[chords > 0]):
        rows = np.flatnonzero(octaves == octave)
        tree, reach = one.tree if len(rows) == one.tree.n else _tree_of(one.tree.data[rows]), chords[rows].max()
        if len(rows) * other.tree.n > room and (room := room - tree.count_neighbors(other.tree, reach)) < 0:
            raise InputError(
                f"{other.label}: has over {MOST_NEIGHBOURS} sources, on average, within the radius of one in"
                f" {one.label}. Give a smaller --radius, or remove repeated rows."
            )
        near = tree.sparse_distance_matrix(other.tree, reach, output_type="ndarray")
        near = near[near["v"] <= chords[rows[near["i"]]]]
        found.append((rows[near["i"]], near["j"], near["v"]))
    own, others, gaps = (np.concatenate(part) for part in zip(*found, strict=True))
    return own, others, gaps


def paired(first: Places, second: Places) -> Pairs:
    """Return the pairs that lie within the radius of either source. The nearest is made first, and so on."""
    if not first.tree.n or not second.tree.n:
        return Pairs(np.empty(0, int), np.empty(0, int))
    i, k, gap = _within_radii(first, second)
    if second.radii.max() > first.radii.min():
        back_k, back_i, back_gap = _within_radii(second, first)
        beyond = (back_gap > _chord(first.radii[back_i])) | (first.radii[back_i] == 0)
        i, k, gap = np.r_[i, back_i[beyond]], np.r_[k, back_k[beyond]], np.r_[gap, back_gap[beyond]]
    partner = np.full(first.tree.n, -1)
    unrivalled = (np.bincount(i)[i] == 1) & (np.bincount(k)[k] == 1)
    partner[i[unrivalled]] = k[unrivalled]
    i, k, gap = i[~unrivalled], k[~unrivalled], gap[~unrivalled]
    chosen: dict[int, int] = {}
    taken: set[int] = set()
    for one, other in np.c_[i, k][np.lexsort((k, i, gap))].tolist():
        if one not in chosen and other not in taken:
            chosen[one] = other
            taken.add(other)
    partner[list(chosen)] = list(chosen.values())
    return Pairs(np.flatnonzero(partner >= 0), partner[partner >= 0])


def by_chance(first: Places, second: Places) -> float:
    """Return how many pairs there are once the second list is moved a little, so that clusters stay over clusters."""
    if not first.tree.n or not second.tree.n:
        return 0.0
    shift = SHIFT * max(np.median(first.radii), np.median(second.radii)) / RADIAN
    vectors = second.tree.data
    longitude = np.arctan2(vectors[:, 1], vectors[:, 0])
    east = np.column_stack([-np.sin(longitude), np.cos(longitude), np.zeros(len(vectors))])
    north = np.cross(vectors, east)
    directions = int(np.clip(ENOUGH_TRIALS // min(first.tree.n, second.tree.n), 1, DIRECTIONS))
    counts = []
    for turn in 2 * np.pi * np.arange(directions) / directions:
        moved = np.cos(shift) * vectors + np.sin(shift) * (np.cos(turn) * north + np.sin(turn) * east)
        counts.append(len(paired(first, Places.at(second.label, moved, second.radii)).first))
    return float(np.mean(counts))
