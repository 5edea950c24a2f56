"""A pass cut in two at the level of submodules, for a policy whose live calls cannot be replayed.

Its own `forward` still runs for each checkpoint, but its frozen submodules answer with what they gave before.
"""

from collections import deque
from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_flatten, tree_unflatten

from cramtorch.calling.policy_calls import mask_arguments
from cramtorch.execution.dependence import Dependence
from cramtorch.execution.loading import State
from cramtorch.execution.runnable import Runnable, intercepted
from cramtorch.execution.tracing import tensors_in
from cramtorch.structured import trees
from cramtorch.structured.trees import Tree

_PLAIN = (Tensor, int, float, str, type(None))


class FrozenParts(Dependence):
    """Finds, in one pass, the outermost submodules that have weights and do frozen work alone.

    Attributes:
        parts: each one, with whether what it gives has a row for each row, call by call.
        spared_work: theirs.
    """

    def __init__(self, whole: Runnable, changing: Collection[str], contexts: Tree, available: Tensor | None) -> None:
        contexts, state = trees.clone(contexts), whole.tensors()
        options = mask_arguments(whole.module, available)
        super().__init__({name: state[name] for name in changing}, tensors_in((contexts, options)))
        self._calls: list[tuple[nn.Module, bool, float]] = []
        self._unfit: set[nn.Module] = set()
        candidates = [part for part in whole.module.modules() if part is not whole.module and [*part.parameters()]]
        with intercepted(candidates, self._watch), self:
            whole.module(contexts, **options)
        calls = [call for call in self._calls if call[0] not in self._unfit]
        self.spared_work = sum(work for _, _, work in calls)
        self.parts: dict[nn.Module, list[bool]] = {}
        for part, has_rows, _ in calls:
            self.parts.setdefault(part, []).append(has_rows)

    def _watch(self, part: nn.Module, call: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
        n_before, frozen_before, live_before = len(self._calls), self.frozen_work, self.live_work
        output = call(*args, **kwargs)
        leaves = tree_flatten(output)[0]
        tensors = list(tensors_in((args, kwargs, leaves)))
        is_frozen = self.live_work == live_before and not any(tensor in self.live for tensor in tensors)
        if is_frozen and all(isinstance(leaf, _PLAIN) for leaf in leaves):
            has_rows = any(tensor in self.of_rows for tensor in tensors)
            self._calls[n_before:] = [(part, has_rows, self.frozen_work - frozen_before)]
        else:
            self._unfit.add(part)
        return output


@dataclass(frozen=True)
class _Feature:
    number: int


# For each part, call by call, the leaves of what it gave and their structure.
_Answers = dict[nn.Module, list[tuple[list[Any], Any]]]


class Shortcut(Runnable):
    """Its contexts are a tuple: the policy's own, followed by the features."""

    def __init__(self, module: nn.Module, answers: _Answers) -> None:
        super().__init__(module)
        self._answers = answers

    def __call__(self, contexts: Tree, available: Tensor | None, state: State | None = None) -> Tensor:
        waiting = {part: deque(answers) for part, answers in self._answers.items()}

        def restore(leaf: Any) -> Any:
            leaf = contexts[leaf.number].flatten(0, 1) if isinstance(leaf, _Feature) else leaf
            return leaf.clone() if isinstance(leaf, Tensor) else leaf

        def answer(part: nn.Module, call: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
            if not waiting[part]:
                return call(*args, **kwargs)
            leaves, structure = waiting[part].popleft()
            return tree_unflatten(list(map(restore, leaves)), structure)

        with intercepted(waiting, answer):
            return super().__call__(contexts[0], available, state)

    def is_like(self, other: Runnable, changing: Collection[str]) -> bool:
        if not isinstance(other, Shortcut):
            return False
        mine, theirs = (
            [leaf for calls in each._answers.values() for leaves, structure in calls for leaf in (*leaves, structure)]
            for each in (self, other)
        )
        return len(mine) == len(theirs) and all(
            type(a) is type(b) and (torch.equal(a, b) if isinstance(a, Tensor) else a == b)
            for a, b in zip(mine, theirs, strict=True)
        )


def cut_at_parts(
    whole: Runnable, parts: dict[nn.Module, list[bool]], contexts: Tree, available: Tensor | None
) -> tuple[Shortcut, Tree, Tensor]:
    """From one pass on some rows: the shortcut, its contexts for those rows, and their probabilities."""
    answers: _Answers = {part: [] for part in parts}
    n_rows, features, is_inside = trees.count_rows(contexts), [contexts], False

    def keep(leaf: Any, has_rows: bool) -> Any:
        if not isinstance(leaf, Tensor):
            return leaf
        if not (has_rows and leaf.ndim and len(leaf) and len(leaf) % n_rows == 0):
            return leaf.clone()
        features.append(leaf.unflatten(0, (n_rows, -1)).clone())
        return _Feature(len(features) - 1)

    def note(part: nn.Module, call: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
        nonlocal is_inside
        if is_inside or len(answers[part]) == len(parts[part]):
            return call(*args, **kwargs)
        is_inside = True
        output, is_inside = call(*args, **kwargs), False
        (leaves, structure), has_rows = tree_flatten(output), parts[part][len(answers[part])]
        answers[part].append(([keep(leaf, has_rows) for leaf in leaves], structure))
        return output

    with intercepted(parts, note):
        output = whole(contexts, available)
    return Shortcut(whole.module, answers), tuple(features), output
