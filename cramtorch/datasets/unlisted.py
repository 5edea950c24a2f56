"""Problems whose actions cannot be listed: a price and a slate. Each is an environment like a user's."""

import numpy as np
import torch
from torch import Tensor

from cramtorch.datasets.base import read_noise
from cramtorch.errors import CramError
from cramtorch.validation.settings import read_value

_N_FEATURES = 6
# Three numbers, where the streams of `Draws` have two: no run's draws repeat the ones that made the tastes.
_SEED = (0, 0, 2)


class Visitors:
    """Contexts x ~ N(0, I)."""

    def contexts(self, n_rows: int, generator: torch.Generator) -> Tensor:
        return torch.randn(n_rows, _N_FEATURES, generator=generator)


class PriceShop(Visitors):
    """A visitor buys at the price a with the chance sigmoid(4 (1 − a / v)), where v = 2 exp(`signal` · w·x).

    w is a fixed direction of length 1. The reward is the price times that chance, plus normal noise.
    """

    name, action = "prices", "price"

    def __init__(self, signal: float = 0.4, noise: float = 0.5) -> None:
        self.signal = read_value("dataset.signal", signal, float, ge=0, le=3, why="it is the spread of a log price")
        self.noise, self.taste = read_noise(noise), _directions(1)[0]

    def mean_reward(self, contexts: Tensor, actions: Tensor) -> Tensor:
        if not actions.is_floating_point() or actions.shape[1:].numel() != 1:
            raise CramError(
                f"learner: the dataset prices takes one real number a row, but got {_describe(actions)}. Return a "
                "distribution over prices, such as a LogNormal, or use algorithm=reinforce_price."
            )
        prices = actions.double().flatten()
        valuations = 2 * (self.signal * contexts.double() @ self.taste).exp()
        return prices * (4 * (1 - prices / valuations)).sigmoid()

    def reward(self, means: Tensor, generator: torch.Generator) -> Tensor:
        return means + self.noise * torch.randn(len(means), generator=generator, dtype=means.dtype)


class SlateShop(Visitors):
    """A visitor clicks on the item i in place j = 1, 2, … with the chance sigmoid(`signal` · w_i·x − 2) / j.

    Each w_i is a fixed direction of length 1. The reward is 1 if there is any click. A slate may have any length.
    """

    name, action = "slates", "slate"

    def __init__(self, n_items: int = 20, signal: float = 1.5) -> None:
        self.n_items = read_value("dataset.n_items", n_items, int, ge=2, le=10_000)
        self.signal = read_value("dataset.signal", signal, float, ge=0, le=10, why="it is the spread of the log odds")
        self.tastes = _directions(self.n_items)

    def mean_reward(self, contexts: Tensor, actions: Tensor) -> Tensor:
        self._check_slates(actions)
        affinities = (self.tastes[actions.long()] * contexts.double()[:, None]).sum(-1)  # (rows, places)
        places = torch.arange(1, actions.shape[1] + 1)
        click_chances = (self.signal * affinities - 2).sigmoid() / places
        return 1 - (1 - click_chances).prod(-1)

    def reward(self, means: Tensor, generator: torch.Generator) -> Tensor:
        return torch.bernoulli(means, generator=generator)

    def _check_slates(self, actions: Tensor) -> None:
        if actions.is_floating_point() or actions.ndim != 2:
            found = _describe(actions)
        elif actions.min() < 0 or actions.max() >= self.n_items:
            found = f"items from {int(actions.min())} to {int(actions.max())}"
        elif (actions.sort(-1).values.diff(dim=-1) == 0).any():
            found = "a slate that holds one item twice"
        else:
            return
        raise CramError(
            f"learner: the dataset slates takes rows × places distinct items, numbered 0 to {self.n_items - 1}, but "
            f"got {found}. Use a cramtorch.PlackettLuce over {self.n_items} scores, or algorithm=reinforce_slate."
        )


def _directions(count: int) -> Tensor:
    """(count, features) float64, each of length 1."""
    normal = np.random.default_rng(_SEED).standard_normal((count, _N_FEATURES))
    return torch.nn.functional.normalize(torch.from_numpy(normal))


def _describe(actions: Tensor) -> str:
    return f"{str(actions.dtype).removeprefix('torch.')} actions of shape {tuple(actions.shape)}"
