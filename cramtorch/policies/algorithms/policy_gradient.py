"""REINFORCE (Williams, 1992): a softmax network that climbs the reward itself, and keeps no model of it."""

import torch
from torch import Tensor

from cramtorch.draws import Draws
from cramtorch.policies.exploration.rules import hide_unavailable
from cramtorch.policies.models.network import Network
from cramtorch.policies.models.neural import NetworkAlgorithm, Trainer, check_loss
from cramtorch.policies.policy import Belief, Blueprint, RewardModel
from cramtorch.validation.settings import setting


class PolicyGradient(NetworkAlgorithm):
    """π = softmax(network). After each batch, one step of AdamW up the mean of (reward − baseline) · log π(action).

    Attributes:
        baseline_rate: the share of the way that the baseline moves to each batch's mean reward.
        entropy: the weight of a bonus for π's entropy, in standard deviations of reward − baseline. Without it, an
            arm that falls behind early may never come back.
    """

    name = "policy_gradient"
    learning_rate: float = setting(0.01, gt=0, le=1)
    weight_decay: float = setting(0.0, ge=0)
    baseline_rate: float = setting(0.2, gt=0, le=1)
    entropy: float = setting(0.05, ge=0)

    def build_model(self, blueprint: Blueprint) -> RewardModel:
        return Preferences(blueprint, self)

    def explore(self, belief: Belief, available: Tensor | None) -> Tensor:
        return hide_unavailable(belief.mean, available).softmax(-2)

    def log_chance_and_entropy(self, outputs: Tensor, actions: Tensor) -> tuple[Tensor, Tensor]:
        """log π(action) and the entropy of π on each row, from the network's (..., outputs, rows)."""
        log_policy = outputs.log_softmax(-2)
        taken = log_policy.gather(-2, actions.unsqueeze(-2))
        return taken, -(log_policy.exp() * log_policy).sum(-2, keepdim=True)


class Preferences(RewardModel):
    """Its belief is a logit for each arm. That says nothing of the reward, so every arm is predicted the baseline."""

    baseline: Tensor
    mean_square: Tensor

    def __init__(self, blueprint: Blueprint, settings: PolicyGradient) -> None:
        super().__init__(blueprint)
        self.settings, self.learning_rate_factor = settings, blueprint.learning_rate_factor
        self.network = Network(blueprint)
        self.register_buffer("baseline", blueprint.full(0, 1, 1))
        self.register_buffer("mean_square", blueprint.full(0, 1, 1), persistent=False)
        self._trainer: Trainer | None = None
        self._n_updates = 0

    def forward(self, contexts: Tensor, mean_only: bool = False) -> Belief:
        return Belief(self.network(contexts)[-1].squeeze(-3), self.rows_seen)

    def in_reward_units(self, mean: Tensor) -> Tensor:
        return self.baseline + torch.zeros_like(mean)

    def update(self, contexts: Tensor, actions: Tensor, rewards: Tensor, draws: Draws) -> None:
        advantages = self._advantages(rewards.unsqueeze(-2))
        self._n_updates += 1
        self._trainer = self._trainer or Trainer(self.network.parameters(), self.settings.weight_decay)
        with torch.enable_grad():
            outputs = self.network(contexts, draws)[-1].squeeze(-3)
            taken, entropy = self.settings.log_chance_and_entropy(outputs, actions)
            # Summed over replications, so that each has the gradient that it would have alone.
            loss = -(advantages * taken + self.settings.entropy * entropy).mean(-1).sum()
            self._trainer.descend(loss, self.settings.learning_rate * self.learning_rate_factor(self._n_updates))
        check_loss(loss, self._n_updates)

    def _advantages(self, rewards: Tensor) -> Tensor:
        """Rewards (*leading, 1, rows) less the baseline, in units of all advantages so far: any scale serves."""
        self.rows_seen += rewards.shape[-1]
        share = rewards.shape[-1] / self.rows_seen
        batch_mean = rewards.mean(-1, keepdim=True)
        advantages = rewards - (self.baseline if self._n_updates else batch_mean)
        self.baseline.lerp_(batch_mean, share.clamp(min=self.settings.baseline_rate))
        self.mean_square.lerp_(advantages.square().mean(-1, keepdim=True), share)
        # Equal rewards differ from their mean by rounding, which must not be scaled up to a signal.
        scale = self.mean_square.sqrt()
        return torch.where(scale <= 1e-12 * self.baseline.abs(), 0, advantages / scale).float()
