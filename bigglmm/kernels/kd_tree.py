"""A k-d tree, for the maximin order of some points and the nearest among the first so many of that order.

Node 1 is the root, and node i has the children 2i and 2i + 1. `points`, (n, d), are in the tree's order, and `ids` are
their numbers. `ends`, (n_nodes, 2), is each node's run of points, and `boxes`, (n_nodes, d, 2), is its bounding box.
All distances are squared, and every tie goes to the lower id.
"""

from __future__ import annotations

import numpy as np

from bigglmm.arrays import Floats, Ints
from bigglmm.kernels.compiler import inlined, kernel

LOW, HIGH = range(2)  # the last axis of `ends` and of `boxes`
_ROOT = 1
_DEEPEST = 128  # nodes on the stack of a search
# A linear congruential generator chooses the pivots, so that sorted points are no worst case.
_MULTIPLIER, _INCREMENT, _MODULUS = 1103515245, 12345, 2**31


@kernel
def build_tree(points: Floats, ids: Ints, ends: Ints, boxes: Floats) -> None:
    """Halve each node at the median of its longest side, reordering `points` and `ids`, and fill the other two."""
    ends[_ROOT, LOW] = 0
    ends[_ROOT, HIGH] = len(ids)
    for node in range(_ROOT, len(ends)):
        low = ends[node, LOW]
        high = ends[node, HIGH] - 1
        side = 0
        for c in range(points.shape[1]):
            least = np.inf
            most = -np.inf
            for p in range(low, high + 1):
                least = min(least, points[p, c])
                most = max(most, points[p, c])
            boxes[node, c, LOW] = least
            boxes[node, c, HIGH] = most
            if most - least > boxes[node, side, HIGH] - boxes[node, side, LOW]:
                side = c
        if 2 * node >= len(ends):
            continue
        middle = (low + high + 1) // 2
        ends[2 * node, LOW] = low
        ends[2 * node, HIGH] = middle
        ends[2 * node + 1, LOW] = middle
        ends[2 * node + 1, HIGH] = high + 1

        # Hoare's selection puts the median at `middle`.
        state = node
        while low < high:
            state = (state * _MULTIPLIER + _INCREMENT) % _MODULUS
            pivot = points[low + state % (high - low + 1), side]
            a = low
            b = high
            while a <= b:
                while points[a, side] < pivot:
                    a += 1
                while points[b, side] > pivot:
                    b -= 1
                if a <= b:
                    ids[a], ids[b] = ids[b], ids[a]
                    for c in range(points.shape[1]):
                        points[a, c], points[b, c] = points[b, c], points[a, c]
                    a += 1
                    b -= 1
            if b < middle:
                low = a
            if middle < a:
                high = b


@inlined
def _distance_to_box(boxes: Floats, node: int, places: Floats, q: int) -> float:
    total = 0.0
    for c in range(places.shape[1]):
        gap = max(boxes[node, c, LOW] - places[q, c], places[q, c] - boxes[node, c, HIGH], 0.0)
        total += gap * gap
    return total


@inlined
def squared_distance(points: Floats, p: int, places: Floats, q: int) -> float:
    """Return the squared distance between points[p] and places[q]."""
    total = 0.0
    for c in range(places.shape[1]):
        total += (points[p, c] - places[q, c]) ** 2
    return total


@kernel
def rank_maximin(points: Floats, ids: Ints, ends: Ints, boxes: Floats, first: int, ranks: Ints) -> None:
    """Fill `ranks` with each point's rank, from the point `first` on, taking next the furthest from all those taken."""
    gaps = np.empty(len(ids))  # from each point to the nearest that is taken
    widest_gap = np.empty(len(ends))  # within each node
    furthest = np.zeros(len(ends), np.int64)  # the point that has that gap
    visited = np.empty(len(ends), np.int64)
    gaps[:] = np.inf
    widest_gap[:] = np.inf
    taken = first
    for rank in range(len(ids)):
        ranks[taken] = rank
        gaps[taken] = -1.0

        # List, from the root down, the nodes in which the new point may narrow a gap.
        visited[0] = _ROOT
        n_visited = 1
        at = 0
        while at < n_visited:
            node = visited[at]
            at += 1
            for child in range(2 * node, min(2 * node + 2, len(ends))):
                if _distance_to_box(boxes, child, points, taken) <= widest_gap[child]:
                    visited[n_visited] = child
                    n_visited += 1

        # Update those from the leaves up.
        for at in range(n_visited - 1, -1, -1):
            node = visited[at]
            if 2 * node >= len(ends):
                best = ends[node, LOW]
                for p in range(best, ends[node, HIGH]):
                    gaps[p] = min(gaps[p], squared_distance(points, p, points, taken))
                    if gaps[p] > gaps[best] or (gaps[p] == gaps[best] and ids[p] < ids[best]):
                        best = p
            else:
                best = furthest[2 * node]
                p = furthest[2 * node + 1]
                if gaps[p] > gaps[best] or (gaps[p] == gaps[best] and ids[p] < ids[best]):
                    best = p
            furthest[node] = best
            widest_gap[node] = gaps[best]
        taken = furthest[_ROOT]


@kernel
def find_nearest(
    points: Floats,
    ids: Ints,
    ends: Ints,
    boxes: Floats,
    ranks: Ints,
    earliest: Ints,
    places: Floats,
    before: Ints,
    out: Ints,
) -> None:
    """Fill `out`, (n_places, k), with the ids of each place's nearest points, nearest first, and then with -1.

    Place q may take only the points whose rank is below before[q]. `earliest` is the least rank in each node.
    """
    k = out.shape[1]
    distances = np.empty(k)
    stack = np.empty(_DEEPEST, np.int64)
    stack_distances = np.empty(_DEEPEST)
    for q in range(len(places)):
        distances[:] = np.inf
        out[q] = -1
        stack[0] = _ROOT
        stack_distances[0] = 0.0
        depth = 1
        while depth:
            depth -= 1
            node = stack[depth]
            if stack_distances[depth] > distances[k - 1] or earliest[node] >= before[q]:
                continue
            if 2 * node < len(ends):
                # The nearer child goes on top.
                left = _distance_to_box(boxes, 2 * node, places, q)
                right = _distance_to_box(boxes, 2 * node + 1, places, q)
                stack[depth] = 2 * node + (left <= right)
                stack_distances[depth] = max(left, right)
                stack[depth + 1] = 2 * node + (left > right)
                stack_distances[depth + 1] = min(left, right)
                depth += 2
                continue
            # Insert the leaf's points into the sorted list of the nearest.
            for p in range(ends[node, LOW], ends[node, HIGH]):
                if ranks[p] < before[q]:
                    d = squared_distance(points, p, places, q)
                    at = k
                    while at and (d < distances[at - 1] or (d == distances[at - 1] and ids[p] < out[q, at - 1])):
                        at -= 1
                        if at + 1 < k:
                            distances[at + 1] = distances[at]
                            out[q, at + 1] = out[q, at]
                    if at < k:
                        distances[at] = d
                        out[q, at] = ids[p]
