"""The compiled loops behind `tree_sums`. Columns are in the layout of `dense.block_loops`."""

from typing import NamedTuple

import numpy as np

from ..dense.block_loops import entry, subtract_tile
from ..geometry.kdtree_loops import boundary, leaves_within
from ..priors.compiled_kernel import Terms
from ..priors.kernel_loops import fill_panel, point
from ..runtime.compiling import inner, lean
from ..runtime.lanes import (
    WIDE,
    Pointer,
    broadcast_wide,
    least,
    load_wide,
    on_stack,
    pointer,
    splat_wide,
    store,
    total,
)

Array = np.ndarray
LEAF = 64
_LEAF_ENTRIES = WIDE * LEAF


class Side(NamedTuple):
    """Targets or sources in the order of a k-d tree's leaves, padded to whole panels."""

    features: Array  # in panels
    places: Array  # the coordinates that `boxes` bound, in panels
    boxes: Array
    rows: Array  # each point's row in the input


@inner
def _span(side: Side, leaf: int) -> tuple[int, int]:
    leaves, count = len(side.boxes) // 2, WIDE * len(side.features)
    return boundary(leaf, leaves, count, WIDE), boundary(leaf + 1, leaves, count, WIDE)


@inner
def _in_range(
    places: Array, panel: int, boxes: Array, node: int, radius: float, mask: Pointer
) -> int:
    """Mark with 1 the points of a panel that are within `radius` of a box, and count them."""
    squared, count = splat_wide(0.0), 0
    for axis in range(places.shape[1]):
        here = load_wide(places, (panel * places.shape[1] + axis) * WIDE)
        gap = least(least(here - boxes[node, axis, 0], boxes[node, axis, 1] - here), 0.0)
        squared += gap * gap
    store(mask, 0, squared)
    for lane in range(WIDE):
        count += mask[lane] <= radius * radius
        mask[lane] = mask[lane] <= radius * radius
    return count


@lean
def subtract_sums(
    terms: Terms,
    targets: Side,
    sources: Side,
    radius: float,
    mirrored: bool,
    rhs: Array,
    out: Array,
    leaves: Array,
    found: Array,
) -> None:
    """out −= K rhs for the targets of some leaves. A single column has the shape (1, n, 1).

    If `mirrored`, the two sides are one, and each pair of leaves serves both of its blocks.
    Otherwise a target's sum does not depend on which others share its panel.
    `found` is room for a list of all the sources' leaves.
    """
    mask, work = on_stack(WIDE, 0.0), on_stack(_LEAF_ENTRIES, 0.0)
    for own in leaves:
        box, (first, last) = targets.boxes[len(targets.boxes) // 2 + own], _span(targets, own)
        for listed in range(leaves_within(sources.boxes, box, radius, found)):
            leaf = found[listed]
            if mirrored and leaf < own:
                continue
            (start, stop), node = _span(sources, leaf), len(found) + leaf
            both, size = mirrored and leaf > own, stop - start
            for row in range(first, last, WIDE):
                count = _in_range(targets.places, row // WIDE, sources.boxes, node, radius, mask)
                if count == 0:
                    continue
                fill_panel(
                    terms, sources.features, start, stop, point(targets.features, row, 0), work
                )
                if count < WIDE and not mirrored:
                    for at in range(0, WIDE * size, WIDE):
                        store(work, at, load_wide(work, at) * load_wide(mask, 0))
                if rhs.shape[2] == 1:
                    _one_column(work, row, start, stop, both, pointer(rhs, 0), pointer(out, 0))
                    continue
                for group in range(len(rhs)):
                    subtract_tile(
                        entry(out, group, row), work, 1, WIDE, entry(rhs, group, start), size
                    )
                    for i in range(0, size if both else 0, WIDE):
                        to, tile = entry(out, group, start + i), pointer(work, WIDE * i)
                        subtract_tile(to, tile, WIDE, 1, entry(rhs, group, row), WIDE)


@inner
def _one_column(
    work: Pointer, row: int, start: int, stop: int, both: bool, rhs: Pointer, out: Pointer
) -> None:
    even = odd = splat_wide(0.0)
    for i in range(start, stop, 2):
        even += load_wide(work, WIDE * (i - start)) * broadcast_wide(rhs, i)
        odd += load_wide(work, WIDE * (i - start + 1)) * broadcast_wide(rhs, i + 1)
    store(out, row, load_wide(out, row) - (even + odd))
    weights = load_wide(rhs, row)
    for i in range(start, stop if both else 0):
        out[i] -= total(load_wide(work, WIDE * (i - start)) * weights)
