"""A pass cut in two at the level of torch calls: the live ones become a `Head`, and what they read its features."""

from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.weak import WeakIdKeyDictionary

from cramtorch.calling.policy_calls import mask_arguments
from cramtorch.execution.dependence import Dependence
from cramtorch.execution.loading import State
from cramtorch.execution.runnable import Runnable
from cramtorch.execution.tracing import LAYOUT_QUERIES, tensors_in
from cramtorch.structured import trees
from cramtorch.structured.trees import Tree

# They make a tensor from numbers alone, the first of which may be the number of rows.
_FACTORIES = {"arange", "zeros", "ones", "full", "empty"}
_TAKE_SIZES = {"view", "reshape", "expand", "repeat", "broadcast_to", *(f"new_{name}" for name in _FACTORIES)}
_SHAPED_BY_VALUES = {"nonzero", "argwhere", "masked_select", "unique", "unique_consecutive", "bincount"}


@dataclass(frozen=True)
class _Slot:
    """An operand: a tensor by name, a feature by number, or (the number of a call, the place in its result)."""

    key: str | int | tuple[int, int]


@dataclass(frozen=True)
class _Rows:
    """A size that is this multiple of the number of rows."""

    factor: int


@dataclass(frozen=True)
class _Step:
    function: Callable[..., Any]
    args: Any
    kwargs: dict[str, Any]
    writes: bool = field(default=False, compare=False)


def _substitute(nested: Any, change: Callable[[Any], Any]) -> Any:
    if isinstance(nested, list | tuple):
        return (list if isinstance(nested, list) else tuple)(_substitute(part, change) for part in nested)
    if isinstance(nested, dict):
        return {key: _substitute(part, change) for key, part in nested.items()}
    return change(nested)


class Head(Runnable):
    """Replays the live calls of a pass. Its contexts are the features: one tensor, or a tuple of them."""

    def __init__(self, whole: Runnable, steps: list[_Step], output: _Slot, tensors: State) -> None:
        self.module, self.broadcasts, self._tensors = whole.module, False, tensors
        self._steps, self._output = steps, output
        # Calls that lead nowhere are left out, and each result is let go after its last use, to stay in the cache.
        self._plan: list[tuple[int, _Step, list[Any]]] = []
        needed = {output.key}
        for number, step in reversed(list(enumerate(steps))):
            if step.writes or any(isinstance(key, tuple) and key[0] == number for key in needed):
                reads: list[Any] = []
                _substitute((step.args, step.kwargs), reads.append)
                last_uses = {slot.key for slot in reads if isinstance(slot, _Slot)} - needed
                self._plan.insert(0, (number, step, list(last_uses)))
                needed |= last_uses

    def called_parts(self) -> Iterable[nn.Module]:
        return ()

    def load(self, state: State) -> None:
        self._tensors = self._tensors | state

    overwrite = load

    def __call__(self, contexts: Tree, available: Tensor | None, state: State | None = None) -> Tensor:
        features = contexts if isinstance(contexts, tuple) else (contexts,)
        values: dict[Any, Tensor] = {**self._tensors, **(state or {}), **dict(enumerate(features))}
        n_rows = len(features[0])

        def resolve(arg: Any) -> Any:
            return values[arg.key] if type(arg) is _Slot else arg.factor * n_rows if type(arg) is _Rows else arg

        for number, step, last_uses in self._plan:
            result = step.function(*_substitute(step.args, resolve), **_substitute(step.kwargs, resolve))
            for place, tensor in enumerate(tensors_in(result)):
                values[number, place] = tensor
            for key in last_uses:
                del values[key]
        return values[self._output.key]

    def is_like(self, other: Runnable, changing: Collection[str]) -> bool:
        if not isinstance(other, Head) or (self._steps, self._output) != (other._steps, other._output):
            return False
        pairs = ((mine, other._tensors[name]) for name, mine in self._tensors.items() if name not in changing)
        return all(mine is theirs or (mine.dtype == theirs.dtype and mine.equal(theirs)) for mine, theirs in pairs)


class HeadRecorder(Dependence):
    """Runs `whole` on some rows with the checkpoint that it holds. Raises ValueError if that cannot be replayed.

    Attributes:
        head, features: such that `head(features, None)` is `output`.
    """

    def __init__(self, whole: Runnable, changing: Collection[str], contexts: Tree, available: Tensor | None) -> None:
        contexts, state = trees.clone(contexts), whole.tensors()
        options = mask_arguments(whole.module, available)
        super().__init__({_Slot(name): state[name] for name in changing}, tensors_in((contexts, options)))
        self._n_rows, self._device = trees.count_rows(contexts), trees.first_leaf(contexts).device.type
        self._is_autocast = torch.is_autocast_enabled(self._device)
        self._names = {id(tensor): name for name, tensor in state.items()}
        self._tensors = {name: state[name] for name in changing}
        self._steps: list[_Step] = []
        self._features: list[Tensor] = []
        # Frozen tensors that were read, or were made from numbers alone: their version then, and their slot or call.
        self._read: Any = WeakIdKeyDictionary()
        self._made: Any = WeakIdKeyDictionary()
        self._overwritten: dict[int, Tensor] = {}
        self._can_replay = True
        with self:
            self.output = whole.module(contexts, **options)
        output = self._operand(self.output)
        if not (self._can_replay and self._features):
            raise ValueError("the live calls cannot be replayed")
        self.head = Head(whole, self._steps, output, self._tensors)
        self.features: Tree = self._features[0] if len(self._features) == 1 else tuple(self._features)

    def call_frozen(self, func: Callable[..., Any], args: Any, kwargs: dict[str, Any]) -> Any:
        if self._overwritten:
            self._check_aliases(list(tensors_in((args, kwargs))))
        result = func(*args, **kwargs)
        if getattr(func, "__name__", "") in _FACTORIES and not any(True for _ in tensors_in((args, kwargs))):
            self._made[result] = result._version, _Step(func, self._with_rows(args, is_exact=True), kwargs)
        return result

    def call_live(self, func: Callable[..., Any], args: Any, kwargs: dict[str, Any]) -> Any:
        name, operands = getattr(func, "__name__", ""), list(tensors_in((args, kwargs)))
        # Operands are taken before the call, which may overwrite them.
        slots, options = _substitute(args, self._operand), _substitute(kwargs, self._operand)
        versions = [operand._version for operand in operands]
        result = func(*args, **kwargs)
        written = [each for each, version in zip(operands, versions, strict=True) if each._version != version]
        made = list(tensors_in(result))
        if not made and not written:
            # A value that reaches Python may steer the module, or come back as a plain number.
            self._can_replay &= name in LAYOUT_QUERIES
            return result
        self._can_replay &= torch.is_autocast_enabled(self._device) == self._is_autocast
        self._can_replay &= not self._is_shaped_by_values(name, args)
        for tensor in written:
            if tensor not in self.live:
                frozen, own = self._read[tensor][1], self._append(_Step(torch.clone, (self._read[tensor][1],), {}))
                slots, options = _substitute((slots, options), lambda arg: own if arg is frozen else arg)  # noqa: B023
                self.live[tensor], self._overwritten[tensor.untyped_storage().data_ptr()] = own, tensor
        if name in _TAKE_SIZES:
            slots = (slots[0], *self._with_rows(slots[1:], is_exact=args[0] not in self.of_rows))
        self._steps.append(_Step(func, slots, options, writes=bool(written)))
        for place, tensor in enumerate(made):
            if not any(tensor is operand and operand in self.live for operand in operands):
                self.live[tensor] = _Slot((len(self._steps) - 1, place))
        return result

    def _operand(self, arg: Any) -> Any:
        if not isinstance(arg, Tensor):
            # Anything else could hide a tensor, or a state such as a generator's.
            bounds = (arg.start, arg.stop, arg.step) if isinstance(arg, slice) else (arg,)
            plain = (int, float, str, type(None), type(...), torch.dtype, torch.device, torch.memory_format)
            self._can_replay &= all(isinstance(each, (*plain, torch.layout)) for each in bounds)
            return arg
        if arg in self.live:
            return self.live[arg]
        self._check_aliases([arg])
        if self._read.get(arg, (None,))[0] != arg._version:
            self._read[arg] = arg._version, self._capture(arg)
        return self._read[arg][1]

    def _capture(self, tensor: Tensor) -> _Slot:
        """A frozen tensor that a live call reads."""
        if name := self._names.get(id(tensor)):
            self._tensors[name] = tensor
            return _Slot(name)
        if self._made.get(tensor, (None,))[0] == tensor._version:
            return self._append(self._made[tensor][1])
        factor, rest = divmod(len(tensor), self._n_rows) if tensor.ndim else (0, 0)
        if rest or not factor or (factor > 1 and tensor not in self.of_rows):
            self._tensors[name := f"frozen/{len(self._tensors)}"] = tensor.clone()
            return _Slot(name)
        slot = _Slot(len(self._features))
        self._features.append(tensor.clone() if factor == 1 else tensor.unflatten(0, (-1, factor)).clone())
        return slot if factor == 1 else self._append(_Step(torch.flatten, (slot, 0, 1), {}))

    def _append(self, step: _Step) -> _Slot:
        self._steps.append(step)
        return _Slot((len(self._steps) - 1, 0))

    def _with_rows(self, sizes: Any, is_exact: bool) -> tuple[Any, ...]:
        """`sizes`, with the first as a multiple of the rows if it may be one."""
        first, *others = sizes or (None,)
        if isinstance(first, list | tuple) and first:
            return self._with_rows(first, is_exact), *others
        if type(first) is int and first > 0 and first % self._n_rows == 0 and (first == self._n_rows or not is_exact):
            return _Rows(first // self._n_rows), *others
        return tuple(sizes)

    def _is_shaped_by_values(self, name: str, args: Any) -> bool:
        if name == "__getitem__":
            return any(index.dtype == torch.bool and index in self.live for index in tensors_in(args[1]))
        return name in _SHAPED_BY_VALUES or (name == "where" and len(args) == 1)

    def _check_aliases(self, frozen: list[Tensor]) -> None:
        """A view of a tensor that a live call wrote to is live too, though nothing marks it so."""
        self._can_replay &= not any(tensor.untyped_storage().data_ptr() in self._overwritten for tensor in frozen)
