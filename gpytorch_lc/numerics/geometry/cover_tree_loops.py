"""Compiled loops that grow a cover tree by one level.

The data are held as (d, n) coordinates, sorted so that node p owns starts[p]:starts[p + 1].
Ragged lists are pairs (offsets, entries). There is no fast-math: separation and covering rest on
each comparison of squared distances giving the same answer every time that it is made.
"""

import numpy as np

from ..runtime.compiling import compiled

_compile = compiled()
_BLOCK = 512
# Pruning by the triangle inequality must not lose a pair to rounding.
_SLACK = 1 + 1e-6

Ragged = tuple[np.ndarray, np.ndarray]


@_compile
def _squared(a: np.ndarray, i: int, b: np.ndarray, j: int) -> float:
    total = 0.0
    for axis in range(a.shape[1]):
        total += (a[i, axis] - b[j, axis]) ** 2
    return total


@_compile
def _fill_squared(x: np.ndarray, start: int, stop: int, to: np.ndarray, out: np.ndarray) -> None:
    for i in range(stop - start):
        out[i] = 0.0
    for axis in range(len(to)):
        row, centre = x[axis, start:stop], to[axis]
        for i in range(stop - start):
            out[i] += (row[i] - centre) ** 2


@_compile
def _gather(
    parents: np.ndarray,
    parent: int,
    neighbors: Ragged,
    nodes: np.ndarray,
    first: np.ndarray,
    reach: float,
    found: np.ndarray,
) -> int:
    """List the children of the parent's R-neighbours that lie within `reach` of the parent."""
    count = 0
    for other in neighbors[1][neighbors[0][parent] : neighbors[0][parent + 1]]:
        for node in range(first[other], first[other + 1]):
            if _squared(parents, parent, nodes, node) <= (_SLACK * reach) ** 2:
                found[count] = node
                count += 1
    return count


@_compile
def _keep_uncovered(
    x: np.ndarray,
    begin: int,
    end: int,
    nodes: np.ndarray,
    covering: np.ndarray,
    radius: float,
    out: np.ndarray,
    work: np.ndarray,
) -> int:
    """Move the points that no node in `covering` reaches to the front of `out`, and count them."""
    squared, best, kept = work[0], work[1], 0
    for start in range(begin, end, _BLOCK):
        stop, before = min(start + _BLOCK, end), kept
        best[: stop - start] = np.inf
        for node in covering:
            _fill_squared(x, start, stop, nodes[node], squared)
            for i in range(stop - start):
                best[i] = squared[i] if squared[i] < best[i] else best[i]
        for axis in range(len(x)):
            source, target, kept = x[axis, start:stop], out[axis], before
            for i in range(stop - start):
                target[kept] = source[i]
                kept += best[i] > radius**2
    return kept


@_compile
def _local_average(
    x: np.ndarray, count: int, seed: np.ndarray, radius: float, node: np.ndarray, work: np.ndarray
) -> None:
    """Set `node` to the average of the first `count` points that are within `radius` of `seed`."""
    squared, members = work[0], 0
    node[:] = 0.0
    for start in range(0, count, _BLOCK):
        stop = min(start + _BLOCK, count)
        _fill_squared(x, start, stop, seed, squared)
        for i in range(stop - start):
            members += squared[i] <= radius**2
        for axis in range(len(x)):
            row, total = x[axis, start:stop], 0.0
            for i in range(stop - start):
                total += (squared[i] <= radius**2) * (row[i] - seed[axis])
            node[axis] += total
    for axis in range(len(x)):
        node[axis] = seed[axis] + node[axis] / members


@_compile
def place_nodes(
    x: np.ndarray,
    starts: np.ndarray,
    parents: np.ndarray,
    neighbors: Ragged,
    radius: float,
    single: bool,
    nodes: np.ndarray,
    uncovered: np.ndarray,
) -> np.ndarray:
    """Write the children of each parent p to nodes[first[p]:first[p + 1]], and return `first`.

    With `single`, nodes are rounded to float32 before they are tested.
    """
    first = np.zeros(len(parents) + 1, np.int64)
    near = np.empty(len(nodes), np.int64)
    seed, work = np.empty((1, len(x))), np.empty((2, _BLOCK))
    for parent in range(len(parents)):
        total = first[parent]
        first[parent + 1] = total  # Later parents still have empty ranges.
        rivals = _gather(parents, parent, neighbors, nodes, first, 3 * radius, near)
        begin, end = starts[parent], starts[parent + 1]
        count = _keep_uncovered(x, begin, end, nodes, near[:rivals], radius, uncovered, work)
        while count:
            for axis in range(len(x)):
                seed[0, axis] = uncovered[axis, 0]
            _local_average(uncovered, count, seed[0], radius, nodes[total], work)
            if single:
                for axis in range(len(x)):
                    nodes[total, axis] = np.float32(nodes[total, axis])
            allowed = _squared(nodes, total, seed, 0) <= radius**2
            allowed &= _squared(nodes, total, parents, parent) <= 4 * radius**2
            for rival in near[:rivals]:
                allowed = allowed and _squared(nodes, total, nodes, rival) > radius**2
            if not allowed:
                for axis in range(len(x)):
                    nodes[total, axis] = seed[0, axis]
            near[rivals] = total
            newest = near[rivals : rivals + 1]
            count = _keep_uncovered(uncovered, 0, count, nodes, newest, radius, uncovered, work)
            rivals += 1
            total += 1
        first[parent + 1] = total
    return first


@_compile
def assign_nearest(
    x: np.ndarray,
    starts: np.ndarray,
    parents: np.ndarray,
    neighbors: Ragged,
    nodes: np.ndarray,
    first: np.ndarray,
    radius: float,
    labels: np.ndarray,
    counts: np.ndarray,
) -> float:
    """Label and count each node's nearest points. Returns the largest squared distance to one."""
    near = np.empty(len(nodes), np.int64)
    squared, best = np.empty(_BLOCK), np.empty(_BLOCK)
    worst = 0.0
    for parent in range(len(parents)):
        rivals = _gather(parents, parent, neighbors, nodes, first, 3 * radius, near)
        for start in range(starts[parent], starts[parent + 1], _BLOCK):
            stop = min(start + _BLOCK, starts[parent + 1])
            block = labels[start:stop]
            best[: stop - start] = np.inf
            for rival in near[:rivals]:
                _fill_squared(x, start, stop, nodes[rival], squared)
                for i in range(stop - start):
                    closer = squared[i] < best[i]
                    block[i] = rival if closer else block[i]
                    best[i] = squared[i] if closer else best[i]
            for i in range(stop - start):
                worst = max(worst, best[i])
                counts[block[i]] += 1
    return worst


@_compile
def sort_by_label(
    x: np.ndarray, order: np.ndarray, labels: np.ndarray, slots: np.ndarray, out: np.ndarray
) -> np.ndarray:
    """A stable counting sort of x into `out`. Uses up `slots`, each label's first position."""
    new_order = np.empty_like(order)
    for i in range(len(order)):
        slot = slots[labels[i]]
        slots[labels[i]] += 1
        new_order[slot] = order[i]
        for axis in range(len(x)):
            out[axis, slot] = x[axis, i]
    return new_order


@_compile
def link_neighbors(
    parents: np.ndarray,
    neighbors: Ragged,
    nodes: np.ndarray,
    first: np.ndarray,
    radius: float,
    reach: float,
    entries: np.ndarray,
) -> np.ndarray:
    """The offsets of the lists of nodes within `reach`. Writes as many entries as there is room."""
    offsets = np.zeros(len(nodes) + 1, np.int64)
    near = np.empty(len(nodes), np.int64)
    total = 0
    for parent in range(len(parents)):
        rivals = _gather(parents, parent, neighbors, nodes, first, reach + 2 * radius, near)
        for node in range(first[parent], first[parent + 1]):
            for rival in near[:rivals]:
                if _squared(nodes, node, nodes, rival) <= (_SLACK * reach) ** 2:
                    if total < len(entries):
                        entries[total] = rival
                    total += 1
            offsets[node + 1] = total
    return offsets
