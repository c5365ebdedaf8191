"""From ridges along mesh edges to the axes of tubes with a width.

Ridges zigzag, and run together well before their tubes join. So each is centred where its tube
stands clear of the others. Where tubes overlap they go straight, to the junction that costs least.
"""

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.sparse import coo_array
from scipy.spatial import KDTree

from physarum_fem.base.arrays import BoolArray, FloatArray, IntArray
from physarum_fem.network.ridges import Relief
from physarum_fem.network.trees import relax
from physarum_fem.network.tubes import (
    Edge,
    Tubes,
    flux_from,
    in_loops,
    is_free,
    move_end,
    path_from,
    path_length,
    rank,
    strength,
)

# Paths get so many points in a width, and are smoothed over so many of those.
POINTS, SMOOTHING = 6, 2.0
# The contrast is the share by which the variance across a path falls when it is weighted by the
# heights. In a tube of the full width it is twice the first figure. At the second a tube has faded.
FULL, FADED = 0.2, 0.04
# A tube stands clear at so many widths from the others, or on a loop at its clearest point beyond
# the second figure. It goes straight for no more than the third.
CLEAR, LEAST_CLEAR, MOST_STRAIGHT = 1.5, 0.75, 4
# It leaves its ridge for a source this many times as far ahead as that lies aside.
EARLY = 4
# A path strays if it lies so many cells from any vertex, or falls to this share of its ridge.
OUTSIDE, VALLEY = 0.75, 0.2
# Two junctions with a link and four arms, and the ways to share those out. A swap must save so many
# widths of the strongest tube, and there are at most so many rounds.
FORK, ORDERS = [(0, 1), (0, 2), (0, 3), (1, 4), (1, 5)], [[0, 1, 2, 3], [0, 2, 1, 3], [0, 3, 2, 1]]
WORTH_A_SWAP, MOST_SWAPS = 1e-3, 8


class Axes:
    """The geometry of the tubes in a relief. An edge costs its length x flux^exponent.

    `inflows` are the magnitudes of what spread sources and outlets pass at its vertices.
    """

    def __init__(self, relief: Relief, inflows: FloatArray, width: float, exponent: float) -> None:
        self._relief, self._width, self._exponent = relief, width, exponent
        self._vertices, self._inflows = KDTree(relief.points), inflows

    def twig(self, graph: Tubes, tip: int) -> tuple[float, FloatArray]:
        """How far a loose end runs as a tube of its own, and its path to where that ends."""
        ((_, stem, edge),) = graph.edges(tip, data=True)
        path, contrast = self._centred(path_from(stem, edge), loose=True)
        own = np.clip((contrast - FADED) / (FULL - FADED), -1, 1)
        own *= self._clearance(graph, edge, path) > 0.5
        runs = np.append(0, np.cumsum(own[1:] * np.linalg.norm(np.diff(path, axis=0), axis=1)))
        runs -= np.minimum.accumulate(runs)
        path = path[: max(int(runs.argmax()), 1) + 1]
        # It ends amid the flow that enters or leaves there, and so on an outlet if it is near one.
        ways = self._relief.points[near := self._vertices.query_ball_point(path[-1], self._width)]
        ways -= path[-1]
        weights = self._inflows[near] * (self._width**2 - (ways**2).sum(axis=1)) / self._width**2
        end = path[-1] + weights @ ways / (weights.sum() + 1e-4 * strength(edge))
        return float(runs.max()), np.vstack([path, end])

    def sort_junctions(self, graph: Tubes) -> None:
        """Where junctions overlap, the ridges meet in any order. Take the one that costs least."""
        for node in [node for node in graph if is_free(graph, node)]:
            while graph.degree(node) > 3:
                arms = sorted(graph.edges(node, keys=True, data=True), key=lambda a: rank(a[3]))[:2]
                graph.add_node(new := max(graph) + 1, **graph.nodes[node])
                flux = sum(flux_from(node, arm[3]) for arm in arms)
                path = np.tile(graph.nodes[new]["position"], (2, 1))
                graph.add_edge(node, new, tail=node, flux=flux, path=path, persistence=1.0)
                for arm in arms:
                    move_end(graph, arm, new)
        for _ in range(MOST_SWAPS):
            self.draw(graph)
            swapped: set[int] = set()
            for *ends, link in sorted(
                graph.edges(data=True), key=lambda e: path_length(e[2]["path"])
            ):
                around = {other for node in ends for other in graph[node]}
                is_plain = all(
                    is_free(graph, n) and len(graph[n]) == 3 == graph.degree(n) for n in ends
                )
                if is_plain and len(link["path"]) == 2 and not around & swapped:
                    swapped |= set(ends) if self._swap(graph, ends, link) else set()
            if not swapped:
                return

    def _swap(self, graph: Tubes, ends: list[int], link: Edge) -> bool:
        """Exchange an edge at one end of a link for one at the other, if that is cheaper."""
        arms = [a for a in graph.edges(ends, keys=True, data=True) if a[3] is not link]
        arms.sort(key=lambda arm: rank(arm[3]))
        ends = sorted(ends, key=lambda node: node != arms[0][0])
        arms.sort(key=lambda arm: arm[0] != ends[0])
        fluxes = np.array([flux_from(arm[0], arm[3]) for arm in arms])
        through = flux_from(ends[0], link) + fluxes[1] - fluxes[1:]
        prices = np.linalg.norm(np.concatenate([through[:, None], fluxes[ORDERS]], axis=1), axis=2)
        anchors = np.array([path_from(arm[0], arm[3])[1] for arm in arms])[ORDERS]
        points = np.concatenate([[path_from(ends[0], link)] * 3, anchors], axis=1)
        costs = self._relaxed(points, np.array([FORK] * 3), prices, np.arange(6) < 2)[1]
        if (best := int(costs.argmin())) == 0 or costs[best] > costs[0] - WORTH_A_SWAP:
            return False
        link["flux"] = through[best] if link["tail"] == ends[0] else -through[best]
        move_end(graph, arms[1], ends[1])
        move_end(graph, arms[1 + best], ends[0])
        return True

    def _relaxed(
        self, points: FloatArray, links: IntArray, fluxes: FloatArray, free: BoolArray
    ) -> tuple[FloatArray, FloatArray]:
        """As `relax`, with the costs in widths of the strongest tube."""
        moved, prices = points / self._width, (fluxes / fluxes.max()) ** self._exponent + 1e-9
        for blur in (0.3, 0.01):
            moved, costs = relax(moved, links, prices, free, 40, blur)
        return np.where(free[:, None], moved * self._width, points), costs

    def draw(self, graph: Tubes) -> None:
        """Move the junctions, and redraw each `path` from its `ridge`."""
        self._place(graph)
        while True:
            self._place(graph)
            strays = [edge for *_, edge in graph.edges(data=True) if self._strays(edge)]
            for edge in strays:
                edge["freedom"] -= 0.25
            if not strays:
                return

    def _strays(self, edge: Edge) -> bool:
        """Whether a path cuts through a wall, a curved surface or a valley, and need not."""
        (gaps, own), crest = (
            self._nearest(self._even(edge["path"])),
            self._nearest(edge["ridge"])[1],
        )
        is_low = own[:, 0].min() < VALLEY * min(crest[:, 0].min(), *own[[0, -1], 0])
        return edge["freedom"] > 0 and bool(is_low or (gaps > OUTSIDE * own[:, 1]).any())

    def _nearest(self, points: FloatArray) -> tuple[FloatArray, FloatArray]:
        """How far the nearest vertex is, and its height and size. Of two that tie, the greater."""
        gaps, near = self._vertices.query(points, 2)
        values = np.stack([self._relief.heights[near], self._relief.sizes[near]], axis=2)
        return gaps[:, 0], (values * (gaps <= 1.0001 * gaps[:, :1])[..., None]).max(axis=1)

    def _place(self, graph: Tubes) -> None:
        edges, nodes = list(graph.edges(data=True)), {node: n for n, node in enumerate(graph)}
        for *_, edge in edges:
            if "ridge" not in edge:
                edge.update(ridge=self._centred(edge["path"], loose=False)[0], freedom=1.0)
        places = [place for _, place in graph.nodes(data="position")]
        links, fluxes, drawn = [], list[float](), []
        looped, junctions = (
            in_loops(graph),
            [n for n in graph if is_free(graph, n) and graph.degree(n) > 2],
        )
        sums = {n: sum(strength(e) for *_, e in graph.edges(n, data=True)) for n in junctions}
        for first, second, edge in edges:
            tail, head = (first, second) if edge["tail"] == first else (second, first)
            are_sources = [not is_free(graph, tail), not is_free(graph, head)]
            clear = self._clear_part(graph, edge, are_sources, {tail, head} <= looped)
            drawn.append((nodes[tail], clear, nodes[head], edge))
            ends = [(nodes[tail], len(places)), (nodes[head], len(places) + 1)]
            links += ends if len(clear) else [(nodes[tail], nodes[head])]
            places += [*clear[:1], *clear[-1:]]
            # What a spread sink takes along an edge does not pull at its junctions.
            own = [min(strength(edge), sums.get(n, np.inf) - strength(edge)) for n in (tail, head)]
            fluxes += own if len(clear) else [min(own)]
        free = np.isin(np.arange(len(places)), [nodes[node] for node in junctions])
        found = self._relaxed(np.array([places]), np.array([links]), np.array(fluxes), free)[0][0]
        for node, number in nodes.items():
            graph.nodes[node]["position"] = found[number]
        for tail, clear, head, edge in drawn:
            edge["path"] = np.vstack([found[tail], clear, found[head]])

    def _clear_part(
        self, graph: Tubes, edge: Edge, are_sources: list[bool], is_looped: bool
    ) -> FloatArray:
        ridge = edge["ridge"]
        ends = np.linalg.norm(ridge[:, None] - edge["path"][[0, -1]], axis=2) / self._width
        # A tube turns off early for a source that lies beside its ridge.
        ends /= np.maximum(EARLY * ends.min(axis=0) * are_sources / CLEAR, 1)
        gaps = np.minimum(self._clearance(graph, edge, ridge), ends.min(axis=1))
        wanted = np.clip(gaps.max(), LEAST_CLEAR, CLEAR) if is_looped else CLEAR
        clear = gaps >= wanted * edge["freedom"]
        clear[MOST_STRAIGHT * POINTS : -MOST_STRAIGHT * POINTS] = True
        found = np.flatnonzero(clear)
        return np.asarray(ridge[found[0] : found[-1] + 1] if len(found) else ridge[:0])

    def _clearance(self, graph: Tubes, edge: Edge, points: FloatArray) -> FloatArray:
        """How many widths some points lie from the other edges."""
        others = [
            self._even(other["path"]) for *_, other in graph.edges(data=True) if other is not edge
        ]
        return KDTree(np.vstack([np.empty((0, 3)), *others])).query(points)[0] / self._width

    def _centred(self, path: FloatArray, *, loose: bool) -> tuple[FloatArray, FloatArray]:
        """A path on the crest of its tube, and the contrast across it at each point."""
        points = first = _smoothed(self._even(path))
        for _ in range(2):
            shift, contrast, size = self._across(points)
            shift = points - first + shift / np.maximum(contrast, FULL)[:, None]
            # The crest is within a cell of the ridge. Further off it is another tube's.
            shift *= (size / np.maximum(np.linalg.norm(shift, axis=1), size))[:, None]
            shift[0] *= not loose
            points = _smoothed(first + shift)
        return points, contrast

    def _even(self, path: FloatArray) -> FloatArray:
        along = np.append(0, np.cumsum(np.linalg.norm(np.diff(path, axis=0), axis=1)))
        even = np.linspace(0, along[-1], 3 + int(POINTS * along[-1] / self._width))
        return np.column_stack([np.interp(even, along, x) for x in path.T])

    def _across(self, points: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
        """The way across a path to the heights' centre, their contrast, and the cells' size."""
        relief, tangents = self._relief, np.gradient(points, axis=0)
        tangents /= np.linalg.norm(tangents, axis=1)[:, None] + 1e-300
        near = KDTree(points).sparse_distance_matrix(self._vertices, self._width, 2, "ndarray")
        rows, columns = near["i"], near["j"]
        ways = (relief.points[columns] - points[rows]) / self._width
        ways -= tangents[rows] * np.einsum("nx,nx->n", ways, tangents[rows])[:, None]
        terms = np.column_stack([np.ones(len(rows)), np.einsum("nx,nx->n", ways, ways), ways])
        kernel, spreads = (1 - (near["v"] / self._width) ** 2) ** 3 * relief.volumes[columns], []
        for weights in (kernel, kernel * relief.heights[columns]):
            sums = coo_array((weights, (rows, range(len(rows)))), (len(points), len(rows))) @ terms
            means = sums[:, 1:] / (sums[:, :1] + 1e-300)
            spreads.append(means[:, 0] - (means[:, 1:] ** 2).sum(axis=1) + 1e-9)
        size = self._nearest(points)[1][:, 1]
        return means[:, 1:] * self._width, 1 - spreads[1] / spreads[0], size


def _smoothed(points: FloatArray) -> FloatArray:
    reach = min(len(points) - 1, int(4 * SMOOTHING))
    extended = np.pad(points, ((reach, reach), (0, 0)), "reflect", reflect_type="odd")
    return gaussian_filter1d(extended, SMOOTHING, axis=0, radius=reach)[reach:-reach]
