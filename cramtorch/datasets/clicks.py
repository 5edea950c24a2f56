"""Rare clicks: many arms, and a reward of 1 a few times in a hundred."""

import numpy as np
import torch
from torch import Tensor

from cramtorch.datasets.base import DatasetSummary, Population
from cramtorch.draws import Draws
from cramtorch.validation.settings import read_value

_N_USERS, _N_FEATURES = 2000, 8
# Three numbers, where the streams of `Draws` have two: no run's draws repeat the ones that made the users.
_SEED = (0, 0, 1)


class Clicks(Population):
    """2,000 fixed users x ~ N(0, I), who click on arm a with the chance sigmoid(c + `signal` · w_a·(1, x)).

    Each w_a is a fixed direction of length 1, and c is such that the uniform policy is worth `rate`.
    """

    def __init__(self, n_arms: int = 20, rate: float = 0.03, signal: float = 0.7) -> None:
        n_arms = read_value("dataset.n_arms", n_arms, int, ge=2, le=10_000)
        rate = read_value("dataset.rate", rate, float, gt=0, lt=1, why="it is the chance of a click")
        signal = read_value("dataset.signal", signal, float, ge=0, le=10, why="it is the spread of the log odds")
        generator = np.random.default_rng(_SEED)
        users = torch.from_numpy(generator.standard_normal((_N_USERS, _N_FEATURES))).float()
        tastes = torch.nn.functional.normalize(torch.from_numpy(generator.standard_normal((n_arms, 1 + _N_FEATURES))))
        log_odds = signal * (tastes[:, 0] + users.double() @ tastes[:, 1:].mT)
        summary = DatasetSummary("clicks", _N_USERS, _N_FEATURES, n_arms, tuple(map(str, range(n_arms))))
        super().__init__(summary, users, _chances_with_mean(log_odds, rate), noise=0.0)

    def draw_rewards(self, draws: Draws, means: Tensor, actions: Tensor) -> Tensor:
        chances = means.gather(-1, actions.unsqueeze(-1)).squeeze(-1)
        return (draws.uniform(actions.shape[-1]) < chances).double()


def _chances_with_mean(log_odds: Tensor, mean: float) -> Tensor:
    """sigmoid(c + `log_odds`), with c found by bisection."""
    reach, centre = float(log_odds.abs().max()), float(np.log(mean / (1 - mean)))
    while reach > 1e-13:
        reach /= 2
        centre += reach if (centre + log_odds).sigmoid_().mean() < mean else -reach
    return (centre + log_odds).sigmoid_()
