"""A ridge regression for each arm, in float64: the model of the linear algorithms, and the top of `neural_linear`."""

import math
from typing import ClassVar

import torch
from torch import Tensor

from cramtorch.draws import Draws
from cramtorch.errors import CramError
from cramtorch.policies.models.affine import affine
from cramtorch.policies.policy import Algorithm, Belief, Blueprint, RewardModel
from cramtorch.validation.settings import setting

# Beside large duplicated features the ridge is lost to rounding; this much of the diagonal is not.
_JITTER = 1e-13
_ELEMENTS_AT_ONCE = 2**22


class LinearAlgorithm(Algorithm):
    """θ_a = (λI + Σ x xᵀ)⁻¹ Σ x r over the rows on which arm a was taken.

    Attributes:
        ridge: λ.
        intercept: whether a constant 1 is appended to x.
        max_megabytes: the most that the arms' matrices may take.
    """

    ridge: float = setting(1.0, gt=0, why="without a ridge, an arm with few rows has no unique fit")
    intercept: bool = True
    max_megabytes: int = setting(2000, ge=1)
    with_spread: ClassVar[bool] = True

    def build_model(self, blueprint: Blueprint) -> "LinearModel":
        return LinearModel(blueprint, self)


class LinearModel(RewardModel):
    """The belief has mean xᵀθ_a and, if `with_spread`, the spread √(xᵀ V_a⁻¹ x), where V_a = λI + Σ x xᵀ.

    The noise variance is estimated as (1 + Σ r² − Σ_a θ_aᵀ V_a θ_a) / (1 + rows), its posterior scale under a
    normal-inverse-gamma prior worth one row of variance 1.
    """

    theta: Tensor
    whitener: Tensor | None
    noise: Tensor
    gram: Tensor
    moment: Tensor
    squares: Tensor

    def __init__(self, blueprint: Blueprint, settings: LinearAlgorithm) -> None:
        super().__init__(blueprint)
        self.settings = settings
        width = math.prod(self.context_shape) + settings.intercept
        if (megabytes := 8e-6 * self.n_arms * width**2) > settings.max_megabytes:
            raise CramError(
                f"algorithm.max_megabytes: a linear model of {width:,} features and {self.n_arms:,} arms needs "
                f"{megabytes:,.0f} MB, above the limit of {settings.max_megabytes:,}. "
                "Use a neural algorithm, or raise the limit."
            )
        gram = torch.diag_embed(blueprint.full(settings.ridge, self.n_arms, width))
        self.register_buffer("theta", blueprint.full(0, self.n_arms, width))
        self.register_buffer("whitener", gram * settings.ridge**-1.5 if settings.with_spread else None)
        self.register_buffer("noise", blueprint.full(1, 1, 1))
        self.register_buffer("squares", blueprint.full(0, 1, 1), persistent=False)
        self.register_buffer("gram", gram, persistent=False)
        self.register_buffer("moment", torch.zeros_like(self.theta), persistent=False)

    def forward(self, contexts: Tensor, mean_only: bool = False) -> Belief:
        features = self._features(contexts)
        spread = None if mean_only or self.whitener is None else whitened_norm(self.whitener, features)
        n_weights = self.theta.shape[-2:].numel()
        return Belief(affine(self.theta, features), self.rows_seen, spread, noise=self.noise, n_weights=n_weights)

    def update(self, contexts: Tensor, actions: Tensor, rewards: Tensor, draws: Draws) -> None:
        accumulate(self.gram, self.moment, self._features(contexts), actions, rewards)
        solve(self.gram, self.moment, self.theta, self.whitener)
        self.rows_seen += actions.shape[-1]
        self.squares += rewards.square().sum(-1)[..., None, None]
        unexplained = (self.squares - (self.theta * self.moment).sum((-2, -1), keepdim=True)).clamp_(min=0)
        self.noise.copy_(((1 + unexplained) / (1 + self.rows_seen)).sqrt())

    def _features(self, contexts: Tensor) -> Tensor:
        features = contexts.flatten(-len(self.context_shape)).mT.double()
        return append_ones(features) if self.settings.intercept else features


def append_ones(features: Tensor) -> Tensor:
    """(..., width, rows) to (..., width + 1, rows)."""
    return torch.nn.functional.pad(features, (0, 0, 0, 1), value=1.0)


def accumulate(gram: Tensor, moment: Tensor, features: Tensor, actions: Tensor, rewards: Tensor) -> None:
    """Add each row's x xᵀ and x r to its arm's sums.

    Args:
        gram, moment: (..., arms, width, width) and (..., arms, width).
        features: (..., width, rows).
        actions, rewards: (..., rows).
    """
    arms = torch.arange(moment.shape[-2], device=actions.device)
    at_once = max(1, _ELEMENTS_AT_ONCE // moment.numel())
    for x, taken, r in zip(*(tensor.split(at_once, -1) for tensor in (features, actions, rewards)), strict=True):
        by_arm = (x.unsqueeze(-3) * (taken.unsqueeze(-2) == arms[:, None]).unsqueeze(-2)).flatten(-3, -2)
        gram += (by_arm @ x.mT).view_as(gram)
        moment += (by_arm @ r.unsqueeze(-1)).view_as(moment)


def solve(gram: Tensor, moment: Tensor, theta: Tensor, whitener: Tensor | None) -> None:
    """Write V⁻¹ b into `theta`, and into `whitener` the triangular factor W of the covariance, V⁻¹ = WᵀW."""
    padded = gram.clone()
    padded.diagonal(dim1=-2, dim2=-1).mul_(1 + _JITTER)
    factor, failed = torch.linalg.cholesky_ex(padded)
    solution = torch.cholesky_solve(moment.unsqueeze(-1), factor).squeeze(-1)
    if not gram.is_meta and (failed.any() or not solution.isfinite().all()):
        raise CramError(
            "algorithm.ridge: the regression has no finite solution. Check the contexts and rewards for NaN or "
            "infinite values, standardise the contexts, or raise the ridge."
        )
    theta.copy_(solution)
    if whitener is not None:
        identity = torch.eye(gram.shape[-1], dtype=gram.dtype, device=gram.device)
        whitener.copy_(torch.linalg.solve_triangular(factor, identity, upper=False))


def whitened_norm(whitener: Tensor, features: Tensor) -> Tensor:
    """‖W_a x‖ (..., arms, rows), from W (..., arms, width, width) and x (..., width, rows)."""
    n_arms, width = whitener.shape[-3:-1]
    stacked = whitener.flatten(-3, -2)
    n_models = max(math.prod(whitener.shape[:-3]), math.prod(features.shape[:-2]))
    norms = []
    for chunk in features.split(max(64, _ELEMENTS_AT_ONCE // (n_models * n_arms * width)), -1):
        whitened = affine(stacked, chunk)
        norms.append(whitened.mul_(whitened).unflatten(-2, (n_arms, width)).sum(-2).sqrt_())
    return norms[0] if len(norms) == 1 else torch.cat(norms, -1)
