"""A policy's score on a row. Its mean is the policy's value, for any reward model μ that was fitted before the row.

ratio_i = π(a_i | x_i) / p_i
AIPW:  S_i(π) = Σ_a π(a | x_i) μ(x_i, a) + ratio_i · (r_i − μ(x_i, a_i))
IPW:   S_i(π) = ratio_i · r_i
"""

from dataclasses import dataclass

from torch import Tensor

from cramtorch.logs.arm_tables import without_exploration
from cramtorch.logs.chunks import Chunk, TableMaker, Tile


@dataclass(frozen=True)
class Scorer:
    """Scores are (..., rows) in float64, with whatever further leading dimensions the policy has.

    Attributes:
        predictions: gives μ. Without it, the scores are IPW.
    """

    predictions: TableMaker | None

    def of_policy(self, chunk: Chunk, policy: Tensor, chosen: Tensor | None = None) -> Tensor:
        """Args:
        chosen: what to take for π(a_i | x_i), in float64, if that is known already or is to be capped.
        """
        chosen = chunk.chosen(policy).double() if chosen is None else chosen
        weighted_residuals = chunk.shared(self._weighted_residuals, row_dim=-1)
        if self.predictions is None:
            return chosen * weighted_residuals
        modelled = chunk.log.space.modelled(policy, chunk.shared(self.predictions))
        return modelled.double().addcmul_(chosen, weighted_residuals)

    def of_tile(self, tile: Tile) -> Tensor:
        return self.of_policy(tile.chunk, tile.probabilities, tile.shared(_chosen_probabilities))

    def of_tile_without_exploration(self, tile: Tile) -> Tensor:
        return self.of_policy(tile.chunk, without_exploration(tile.probabilities))

    def _weighted_residuals(self, chunk: Chunk) -> Tensor:
        if self.predictions is None:
            return chunk.rewards / chunk.propensities
        return (chunk.rewards - chunk.chosen(chunk.shared(self.predictions))) / chunk.propensities


def _chosen_probabilities(tile: Tile) -> Tensor:
    return tile.chunk.chosen(tile.probabilities).double()
