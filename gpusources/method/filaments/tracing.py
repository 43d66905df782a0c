"""From points of crests to lines that end, or meet at junctions. This runs on the host, once for a whole field."""

import heapq
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage, sparse
from scipy.sparse import csgraph
from scipy.spatial import KDTree

from gpusources.method import ellipses
from gpusources.method.filaments.crests import Points, clearest
from gpusources.method.filaments.parameters import FilamentParameters

LINK = 1.2  # widths: the longest step between two points of a line
STRAIGHT = 0.85  # the cosine of a line's turn where it goes on unseen
SHORTEST_BRANCH = 2.0  # widths
JUDGED = 3.0  # widths: the points within this share their significance
COARSE = 5.0  # beams: a wider line need be no longer than one of this width
Graph = dict[int, set[int]]


@dataclass(frozen=True)
class Line:
    """Points (x, y), one pixel apart."""

    places: np.ndarray
    width: float  # of the single scales that showed it
    significance: float


def trace(points: Points, beam: float, parameters: FilamentParameters) -> list[Line]:
    points = _significant(_thinned(clearest(_untied(points)), beam / 2), parameters.filament_significance)
    places = np.c_[points.x, points.y]
    i, k = ellipses.neighbours(points.x, points.y, LINK * points.width)
    graph = _pruned(_forest(places, i, k), places, points.width)
    graph = _without(graph, [net for net in _nets(graph) if _extent(places[net]) < 2 * np.median(points.width[net])])
    _bridge(graph, places, parameters.filament_gap * beam)
    widths = np.minimum(points.width, COARSE * beam)
    short = [net for net in _nets(graph) if _extent(places[net]) < parameters.filament_length * np.median(widths[net])]
    graph = _without(graph, short)
    lines = []
    for path in _branches(graph):
        width = float(np.median(points.width[path]))
        if len(line := smoothed(places[path], width / 2)) > max(beam, 3):
            lines.append(Line(line, width, float(np.median(points.significance[path]))))
    return lines


def _untied(points: Points) -> Points:
    """On a lattice many distances are equal, and chance would choose. So each point moves by a hash of it."""
    shift = 1e-3 * np.exp(1j * (12.9898 * points.x.round(2) + 78.233 * points.y.round(2) + points.width.round(2)) ** 2)
    return replace(points, x=points.x + shift.real, y=points.y + shift.imag)


def _significant(points: Points, least: float) -> Points:
    """By the geometric mean round each. A verdict on whole branches would hang on where single points split them."""
    i, k = ellipses.pairs_within(points.x, points.y, JUDGED * points.width, points.x, points.y)
    return points[np.bincount(i, np.log(points.significance[k] / least), len(points)) > 0]


def _thinned(points: Points, spacing: float) -> Points:
    """The most significant point of each cell."""
    points = points[np.lexsort((points.x, points.y, -points.significance))]
    return points[np.unique(points.x // spacing + 1j * (points.y // spacing), return_index=True)[1]]


def _forest(places: np.ndarray, i: np.ndarray, k: np.ndarray) -> Graph:
    lengths = sparse.csr_array(
        (np.hypot(*(places[i] - places[k]).T) + 1e-6, (i.astype("i4"), k.astype("i4"))), (len(places),) * 2
    )
    graph: Graph = {}
    for one, other in np.transpose(csgraph.minimum_spanning_tree(lengths).nonzero()).tolist() if len(i) else ():
        graph.setdefault(one, set()).add(other)
        graph.setdefault(other, set()).add(one)
    return graph


def _walk(graph: Graph, start: int, first: int) -> list[int]:
    """To the next end or junction."""
    path = [start, first]
    while len(graph[path[-1]]) == 2 and path[-1] != start:
        path.append(min(graph[path[-1]] - {path[-2]}))
    return path


def _branches(graph: Graph) -> list[list[int]]:
    paths = (
        _walk(graph, node, first) for node in sorted(graph) if len(graph[node]) != 2 for first in sorted(graph[node])
    )
    return [path for path in paths if path[:2] < path[:-3:-1]]


def _nets(graph: Graph) -> list[list[int]]:
    nets, seen = [], set()
    for start in graph:
        if start not in seen:
            nets.append(net := [start])
            seen.add(start)
            for node in net:
                net += (new := graph[node] - seen)
                seen |= new
    return nets


def _extent(places: np.ndarray) -> float:
    return float(np.hypot(*np.ptp(places, axis=0)))


def _without(graph: Graph, groups: list[list[int]]) -> Graph:
    gone = {node for group in groups for node in group}
    return {node: left for node, near in graph.items() if node not in gone and (left := near - gone)}


def _pruned(graph: Graph, places: np.ndarray, width: np.ndarray) -> Graph:
    """Without the short side branches. The shortest go first, so that the end of a line keeps its longest."""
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
    tree = KDTree(places[nodes])
    for end in nodes.tolist():
        if len(graph[end]) == 1:
            path = _walk(graph, end, min(graph[end]))
            heading = places[end] - places[path[min(8, len(path) - 1)]]
            near = np.setdiff1d(nodes[tree.query_ball_point(places[end], gap)], path)
            distance = np.hypot(*(places[near] - places[end]).T)
            ahead = (places[near] - places[end]) @ heading > STRAIGHT * distance * np.hypot(*heading)
            if ahead.any():
                other = int(near[ahead][distance[ahead].argmin()])
                tip = _walk(graph, other, min(graph[other]))
                for side in (tip, _walk(graph, other, max(graph[other]))):  # its very end, if that is near
                    if (
                        len(graph[side[-1]]) == 1
                        and np.hypot(*(places[side[-1]] - places[end])) < 1.2 * distance[ahead].min() + 2
                    ):
                        other = side[-1]
                graph[end].add(other)
                graph[other].add(end)


def smoothed(places: np.ndarray, sigma: float) -> np.ndarray:
    """A line with the same ends, smoothed along its length, with its points one pixel apart."""
    for blur in (sigma, 0.0):
        along = np.r_[0, np.hypot(*np.diff(places, axis=0).T).cumsum()]
        even = np.linspace(0, along[-1], max(round(along[-1]), 1) + 1)
        places = np.array([np.interp(even, along, axis) for axis in places.T]).T
        if blur:
            margin = int(4 * blur) + 1
            padded = np.pad(places, ((margin, margin), (0, 0)), "reflect", reflect_type="odd")
            places = ndimage.gaussian_filter1d(padded, blur, axis=0)[margin:-margin]
    return places
