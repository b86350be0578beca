"""The jobs that several benchmarks time: a fit, and a prediction with a scaled Matérn kernel."""

import gpytorch
import torch

import gpytorch_lc as lc

from .checkouts import clocked, steadily, warm_up
from .common import peak_gb
from .references import uniform


def load_loops():
    """Load the compiled loops of solves and tiles, by a small problem with a gap."""
    x, kernel = uniform(16_000, seed=0), gpytorch.kernels.MaternKernel(nu=0.5)
    x = x[(x - 0.5).abs().amax(1) > 0.05]
    lc.condition(lc.GPRegression(x, x[:, 0], kernel=kernel, noise=1e-4)).predict([[0.5, 0.5]])


def default_model(x, y, nu=None):
    """The default `GPRegression`, or one with an isotropic Matérn kernel of that ν."""
    kernel = nu and gpytorch.kernels.ScaleKernel(gpytorch.kernels.MaternKernel(nu=nu))
    return lc.GPRegression(x, y, kernel=kernel)


def fit_job(x, y, nu=None):
    """The fitted state of the `default_model`. Its time is "fit"."""
    warm_up(lambda: lc.fit(default_model(x[:600], y[:600], nu), neighbors=24))
    return steadily("fit", lambda: lc.fit(default_model(x, y, nu))).state_dict()


def settings_of(model):
    """ν, the lengthscales, the variance, the noise and the mean of a scaled Matérn model."""
    kernel, mean = model.covar_module, getattr(model.mean_module, "constant", torch.zeros(()))
    scales = kernel.base_kernel.lengthscale.detach()[0]
    numbers = kernel.outputscale, model.likelihood.noise, mean
    return kernel.base_kernel.nu, scales, *(number.item() for number in numbers)


def prediction_job(x, y, settings, points, box):
    nu, lengthscale, variance, noise, mean = settings
    base = gpytorch.kernels.MaternKernel(nu=nu, ard_num_dims=lengthscale.numel())
    kernel = gpytorch.kernels.ScaleKernel(base).double()
    base.lengthscale, kernel.outputscale = lengthscale, x.new_tensor(variance)
    model = lc.GPRegression(x, y, kernel=kernel, noise=noise)
    model.mean_module.constant = x.new_tensor(mean)

    def predict():
        post = clocked("set-up", lambda: lc.condition(model, box and lc.Box(*box)))
        return post.predict(points), post.report

    warm_up(load_loops)
    moments, report = steadily("in all", predict)
    return {"moments": tuple(moments), "GB": peak_gb(), "route": report.route, "rank": report.rank}


def timed_prediction(timings, row, model, points, box=None):
    """The "moments", "route", "rank", peak "GB", and the seconds of "set-up" and "in all"."""
    data = model.train_inputs[0], model.train_targets
    found, seconds = timings.run(row, prediction_job, *data, settings_of(model), points, box)
    return found | seconds
