"""Problems whose contexts are a smooth image of the unit square: the paper's, and the wheel."""

import math
from abc import abstractmethod

import torch
from torch import Tensor

from cramtorch.datasets.base import Dataset, DatasetSummary
from cramtorch.draws import Draws
from cramtorch.validation.settings import read_value

# Consecutive Fibonacci numbers give the most even lattice on the square.
_LATTICE_POINTS, _LATTICE_STRIDE = 4181, 2584


class SimulatedDataset(Dataset):
    """Draws are continuous; true values are integrated over a Fibonacci lattice."""

    def __init__(self, name: str, noise: float) -> None:
        index = torch.arange(_LATTICE_POINTS, dtype=torch.float64)
        lattice = (torch.stack([index, index * _LATTICE_STRIDE % _LATTICE_POINTS], -1) + 0.5) / _LATTICE_POINTS
        contexts, means = self.place(lattice)
        n_arms = means.shape[-1]
        summary = DatasetSummary(name, None, contexts.shape[-1], n_arms, tuple(map(str, range(n_arms))))
        super().__init__(summary, contexts, means, noise)

    @abstractmethod
    def place(self, square: Tensor) -> tuple[Tensor, Tensor]:
        """The contexts and mean rewards that belong to points (..., 2) of the unit square."""

    def draw_contexts(self, draws: Draws, n_rows: int) -> tuple[Tensor, Tensor]:
        return self.place(draws.uniform(n_rows, 2))


class Synthetic(SimulatedDataset):
    """The paper's problem: x = (1, U, U) with U uniform on (−1, 1); arm a < 3 has mean β·x_a and arm 3 has mean 0."""

    def __init__(self, beta: float = 0.5, noise: float = 1.0) -> None:
        self.beta = read_value("dataset.beta", beta, float)
        super().__init__("synthetic", noise)

    def place(self, square: Tensor) -> tuple[Tensor, Tensor]:
        contexts = torch.nn.functional.pad(2 * square - 1, (1, 0), value=1.0)
        return contexts.float(), torch.nn.functional.pad(self.beta * contexts, (0, 1))


class Wheel(SimulatedDataset):
    """The wheel of Riquelme, Tucker and Snoek (2018): contexts are uniform on the unit disc.

    Arm 0 always pays 1.2 and the other four pay 1, but beyond the radius `delta` the arm of the context's
    quadrant pays 50.
    """

    def __init__(self, delta: float = 0.5, noise: float = 1.0) -> None:
        self.delta = read_value("dataset.delta", delta, float, ge=0, le=1, why="it is a radius within the unit disc")
        super().__init__("wheel", noise)

    def place(self, square: Tensor) -> tuple[Tensor, Tensor]:
        radius, angle = square[..., 0].sqrt(), 2 * math.pi * square[..., 1]
        x, y = radius * angle.cos(), radius * angle.sin()
        quadrant = torch.nn.functional.one_hot(2 * (x < 0) + (y < 0), 4)
        outer = 1 + 49 * (quadrant * (radius > self.delta).unsqueeze(-1)).double()
        return torch.stack([x, y], -1).float(), torch.nn.functional.pad(outer, (1, 0), value=1.2)
