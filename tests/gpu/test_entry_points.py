"""Each entry point answers on the device of its data, as it does on the CPU."""

import pytest

from tests.helpers.entry_points import ENTRY_POINTS, VARIANTS, Case, assert_same, clean_result, run


@pytest.mark.parametrize("name", ENTRY_POINTS)
def test_results_stay_on_the_device(name, device):
    found = run(name, device=device)
    assert all(values.device.type == device for values in found)
    assert_same(found, clean_result(name), 1e-2 if name == "fitting" else 1e-3)


@pytest.mark.parametrize("name", VARIANTS)
def test_other_methods(name, device):
    found = VARIANTS[name](Case("tiles", device=device))
    assert all(values.device.type == device and values.isfinite().all() for values in found)
