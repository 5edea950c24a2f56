"""The cram paper's Thompson sampling algorithm."""

from torch import Tensor

from cramtorch.policies.exploration.thompson import winning_probabilities
from cramtorch.policies.models.ridge import LinearAlgorithm
from cramtorch.policies.policy import Belief
from cramtorch.validation.settings import setting


class LinearThompson(LinearAlgorithm):
    """Each arm's chance of the highest xᵀθ_a under the posterior θ_a ~ N(θ̂_a, R² V_a⁻¹).

    Attributes:
        reward_noise: R, the standard deviation of the noise. The paper's is 1; None estimates it from the residuals.
    """

    name = "linear_thompson"
    reward_noise: float | None = setting(None, ge=0)

    def explore(self, belief: Belief, available: Tensor | None) -> Tensor:
        assert belief.spread is not None and belief.noise is not None
        noise = belief.noise if self.reward_noise is None else self.reward_noise
        return winning_probabilities(belief.mean, noise * belief.spread, available)
