"""Boltzmann exploration on a network's predictions."""

from torch import Tensor

from cramtorch.policies.exploration.rules import gaps_to_best, normalize_
from cramtorch.policies.models.neural import NeuralAlgorithm
from cramtorch.policies.policy import Belief
from cramtorch.validation.settings import setting


class NeuralSoftmax(NeuralAlgorithm):
    """π(a) ∝ exp(prediction_a / `temperature`), in standard deviations of the rewards so far."""

    name = "neural_softmax"
    temperature: float = setting(0.1, ge=1e-6, why="for a temperature of 0, use neural_greedy")

    def explore(self, belief: Belief, available: Tensor | None) -> Tensor:
        return normalize_(gaps_to_best(belief.mean, available).mul_(-1 / self.temperature).exp_())
