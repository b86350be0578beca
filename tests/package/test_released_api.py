"""A program written against a release keeps working: no name or argument of it may go.

`released_api.json` lists them. A release adds to that file, and never takes from it.
"""

import inspect
import json
import pkgutil
from pathlib import Path

import pytest

import gpytorch_lc as lc
from tests.helpers.problems import condition_on_route

RELEASED = json.loads(Path(__file__).with_name("released_api.json").read_text(encoding="utf-8"))
POSITIONAL = ("POSITIONAL_OR_KEYWORD", "VAR_POSITIONAL")


def describe(function):
    """[name, kind, default] for each argument, where the default is None if there is none."""
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def breaks(released, present):
    """The ways in which a call that suited the released arguments could now go wrong."""
    now = {name: (place, kind, default) for place, (name, kind, default) in enumerate(present)}
    for place, (name, kind, default) in enumerate(released):
        if name not in now:
            yield f"{name} is gone"
        elif kind in POSITIONAL and now[name][:2] != (place, kind):
            yield f"{name} has moved"
        elif default is not None and now[name][2] != default:
            yield f"the default of {name} has changed"
    known = {name for name, _, _ in released}
    for name, kind, default in present:
        if name not in known and default is None and not kind.startswith("VAR"):
            yield f"{name} is new and required"


@pytest.mark.parametrize("name", RELEASED["signatures"])
def test_a_released_call_still_works(name):
    found, released = pkgutil.resolve_name(f"gpytorch_lc.{name}"), RELEASED["signatures"][name]
    assert found is not None
    assert released is None or not list(breaks(released, describe(found)))


@pytest.mark.parametrize("owner", RELEASED["attributes"])
def test_a_released_attribute_is_still_there(owner):
    post, _, points = condition_on_route("smooth")
    instance = {
        "post": post,
        "post.report": post.report,
        "Box": lc.Box([0], [1]),
        "Ball": lc.Ball([0], 1),
        "PointSet": lc.PointSet(points),
        "cover_tree": lc.cover_tree(points, 0.1),
        "scores": lc.scores([0.0], [1.0], [0.5]),
    }[owner]
    assert not [name for name in RELEASED["attributes"][owner] if not hasattr(instance, name)]


@pytest.mark.parametrize(
    ("changed", "fault"),
    [
        (lambda x, y=1, *, tol=0.1, more=None: None, []),
        (lambda x, y=1: None, ["tol is gone"]),
        (lambda x, *, y=1, tol=0.1: None, ["y has moved"]),
        (lambda x, y=1, *, tol=0.2: None, ["the default of tol has changed"]),
        (lambda x, y=1, *, tol=0.1, more: None, ["more is new and required"]),
    ],
)
def test_the_guard_sees_each_kind_of_break(changed, fault):
    assert list(breaks(describe(lambda x, y=1, *, tol=0.1: None), describe(changed))) == fault
