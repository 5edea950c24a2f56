"""Uncertainty from a network's gradients, with a diagonal covariance: the model of NeuralUCB and NeuralTS.

With g the gradient of arm a's output in the dense layers' weights, the variance is λ Σ g² / U, where U = λ + Σ g² over
the rows and arms taken so far. A layer's gradient is the outer product of its input h and the signal δ that flows back
to its output, so the layer adds Σ_o δ_o² Σ_i h_i² / U_oi: two matrix products, and no backward pass for any row.
"""

from collections.abc import Iterator

import torch
from torch import Tensor

from cramtorch.draws import Draws
from cramtorch.policies.models.affine import affine
from cramtorch.policies.models.neural import NeuralAlgorithm, NeuralModel
from cramtorch.policies.models.ridge import append_ones
from cramtorch.policies.policy import Belief, Blueprint
from cramtorch.validation.settings import setting


class GradientAlgorithm(NeuralAlgorithm):
    """What NeuralUCB and NeuralTS share.

    Attributes:
        ridge: λ.
        scale: multiplies the standard deviation; its square is the ν of the authors' code.
    """

    ridge: float = setting(1.0, gt=0, why="a weight that has had no gradient would have no finite variance")
    scale: float = setting(0.1, ge=0)

    def build_model(self, blueprint: Blueprint) -> NeuralModel:
        return GradientModel(blueprint, self)


class GradientModel(NeuralModel):
    """Keeps U for each dense layer as (..., 1, outputs, inputs + 1), with the bias in the last column."""

    def __init__(self, blueprint: Blueprint, settings: GradientAlgorithm) -> None:
        super().__init__(blueprint, settings)
        self.ridge = settings.ridge
        for depth, layer in enumerate(self.network.dense):
            n_outputs, n_inputs = layer.weight.shape[-2:]
            self.register_buffer(f"precision_{depth}", blueprint.full(self.ridge, 1, n_outputs, n_inputs + 1))

    def forward(self, contexts: Tensor, mean_only: bool = False) -> Belief:
        *inputs, outputs = self.network(contexts)
        spread = None if mean_only else self._variance(inputs).squeeze(-3).sqrt_()
        return Belief(outputs.squeeze(-3), self.rows_seen, spread)

    def update(self, contexts: Tensor, actions: Tensor, rewards: Tensor, draws: Draws) -> None:
        # Before training: the gradients that count are those of the network that acted.
        inputs = self.network(contexts)[:-1]
        arms = torch.arange(self.n_arms, device=actions.device)
        taken = (actions[..., None, None, :] == arms[:, None]).float()
        for depth, signal in self._flow_back(taken, inputs, len(inputs) - 1):
            self._precision(depth).add_(signal.double().square() @ append_ones(inputs[depth]).double().square().mT)
        super().update(contexts, actions, rewards, draws)

    def _variance(self, inputs: list[Tensor]) -> Tensor:
        # λ Σ_i h_i² / U_oi for each layer. At the output layer δ picks out the arm, so its term is the variance's own.
        terms = []
        for depth, activations in enumerate(inputs):
            covariance = (self.ridge / self._precision(depth)).float()
            terms.append(affine(covariance[..., :-1], activations.square(), covariance[..., -1:]))
        variance = terms.pop()
        if not terms:
            return variance
        # One layer down, δ is the arm's row of output weights wherever the ReLU is open.
        output_weight, is_open = self.network.dense[-1].weight, inputs[-1].sign()
        variance = variance + affine(output_weight.square(), terms.pop() * is_open)
        if not terms:
            return variance
        # Further down δ is different for every arm and row. One arm at a time keeps it as small as the activations.
        deeper = []
        for row in output_weight.unbind(-2):
            signals = self._flow_back(row.unsqueeze(-1) * is_open, inputs, len(terms))
            next(signals)
            parts = [(signal.square() * terms[depth]).sum(-2) for depth, signal in signals]
            deeper.append(sum(parts[1:], parts[0]))
        return variance + torch.stack(deeper, -2)

    def _flow_back(self, signal: Tensor, inputs: list[Tensor], top: int) -> Iterator[tuple[int, Tensor]]:
        """δ (..., 1, outputs, rows) of each layer from `top` down, given that of `top`."""
        yield top, signal
        for depth in range(top, 0, -1):
            signal = affine(self.network.dense[depth].weight.mT, signal) * inputs[depth].sign()
            yield depth - 1, signal

    def _precision(self, depth: int) -> Tensor:
        return getattr(self, f"precision_{depth}")
