"""Name the route, the rungs or the solver that a test is about."""

from contextlib import contextmanager
from functools import partial
from unittest import mock

from gpytorch_lc.conditioning import entry, latent, loading
from gpytorch_lc.conditioning.shared.costs import Forced
from gpytorch_lc.conditioning.shared.workspace import Workspace


@contextmanager
def forcing(*routes, **choices):
    """Give `Workspace` its `forced` argument, wherever a posterior is conditioned or loaded.

    The mark `force` does so for a whole test. See `Forced` for the choices.
    """
    forced = partial(Workspace, forced=Forced(routes, **choices))
    with (
        mock.patch.object(entry, "Workspace", forced),
        mock.patch.object(latent, "Workspace", forced),
        mock.patch.object(loading, "Workspace", forced),
    ):
        yield


def rungs_passed(post):
    """The names of the rungs on which queries have passed."""
    return {name for name, tally in post._posterior.base.ladder.tally.items() if tally.answered}
