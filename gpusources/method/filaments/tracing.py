"""From points of crests to lines that end, or meet at junctions. This runs on the host, once for a whole field."""

import heapq
from dataclasses import dataclass, replace

import numpy as np
import scipy  # its parts load on first use, which spares a plain run their time
from scipy import ndimage, sparse

from gpusources.method.filaments.crests import Points, clearest
from gpusources.method.filaments.parameters import FilamentParameters
from gpusources.method.neighbours import neighbours, pairs_within

LINK = 1.2  # widths: the longest step between two points of a line
STRAIGHT = 0.85  # the cosine of a line's turn where it goes on unseen
SHORTEST_BRANCH = 2.0  # widths
JUDGED = 3.0  # widths: the points within this share their significance
COARSE = 5.0  # beams: a wider line need be no longer than one of this width
SMALLEST_NET = 2.0  # widths: a smaller one is a blob, and must not be bridged into a line
Graph = dict[int, set[int]]


@dataclass(frozen=True)
class Line:
    """The line of a crest. Its `places` are rows (x, y), one pixel apart."""

    places: np.ndarray
    width: float  # of the single scales that showed it
    significance: float


def trace(points: Points, beam: float, parameters: FilamentParameters) -> list[Line]:
    """Return the lines through the significant points of crests. Each runs between two ends or junctions.

    Parameters
    ----------
    points : Points
        Those of all scales, in the whole field.
    beam : float
        Its FWHM. All lengths are in pixels of the working grid.
    """
    points = clearest(_untied(points))
    points = _thinned(points, beam / 2)
    points = _significant(points, parameters.filament_significance)
    places = np.c_[points.x, points.y]
    graph = _forest(places, *neighbours(points.x, points.y, LINK * points.width))
    graph = _pruned(graph, places, points.width)
    graph = _without_short_nets(graph, places, points.width, SMALLEST_NET)
    _bridge(graph, places, parameters.filament_gap * beam)
    graph = _without_short_nets(graph, places, np.minimum(points.width, COARSE * beam), parameters.filament_length)
    lines = []
    for path in _branches(graph):
        width = float(np.median(points.width[path]))
        line = smoothed(places[path], width / 2)
        if len(line) > max(beam, 3):
            lines.append(Line(line, width, float(np.median(points.significance[path]))))
    return lines


def _untied(points: Points) -> Points:
    """Return the points, each moved by a thousandth of a pixel in a direction that follows from its place.

    On a lattice many distances are equal, and rounding errors would choose between them.
    """
    shift = 1e-3 * np.exp(1j * (12.9898 * points.x.round(2) + 78.233 * points.y.round(2) + points.width.round(2)) ** 2)
    return replace(points, x=points.x + shift.real, y=points.y + shift.imag)


def _significant(points: Points, least: float) -> Points:
    """Return the points round which the geometric mean of the significance is above `least`.

    A verdict on whole branches would hang on where single points split them.
    """
    i, k = pairs_within(points.x, points.y, JUDGED * points.width, points.x, points.y)
    return points[np.bincount(i, np.log(points.significance[k] / least), len(points)) > 0]


def _thinned(points: Points, spacing: float) -> Points:
    """Return the most significant point of each square cell whose side is `spacing`."""
    points = points[np.lexsort((points.x, points.y, -points.significance))]
    cell = points.x // spacing + 1j * (points.y // spacing)
    _, first_in_cell = np.unique(cell, return_index=True)
    return points[first_in_cell]


def _forest(places: np.ndarray, start: np.ndarray, stop: np.ndarray) -> Graph:
    """Return the minimum spanning trees of the points, given the links from `start` to `stop` that are allowed."""
    graph: Graph = {}
    if not len(start):
        return graph
    lengths = np.hypot(*(places[start] - places[stop]).T) + 1e-6
    links = sparse.csr_array((lengths, (start.astype("i4"), stop.astype("i4"))), (len(places),) * 2)
    trees = sparse.csgraph.minimum_spanning_tree(links)
    for one, other in np.transpose(trees.nonzero()).tolist():
        graph.setdefault(one, set()).add(other)
        graph.setdefault(other, set()).add(one)
    return graph


def _walk(graph: Graph, start: int, first: int) -> list[int]:
    """Return the nodes from `start` through its neighbour `first` to the next end or junction."""
    path = [start, first]
    while len(graph[path[-1]]) == 2 and path[-1] != start:
        path.append(min(graph[path[-1]] - {path[-2]}))
    return path


def _branches(graph: Graph) -> list[list[int]]:
    """Return each path between two ends or junctions, once."""
    ends_and_junctions = [node for node in sorted(graph) if len(graph[node]) != 2]
    paths = (_walk(graph, node, first) for node in ends_and_junctions for first in sorted(graph[node]))
    return [path for path in paths if path[:2] < path[:-3:-1]]  # each was walked from both sides


def _nets(graph: Graph) -> list[list[int]]:
    """Return the nodes of each connected part of a graph."""
    nets, seen = [], set()
    for start in graph:
        if start not in seen:
            net = [start]
            seen.add(start)
            for node in net:  # it grows on the way
                new = graph[node] - seen
                net += new
                seen |= new
            nets.append(net)
    return nets


def _extent(places: np.ndarray) -> float:
    """Return the diagonal of the box round some places."""
    return float(np.hypot(*np.ptp(places, axis=0)))


def _without_short_nets(graph: Graph, places: np.ndarray, width: np.ndarray, least: float) -> Graph:
    """Return the graph without the nets whose extent is under `least` times the median `width` of their points."""
    short = [net for net in _nets(graph) if _extent(places[net]) < least * np.median(width[net])]
    gone = {node for net in short for node in net}
    return {node: near - gone for node, near in graph.items() if node not in gone and near - gone}


def _pruned(graph: Graph, places: np.ndarray, width: np.ndarray) -> Graph:
    """Return the graph without its short side branches.

    The shortest go first, so that the end of a line keeps its longest.
    """
    queue = [(0.0, node) for node in sorted(graph) if len(graph[node]) == 1]
    while queue:
        known, end = heapq.heappop(queue)
        path = _walk(graph, end, min(graph[end]))
        length = _extent(places[path]) / width[path].mean()
        if length > known:
            heapq.heappush(queue, (length, end))
        elif length < SHORTEST_BRANCH and len(graph[path[-1]]) > 2:
            graph[path[-1]].remove(path[-2])
            for node in path[:-1]:
                del graph[node]
    return graph


def _bridge(graph: Graph, places: np.ndarray, gap: float) -> None:
    """Join each free end to the nearest point that lies ahead of it."""
    nodes = np.array(sorted(graph), int)
    tree = scipy.spatial.KDTree(places[nodes])
    for end in nodes.tolist():
        if len(graph[end]) == 1:
            path = _walk(graph, end, min(graph[end]))
            heading = places[end] - places[path[min(8, len(path) - 1)]]
            near = np.setdiff1d(nodes[tree.query_ball_point(places[end], gap)], path)
            distance = np.hypot(*(places[near] - places[end]).T)
            ahead = (places[near] - places[end]) @ heading > STRAIGHT * distance * np.hypot(*heading)
            if ahead.any():
                other = int(near[ahead][distance[ahead].argmin()])
                tips = [_walk(graph, other, first)[-1] for first in (min(graph[other]), max(graph[other]))]
                hardly_further = 1.2 * distance[ahead].min() + 2
                for tip in tips:  # the very end of that line is joined instead, if it is near
                    if len(graph[tip]) == 1 and np.hypot(*(places[tip] - places[end])) < hardly_further:
                        other = tip
                graph[end].add(other)
                graph[other].add(end)


def smoothed(places: np.ndarray, sigma: float) -> np.ndarray:
    """Return a line with the same ends, smoothed along its length by `sigma`, with its points one pixel apart."""
    for blur in (sigma, 0.0):
        along = np.r_[0, np.hypot(*np.diff(places, axis=0).T).cumsum()]
        even = np.linspace(0, along[-1], max(round(along[-1]), 1) + 1)
        places = np.array([np.interp(even, along, axis) for axis in places.T]).T
        if blur:
            margin = int(4 * blur) + 1
            padded = np.pad(places, ((margin, margin), (0, 0)), "reflect", reflect_type="odd")
            places = ndimage.gaussian_filter1d(padded, blur, axis=0)[margin:-margin]
    return places
