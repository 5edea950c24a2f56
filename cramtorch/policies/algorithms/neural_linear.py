"""NeuralLinear (Riquelme, Tucker and Snoek, 2018): Bayesian linear regression on a network's last hidden layer."""

import torch
from torch import Tensor

from cramtorch.draws import Draws
from cramtorch.policies.exploration.thompson import winning_probabilities
from cramtorch.policies.models.affine import affine
from cramtorch.policies.models.neural import NeuralAlgorithm, NeuralModel
from cramtorch.policies.models.ridge import accumulate, append_ones, solve, whitened_norm
from cramtorch.policies.policy import Belief, Blueprint
from cramtorch.validation.settings import setting

_ROWS_AT_ONCE = 256


class NeuralLinear(NeuralAlgorithm):
    """Thompson sampling from each arm's normal-inverse-gamma posterior, with its noise variance at the mean.

    Attributes:
        ridge: λ of the prior θ_a ~ N(0, σ_a² I / λ).
        prior_shape: a₀ = b₀ of the prior σ_a² ~ InverseGamma(a₀, b₀).
        scale: multiplies the posterior standard deviation.
    """

    name = "neural_linear"
    ridge: float = setting(10.0, gt=0, why="without a ridge, an arm with few rows has no unique fit")
    prior_shape: float = setting(6.0, gt=1)
    scale: float = setting(1.0, ge=0)

    def build_model(self, blueprint: Blueprint) -> NeuralModel:
        return LastLayerModel(blueprint, self)

    def explore(self, belief: Belief, available: Tensor | None) -> Tensor:
        assert belief.spread is not None
        return winning_probabilities(belief.mean, self.scale * belief.spread, available)


class LastLayerModel(NeuralModel):
    """Training moves the features, so the regression is fitted afresh to the whole history after every batch."""

    theta: Tensor
    whitener: Tensor
    noise: Tensor

    def __init__(self, blueprint: Blueprint, settings: NeuralLinear) -> None:
        super().__init__(blueprint, settings)
        self.ridge, self.prior_shape = settings.ridge, settings.prior_shape
        width = self.network.dense[-1].weight.shape[-1] + 1
        self.register_buffer("theta", blueprint.full(0, self.n_arms, width))
        self.register_buffer("whitener", torch.diag_embed(blueprint.full(self.ridge**-0.5, self.n_arms, width)))
        self.register_buffer("noise", blueprint.full(1, self.n_arms, 1))

    def forward(self, contexts: Tensor, mean_only: bool = False) -> Belief:
        features = self._features(contexts)
        spread = None if mean_only else self.noise.float() * whitened_norm(self.whitener.float(), features)
        return Belief(affine(self.theta.float(), features), self.rows_seen, spread)

    def update(self, contexts: Tensor, actions: Tensor, rewards: Tensor, draws: Draws) -> None:
        super().update(contexts, actions, rewards, draws)
        gram, moment = torch.diag_embed(torch.full_like(self.theta, self.ridge)), torch.zeros_like(self.theta)
        counts, squares = torch.zeros_like(self.noise[..., 0]), torch.zeros_like(self.noise[..., 0])
        for past_contexts, past_actions, past_rewards, _ in self.replay.chunks(_ROWS_AT_ONCE):
            targets = self.standardize(past_rewards)
            accumulate(gram, moment, self._features(past_contexts).double(), past_actions, targets)
            counts.scatter_add_(-1, past_actions, torch.ones_like(targets))
            squares.scatter_add_(-1, past_actions, targets.square())
        solve(gram, moment, self.theta, self.whitener)
        unexplained = (squares - (self.theta * moment).sum(-1)).clamp_(min=0)
        variance = (self.prior_shape + unexplained / 2) / (self.prior_shape + counts / 2 - 1)
        self.noise.copy_(variance.sqrt().unsqueeze(-1))

    def _features(self, contexts: Tensor) -> Tensor:
        return append_ones(self.network(contexts)[-2].squeeze(-3))
