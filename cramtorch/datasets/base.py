"""What every dataset offers: contexts to draw, each arm's mean reward, and the true value of any policy."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from cramtorch.draws import Draws
from cramtorch.validation.settings import read_value

_CONTEXTS_AT_ONCE = 512


@dataclass(frozen=True)
class DatasetSummary:
    """What was understood of a data set.

    Attributes:
        n_rows: None for a simulated distribution.
        n_features: before encoding.
        n_classes: None where the actions cannot be listed.
        label: the label column of a table.
        notices: what was left out or repaired, one sentence each.
    """

    name: str
    n_rows: int | None
    n_features: int
    n_classes: int | None
    arm_names: tuple[str, ...]
    label: str | None = None
    notices: tuple[str, ...] = ()


class Dataset(ABC):
    """A stationary bandit problem.

    Args:
        contexts: (points, *context_shape) float32, equally likely points that stand for the whole distribution.
        means: (points, arms) float64, each arm's mean reward at those points.
        noise: the standard deviation of the normal noise on every reward.

    Attributes:
        action: what it takes, which is an "arm" wherever the actions are listed.
    """

    action: str | None = "arm"

    def __init__(self, summary: DatasetSummary, contexts: Tensor, means: Tensor, noise: float) -> None:
        self.summary, self.contexts, self.means, self.noise = summary, contexts, means, read_noise(noise)
        self.context_shape = tuple(contexts.shape[1:])
        self.n_arms = means.shape[-1]

    @abstractmethod
    def draw_contexts(self, draws: Draws, n_rows: int) -> tuple[Tensor, Tensor]:
        """Contexts (*leading, rows, *context_shape) and their mean rewards (*leading, rows, arms)."""

    def draw_rewards(self, draws: Draws, means: Tensor, actions: Tensor) -> Tensor:
        """The rewards (*leading, rows) of the chosen arms."""
        return means.gather(-1, actions.unsqueeze(-1)).squeeze(-1) + self.noise * draws.normal(actions.shape[-1])

    def true_value(self, policy: Callable[[Tensor], Tensor], device: torch.device | str = "cpu") -> Tensor:
        """V(π) = E Σ_a π(x, a) μ_a(x), with whatever leading dimensions the policy's probabilities have."""
        total = torch.zeros((), dtype=torch.float64, device=device)
        chunks = zip(self.contexts.split(_CONTEXTS_AT_ONCE), self.means.split(_CONTEXTS_AT_ONCE), strict=True)
        with torch.no_grad():
            for contexts, means in chunks:
                total = total + (policy(contexts.to(device)) * means.to(device)).sum((-2, -1))
        return total / len(self.contexts)

    def uniform_value(self) -> float | None:
        return float(self.means.mean())


class Population(Dataset):
    """The points are the whole population, drawn with replacement, so true values are exact."""

    def draw_contexts(self, draws: Draws, n_rows: int) -> tuple[Tensor, Tensor]:
        rows = draws.integers(len(self.contexts), n_rows).cpu()
        return self.contexts[rows].to(draws.device), self.means[rows].to(draws.device)


def read_noise(noise: object) -> float:
    return read_value("dataset.noise", noise, float, ge=0, why="it is a standard deviation")
