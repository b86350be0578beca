"""A scikit-learn regressor. Needs the `sklearn` extra, so the top level does not import it."""

import contextlib
import copy
import warnings
from collections.abc import Callable
from importlib import import_module
from importlib.util import find_spec
from typing import Any

import numpy as np
import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from .arrays import holds_times
from .columns import as_table, column_names, is_frame
from .conditioning.entry import check_tolerance, condition
from .conditioning.result.conditional import Conditional
from .errors import NumericalWarning, ToleranceError
from .fitting.fit import fit
from .inputs import as_count, as_tensor
from .kernels.named import look_up_columns
from .masks import as_masked, lists_masks
from .models.regression import GPRegression

try:
    from sklearn.base import BaseEstimator, RegressorMixin
    from sklearn.utils.validation import check_is_fitted, check_random_state, validate_data
except ImportError as error:
    raise ImportError(
        "gpytorch_lc.sklearn needs the sklearn extra: pip install 'scikit-learn>=1.6'."
    ) from error

__all__ = ["GPRegressor"]

# The factors by which a fitted noise may be raised, where float64 cannot serve it.
_NOISE_FACTORS = (1e1, 1e2, 1e3, 1e4, 1e6)


class GPRegressor(RegressorMixin, BaseEstimator):
    """Gaussian process regression to a tolerance: `GPRegression`, `fit` and `condition` in one.

    X and y may be in any units. Standard deviations, covariances and samples are those of the
    latent function: add `noise_` to a variance for that of a new observation.

    Args:
        kernel: A GPyTorch kernel in the units of X and y, of which a copy is fitted. The default
            is a scaled Matérn 3/2 with one lengthscale for each feature.
        trend: "constant", "linear" or a function of tensors, as for `GPRegression`. By default
            the prior mean is a constant, which starts at the average of y.
        noise: A known noise variance, one number or one for each sample. By default it is a
            hyperparameter, which starts at a tenth of the variance of y.
        tol: The error allowed in means and standard deviations, in posterior standard deviations.
        fit_hyperparameters: False keeps the kernel, the noise and the mean as they start.

    Attributes:
        kernel_: The fitted kernel.
        noise_: The noise variance: a float, or an array if one was given for each sample.
        posterior_: The `Conditional`, for `loo`, `sample_paths`, `save` and the like.
        n_features_in_, feature_names_in_: As for any scikit-learn estimator.
    """

    def __init__(
        self,
        *,
        kernel: Kernel | None = None,
        trend: str | Callable[[Tensor], Tensor] | None = None,
        noise: Any = None,
        tol: float = 1e-3,
        fit_hyperparameters: bool = True,
    ) -> None:
        self.kernel = kernel
        self.trend = trend
        self.noise = noise
        self.tol = tol
        self.fit_hyperparameters = fit_hyperparameters

    def fit(self, X: Any, y: Any) -> "GPRegressor":
        """Fit to X (n_samples, n_features) and y (n_samples,), and return the estimator."""
        tol = check_tolerance(self.tol)
        if not isinstance(self.kernel, Kernel | None):
            raise TypeError(
                f"kernel is a {type(self.kernel).__module__}.{type(self.kernel).__name__}; pass a "
                "GPyTorch kernel, such as ScaleKernel(RBFKernel()), or None."
            )
        if not isinstance(self.fit_hyperparameters, bool | np.bool_):
            raise TypeError(
                f"fit_hyperparameters is {self.fit_hyperparameters!r}; pass True or False."
            )
        self.__dict__.pop("posterior_", None)  # If this fit fails, the last must not answer for it.
        X, y = validate_data(
            self, _as_numbers(X), _unmasked(y, "y"), dtype=np.float64, y_numeric=True
        )
        kernel = copy.deepcopy(self.kernel)
        look_up_columns(kernel, names := tuple(map(str, getattr(self, "feature_names_in_", ()))))
        model = GPRegression(X, y, kernel=kernel, trend=self.trend, noise=self.noise)
        model._column_names = names or None
        learns = self.fit_hyperparameters and len(y) > 1  # One sample would fit an sd of zero.
        if learns and self.trend is None:
            _fit_centred(model)
        elif learns:
            fit(model)
        posterior = _condition(model, tol, _NOISE_FACTORS if learns and self.noise is None else ())
        noise = model.likelihood.noise.detach().numpy()
        posterior._warns_outside = False  # There is no region here for the user to widen.
        self.kernel_, self.noise_ = model.covar_module, noise.item() if noise.size == 1 else noise
        self.posterior_ = posterior
        return self

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "posterior_")

    @torch.no_grad()
    def predict(self, X: Any, return_std: bool = False, return_cov: bool = False) -> Any:
        """The mean (m,) at X, and with it the sd (m,) or the covariance (m, m) if asked for."""
        if return_std and return_cov:
            raise RuntimeError("At most one of return_std or return_cov can be requested.")
        check_is_fitted(self)
        X = validate_data(self, _as_numbers(X), dtype=np.float64, reset=False)
        if return_cov:
            joint = self.posterior_(X)
            return joint.mean.numpy(), joint.covariance_matrix.numpy()
        if return_std:
            mean, variance = self.posterior_.predict(X)
            return mean.numpy(), variance.sqrt().numpy()
        return self.posterior_.mean(X).numpy()

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """The coefficient of determination, R², of the mean at X."""
        return super().score(X, _unmasked(y, "y"), _unmasked(sample_weight, "sample_weight"))

    def sample_y(self, X: Any, n_samples: int = 1, random_state: Any = 0) -> np.ndarray:
        """Joint draws at X, as (m, n_samples), in O(m³). For a map, use `posterior_.sample_paths`.

        Args:
            random_state: A seed, a `RandomState`, or None for NumPy's global one.
        """
        count, random = as_count(n_samples, "n_samples"), check_random_state(random_state)
        mean, covariance = self.predict(X, return_cov=True)
        return mean[:, None] + _root(covariance) @ random.standard_normal((count, len(mean))).T


def _fit_centred(model: GPRegression) -> None:
    """The least noise that `fit` tries grows with the size of y, so it is not shown the offset."""
    y, constant = model.train_targets, model.mean_module.raw_constant.detach()
    offset = y.mean() if y.max() > y.min() else 0.0
    model.set_train_data(targets=y - offset)
    constant -= offset
    fit(model).set_train_data(targets=y)
    model.mean_module.raw_constant.detach().add_(offset)


def _condition(model: GPRegression, tol: float, factors: tuple[float, ...]) -> Conditional:
    """Noise-free data can be fitted with a noise so small that rounding puts `tol` out of reach."""
    try:
        return condition(model, tol=tol)
    except ToleranceError:
        fitted = model.likelihood.noise.detach().clone()
        for factor in factors:
            model.likelihood.noise = factor * fitted
            with contextlib.suppress(ToleranceError):
                posterior = condition(model, tol=tol)
                break
        else:
            raise
    warnings.warn(
        f"The fitted noise variance of {float(fitted):.2g} is too small to meet tol={tol:g} in "
        f"float64, so noise_ is {factor:g} times that. Pass noise= or a larger tol to choose.",
        NumericalWarning,
        stacklevel=3,
    )
    return posterior


def _unmasked(values: Any, name: str) -> Any:
    """scikit-learn would read the numbers under a mask."""
    parts = [values, *(column for _, column in as_table(values) or ())]
    if not any(as_masked(part) is not None or lists_masks(part) for part in parts):
        return values
    numbers = as_tensor(values, name).numpy()
    if missing := int(np.isnan(numbers).sum()):
        raise ValueError(
            f"{name} has {missing} missing (NaN or masked) values; leave those rows out."
        )
    return numbers if len(parts) == 1 else values


def _as_numbers(X: Any) -> Any:
    """scikit-learn would refuse times and geometries, or read times as ticks of their own unit."""
    X, table = _unmasked(X, "X"), as_table(X)
    if table is None:
        is_array = isinstance(X, list | tuple) or hasattr(X, "__array__")
        return as_tensor(X, "X").numpy() if is_array and holds_times(X) else X
    if is_frame(X) and len(table) == len(X.columns) and not holds_times(X):
        return X
    numbers, labels = as_tensor(X, "X").numpy(), [label for label, _ in table]
    if len(set(labels)) < len(labels):
        raise ValueError("X has repeated column names; give each column a name of its own.")
    if not is_frame(X) and (column_names(X) is None or find_spec("pandas") is None):
        return numbers
    frame = type(X) if hasattr(X, "get_columns") else import_module("pandas").DataFrame
    return frame(dict(zip(labels, numbers.T, strict=True)))


def _root(covariance: np.ndarray) -> np.ndarray:
    try:
        return np.linalg.cholesky(covariance)
    except np.linalg.LinAlgError:  # It is singular at repeated points, and at noise-free data.
        values, vectors = np.linalg.eigh(covariance)
        return vectors * np.sqrt(values.clip(min=0))
