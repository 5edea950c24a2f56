"""The cram paper's UCB algorithm."""

import torch
from torch import Tensor

from cramtorch.policies.exploration.rules import choose_best
from cramtorch.policies.models.ridge import LinearAlgorithm
from cramtorch.policies.policy import Belief
from cramtorch.validation.settings import setting


class LinearUCB(LinearAlgorithm):
    """Take the arm with the highest xᵀθ_a + `scale` · radius · √(xᵀ V_a⁻¹ x), where, after n rows,

        radius = R √(dK log((1 + n L² / λ) / δ) + √λ S).

    Attributes:
        scale: 1 is the paper's radius, a worst-case bound so wide that the policy hardly exploits.
        reward_noise: R, the standard deviation of the noise. None estimates it from the residuals.
        context_bound: L.
        parameter_bound: S.
        delta: δ, the chance that the confidence set misses.
    """

    name = "linear_ucb"
    is_greedy = True
    scale: float = setting(0.03, ge=0)
    reward_noise: float | None = setting(None, ge=0)
    context_bound: float = setting(1.0, gt=0)
    parameter_bound: float = setting(1.0, ge=0)
    delta: float = setting(0.05, gt=0, le=1)

    def explore(self, belief: Belief, available: Tensor | None) -> Tensor:
        assert belief.spread is not None and belief.noise is not None
        noise = belief.noise if self.reward_noise is None else self.reward_noise
        growth = (1 + belief.rows_seen * self.context_bound**2 / self.ridge) / self.delta
        radius = noise * (belief.n_weights * growth.log() + self.ridge**0.5 * self.parameter_bound).sqrt()
        return choose_best(torch.addcmul(belief.mean, self.scale * radius, belief.spread), available)
