"""Gradient steps through Lightning Fabric, which is imported only when a network is first trained."""

import functools
import logging
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor, nn

if TYPE_CHECKING:
    from lightning.fabric import Fabric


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
