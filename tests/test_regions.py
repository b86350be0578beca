"""Regions and spacings refuse coordinates whose squared distances overflow."""

import pytest

import gpytorch_lc as lc
from gpytorch_lc import geometric


@pytest.mark.parametrize(
    "measure",
    [
        lambda far: lc.PointSet([[0.0], [far]]).reach,
        lambda far: lc.Box([0], [far]).upper.item(),
        lambda far: -lc.Box([-far], [0]).lower.item(),
        lambda far: lc.Ball([far], 1).center.item(),
        lambda far: lc.Ball([0], far).radius,
        lambda far: geometric.separation([[0.0], [far]]),
        lambda far: geometric.resolution([[far]], [[0.0]]),
        lambda far: geometric.resolution([[0.0]], [[far]]),
    ],
)
def test_overflowing_coordinates_are_refused(measure):
    assert measure(1e149) == pytest.approx(1e149)
    with pytest.raises(ValueError, match="squared distances overflow.*Rescale"):
        measure(1e160)
