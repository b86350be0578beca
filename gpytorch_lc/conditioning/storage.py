"""Save a `Conditional` as tensors and plain values, and load it without running any code.

Every later release must open format 1. Change what is written only with a new format number
and a migration in `load`.
"""

import os
import uuid
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..models.stored_prior import prior_from_state, prior_state
from ..numerics.box_tree import Cell, PiecewiseTable
from ..numerics.chebyshev import Table
from ..numerics.covariance import Covariance
from ..numerics.resources import Random
from ..numerics.smooth import SeparableBasis
from ..numerics.smooth.nystrom import NystromBasis
from ..numerics.smooth.regression import Regression
from .accuracy import Errors
from .conditional import Conditional
from .posterior import Posterior
from .predictor import Predictor
from .problem import Observations, Problem
from .regions import Ball, Box, PointSet, Region
from .routes.separated import TabulatedPredictor
from .routes.skeleton import SkeletonPredictor
from .routes.smooth import SmoothPredictor
from .workspace import Workspace

FORMAT = 1
_KIND = "gpytorch_lc.Conditional"

State = dict[str, Any]


def save(conditional: Conditional, path: str | os.PathLike[str]) -> None:
    if conditional.batch_shape:
        raise ValueError("A batched conditional cannot be saved; update with one batch member.")
    state, path = _on_cpu(_conditional_state(conditional)), Path(path)
    partial = path.with_name(f".{path.name}.{uuid.uuid4().hex}.partial")
    try:
        with open(partial, "xb") as file:
            torch.save(state, file)
            file.flush()
            os.fsync(file.fileno())
        os.replace(partial, path)
    finally:
        partial.unlink(missing_ok=True)


def load(
    path: str | os.PathLike[str],
    *,
    kernel: Any = None,
    mean: Any = None,
    device: torch.device | str = "cpu",
) -> Conditional:
    """Open a file written by `Conditional.save`. Nothing in the file is executed.

    Args:
        kernel: Needed if the model's kernel was not a sum of scaled RBF and Matérn kernels:
            an instance built like it, or its class if that takes no arguments. The saved
            parameters are loaded into a copy. If the model's `forward` did more than call a
            kernel, pass a model built like it.
        mean: Likewise, if the mean was not zero, constant or linear.
        device: Where to put the tensors.

    Raises:
        ValueError: If the file is damaged, foreign or from a newer release, or if a kernel or
            mean is missing or differs from the saved one.
    """
    with open(path, "rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:  # torch itself does not verify the checksums.
                if (damaged := archive.testzip()) is not None:
                    raise zipfile.BadZipFile(damaged)
            file.seek(0)
            state = torch.load(file, map_location=device, weights_only=True)
        except Exception as error:
            raise ValueError(
                f"{path} is truncated, damaged or not a gpytorch_lc file. "
                "Write it again with Conditional.save."
            ) from error
    if not isinstance(state, dict) or state.get("kind") != _KIND:
        raise ValueError(f"{path} is not a gpytorch_lc file; pass one written by Conditional.save.")
    if state.get("format") != FORMAT:
        raise ValueError(
            f"{path} has format version {state.get('format')}, newer than the {FORMAT} that this "
            "release reads. Upgrade gpytorch_lc."
        )
    try:
        with torch.no_grad():
            return _conditional_from(state, kernel, mean)
    except KeyError as error:
        raise ValueError(f"{path} is damaged: it lacks {error}. Save it again.") from error


def _on_cpu(value: Any) -> Any:
    if isinstance(value, Tensor):  # A view would drag its whole storage into the file.
        return value.detach().cpu().clone()
    if isinstance(value, dict):
        return {key: _on_cpu(item) for key, item in value.items()}
    return [_on_cpu(item) for item in value] if isinstance(value, list | tuple) else value


def _conditional_state(conditional: Conditional) -> State:
    posterior, origin = conditional._posterior, conditional._origin
    predictor = _predictor_state(posterior.base)
    if predictor is None:
        problem = posterior.data("Saving").problem
        predictor = {"type": "data", "x": problem.x, "y": problem.y, "noise": problem.noise}
    checks = posterior.region._sample(32, Random(device=origin.device)) + origin
    return {
        "kind": _KIND,
        "format": FORMAT,
        "prior": prior_state(conditional._mean, posterior.base.covariance, checks),
        "origin": origin,
        "noise": conditional._noise,
        "seconds": conditional._seconds,
        "fixed_rank": conditional._fixed_rank,
        "region": _region_state(posterior.region),
        "tol": posterior.tol,
        "base_tol": posterior.base_tol,
        "predictor": predictor,
        "pending": posterior.pending,
    }


def _conditional_from(state: State, kernel: Any, mean: Any) -> Conditional:
    mean_function, covariance = prior_from_state(state["prior"], kernel, mean)
    region, stored, tol = _region_from(state["region"]), state["predictor"], state["tol"]
    if stored["type"] == "data":
        workspace = Workspace(Problem(covariance, stored["x"], stored["y"], stored["noise"]))
        base = Posterior.build(workspace, region, tol, state["base_tol"]).base
    else:
        workspace, base = None, _predictor_from(stored, covariance, region)
    pending = state["pending"] and Observations(*state["pending"])
    posterior = Posterior(base, region, tol, state["base_tol"], workspace, pending)
    return Conditional(
        posterior,
        mean_function,
        state["origin"],
        state["noise"],
        state["seconds"],
        state["fixed_rank"],
    )


def _region_state(region: Region) -> State:
    if isinstance(region, Ball):
        return {"type": "ball", "center": region.center, "radius": region.radius}
    if isinstance(region, PointSet):
        return {"type": "points", "points": region.points}
    return {"type": "box", "lower": region.lower, "upper": region.upper}


def _region_from(state: State) -> Region:
    cls = {"ball": Ball, "points": PointSet, "box": Box}[state["type"]]
    return cls(**{key: value for key, value in state.items() if key != "type"})


def _fields(source: Any, names: str) -> State:
    return {name: getattr(source, name) for name in names.split()}


def _predictor_state(predictor: Predictor) -> State | None:
    """None for the routes that keep the data, and are built again on loading."""
    if isinstance(predictor, SmoothPredictor):
        separable = isinstance(predictor.basis, SeparableBasis)
        names = "frame functions index energies" if separable else "points factor"
        return {
            "type": "separable" if separable else "nystrom",
            "basis": _fields(predictor.basis, names + " lower upper"),
            "regression": _fields(predictor.regression, "factor whitened"),
            "rest": _fields(predictor, "probes tol gram_precision precision"),
        }
    if isinstance(predictor, SkeletonPredictor):
        rest = _fields(predictor, "points mean_weights root_weights constant_time")
        return {"type": "skeleton", "errors": predictor.errors, "rest": rest}
    if isinstance(predictor, TabulatedPredictor):
        return {
            "type": "tables",
            "errors": predictor.errors,
            "tables": {name: _table_state(getattr(predictor, name)) for name in ("means", "roots")},
            "rest": _fields(predictor, "columns rank"),
        }
    return None


def _predictor_from(state: State, covariance: Covariance, region: Region) -> Predictor:
    kind, rest = state["type"], state["rest"]
    if kind == "skeleton":
        return SkeletonPredictor(covariance, errors=Errors(*state["errors"]), **rest)
    if kind == "tables":
        tables: State = {name: _table_from(table) for name, table in state["tables"].items()}
        return TabulatedPredictor(covariance, errors=Errors(*state["errors"]), **tables, **rest)
    stored = state["basis"]
    basis = SeparableBasis(**stored) if kind == "separable" else NystromBasis(covariance, **stored)
    return SmoothPredictor(covariance, basis, Regression(**state["regression"]), region, **rest)


def _table_state(table: PiecewiseTable) -> State:
    return {
        "lower": table.root.lower.tolist(),
        "upper": table.root.upper.tolist(),
        "cuts": table.root.cuts(),
        "leaves": {
            str(path): _fields(leaf, "lower upper coefficients")
            for path, leaf in table.tables.items()
        },
    }


def _table_from(state: State) -> PiecewiseTable:
    root = Cell(np.array(state["lower"]), np.array(state["upper"])).apply_cuts(iter(state["cuts"]))
    return PiecewiseTable(
        root, {int(path): Table(**leaf) for path, leaf in state["leaves"].items()}
    )
