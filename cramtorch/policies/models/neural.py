"""A network that predicts each arm's reward, trained by replay: the model under every neural algorithm."""

import functools
import logging
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, Self

import torch
from pydantic import model_validator
from torch import Tensor, nn

from cramtorch.draws import Draws
from cramtorch.errors import CramError
from cramtorch.policies.models.network import Network
from cramtorch.policies.policy import Algorithm, Belief, Blueprint, RewardModel
from cramtorch.validation.settings import setting

if TYPE_CHECKING:
    from lightning.fabric import Fabric


class NetworkAlgorithm(Algorithm):
    """Any algorithm that trains a network with AdamW."""

    learning_rate: float = setting(0.003, gt=0, le=1)
    weight_decay: float = setting(1.0, ge=0)

    @model_validator(mode="after")
    def _check_decay(self) -> Self:
        if self.learning_rate * self.weight_decay > 1:
            raise CramError(
                f"weight_decay: at {self.weight_decay:g}, each step would shrink the weights past 0. "
                f"Give at most {1 / self.learning_rate:g}, or lower the learning_rate."
            )
        return self


class NeuralAlgorithm(NetworkAlgorithm):
    """After each batch, `gradient_steps` steps of AdamW on the squared error of `replay_size` rows of the history."""

    gradient_steps: int = setting(8, ge=1)
    replay_size: int = setting(64, ge=1)

    def build_model(self, blueprint: Blueprint) -> "NeuralModel":
        return NeuralModel(blueprint, self)


class NeuralModel(RewardModel):
    """Its unit is the standard deviation of the rewards so far, so one set of settings serves rewards of any scale."""

    reward_centre: Tensor
    reward_scale: Tensor
    reward_mean: Tensor
    reward_squares: Tensor

    def __init__(self, blueprint: Blueprint, settings: NeuralAlgorithm, members: int = 1) -> None:
        super().__init__(blueprint)
        self.settings, self.learning_rate_factor = settings, blueprint.learning_rate_factor
        self.network = Network(blueprint, members)
        self.register_buffer("reward_centre", blueprint.full(0, 1, 1))
        self.register_buffer("reward_scale", blueprint.full(1, 1, 1))
        self.register_buffer("reward_mean", blueprint.full(0, 1, 1), persistent=False)
        self.register_buffer("reward_squares", blueprint.full(0, 1, 1), persistent=False)
        self.replay = ReplayBuffer(blueprint.draws.leading)
        self._trainer: Trainer | None = None
        self._n_updates = 0

    def forward(self, contexts: Tensor, mean_only: bool = False) -> Belief:
        return Belief(self.network(contexts)[-1].squeeze(-3), self.rows_seen)

    def in_reward_units(self, mean: Tensor) -> Tensor:
        return torch.addcmul(self.reward_centre, self.reward_scale, mean)

    def standardize(self, rewards: Tensor) -> Tensor:
        """Rewards (*leading, rows) in the model's unit."""
        return (rewards - self.reward_centre[..., 0]) / self.reward_scale[..., 0]

    def update(self, contexts: Tensor, actions: Tensor, rewards: Tensor, draws: Draws) -> None:
        self._track_scale(rewards)
        self.replay.add(contexts, actions, rewards, self.row_weights(rewards, draws))
        self._n_updates += 1
        self._trainer = self._trainer or Trainer(self.network.parameters(), self.settings.weight_decay)
        learning_rate = self.settings.learning_rate * self.learning_rate_factor(self._n_updates)
        with torch.enable_grad():
            for addresses in self.replay.locate(draws, self.settings.gradient_steps, self.settings.replay_size):
                loss = self._loss(draws, *self.replay.take(addresses))
                self._trainer.descend(loss, learning_rate)
        check_loss(loss, self._n_updates)

    def row_weights(self, rewards: Tensor, draws: Draws) -> Tensor:
        """(*leading, rows, members): how much each new row will count for each member."""
        return torch.ones_like(rewards, dtype=torch.float32).unsqueeze(-1)

    def _loss(self, draws: Draws, contexts: Tensor, actions: Tensor, rewards: Tensor, weights: Tensor) -> Tensor:
        """Summed over replications and members, so that each has the gradient that it would have alone."""
        outputs = self.network(contexts, draws)[-1]
        taken = actions[..., None, None, :].expand(*outputs.shape[:-2], 1, -1)
        errors = outputs.gather(-2, taken).squeeze(-2) - self.standardize(rewards).float().unsqueeze(-2)
        return (errors * errors * (weights.mT / actions.shape[-1])).sum()

    def _track_scale(self, rewards: Tensor) -> None:
        """Welford's update of the mean and the sum of squared deviations."""
        rewards = rewards.unsqueeze(-2)
        self.rows_seen += rewards.shape[-1]
        deviations = rewards - self.reward_mean
        self.reward_mean += deviations.sum(-1, keepdim=True) / self.rows_seen
        self.reward_squares += (deviations * (rewards - self.reward_mean)).sum(-1, keepdim=True)
        deviation = (self.reward_squares / self.rows_seen).sqrt()
        self.reward_scale.copy_(torch.where(deviation > 1e-6 * self.reward_mean.abs(), deviation, 1))
        # A centre that rose with the policy's value would lift every arm that is no longer taken.
        if self._n_updates == 0:
            self.reward_centre.copy_(self.reward_mean)


def check_loss(loss: Tensor, step: int) -> None:
    if not loss.is_meta and not loss.isfinite():
        raise CramError(
            f"algorithm.learning_rate: the training loss is {loss.item()} at step {step}. Check the "
            "contexts and rewards for NaN or huge values, or lower the learning rate and the weight decay."
        )


class ReplayBuffer:
    """Columns of the shape (*leading, rows, ...), in storage that doubles when it is full."""

    def __init__(self, leading: tuple[int, ...]) -> None:
        self.leading, self.size = leading, 0
        self._columns: list[Tensor] = []

    def add(self, *batch: Tensor) -> None:
        dim = len(self.leading)
        n_rows = batch[0].shape[dim]
        self._columns = self._columns or [column.narrow(dim, 0, 0) for column in batch]
        for index, (column, rows) in enumerate(zip(self._columns, batch, strict=True)):
            if column.shape[dim] < self.size + n_rows:
                room = column.new_empty(*self.leading, max(self.size, n_rows), *column.shape[dim + 1 :])
                self._columns[index] = column = torch.cat([column, room], dim)
            column.narrow(dim, self.size, n_rows).copy_(rows)
        self.size += n_rows

    def chunks(self, n_rows: int) -> list[tuple[Tensor, ...]]:
        """All rows in order, `n_rows` at a time."""
        dim = len(self.leading)
        return list(
            zip(*(column.narrow(dim, 0, self.size).split(n_rows, dim) for column in self._columns), strict=True)
        )

    def locate(self, draws: Draws, n_minibatches: int, n_rows: int) -> Tensor:
        """Addresses (minibatches, *leading, rows) of rows drawn with replacement, each replication from its own."""
        rows = draws.integers(self.size, n_minibatches, n_rows).movedim(-2, 0)
        capacity = self._columns[0].shape[len(self.leading)]
        replication = torch.arange(rows[0, ..., 0].numel(), device=rows.device).view(*self.leading, 1)
        return (rows + capacity * replication).contiguous()

    def take(self, addresses: Tensor) -> list[Tensor]:
        """Each column at one minibatch of the addresses from `locate`."""
        flat = (column.flatten(0, len(self.leading)) for column in self._columns)
        return [column.index_select(0, addresses.flatten()).unflatten(0, addresses.shape) for column in flat]


class Trainer:
    """AdamW. It works on each weight alone, so replications that share a tensor stay independent."""

    def __init__(self, parameters: Iterable[nn.Parameter], weight_decay: float) -> None:
        trainable = [parameter for parameter in parameters if parameter.requires_grad]
        self._device = trainable[0].device
        fused = self._device.type in ("cpu", "cuda")
        self._adam = torch.optim.AdamW(trainable, weight_decay=weight_decay, fused=fused)

    def descend(self, loss: Tensor, learning_rate: float) -> None:
        self._adam.param_groups[0]["lr"] = learning_rate
        _fabric(self._device).backward(loss)
        self._optimizer.step()
        self._adam.zero_grad()

    @functools.cached_property
    def _optimizer(self) -> Any:
        # Fabric does not set up weights on the meta device, where they hold no values.
        return self._adam if self._device.type == "meta" else _fabric(self._device).setup_optimizers(self._adam)

    def __getstate__(self) -> dict[str, Any]:
        # Fabric's wrapper does not survive a copy, and is made again on demand.
        return {name: value for name, value in vars(self).items() if name != "_optimizer"}


@functools.cache
def _fabric(device: torch.device) -> "Fabric":
    from lightning.fabric import Fabric
    from lightning.fabric.plugins.environments import LightningEnvironment

    logger = logging.getLogger("lightning.fabric.utilities.rank_zero")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        # The plain environment, or a job of a Slurm sweep would be taken for one rank of a distributed run.
        plugins: list[Any] = [LightningEnvironment()]
        if device.type == "cuda":
            return Fabric(accelerator="cuda", devices=[device.index], precision="32-true", plugins=plugins)
        return Fabric(accelerator="cpu", devices=1, precision="32-true", plugins=plugins)
    finally:
        logger.setLevel(level)
