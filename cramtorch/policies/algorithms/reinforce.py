"""REINFORCE for actions that cannot be listed: a network gives the parameters of each row's distribution."""

import math
from abc import abstractmethod
from typing import Any, ClassVar, Self

import torch
from pydantic import model_validator
from torch import Tensor
from torch.distributions import Distribution, LogNormal

from cramtorch.errors import CramError
from cramtorch.policies.algorithms.policy_gradient import PolicyGradient, Preferences
from cramtorch.policies.exploration.slates import SlateDistribution
from cramtorch.policies.policy import Policy
from cramtorch.validation import inputs
from cramtorch.validation.settings import setting


class DistributionGradient(PolicyGradient):
    """It learns as `policy_gradient` does, one replication at a time."""

    @abstractmethod
    def distribution(self, outputs: Tensor) -> Distribution:
        """From the network's (outputs, rows)."""

    @abstractmethod
    def n_outputs(self, n_items: int | None) -> int: ...


class ReinforcePrice(DistributionGradient):
    """log price ~ N(log `initial_price` + m(x), σ(x)²), where the network gives m and s, and both start at 0.

    Attributes:
        initial_scale, least_scale: σ = `least_scale` + (`initial_scale` − `least_scale`) · exp(s).
    """

    name = "reinforce_price"
    action: ClassVar[str] = "price"
    learning_rate: float = setting(0.003, gt=0, le=1)
    initial_price: float = setting(1.0, gt=0)
    initial_scale: float = setting(0.5, gt=0, le=5)
    least_scale: float = setting(0.1, ge=0.001, why="a price with no spread has no density")

    @model_validator(mode="after")
    def _check_scales(self) -> Self:
        if self.initial_scale < self.least_scale:
            raise CramError(
                f"initial_scale: {self.initial_scale:g} is below least_scale, {self.least_scale:g}. Lower that too."
            )
        return self

    def n_outputs(self, n_items: int | None) -> int:
        return 2

    def distribution(self, outputs: Tensor) -> LogNormal:
        shift, log_spread = outputs
        scale = self.least_scale + (self.initial_scale - self.least_scale) * log_spread.exp()
        return LogNormal(shift + math.log(self.initial_price), scale)

    def log_chance_and_entropy(self, outputs: Tensor, actions: Tensor) -> tuple[Tensor, Tensor]:
        prices = self.distribution(outputs)
        # That of the log price: the price's own entropy would be a bonus for charging more.
        return prices.log_prob(actions), prices.base_dist.entropy()


class ReinforceSlate(DistributionGradient):
    """`k` items in order, by Plackett-Luce on the network's scores. The entropy is that of the first place."""

    name = "reinforce_slate"
    action: ClassVar[str] = "slate"
    k: int = setting(3, ge=1)

    def n_outputs(self, n_items: int | None) -> int:
        if n_items is None or n_items < self.k:
            raise CramError(f"algorithm.k: a slate of {self.k} needs as many items, but n_items is {n_items}.")
        return n_items

    def distribution(self, outputs: Tensor) -> SlateDistribution:
        scores = outputs.mT.double()  # (rows, items)
        return SlateDistribution(scores, torch.ones_like(scores, dtype=torch.bool), self.k)

    def log_chance_and_entropy(self, outputs: Tensor, actions: Tensor) -> tuple[Tensor, Tensor]:
        log_first = outputs.log_softmax(-2)
        return self.distribution(outputs).log_prob(actions), -(log_first.exp() * log_first).sum(-2)


class DistributionPolicy(Policy):
    """A built-in policy whose `forward` gives a distribution. It has no floor, and no leading dimensions."""

    algorithm: DistributionGradient
    lists_arms = False
    # The evaluation then fits a baseline of the context, which is better than the one number that learning uses.
    predict_rewards: Any = None

    def __init__(self, model: Preferences, algorithm: DistributionGradient, spec: dict[str, Any]) -> None:
        super().__init__(model, algorithm, None, spec)

    @torch.no_grad()
    def forward(self, contexts: Tensor) -> Any:  # type: ignore[override]
        """One distribution for each of the contexts (rows, *context_shape)."""
        self._check_contexts(contexts)
        return self.algorithm.distribution(self.model(contexts).mean)

    def act(self, contexts: Tensor, available: Tensor | None = None) -> tuple[Tensor, Tensor]:
        raise CramError(f"act: {self.algorithm.name} has no table of probabilities. Use policy(contexts).sample().")

    def _check_batch(self, contexts: Tensor, actions: Tensor, rewards: Tensor) -> None:
        distribution = self(contexts)
        rows = distribution.batch_shape
        inputs.check_shape("actions", actions, (*rows, *distribution.event_shape), "one action for each row")
        inputs.check_shape("rewards", rewards, tuple(rows), "one reward for each row")
