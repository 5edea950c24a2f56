"""Submodules that are one affine map in all, such as a layer with a low-rank adapter, run as a single product."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

import torch
from torch import Tensor, nn

from cramtorch.execution.runnable import intercepted
from cramtorch.execution.tracing import LAYOUT_QUERIES, Trace

_PRODUCTS = {"linear", "matmul", "__matmul__"}
_AFFINE = {*_PRODUCTS, *LAYOUT_QUERIES, "add", "add_", "mul", "div", "__rmul__", "t", "transpose", "to", "dropout"}
# Finding the map costs one row for each input feature.
_ROWS_PER_FEATURE = 2


class Folding:
    """Finds such submodules among `parts`, in the pass that `run` makes."""

    def __init__(self, parts: Iterable[nn.Module], run: Callable[[], object]) -> None:
        inputs: dict[nn.Module, Tensor] = {}

        def note(part: nn.Module, call: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
            if _is_one_table(args, kwargs):
                inputs.setdefault(part, args[0].clone())
            return call(*args, **kwargs)

        # An adapter has two matrices beside the layer's own.
        candidates = [part for part in parts if 2 < sum(each.ndim == 2 for each in part.parameters()) < 8]
        if candidates:
            with intercepted(candidates, note):
                run()
        self._parts = [part for part, trial in inputs.items() if _is_worth_folding(part, trial)]
        self._maps: dict[nn.Module, tuple[Tensor, Tensor]] = {}

    def forget(self) -> None:
        """The module holds another checkpoint."""
        self._maps.clear()

    @contextmanager
    def applied(self, always: bool = False) -> Iterator[None]:
        def fold(part: nn.Module, call: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
            if not _is_one_table(args, kwargs):
                return call(*args, **kwargs)
            if part not in self._maps:
                if not always and args[0].numel() < _ROWS_PER_FEATURE * args[0].shape[-1] ** 2:
                    return call(*args)
                self._maps[part] = _affine_map(call, args[0])
            return nn.functional.linear(args[0], *self._maps[part])

        with intercepted(self._parts, fold):
            yield


def _is_one_table(args: tuple[Any, ...], kwargs: dict[str, Any]) -> bool:
    is_tensor = len(args) == 1 and not kwargs and isinstance(args[0], Tensor)
    return is_tensor and args[0].ndim > 1 and args[0].dtype in (torch.float32, torch.float64)


def _affine_map(call: Callable[[Tensor], Tensor], like: Tensor) -> tuple[Tensor, Tensor]:
    """The weight and the bias, from the images of the unit vectors and of 0."""
    width = like.shape[-1]
    images = call(torch.eye(width + 1, width, dtype=like.dtype, device=like.device))
    return (images[:-1] - images[-1]).mT.contiguous(), images[-1]


def _is_worth_folding(part: nn.Module, trial: Tensor) -> bool:
    with suppress(RuntimeError, ValueError, IndexError, TypeError):
        copy = trial.clone()
        with Trace() as trace:
            expected = part(copy)
        names = [getattr(call.function, "__name__", "") for call in trace.calls]
        matrices = [call.args[1] for call, name in zip(trace.calls, names, strict=True) if name in _PRODUCTS]
        if set(names) <= _AFFINE and sum(map(Tensor.numel, matrices)) > trial.shape[-1] * expected.shape[-1]:
            found = nn.functional.linear(trial, *_affine_map(part, trial))
            return found.shape == expected.shape and bool((found - expected).norm() <= 1e-5 * expected.norm())
    return False
