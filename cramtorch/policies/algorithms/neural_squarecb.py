"""SquareCB (Foster and Rakhlin, 2020) with a network as its regression oracle."""

import torch
from torch import Tensor

from cramtorch.policies.exploration.rules import choose_best, gaps_to_best
from cramtorch.policies.models.neural import NeuralAlgorithm
from cramtorch.policies.policy import Belief
from cramtorch.validation.settings import setting


class NeuralSquareCB(NeuralAlgorithm):
    """Inverse gap weighting: an arm that trails the best by `gap` gets 1 / (K + γ · gap), and the best gets the rest.

    After n rows γ = `gamma` · n^`exponent`. Gaps are in standard deviations of the rewards so far, and K counts the
    available arms.
    """

    name = "neural_squarecb"
    gamma: float = setting(10.0, gt=0, le=1e9)
    exponent: float = setting(0.5, ge=0, le=1)

    def explore(self, belief: Belief, available: Tensor | None) -> Tensor:
        n_arms = belief.mean.shape[-2] if available is None else available.sum(-2, keepdim=True)
        gamma = (self.gamma * belief.rows_seen.clamp(min=1) ** self.exponent).to(belief.mean.dtype)
        weights = (gamma * gaps_to_best(belief.mean, available)).add_(n_arms).reciprocal_()
        rest = 1 - weights.sum(-2, keepdim=True)
        return torch.addcmul(weights, rest, choose_best(belief.mean, available))
