import warnings

import pytest


@pytest.fixture
def may_end_undetermined():
    """Allows a fit's warnings of a bound or a ridge. A module's filters would overrule a mark."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*has (ended on its|run along a ridge)")
        yield
