"""Searches of a k-d tree whose leaves hold up to eight sites. A box is (d, 2): lower and upper."""

import math
from typing import NamedTuple

import numpy as np

from ..geometry.kdtree_loops import Tree, boundary, build_tree
from ..runtime.compiling import inner, lean
from ..runtime.lanes import WIDE, on_stack

Array = np.ndarray
# The weight of the distance from a box's centre, which orders the sites inside it.
_CENTRE = 0.05
# The widths of a cross's arms, in lengthscales. On Matérn 3/2 × 1/2 in a cube, a query then needs
# half as many sites as in a ball.
_CROSS_SPACE, _CROSS_TIME = 0.25, 0.04
# Cells stop halving at this share of their distance from the origin, where rounding takes over.
_FINEST = 1e-12
# A point is in a gap if its nearest site has so many others nearer to it than the point is.
_BUNCH = 24


def site_tree(points: Array, tasks: Array | None = None) -> Tree:
    """With (n,) `tasks`, nearly every node holds one task alone, so that it can be pooled."""
    if tasks is None:
        return build_tree(points, WIDE, WIDE)
    # This further axis is the widest across tasks, and within one it copies a real axis.
    extents = np.ptp(points, axis=0)
    apart = points[:, extents.argmax()] + 4 * (extents.max() or 1.0) * tasks
    tree = build_tree(np.column_stack([points, apart]), WIDE, WIDE)
    return tree._replace(coordinates=tree.coordinates[:-1], boxes=tree.boxes[:, :-1].copy())


@inner
def span(tree: Tree, node: int) -> tuple[int, int]:
    """The positions in the tree's order that a node holds."""
    level = 1
    while 2 * level <= node:
        level *= 2
    count = len(tree.rows)
    return boundary(node - level, level, count, WIDE), boundary(
        node - level + 1, level, count, WIDE
    )


@inner
def _key(squared: float, in_time: float, time: int) -> float:
    """The squared distance. With an axis of `time`, of which `in_time` is a part of that, a measure
    whose balls are hyperbolic crosses: the weights of space × time follow its axes."""
    if time < 0:
        return squared
    space, lag = math.sqrt(max(squared - in_time, 0.0)), math.sqrt(in_time)
    return ((space + _CROSS_SPACE) * (1 + space + lag)) ** 2 * (lag + _CROSS_TIME)


@inner
def _node_key(boxes: Array, node: int, box: Array, time: int) -> float:
    """None of the node's sites is below it."""
    total = in_time = 0.0
    for a in range(len(box)):
        low, high, middle = boxes[node, a, 0], boxes[node, a, 1], (box[a, 0] + box[a, 1]) / 2
        part = max(low - box[a, 1], box[a, 0] - high, 0.0) ** 2
        part += _CENTRE * max(low - middle, middle - high, 0.0) ** 2
        total, in_time = total + part, part if a == time else in_time
    return _key(total, in_time, time)


@inner
def _site_key(coordinates: Array, position: int, box: Array, time: int) -> float:
    total = in_time = 0.0
    for a in range(len(box)):
        value = coordinates[a, position]
        part = max(value - box[a, 1], box[a, 0] - value, 0.0) ** 2
        part += _CENTRE * (value - (box[a, 0] + box[a, 1]) / 2) ** 2
        total, in_time = total + part, part if a == time else in_time
    return _key(total, in_time, time)


class Queue(NamedTuple):
    """A heap of nodes, and of sites as −1 − position, nearest to a box first."""

    keys: Array
    items: Array
    size: Array  # (1,)
    time: int = -1  # as for `_key`


def new_queue(tree: Tree, most: int, time: int = -1) -> Queue:
    """With room for a search that takes about `most` items. A fuller one loses far ones."""
    room = min(2 * len(tree.rows) + WIDE, 512 + 6 * most * len(tree.coordinates))
    return Queue(np.empty(room), np.empty(room, np.int64), np.zeros(1, np.int64), time)


@inner
def push(queue: Queue, key: float, item: int) -> None:
    keys, items, size, _ = queue
    slot = min(size[0], len(keys) - 1)
    size[0] = slot + 1
    while slot and keys[(slot - 1) >> 1] > key:
        parent = (slot - 1) >> 1
        keys[slot], items[slot], slot = keys[parent], items[parent], parent
    keys[slot], items[slot] = key, item


@inner
def pop(queue: Queue) -> int:
    keys, items, size, _ = queue
    size[0] -= 1
    first, last, slot = items[0], size[0], 0
    while 2 * slot + 1 < last:
        child = 2 * slot + 1
        child += (child + 1 < last) & (keys[child + 1] < keys[child])
        if keys[child] >= keys[last]:
            break
        keys[slot], items[slot], slot = keys[child], items[child], child
    keys[slot], items[slot] = keys[last], items[last]
    return first


@lean
def restart(queue: Queue) -> None:
    queue.size[0] = 0
    push(queue, 0.0, 1)


@inner
def open_node(tree: Tree, queue: Queue, node: int, box: Array) -> None:
    """Put a node's two halves in the queue, or a leaf's sites."""
    if node < len(tree.boxes) // 2:
        for child in range(2 * node, 2 * node + 2):
            if tree.boxes[child, 0, 0] < np.inf:  # Some leaves are empty.
                push(queue, _node_key(tree.boxes, child, box, queue.time), child)
    else:
        leaves, count = len(tree.boxes) // 2, len(tree.rows)
        start = boundary(node - leaves, leaves, count, WIDE)
        for position in range(start, boundary(node - leaves + 1, leaves, count, WIDE)):
            push(queue, _site_key(tree.coordinates, position, box, queue.time), -1 - position)


@lean
def next_nearest(tree: Tree, queue: Queue, box: Array, out: Array) -> int:
    """Fill `out` with the positions of the next nearest sites, and say how many there were."""
    count = 0
    while count < len(out) and queue.size[0]:
        item = pop(queue)
        if item > 0:
            open_node(tree, queue, item, box)
        else:
            out[count] = -1 - item
            count += 1
    return count


def nearest_sites(tree: Tree, box: Array, count: int) -> Array:
    """The rows of the sites nearest to a box, nearest first."""
    queue, found = new_queue(tree, count), np.empty(count, np.int64)
    restart(queue)
    return tree.rows[found[: next_nearest(tree, queue, box, found)]]


@inner
def nearest_position(tree: Tree, point: Array) -> int:
    stack = on_stack(64, 0)
    coordinates, rows, boxes, _ = tree
    leaves, best, where, depth = len(boxes) // 2, np.inf, 0, 1
    stack[0] = 1
    while depth:
        depth -= 1
        node = stack[depth]
        if _to_node(boxes, node, point) >= best:
            continue
        if node < leaves:
            nearer = _to_node(boxes, 2 * node + 1, point) < _to_node(boxes, 2 * node, point)
            stack[depth], stack[depth + 1] = 2 * node + 1 - nearer, 2 * node + nearer
            depth += 2
            continue
        start = boundary(node - leaves, leaves, len(rows), WIDE)
        for position in range(start, boundary(node - leaves + 1, leaves, len(rows), WIDE)):
            squared = 0.0
            for a in range(len(point)):
                squared += (coordinates[a, position] - point[a]) ** 2
            if squared < best:
                best, where = squared, position
    return where


def nearest_to_each(tree: Tree, points: Array) -> Array:
    """The position, in the tree's order, of the site nearest to each of (m, d) points."""
    found = np.empty(len(points), np.int64)
    _fill_nearest(tree, np.ascontiguousarray(points), found)
    return found


@lean
def _fill_nearest(tree: Tree, points: Array, found: Array) -> None:
    for i in range(len(points)):
        found[i] = nearest_position(tree, points[i])


def leaf_starts(tree: Tree) -> Array:
    """The position at which each leaf starts, and then the number of sites."""
    leaves, count = len(tree.boxes) // 2, len(tree.rows)
    return (np.arange(leaves + 1) * -(-count // WIDE) // leaves * WIDE).clip(max=count)


def leaf_of(tree: Tree, positions: Array) -> Array:
    """The node of the leaf that holds each position."""
    leaves, panels = len(tree.boxes) // 2, -(-len(tree.rows) // WIDE)
    return leaves + ((positions // WIDE + 1) * leaves - 1) // panels


def node_sums(tree: Tree, values: Array) -> Array:
    """(nodes,) sums of values that are given by the sites' rows."""
    starts = leaf_starts(tree)
    levels = [np.add.reduceat(np.append(values[tree.rows], 0.0), starts[:-1])]
    levels[0][np.diff(starts) == 0] = 0
    while len(levels[-1]) > 1:
        levels.append(levels[-1][::2] + levels[-1][1::2])
    return np.concatenate([[0.0], *reversed(levels)])


def sites_within(tree: Tree, points: Array, radii: Array, most: Array | float) -> Array:
    """About how many sites are in each of m balls. A count stops once it passes its `most`."""
    found = np.array(np.broadcast_to(most, len(points)), float)
    _fill_counts(tree, np.ascontiguousarray(points), np.square(radii), found)
    return found


@lean
def _fill_counts(tree: Tree, points: Array, squared: Array, found: Array) -> None:
    for i in range(len(points)):
        found[i] = _count(tree, points[i], squared[i], found[i])


def in_gaps(tree: Tree, points: Array) -> Array:
    """Whether each of (m, d) points lies in a gap between the sites."""
    nearest = tree.coordinates[:, nearest_to_each(tree, points)].T
    return sites_within(tree, nearest, np.linalg.norm(nearest - points, axis=1), _BUNCH) > _BUNCH


@inner
def _to_node(boxes: Array, node: int, point: Array) -> float:
    total = 0.0
    for a in range(len(point)):
        total += max(boxes[node, a, 0] - point[a], point[a] - boxes[node, a, 1], 0.0) ** 2
    return total


@inner
def _count(tree: Tree, center: Array, squared: float, most: float) -> float:
    """The sites in a ball, until they pass `most`. A node that is small beside that number counts
    in full if its middle is inside."""
    boxes, leaves = tree.boxes, len(tree.boxes) // 2
    node, size, count = 1, float(len(tree.rows)), 0.0
    while node:
        near = far = middle = 0.0
        for a in range(len(center)):
            low, high = boxes[node, a, 0] - center[a], center[a] - boxes[node, a, 1]
            near, far = near + max(low, high, 0.0) ** 2, far + min(low, high) ** 2
            middle += ((low - high) / 2) ** 2
        if near <= squared < far and node < leaves and 16 * size > most:
            node, size = 2 * node, size / 2
            continue
        count += size * (middle <= squared)
        if count > most:
            break
        while node & 1:
            node, size = node >> 1, 2 * size
        node += node > 0
    return count


def locate(
    tree: Tree, root: Array, points: Array, most: int, share: float, reach: float
) -> tuple[Array, Array, Array]:
    """Group points by tile: their order, where each tile's start in it, and the tiles' boxes.

    The `root` box is halved across its widest side until a cell's half-diagonal is at most `share`
    of `reach`, or if that is zero, of the radius that holds `most` sites. So a tile depends on the
    sites, and not on the points.
    """
    count, dim = points.shape
    order, starts, boxes = (
        np.arange(count),
        np.empty(count + 1, np.int64),
        np.empty((count, dim, 2)),
    )
    if not count:
        return order, np.zeros(1, np.int64), boxes
    # Until it is finished, a cell keeps its box and its end at the place where its points start.
    boxes[0], starts[0] = root, count
    tiles = _halve(
        tree, np.ascontiguousarray(points), most, share, reach, order, starts, boxes, np.empty(dim)
    )
    starts[tiles] = count
    return order, starts[: tiles + 1], boxes[:tiles].copy()


@lean
def _halve(
    tree: Tree,
    points: Array,
    most: int,
    share: float,
    reach: float,
    order: Array,
    starts: Array,
    boxes: Array,
    center: Array,
) -> int:
    start = tiles = 0
    while start < len(points):
        box, stop, axis, squared = boxes[start], starts[start], 0, 0.0
        for a in range(len(center)):
            center[a], half = (box[a, 0] + box[a, 1]) / 2, (box[a, 1] - box[a, 0]) / 2
            axis = a if 2 * half > box[axis, 1] - box[axis, 0] else axis
            squared += half * half
        divisible = box[axis, 1] - box[axis, 0] > _FINEST * abs(center[axis]) + 1e-150
        squared /= share * share
        wide = (
            squared > reach * reach if reach else _count(tree, center, squared, 1.0 * most) > most
        )
        if not (divisible and wide):
            _copy_box(boxes, start, tiles)
            starts[tiles], start, tiles = start, stop, tiles + 1
            continue
        middle = start
        for i in range(start, stop):
            if points[order[i], axis] < center[axis]:
                order[i], order[middle] = order[middle], order[i]
                middle += 1
        if middle < stop:
            _copy_box(boxes, start, middle)
            boxes[middle, axis, 0], starts[middle] = center[axis], stop
        if middle > start:
            box[axis, 1], starts[start] = center[axis], middle
    return tiles


@inner
def _copy_box(boxes: Array, source: int, target: int) -> None:
    for a in range(boxes.shape[1]):
        boxes[target, a, 0], boxes[target, a, 1] = boxes[source, a, 0], boxes[source, a, 1]
