"""Bootstrapped networks (Osband et al., 2016), as Riquelme, Tucker and Snoek (2018) use them for bandits."""

from torch import Tensor

from cramtorch.draws import Draws
from cramtorch.policies.exploration.rules import choose_best
from cramtorch.policies.models.neural import NeuralAlgorithm, NeuralModel
from cramtorch.policies.policy import Belief, Blueprint
from cramtorch.validation.settings import setting


class NeuralEnsemble(NeuralAlgorithm):
    """Follow a member drawn at random: an arm's probability is the share of members that predict it to be the best.

    Attributes:
        keep: the chance that a member learns from a row, drawn once for each member and row.
    """

    name = "neural_ensemble"
    members: int = setting(5, ge=1)
    keep: float = setting(0.8, gt=0, le=1)

    def build_model(self, blueprint: Blueprint) -> NeuralModel:
        return EnsembleModel(blueprint, self)

    def explore(self, belief: Belief, available: Tensor | None) -> Tensor:
        assert belief.members is not None
        return choose_best(belief.members, None if available is None else available.unsqueeze(-3)).mean(-3)


class EnsembleModel(NeuralModel):
    def __init__(self, blueprint: Blueprint, settings: NeuralEnsemble) -> None:
        super().__init__(blueprint, settings, settings.members)
        self.members, self.keep = settings.members, settings.keep

    def forward(self, contexts: Tensor, mean_only: bool = False) -> Belief:
        members = self.network(contexts)[-1]
        return Belief(members.mean(-3), self.rows_seen, members=members)

    def row_weights(self, rewards: Tensor, draws: Draws) -> Tensor:
        return (draws.uniform(rewards.shape[-1], self.members) < self.keep).float()
