"""Threads that each run their own rows. That is faster than torch's way, which shares each operation among all."""

import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property
from typing import TypeVar

import torch

Item = TypeVar("Item")
# More would wait for the interpreter's lock, so each gets several of torch's threads instead.
_MOST_WORKERS = 4


class Workers:
    """They share torch's threads among them, start when first needed, and end when this is dropped.

    Attributes:
        count: 1 where there is nothing to share.
    """

    def __init__(self, device: torch.device) -> None:
        self._n_threads = torch.get_num_threads()
        # Only with OpenMP does each thread have its own number of threads.
        can_share = device.type == "cpu" and "backend: OpenMP" in torch.__config__.parallel_info()
        counts = range(1, _MOST_WORKERS + 1) if can_share else [1]
        self.count = max(count for count in counts if self._n_threads % count == 0)

    def failures(self, attempt: Callable[[Item], bool], items: Sequence[Item]) -> list[Item]:
        """Attempt each item, and return those that failed. `attempt` must run none of a user's code."""
        is_shared = self.count > 1 and len(items) >= self.count
        outcomes = self._pool.map(attempt, items) if is_shared and self._pool else map(attempt, items)
        return [item for item, has_succeeded in zip(items, outcomes, strict=True) if not has_succeeded]

    @cached_property
    def _pool(self) -> ThreadPoolExecutor | None:
        all_started = threading.Barrier(self.count)

        def start(_: int) -> None:
            # Asking first sets the thread up, which would otherwise undo the next line later.
            torch.get_num_threads()
            torch.set_num_threads(self._n_threads // self.count)
            torch.set_grad_enabled(False)
            all_started.wait()

        pool = ThreadPoolExecutor(self.count, thread_name_prefix="cramtorch")
        try:
            list(pool.map(start, range(self.count)))
        except RuntimeError:
            # The system allows no more threads.
            return None
        finally:
            all_started.abort()
            # The workers have also changed the number that any new thread starts with.
            torch.set_num_threads(self._n_threads)
        return pool
