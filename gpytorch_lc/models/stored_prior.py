"""A prior as tensors and plain values. Code is never stored: the user supplies it on loading."""

import copy
from itertools import zip_longest
from typing import Any

import torch
from gpytorch.models import GP
from torch import Tensor, nn

from ..kernels.calls import CovarianceCall
from ..kernels.structure import read_kernel
from ..numerics.priors.composed import Composed
from ..numerics.priors.covariance import (
    Covariance,
    General,
    Mapped,
    Nonstationary,
    Stationary,
    sum_of,
)
from ..numerics.priors.factor import Factor
from ..numerics.priors.factors import TaskValues
from ..numerics.priors.functions import PointFunction, UserFunction
from ..numerics.priors.mean import MeanFunction
from .grids import settle_grids
from .prior import FeatureCall, ForwardCall, Prior
from .trend import TrendBasis
from .warps import Warps

State = dict[str, Any]


def prior_state(mean: MeanFunction, covariance: Covariance, checks: Tensor) -> State:
    """`checks` are points at which the loaded prior must reproduce this one."""
    return {
        "constant": mean.constant,
        "weights": mean.weights,
        "scale": mean.scale,
        "function": _function_state(mean.function),
        "terms": [_term_state(term) for term in covariance.terms],
        "checks": checks,
        "composed": True,  # How `read_kernel` finds the terms that need their code.
        "mean_values": mean(checks),
        "kernel_values": covariance(checks, checks),
    }


def task_values_state(values: TaskValues) -> State:
    return {"type": "tasks", "column": values.column, "values": values.values}


def task_values_from(state: State) -> TaskValues:
    return TaskValues(state["column"], state["values"])


def _function_state(function: UserFunction | None) -> State | None:
    if function is None:
        return None
    if isinstance(function, TaskValues):
        return task_values_state(function)
    inner = function.function
    state = dict(inner.state_dict()) if isinstance(inner, nn.Module) else {}
    forward = isinstance(inner, ForwardCall)
    named = getattr(inner, "model" if forward else "kernel", inner)
    return {
        "name": type(named).__name__,
        "state": {key: value for key, value in state.items() if isinstance(value, Tensor)},
        "forward": forward,
        "transformed": getattr(inner, "transform", None) is not None,
        "apart": getattr(inner, "apart", False),
        "fixed_grids": True,
    }


def _term_state(term: Covariance) -> State:
    if isinstance(term, Stationary):
        return {"type": "stationary", **vars(term)}
    if isinstance(term, Nonstationary):
        functions = [_function_state(term.lengthscale), _function_state(term.amplitude)]
        return {"type": "nonstationary", "variance": term.variance, "functions": functions}
    if isinstance(term, Composed):
        factors = [{"type": type(factor).__name__, **vars(factor)} for factor in term.factors]
        # Beside the factors, where releases that do not know them pass them over.
        periods = [factor.pop("periods", None) for factor in factors]
        return {
            "type": "composed",
            "variance": term.variance,
            "factors": factors,
            "periods": periods,
        }
    if isinstance(term, Mapped):
        call, plain = term.mapping.function, isinstance(term.mapping, Warps)
        return {
            "type": "mapped",
            "variance": term.variance,
            "terms": [_term_state(inner) for inner in term.inner.terms],
            "warps": term.mapping.steps if plain else None,  # type: ignore[attr-defined]
            "functions": [] if plain else [_function_state(term.function)],
            "to_kernel": getattr(call, "to_kernel", False),
        }
    assert isinstance(term, General)
    return {
        "type": "general",
        "variance": term.variance,
        "functions": [_function_state(term.function)],
    }


def prior_from_state(state: State, kernel: Any, mean: Any) -> Prior:
    checks, stored = state["checks"], state["terms"]
    function: UserFunction | None = None
    if (state["function"] or {}).get("type") == "tasks":
        function = task_values_from(state["function"])
    elif state["function"] is not None:
        given = kernel if mean is None and isinstance(kernel, GP) else mean
        function = _restored(
            _instance(given, "mean", state["function"]["name"]), state["function"], checks, "mean"
        )
    mean_function = MeanFunction(state["constant"], state["weights"], function, state["scale"])
    reading = kernel, checks, state.get("composed", False)
    covariance = sum_of([_term_from(index, stored, *reading) for index in range(len(stored))])
    for name, found in (("mean", mean_function(checks)), ("kernel", covariance(checks, checks))):
        expected = state[f"{name}_values"]
        # A region may reach where the model is not defined.
        limit = 1e-9 * float(expected.nan_to_num(0, 0, 0).abs().max())
        if not bool(found.isclose(expected, rtol=0, atol=limit, equal_nan=True).all()):
            raise _mismatch(name)
    return Prior(mean_function, covariance)


def _mismatch(name: str) -> ValueError:
    return ValueError(f"{name} differs from the one that was saved; pass one built the same way.")


def _instance(given: Any, name: str, saved_class: str) -> Any:
    if given is None:
        raise ValueError(
            f"The file's {name} uses {saved_class}, whose code is not stored. "
            f"Pass it as lc.load(path, {name}=...)."
        )
    return given() if isinstance(given, type) else copy.deepcopy(given)


def _term_from(
    index: int, stored: list[State], kernel: Any, checks: Tensor, composed: bool
) -> Covariance:
    state = stored[index]
    if state["type"] == "stationary":
        return Stationary(state["nu"], state["transform"], state["variance"])
    if state["type"] == "composed":
        pairs = zip_longest(state["factors"], state.get("periods", ()))
        fields = (own | ({"periods": tuple(periods)} if periods else {}) for own, periods in pairs)
        return Composed(tuple(_factor_from(**each) for each in fields), state["variance"])
    if state["type"] == "mapped":
        return _mapped_from(state, kernel, checks)
    first, *others = state["functions"]
    general = state["type"] == "general"
    kernel = _instance(kernel, "kernel", first["name"] if general else "NonstationaryMaternKernel")
    if first["forward"]:
        return General(_restored(kernel, first, checks, "kernel"), state["variance"])
    # The whole kernel may be given, or only the parts of it whose code is missing.
    terms = read_kernel(kernel, checks, composed=composed).terms
    own = [term for term in terms if isinstance(term, General | Nonstationary)]
    position = sum("functions" in other for other in stored[:index])
    term = own[position] if position < len(own) else None
    if general and isinstance(term, General):
        return General(
            _restored(term.function.function, first, checks, "kernel"), state["variance"]
        )
    if (
        general
        or not isinstance(term, Nonstationary)
        or (term.amplitude is None) != (others[0] is None)
    ):
        raise _mismatch("kernel")
    lengthscale = _restored(term.lengthscale.function, first, checks, "kernel")
    amplitude = term.amplitude and _restored(term.amplitude.function, others[0], checks, "kernel")
    return Nonstationary(term.nu, term.columns, lengthscale, amplitude, state["variance"])


def _factor_from(type: str, **fields: Any) -> Factor:
    if type not in Factor.classes:
        raise ValueError(f"The file has a {type} kernel, which is unknown. Upgrade gpytorch_lc.")
    return Factor.classes[type](**fields)


def _mapped_from(state: State, kernel: Any, checks: Tensor) -> Mapped:
    stored = state["terms"]
    inner = sum_of([_term_from(index, stored, None, checks, True) for index in range(len(stored))])
    if state["warps"] is not None:
        return Mapped(warps := Warps(state["warps"]), state["variance"], warps, inner)
    (saved,) = state["functions"]
    whole = _restored(_instance(kernel, "kernel", saved["name"]), saved, checks, "kernel")
    call = FeatureCall(whole.function.model, whole.function.transform)  # type: ignore[attr-defined]
    call.to_kernel = state["to_kernel"]
    return Mapped(whole, state["variance"], UserFunction(call, {}), inner)


def _restored(function: Any, state: State, like: Tensor, name: str) -> UserFunction:
    if state["forward"]:
        if not isinstance(function, GP):
            raise ValueError(
                f"The saved {name} went through {state['name']}.forward; "
                f"pass such a model as {name}=."
            )
        function = function.eval()
        function = ForwardCall(function, function.input_transform if state["transformed"] else None)
    if isinstance(function, nn.Module):
        function = function.to(like)
        current = function.state_dict(keep_vars=True)
        for key, value in state["state"].items():
            if key not in current:
                raise _mismatch(name)
            current[key].data = value.clone()
        if state.get("fixed_grids"):
            settle_grids(function)
    if isinstance(function, CovarianceCall):
        return UserFunction(function.kept_apart() if state.get("apart") else function).frozen()
    return PointFunction(function).frozen()


def trend_state(trend: TrendBasis, checks: Tensor) -> State:
    return {"centre": trend.centre, "values": None if trend.function is None else trend(checks)}


def trend_from(state: State, function: Any, checks: Tensor) -> TrendBasis:
    if (expected := state["values"]) is None:
        return TrendBasis(state["centre"])
    if function is None:
        raise ValueError(
            "The file's trend is a function, whose code is not stored. "
            "Pass it as lc.load(path, trend=...)."
        )
    trend = TrendBasis(function=PointFunction(function).frozen())  # type: ignore[arg-type]
    found = trend(checks)
    if found.shape != expected.shape or not torch.allclose(found, expected, rtol=1e-9, atol=0):
        raise _mismatch("trend")
    return trend
