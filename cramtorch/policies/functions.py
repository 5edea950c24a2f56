"""Policies from outside PyTorch, given as functions from contexts to probabilities."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from cramtorch.errors import CramError
from cramtorch.structured import trees
from cramtorch.structured.trees import Tree
from cramtorch.validation.inputs import as_tensor

Function = Callable[..., Any]
Functions = Function | Sequence[Function] | Mapping[Any, Function]


class FunctionPolicy(nn.Module):
    """One or more functions as a policy module. Its whole state, and so all that a store keeps, is which one acts.

    `import_log` and `evaluate` wrap functions by themselves. On the command line, name a factory that returns this.

    Args:
        functions: one, a list in the order in which they acted, or a dict by step. Each takes the contexts as NumPy
            arrays, and the mask if it has an argument `available`. It returns rows × arms probabilities, exploration
            included, and must give the same ones on every call.

    >>> cramtorch.FunctionPolicy(lambda contexts: [[0.25, 0.75]] * len(contexts))(torch.zeros(1, 4)).tolist()
    [[0.25, 0.75]]
    """

    acting: Tensor

    def __init__(self, functions: Functions) -> None:
        super().__init__()
        if not are_functions(functions):
            raise CramError("functions: give a function from contexts to probabilities, or a list or dict of them.")
        self.functions = functions
        self.steps = sorted(functions) if isinstance(functions, Mapping) else None
        self._ordered = _listed(functions)
        self.register_buffer("acting", torch.tensor(len(self._ordered) - 1))

    def checkpoints(self) -> Any:
        """The state that makes each function act, in the form in which the functions were given."""
        states = [{"acting": torch.tensor(place)} for place in range(len(self._ordered))]
        return states if self.steps is None else dict(zip(self.steps, states, strict=True))

    def forward(self, contexts: Tree, available: Tensor | None = None) -> Tensor:
        if not 0 <= (place := int(self.acting)) < len(self._ordered):
            raise CramError(
                f"policy: the store was made with {place + 1} functions or more, not {len(self._ordered)}. "
                "Give the same ones as to import_log."
            )
        function, options = self._ordered[place], {}
        if available is not None and _takes_mask(function):
            options["available"] = _to_numpy(available)
        output = function(trees.map_tree(_to_numpy, contexts), **options)  # type: ignore[arg-type]
        return as_tensor("the function's probabilities", output).to(self.acting.device, torch.float64)

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        # Another library's model may be large, or refuse to be copied; and nothing here changes it.
        copy = type(self)(self.functions)
        copy.acting = self.acting.clone()
        return copy


def are_functions(given: Any) -> bool:
    listed = _listed(given)
    return bool(listed) and all(callable(item) and not isinstance(item, nn.Module | type) for item in listed)


def as_module(policy: Any) -> Any:
    """Functions are wrapped; anything else is left for the caller to judge."""
    return FunctionPolicy(policy) if are_functions(policy) else policy


def _listed(given: Any) -> list[Any]:
    if isinstance(given, Mapping):
        return [given[step] for step in sorted(given)] if all(map(callable, given.values())) else []
    return list(given) if isinstance(given, list | tuple) else [given]


def _takes_mask(function: Function) -> bool:
    try:
        return "available" in inspect.signature(function).parameters
    except (TypeError, ValueError):
        return False


def _to_numpy(tensor: Tensor) -> np.ndarray:
    return tensor.detach().cpu().numpy().copy()
