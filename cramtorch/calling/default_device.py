"""`torch.set_default_device` is meant for the user's tensors. Our own tables stay on the CPU whatever it says."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar

import torch

_CALLERS: ContextVar[torch.device | None] = ContextVar("the caller's default device", default=None)


@contextmanager
def on_host() -> Iterator[None]:
    """New tensors are made on the CPU. Also a decorator, for public functions."""
    # A device context slows every call, so it is entered only where it changes something.
    if (made := torch.empty(0)).is_cpu:
        yield
        return
    token = _CALLERS.set(made.device)
    try:
        with torch.device("cpu"):
            yield
    finally:
        _CALLERS.reset(token)


def as_the_caller() -> AbstractContextManager[object]:
    """Within `on_host`, the default device that the user's own code expects."""
    return nullcontext() if (device := _CALLERS.get()) is None else torch.device(device)
