"""Ways to make a policy settle, as the theory of cram needs. Each trades some reward for smaller policy changes."""

import copy
from typing import Any

import torch
from torch import Tensor, nn

from cramtorch.draws import Draws
from cramtorch.errors import CramError
from cramtorch.policies.exploration.clipping import apply_floor
from cramtorch.policies.policy import Belief, Policy, RewardModel
from cramtorch.validation.settings import Settings, setting


class Stabilizer(Settings):
    """The algorithm as it is."""

    name = "none"

    def learning_rate_factor(self, step: int) -> float:
        return 1.0

    def compose(self, *parts: Any) -> Policy:
        """The policy made of `parts`, the arguments of `Policy`."""
        return Policy(*parts)


class Schedule(Stabilizer):
    """w_t = 1 up to the step `start`, and (t / `start`)^−(1 + `delta`) after it."""

    start: int = setting(20, ge=1)
    delta: float = setting(0.1, ge=-1, le=10)

    def weight(self, step: int) -> float:
        return max(1.0, step / self.start) ** -(1 + self.delta)


class DecayingRate(Schedule):
    """Train at w_t times the learning rate."""

    name = "decay"

    def learning_rate_factor(self, step: int) -> float:
        return self.weight(step)


class Averaging(Schedule):
    """Train as usual, but act with weights that move only the share w_t of the way to the trained ones."""

    name = "average"
    start: int = setting(10, ge=1)

    def compose(self, *parts: Any) -> Policy:
        return AveragedPolicy(self, *parts)


class Mixing(Schedule):
    """π_t = (1 − w_t) π_{t−1} + w_t · the algorithm's new policy, before clipping. This bounds the change by w_t."""

    name = "mixture"
    start: int = setting(10, ge=1)

    def compose(self, *parts: Any) -> Policy:
        return MixedPolicy(self, *parts)


class AveragedPolicy(Policy):
    """`model` holds the average. The model that learns is no part of a checkpoint."""

    def __init__(self, schedule: Schedule, *parts: Any) -> None:
        super().__init__(*parts)
        self.schedule, self._n_updates = schedule, 0
        # In a list, so that it stays out of the state_dict.
        self._learner: list[RewardModel] = []

    def _learn(self, contexts: Tensor, actions: Tensor, rewards: Tensor, draws: Draws) -> None:
        self._learner = self._learner or [copy.deepcopy(self.model)]
        self._learner[0].update(contexts, actions, rewards, draws)
        self._n_updates += 1
        weight = self.schedule.weight(self._n_updates)
        pairs = zip(self.model.state_dict().values(), self._learner[0].state_dict().values(), strict=True)
        for average, learned in pairs:
            if average.is_floating_point():
                average.lerp_(learned, weight)
            else:
                average.copy_(learned)


class MixedPolicy(Policy):
    """Keeps a copy of the model for each step, so acting costs a pass of every copy so far.

    Each copy has tensors of its own and is written once, so a store saves it once. Rewards are predicted by the
    latest model.
    """

    shares: Tensor

    def __init__(self, schedule: Schedule, *parts: Any) -> None:
        super().__init__(*parts)
        self.schedule, self._n_updates = schedule, 0
        # A mixture of greedy policies is not greedy.
        self._clip = apply_floor
        # Up to `start` each policy replaces the last, so those steps share the first copy.
        n_components = max(self._spec["steps"] - schedule.start, 0) + 1
        self.components = nn.ModuleList(_for_acting(self.model) for _ in range(n_components))
        self.register_buffer("shares", self.floor.new_zeros(*self.floor.shape, n_components))
        self.shares[..., 0] = 1

    def _explore(self, belief: Belief, contexts: Tensor, available: Tensor | None) -> Tensor:
        shares = self.shares.to(belief.mean.dtype)[..., None, None].unbind(-3)
        mixture = belief.mean.new_zeros(())
        # Components yet to come have no share. Only on a CPU is it free to look.
        n_used = int(self.shares.nonzero()[:, -1].max()) + 1 if self.shares.is_cpu else len(shares)
        for share, component in zip(shares[:n_used], self.components, strict=False):
            mixture = torch.addcmul(mixture, share, self.algorithm.explore(component(contexts), available))
        return mixture

    def _learn(self, contexts: Tensor, actions: Tensor, rewards: Tensor, draws: Draws) -> None:
        index = max(self._n_updates + 1 - self.schedule.start, 0)
        if index == len(self.components):
            raise CramError(
                f"steps: this mixture has room for {self._n_updates} updates, and all are used. "
                "Build the policy with more steps."
            )
        self.model.update(contexts, actions, rewards, draws)
        self._n_updates += 1
        weight = self.schedule.weight(self._n_updates)
        self.components[index].load_state_dict(self.model.state_dict())
        self.shares *= 1 - weight
        self.shares[..., index] += weight


def _for_acting(model: RewardModel) -> RewardModel:
    """A copy without the buffers that only serve learning."""
    twin = copy.deepcopy(model)
    for name in dict(twin.named_buffers(recurse=False)).keys() - twin.state_dict().keys():
        delattr(twin, name)
    return twin
