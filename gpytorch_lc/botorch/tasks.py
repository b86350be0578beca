"""What a `MultiTaskGP` adds to a source: a column for the task, and the tasks that are outputs."""

from dataclasses import dataclass
from typing import Any

import torch
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood
from torch import Tensor

from ..models.prior import read_noise


@dataclass(frozen=True, eq=False)
class TaskColumn:
    """`values` are all of the tasks, with each one's `noise` in the model's units."""

    column: int
    outputs: list[int]
    values: Tensor
    noise: Tensor

    @staticmethod
    def of(model: Any, x: Tensor) -> "TaskColumn":
        """`x` are the model's points in raw units."""
        column, likelihood = model._task_feature, model.likelihood
        values = x.new_tensor(sorted(model._expected_task_values), dtype=torch.float64)
        if isinstance(likelihood, FixedNoiseGaussianLikelihood):
            own = likelihood.noise_covar.noise.double()
            noise = torch.stack([own[x[:, column] == value].mean() for value in values])
            noise = noise.nan_to_num(float(own.mean()))
        else:
            points = x[:1].double().repeat(len(values), 1)
            points[:, column] = values
            noise = read_noise(likelihood, len(values), points).expand(len(values))
        return TaskColumn(column, list(model._output_tasks), values, noise)

    def added(self, x: Tensor, tasks: list[int]) -> Tensor:
        """(..., q, d) as (..., tasks · q, d + 1), with all of one task's points together."""
        before, after = x.tensor_split([self.column], dim=-1)
        parts = [torch.cat([before, x.new_full((*x.shape[:-1], 1), t), after], -1) for t in tasks]
        return torch.cat(parts, dim=-2)

    def noise_at(self, x: Tensor) -> Tensor:
        """(..., q, 1), for points with a task. Raises a ValueError for an unknown one."""
        matches = x.detach()[..., self.column, None].trunc().to(self.values) == self.values
        if not bool(matches.any(-1).all()):
            raise ValueError(
                f"Column {self.column} of X holds a task that the model does not have; use one of "
                f"{self.values.long().tolist()}."
            )
        return matches.to(self.noise) @ self.noise[:, None]

    def widened(self, bounds: Tensor) -> Tensor:
        """(2, d) bounds with the tasks' column."""
        before, after = bounds.tensor_split([self.column], dim=-1)
        return torch.cat([before, self.values[[0, -1], None].to(bounds), after], dim=-1)
