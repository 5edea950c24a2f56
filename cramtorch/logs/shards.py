"""Dividing a log's steps among the processes of `torch.distributed`."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import torch
import torch.distributed as distributed
from torch import Tensor

from cramtorch.errors import CramError


@dataclass(frozen=True)
class Shards:
    """Steps are dealt out in turn, since a late row costs more than an early one. The default is a single process."""

    rank: int = 0
    count: int = 1

    @classmethod
    def of_process_group(cls) -> "Shards":
        if not (distributed.is_available() and distributed.is_initialized()):
            raise CramError(
                "distributed: there is no process group. Under torchrun, call torch.distributed.init_process_group "
                "first; with Fabric, call fabric.launch()."
            )
        return cls(distributed.get_rank(), distributed.get_world_size())

    def owns(self, steps: Any) -> Any:
        """For a step, or an array of them."""
        return steps % self.count == self.rank

    def total(self, sums: Tensor) -> Tensor:
        """The sum over the processes. All must make the same calls, so none is made while a chunk is read."""
        if self.count == 1:
            return sums
        # Each backend takes the tensors of some devices only.
        devices = distributed.get_backend_config()
        device = sums.device if sums.device.type in devices else torch.device("cpu" if "cpu" in devices else "cuda")
        reduced = sums.to(device, memory_format=torch.contiguous_format, copy=True)
        distributed.all_reduce(reduced)
        return reduced.to(sums.device)

    def largest(self, values: Tensor) -> Tensor:
        """The elementwise maximum over the processes."""
        by_rank = values.new_zeros(self.count, *values.shape)
        by_rank[self.rank] = values
        return self.total(by_rank).amax(0)

    @contextmanager
    def together(self) -> Iterator[None]:
        """A CramError of one process, such as for damage in its own rows, ends all: they would wait for it for ever."""
        try:
            yield
        except CramError:
            self.total(torch.ones(1))
            raise
        if self.total(torch.zeros(1)):
            raise CramError("distributed: another process met an error in its own rows, and reports it.")

    def check_same(self, fingerprint: list[int]) -> None:
        """Processes that opened a live store at different moments would add up sums of different logs."""
        mine = torch.tensor(fingerprint)
        if self.total((self.total(mine) != mine * self.count).sum()):
            raise CramError(
                "distributed: the processes see different stores. Give all the same one, and close its writer."
            )
