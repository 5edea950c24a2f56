"""A traced call of a module, as a list of ATen operations that can be replayed without the module's Python code."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from torch import Tensor

aten = torch.ops.aten
# Like all pointwise operations, these give the same numbers however their operands lie in memory.
_TAKE_ANY_LAYOUT = {
    *(aten.convolution, aten.native_batch_norm, aten._native_batch_norm_legit_no_training, aten.cat, aten.mean),
    *(aten.max_pool2d_with_indices, aten.avg_pool2d, aten._adaptive_avg_pool2d),
}


class Layout(NamedTuple):
    """Where a tensor's entries lie in its storage."""

    shape: tuple[int, ...]
    strides: tuple[int, ...]
    offset: int

    @classmethod
    def of(cls, tensor: Tensor) -> "Layout":
        return cls(tuple(tensor.shape), tensor.stride(), int(tensor.storage_offset()))


@dataclass(frozen=True, slots=True)
class Variable:
    """An operand that is an input or an earlier result: the whole tensor in `slot`, or a view of its storage."""

    slot: int
    view: Layout | None = None


@dataclass
class Operation:
    """One call. Its operands are `Variable`s, the module's own tensors, and copies of tensors that cannot vary.

    Attributes:
        results: the slot and layout of each new tensor, by its place among the returned values.
        guards: the returned values that are not tensors, by their place. The module's code may have branched on them.
    """

    function: Any
    args: list[Any]
    kwargs: dict[str, Any]
    results: dict[int, tuple[int, Layout]] = field(default_factory=dict)
    guards: dict[int, Any] = field(default_factory=dict)

    @property
    def variables(self) -> list[Variable]:
        return [leaf for leaf in flatten([self.args, self.kwargs]) if isinstance(leaf, Variable)]


class Diverged(Exception):
    """With these rows or this checkpoint, the module might take another path than the one that was traced."""


class Program:
    """Replays a trace with the checkpoint that the module now holds. Several threads may do so at once.

    Args:
        inputs: the layouts of the inputs, which fill the first slots.
        constant_bytes: of the copies that the operations hold.

    Attributes:
        last_uses: for each operation, the slots that nothing reads after it.
        has_convolutions: whether some run in the channels-last layout, in which they and pooling are faster on a CPU.
    """

    def __init__(
        self, inputs: list[Layout], operations: list[Operation], output: Variable, constant_bytes: int
    ) -> None:
        self.inputs, self.operations, self.output, self.constant_bytes = inputs, operations, output, constant_bytes
        self._is_convolution = [_is_cpu_convolution(operation) for operation in operations]
        self.has_convolutions = any(self._is_convolution)
        self._writes = any(operation.function._schema.is_mutable for operation in operations)
        # A view addresses its base by strides, so the base must lie exactly as it did in the trace.
        self._keeps_layout = {output.slot} if output.view else set()
        last_reader: dict[int, int] = {}
        for number, operation in enumerate(operations):
            function = operation.function
            takes_any_layout = torch.Tag.pointwise in function.tags or function.overloadpacket in _TAKE_ANY_LAYOUT
            last_reader |= {slot: number for slot, _ in operation.results.values()}
            for variable in operation.variables:
                last_reader[variable.slot] = number
                if variable.view or not takes_any_layout:
                    self._keeps_layout.add(variable.slot)
        self.last_uses: list[list[int]] = [[] for _ in operations]
        for slot, number in last_reader.items():
            if slot != output.slot:
                self.last_uses[number].append(slot)

    def run(self, inputs: Sequence[Tensor]) -> Tensor:
        """Call it without gradients and autocast: the trace holds the casts. Raises Diverged if a guard fails."""
        slots = {
            slot: _laid_out(tensor.clone() if self._writes else tensor, layout)
            for slot, (tensor, layout) in enumerate(zip(inputs, self.inputs, strict=True))
        }

        def resolve(arg: Any) -> Any:
            if type(arg) is not Variable:
                return [resolve(part) for part in arg] if type(arg) is list else arg
            base, view = slots[arg.slot], arg.view
            return base.as_strided(view.shape, view.strides, base.storage_offset() + view.offset) if view else base

        for operation, is_convolution, last_uses in zip(
            self.operations, self._is_convolution, self.last_uses, strict=True
        ):
            args = resolve(operation.args)
            if is_convolution:
                args[:2] = (tensor.to(memory_format=torch.channels_last) for tensor in args[:2])
            returned = operation.function(*args, **{name: resolve(arg) for name, arg in operation.kwargs.items()})
            values = [returned] if type(returned) is Tensor else list(flatten(returned))
            for place, expected in operation.guards.items():
                if values[place] != expected:
                    raise Diverged
            for place, (slot, layout) in operation.results.items():
                if values[place].shape != layout.shape:
                    raise Diverged
                slots[slot] = _laid_out(values[place], layout) if slot in self._keeps_layout else values[place]
            # Memory that is freed at once is used again while it is still in the cache.
            del args, returned, values
            for slot in last_uses:
                del slots[slot]
        return resolve(self.output)


def flatten(nested: Any) -> Iterator[Any]:
    """The values inside nested lists, tuples and dicts."""
    if isinstance(nested, list | tuple | dict):
        for part in nested.values() if isinstance(nested, dict) else nested:
            yield from flatten(part)
    else:
        yield nested


def tensors_in(nested: Any) -> list[Tensor]:
    return [leaf for leaf in flatten(nested) if isinstance(leaf, Tensor)]


def _laid_out(tensor: Tensor, layout: Layout) -> Tensor:
    if tensor.stride() == layout.strides:
        return tensor
    return tensor.new_empty_strided(layout.shape, layout.strides).copy_(tensor)


def _is_cpu_convolution(operation: Operation) -> bool:
    if operation.function is not aten.convolution.default or not isinstance(weight := operation.args[1], Tensor):
        return False
    return weight.is_cpu and weight.ndim == 4 and weight.dtype == torch.float32
