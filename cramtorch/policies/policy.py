"""A policy and its parts: a reward model that forms a belief, a rule that turns it into probabilities, and a floor.

Inside this package tensors are (..., arms, rows), the transpose of what a `Policy` hands out: reducing over a short
last dimension is several times slower on a CPU. The leading dimensions of any two state tensors, and of the contexts,
may differ as long as they broadcast, so nothing is written in place into a tensor that might have to grow.
"""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from cramtorch.draws import Draws
from cramtorch.errors import CramError
from cramtorch.policies.exploration.clipping import Clipping, apply_floor, apply_floor_to_greedy
from cramtorch.validation.settings import Settings


@dataclass(frozen=True)
class Belief:
    """What a model thinks of each arm on each row, in the model's own unit of reward.

    Attributes:
        mean: (..., arms, rows).
        rows_seen: (..., 1, 1), the rows that the model has learned from.
        spread: (..., arms, rows), the standard deviation of `mean`, from models that keep one.
        members: (..., members, arms, rows), the predictions that `mean` averages, from an ensemble.
        noise: (..., 1, 1), a linear model's estimate of the noise's standard deviation; its `spread` assumes 1.
        n_weights: how many coefficients a linear model has over all its arms.
    """

    mean: Tensor
    rows_seen: Tensor
    spread: Tensor | None = None
    members: Tensor | None = None
    noise: Tensor | None = None
    n_weights: int = 0


@dataclass(frozen=True)
class Blueprint:
    """What a reward model is built for, and from.

    Attributes:
        draws: gives the initial weights, the leading dimensions and the device.
        hidden: the widths of a network's dense layers.
        encoder: makes the module in front of those layers, if there is one.
        learning_rate_factor: by what the learning rate is multiplied at each step, counted from 1.
    """

    context_shape: tuple[int, ...]
    n_arms: int
    draws: Draws
    hidden: tuple[int, ...]
    encoder: Callable[[], nn.Module] | None
    learning_rate_factor: Callable[[int], float]

    def full(self, value: float, *shape: int, dtype: torch.dtype = torch.float64) -> Tensor:
        """A state tensor (*leading, *shape)."""
        return torch.full((*self.draws.leading, *shape), value, dtype=dtype, device=self.draws.device)


class RewardModel(nn.Module, ABC):
    """Its `state_dict` holds what reproduces its beliefs, and nothing that only serves learning."""

    rows_seen: Tensor

    def __init__(self, blueprint: Blueprint) -> None:
        super().__init__()
        self.context_shape, self.n_arms = blueprint.context_shape, blueprint.n_arms
        self.register_buffer("rows_seen", blueprint.full(0, 1, 1))

    @abstractmethod
    def forward(self, contexts: Tensor, mean_only: bool = False) -> Belief:
        """The belief about contexts (..., rows, *context_shape)."""

    @abstractmethod
    def update(self, contexts: Tensor, actions: Tensor, rewards: Tensor, draws: Draws) -> None:
        """Learn from one batch, and add its size to `rows_seen`."""

    def in_reward_units(self, mean: Tensor) -> Tensor:
        return mean


class Algorithm(Settings, ABC):
    """An algorithm's settings, the model that it learns and the rule by which it explores.

    Attributes:
        is_greedy: whether `explore` is even over the best arms and 0 elsewhere, which is cheaper to clip.
        action: what it chooses: an "arm", a "price" or a "slate".
    """

    action: ClassVar[str] = "arm"
    is_greedy: ClassVar[bool] = False

    @abstractmethod
    def build_model(self, blueprint: Blueprint) -> RewardModel: ...

    @abstractmethod
    def explore(self, belief: Belief, available: Tensor | None) -> Tensor:
        """Probabilities (..., arms, rows) before clipping, with none on the arms that are not `available`."""


class Policy(nn.Module):
    """π_t, where t is the number of updates so far. `build_policy` makes one.

    Every state tensor starts with the leading dimensions of the draws that the policy was built with. Acting
    broadcasts over any right-aligned leading dimensions of the state and the contexts, so a block of stacked
    checkpoints can be run through `torch.func.functional_call`. It acts alike in `train()` and `eval()` mode.

    Attributes:
        step: t.
        floor: the least probability of an available arm at this step.
        lists_arms: False for a price or a slate, whose policy returns a distribution and does not broadcast.
    """

    lists_arms: ClassVar[bool] = True
    step: Tensor
    floor: Tensor

    def __init__(
        self, model: RewardModel, algorithm: Algorithm, clipping: Clipping | None, spec: dict[str, Any]
    ) -> None:
        super().__init__()
        self.model, self.algorithm, self.clipping, self._spec = model, algorithm, clipping, spec
        self.context_shape, self.n_arms = model.context_shape, model.n_arms
        self._clip = apply_floor_to_greedy if algorithm.is_greedy else apply_floor
        self.register_buffer("step", torch.zeros_like(model.rows_seen[..., 0, 0], dtype=torch.int64))
        if clipping is not None:
            self.register_buffer("floor", clipping.floor_at(self.step))

    @property
    def spec(self) -> dict[str, Any]:
        """Plain JSON with every setting filled in, from which `build_policy` makes the same architecture."""
        return copy.deepcopy(self._spec)

    def forward(self, contexts: Tensor, available: Tensor | None = None) -> Tensor:
        """Probabilities (..., rows, arms).

        Args:
            contexts: (..., rows, *context_shape).
            available: (..., rows, arms) bool. The other arms get exactly 0.
        """
        return self._decide(contexts, available)[0]

    def act(self, contexts: Tensor, available: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """Probabilities and predicted rewards, both (..., rows, arms), from one pass of the model."""
        probabilities, belief = self._decide(contexts, available)
        return probabilities, self.model.in_reward_units(belief.mean).mT.expand_as(probabilities)

    @torch.no_grad()
    def predict_rewards(self, contexts: Tensor) -> Tensor:
        """(..., rows, arms)."""
        self._check_contexts(contexts)
        predictions = self.model.in_reward_units(self.model(contexts, mean_only=True).mean)
        return torch.broadcast_tensors(predictions.mT, self.step[..., None, None])[0]

    @torch.no_grad()
    def update(self, contexts: Tensor, actions: Tensor, rewards: Tensor, draws: Draws) -> None:
        """Learn from one batch, and move on to the next step and its floor.

        Args:
            contexts: (*leading, rows, *context_shape).
            actions, rewards: (*leading, rows).
        """
        self._check_batch(contexts, actions, rewards)
        self._learn(contexts, actions.long() if self.lists_arms else actions, rewards.double(), draws)
        self.step += 1
        if self.clipping is not None:
            self.floor.copy_(self.clipping.floor_at(self.step))

    @torch.no_grad()
    def _decide(self, contexts: Tensor, available: Tensor | None) -> tuple[Tensor, Belief]:
        self._check_contexts(contexts)
        if available is not None:
            expected = (contexts.shape[-len(self.context_shape) - 1], self.n_arms)
            if available.shape[-2:] != expected:
                raise CramError(
                    f"available: its shape is {tuple(available.shape)}, but there are {expected[0]} rows and "
                    f"{expected[1]} arms. Give one true or false for each row and arm."
                )
            available = available.bool().mT.contiguous()
        belief = self.model(contexts)
        probabilities = self._explore(belief, contexts, available)
        return self._clip(probabilities, self.floor[..., None, None], available).mT, belief

    def _explore(self, belief: Belief, contexts: Tensor, available: Tensor | None) -> Tensor:
        return self.algorithm.explore(belief, available)

    def _learn(self, contexts: Tensor, actions: Tensor, rewards: Tensor, draws: Draws) -> None:
        self.model.update(contexts, actions, rewards, draws)

    def _check_batch(self, contexts: Tensor, actions: Tensor, rewards: Tensor) -> None:
        self._check_contexts(contexts)
        rows = contexts.shape[: -len(self.context_shape)]
        expected = (*self.step.shape, rows[-1])
        for name, shape in {"contexts": rows, "actions": actions.shape, "rewards": rewards.shape}.items():
            if shape != expected or not rows[-1]:
                raise CramError(
                    f"{name}: its rows have the shape {tuple(shape)}, where {expected} is expected. "
                    "Give one context, action and reward for each row, and at least one row."
                )
        unknown = (actions < 0) | (actions >= self.n_arms)
        if not actions.is_meta and unknown.any():
            raise CramError(
                f"actions: row {unknown.nonzero()[0, -1]} holds {actions[unknown][0]}, but there are {self.n_arms} "
                f"arms, numbered 0 to {self.n_arms - 1}. If yours start at 1, subtract 1."
            )

    def _check_contexts(self, contexts: Tensor) -> None:
        rank = len(self.context_shape)
        if contexts.ndim <= rank or contexts.shape[-rank:] != self.context_shape:
            raise CramError(
                f"contexts: their shape is {tuple(contexts.shape)}, but this policy was built for contexts of shape "
                f"{self.context_shape}. Give (rows, {', '.join(map(str, self.context_shape))})."
            )
