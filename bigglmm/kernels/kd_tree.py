"""A k-d tree of points."""

from __future__ import annotations

import numpy as np

from bigglmm.arrays import Floats, Ints
from bigglmm.kernels.compiler import inlined, kernel

_DEEPEST = 128


@kernel
def build_tree(points: Floats, ids: Ints, ends: Ints, boxes: Floats) -> None:
    """Halves each node at the median of its longest side. Node i has the children 2i and 2i + 1."""
    ends[1, 0], ends[1, 1] = 0, len(ids)
    for node in range(1, len(ends)):
        low, high, side = ends[node, 0], ends[node, 1] - 1, 0
        for c in range(points.shape[1]):
            least, most = np.inf, -np.inf
            for p in range(low, high + 1):
                least, most = min(least, points[p, c]), max(most, points[p, c])
            boxes[node, c, 0], boxes[node, c, 1] = least, most
            if most - least > boxes[node, side, 1] - boxes[node, side, 0]:
                side = c
        if 2 * node >= len(ends):
            continue
        middle, turn = (low + high + 1) // 2, node
        ends[2 * node, 0], ends[2 * node, 1] = low, middle
        ends[2 * node + 1, 0], ends[2 * node + 1, 1] = middle, high + 1
        while low < high:
            turn = (turn * 1103515245 + 12345) % 2147483648
            pivot, a, b = points[low + turn % (high - low + 1), side], low, high
            while a <= b:
                while points[a, side] < pivot:
                    a += 1
                while points[b, side] > pivot:
                    b -= 1
                if a <= b:
                    ids[a], ids[b] = ids[b], ids[a]
                    for c in range(points.shape[1]):
                        points[a, c], points[b, c] = points[b, c], points[a, c]
                    a, b = a + 1, b - 1
            low, high = a if b < middle else low, b if middle < a else high


@inlined
def _to_box(boxes: Floats, node: int, places: Floats, q: int) -> float:
    total = 0.0
    for c in range(places.shape[1]):
        gap = max(boxes[node, c, 0] - places[q, c], places[q, c] - boxes[node, c, 1], 0.0)
        total += gap * gap
    return total


@inlined
def _to_point(points: Floats, p: int, places: Floats, q: int) -> float:
    total = 0.0
    for c in range(places.shape[1]):
        total += (points[p, c] - places[q, c]) ** 2
    return total


@kernel
def rank_maximin(points: Floats, ids: Ints, ends: Ints, boxes: Floats, first: int, ranks: Ints) -> None:
    """gaps: from each point to those that are taken. widest, top: the largest in each node, and whose it is."""
    gaps, widest, top = np.empty(len(ids)), np.empty(len(ends)), np.zeros(len(ends), np.int64)
    gaps[:], widest[:] = np.inf, np.inf
    visited, taken = np.empty(len(ends), np.int64), first
    for rank in range(len(ids)):
        ranks[taken], gaps[taken], visited[0], count, at = rank, -1.0, 1, 1, 0
        while at < count:
            node, at = visited[at], at + 1
            for child in range(2 * node, min(2 * node + 2, len(ends))):
                if _to_box(boxes, child, points, taken) <= widest[child]:
                    visited[count], count = child, count + 1
        for at in range(count - 1, -1, -1):
            node = visited[at]
            if 2 * node >= len(ends):
                best = ends[node, 0]
                for p in range(best, ends[node, 1]):
                    gaps[p] = min(gaps[p], _to_point(points, p, points, taken))
                    if gaps[p] > gaps[best] or (gaps[p] == gaps[best] and ids[p] < ids[best]):
                        best = p
            else:
                best, p = top[2 * node], top[2 * node + 1]
                if gaps[p] > gaps[best] or (gaps[p] == gaps[best] and ids[p] < ids[best]):
                    best = p
            top[node], widest[node] = best, gaps[best]
        taken = top[1]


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
    k = out.shape[1]
    gaps, stack, reach = np.empty(k), np.empty(_DEEPEST, np.int64), np.empty(_DEEPEST)
    for q in range(len(places)):
        gaps[:], out[q] = np.inf, -1
        stack[0], reach[0], depth = 1, 0.0, 1
        while depth:
            depth -= 1
            node = stack[depth]
            if reach[depth] > gaps[k - 1] or earliest[node] >= before[q]:
                continue
            if 2 * node < len(ends):
                left, right = _to_box(boxes, 2 * node, places, q), _to_box(boxes, 2 * node + 1, places, q)
                stack[depth], stack[depth + 1] = 2 * node + (left <= right), 2 * node + (left > right)
                reach[depth], reach[depth + 1], depth = max(left, right), min(left, right), depth + 2
                continue
            for p in range(ends[node, 0], ends[node, 1]):
                if ranks[p] < before[q]:
                    gap, at = _to_point(points, p, places, q), k
                    while at and (gap < gaps[at - 1] or (gap == gaps[at - 1] and ids[p] < out[q, at - 1])):
                        at -= 1
                        if at + 1 < k:
                            gaps[at + 1], out[q, at + 1] = gaps[at], out[q, at]
                    if at < k:
                        gaps[at], out[q, at] = gap, ids[p]
