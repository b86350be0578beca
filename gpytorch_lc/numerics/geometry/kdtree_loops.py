"""Compiled k-d tree loops behind `ordering` and other searches. Importing this module loads numba.

The tree is balanced and implicit: node 1 is the root, node i has the children 2i and 2i + 1,
and leaf j of m is node m + j. It holds the points from j·n // m up to (j + 1)·n // m, or counts
likewise in whole units of several points.
"""

from typing import NamedTuple

import numpy as np

from ..runtime.compiling import compiled, inlined, inner, lean

_LEAF = 32


class Tree(NamedTuple):
    coordinates: np.ndarray  # (d, n), in the order of the leaves
    rows: np.ndarray  # (n,), each point's row in the input
    boxes: np.ndarray  # (nodes, d, 2), the lower and upper bounds
    first: np.ndarray  # (nodes,), the smallest row below each node


def build_tree(points: np.ndarray, leaf: int = _LEAF, unit: int = 1) -> Tree:
    """No leaf has more than `leaf` points, and each starts at a multiple of `unit`."""
    count, dim = points.shape
    leaves = 1 << ((count - 1) // leaf).bit_length()
    index = np.arange(count)
    first = np.empty(2 * leaves, np.int64)
    tree = Tree(points.T.copy(), index, np.empty((2 * leaves, dim, 2)), first)
    _split(*tree, unit)
    return tree


@inner
def boundary(part: int, parts: int, count: int, unit: int) -> int:
    """Where a node starts, if it is number `part` of the `parts` at its depth."""
    return min(count, part * ((count + unit - 1) // unit) // parts * unit)


@inner
def box_gap(boxes: np.ndarray, node: int, box: np.ndarray) -> float:
    """The squared distance from a node to a (d, 2) box."""
    total = 0.0
    for a in range(len(box)):
        gap = max(boxes[node, a, 0] - box[a, 1], box[a, 0] - boxes[node, a, 1], 0.0)
        total += gap * gap
    return total


@lean
def leaves_within(boxes: np.ndarray, box: np.ndarray, radius: float, found: np.ndarray) -> int:
    """List in order the leaves within `radius` of a (d, 2) box, and return how many they are."""
    leaves, count, node = len(boxes) // 2, 0, 1
    while node:
        if box_gap(boxes, node, box) <= radius * radius:
            if node < leaves:
                node *= 2
                continue
            found[count] = node - leaves
            count += 1
        while node & 1:
            node >>= 1
        node += node > 0
    return count


@compiled()
def _split(
    coordinates: np.ndarray, index: np.ndarray, boxes: np.ndarray, first: np.ndarray, unit: int
) -> None:
    dim, count = coordinates.shape
    leaves, level = len(boxes) // 2, 1
    for node in range(1, 2 * leaves):
        if node == 2 * level:
            level = node
        start = boundary(node - level, level, count, unit)
        stop = boundary(node - level + 1, level, count, unit)
        axis, widest = 0, -1.0
        for a in range(dim):
            low, high = np.inf, -np.inf
            for value in coordinates[a, start:stop]:
                low, high = min(low, value), max(high, value)
            boxes[node, a, 0], boxes[node, a, 1] = low, high
            if high - low > widest:
                axis, widest = a, high - low
        smallest = count
        for row in index[start:stop]:
            smallest = min(smallest, row)
        first[node] = smallest
        if node >= leaves:
            continue
        middle = boundary(2 * (node - level) + 1, 2 * level, count, unit)
        keys, left, right, state = coordinates[axis], start, stop - 1, node
        while left < right:  # Hoare's selection, which stays linear on ties.
            state = (state * 1103515245 + 12345) % 2147483648
            pivot = keys[left + state % (right - left + 1)]
            i, j = left, right
            while i <= j:
                while keys[i] < pivot:
                    i += 1
                while keys[j] > pivot:
                    j -= 1
                if i <= j:
                    for a in range(dim):
                        coordinates[a, i], coordinates[a, j] = coordinates[a, j], coordinates[a, i]
                    index[i], index[j] = index[j], index[i]
                    i, j = i + 1, j - 1
            if j < middle:
                left = i
            if middle < i:
                right = j


@inlined
def _to_box(coordinates: np.ndarray, point: int, boxes: np.ndarray, node: int) -> float:
    total = 0.0
    for a in range(len(coordinates)):
        value = coordinates[a, point]
        gap = max(boxes[node, a, 0] - value, value - boxes[node, a, 1], 0.0)
        total += gap * gap
    return total


@inlined
def _to_leaf(coordinates: np.ndarray, point: int, start: int, stop: int, out: np.ndarray) -> None:
    for j in range(stop - start):
        out[j] = 0.0
    for a in range(len(coordinates)):
        value = coordinates[a, point]
        for j in range(stop - start):
            gap = coordinates[a, np.uint64(start + j)] - value
            out[j] += gap * gap


@compiled()
def farthest_first(
    coordinates: np.ndarray,
    boxes: np.ndarray,
    state: tuple[np.ndarray, np.ndarray, np.ndarray],
    order: np.ndarray,
    squared: np.ndarray,
    first: int,
    last: int,
) -> int:
    """Fill in these positions and squared lengths until only repeats are left; return how far.

    `state` has each point's squared distance from those so far, and each node's largest such and
    its point. The root's point comes next.
    """
    count, leaves = coordinates.shape[1], len(boxes) // 2
    distance, largest, farthest = state
    queue, work = np.empty(2 * leaves, np.int64), np.empty(_LEAF)
    for step in range(first, last):
        point = farthest[1]
        if distance[point] == 0.0:
            return step
        order[step], squared[step] = point, distance[point]
        queue[0], head, tail = 1, 0, 1
        while head < tail:
            node = queue[head]
            head += 1
            if node < leaves:
                for child in range(2 * node, 2 * node + 2):
                    queue[tail] = child
                    tail += _to_box(coordinates, point, boxes, child) < largest[child]
                continue
            start, stop = (node - leaves) * count // leaves, (node - leaves + 1) * count // leaves
            _to_leaf(coordinates, point, start, stop, work)
            best, where = -1.0, start
            for j in range(start, stop):
                distance[j] = value = min(distance[j], work[j - start])
                if value > best:
                    best, where = value, j
            largest[node], farthest[node] = best, where
        for head in range(tail - 1, -1, -1):
            node = queue[head]
            if node < leaves:
                child = 2 * node + (largest[2 * node + 1] > largest[2 * node])
                largest[node], farthest[node] = largest[child], farthest[child]
    return last


@compiled()
def nearest_earlier(tree: Tree, lowest: int, out: np.ndarray, begin: int, end: int) -> None:
    """Fill the rows of `out` for the points at positions begin to end, from row `lowest` on."""
    coordinates, index, boxes, first = tree
    count, leaves, wanted = len(index), len(boxes) // 2, out.shape[1]
    best, work = np.empty(wanted), np.empty(_LEAF)
    stack, gaps = np.empty(64, np.int64), np.empty(64)
    for point in range(begin, end):
        row = index[point]
        if row < lowest:
            continue
        found, worst = 0, np.inf
        stack[0], gaps[0], depth = 1, 0.0, 1
        while depth:
            depth -= 1
            node = stack[depth]
            if gaps[depth] >= worst or first[node] >= row:
                continue
            if node < leaves:
                left = _to_box(coordinates, point, boxes, 2 * node)
                right = _to_box(coordinates, point, boxes, 2 * node + 1)
                stack[depth], gaps[depth] = 2 * node + (left <= right), max(left, right)
                stack[depth + 1], gaps[depth + 1] = 2 * node + (left > right), min(left, right)
                depth += 2
                continue
            start, stop = (node - leaves) * count // leaves, (node - leaves + 1) * count // leaves
            _to_leaf(coordinates, point, start, stop, work)
            for j in range(start, stop):
                value = work[j - start]
                if (value < worst) & (index[j] < row):
                    slot = min(found, wanted - 1)
                    while slot and best[slot - 1] > value:
                        best[slot], out[row, slot] = best[slot - 1], out[row, slot - 1]
                        slot -= 1
                    best[slot], out[row, slot] = value, index[j]
                    found += 1
                    if found >= wanted:
                        worst = best[wanted - 1]
