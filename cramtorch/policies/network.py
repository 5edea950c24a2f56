"""The network of every neural algorithm: an optional encoder, dense ReLU layers, and one output for each arm."""

import math

import torch
from torch import Tensor, nn

from cramtorch.draws import Draws
from cramtorch.policies.affine import affine
from cramtorch.policies.contract import Blueprint
from cramtorch.policies.encoder import Encoder


class Dense(nn.Module):
    """A layer with weights (..., members, outputs, inputs), on activations (..., members, inputs, rows)."""

    def __init__(self, weight: Tensor) -> None:
        super().__init__()
        self.weight = nn.Parameter(weight.float())
        self.bias = nn.Parameter(torch.zeros_like(self.weight[..., :1]))

    def forward(self, inputs: Tensor) -> Tensor:
        return affine(self.weight, inputs, self.bias)


class Network(nn.Module):
    """`members` independent dense stacks on one encoder. The output layer starts at 0, so that π_0 is uniform."""

    def __init__(self, blueprint: Blueprint, members: int = 1) -> None:
        super().__init__()
        self.context_rank = len(blueprint.context_shape)
        self.encoder = None
        width = math.prod(blueprint.context_shape)
        if blueprint.encoder is not None:
            self.encoder = Encoder(blueprint.encoder, blueprint.context_shape, blueprint.draws)
            width = self.encoder.width
        weights = []
        for next_width in blueprint.hidden:
            weights.append(blueprint.draws.normal(members, next_width, width) / math.sqrt(width))
            width = next_width
        weights.append(blueprint.full(0, members, blueprint.n_arms, width))
        self.layers = nn.ModuleList(map(Dense, weights))

    @property
    def dense(self) -> list[Dense]:
        return [layer for layer in self.layers if isinstance(layer, Dense)]

    def forward(self, contexts: Tensor, draws: Draws | None = None) -> list[Tensor]:
        """The input of each dense layer and then the output, each (..., members or 1, width, rows).

        Args:
            draws: given in training, for the encoder's dropout.
        """
        contexts = contexts.float()
        features = contexts.flatten(-self.context_rank) if self.encoder is None else self.encoder(contexts, draws)
        activations = [features.mT.unsqueeze(-3)]
        *hidden, output = self.layers
        for layer in hidden:
            activations.append(layer(activations[-1]).relu_())
        return [*activations, output(activations[-1])]
