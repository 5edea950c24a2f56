"""Running many checkpoints at once, for a module made of linear layers, pointwise operations and a softmax.

A traced program is translated so that each tensor (rows, features) becomes (checkpoints, features, rows). A block of
checkpoints then costs one operation a layer, and reductions over a few arms run along the rows, which vectorises.
Each allowed operation treats every row alone, so the translation holds for any number of rows.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from cramtorch.execution.loading import Block, State
from cramtorch.execution.programs import Layout, Operation, Program, Variable, aten, flatten
from cramtorch.execution.tracing import storage_of

_SOFTMAXES = (aten._softmax.default, aten._log_softmax.default)
_REDUCTIONS = (aten.amax.default, aten.amin.default, aten.sum.dim_IntList, aten.mean.dim)
_ACTIVATIONS_IN_PLACE = {aten.relu.default: torch.relu_, aten.tanh.default: torch.tanh_}


class Unsupported(Exception):
    """The program does something else too."""


@dataclass(frozen=True, slots=True)
class _Weight:
    """An operand that is a view of a changing tensor."""

    name: str
    view: Layout


@dataclass
class _Step:
    function: Callable[..., Tensor]
    args: list[Any]
    kwargs: dict[str, Any]
    slot: int
    last_uses: list[int]


class StackedProgram:
    """Raises Unsupported unless `program`, whose inputs are rows, can be translated.

    Args:
        changing: the module's own tensors that differ between checkpoints.
        dtype: of all its floating-point tensors. Stacking would change how other types are promoted.
    """

    def __init__(self, program: Program, changing: State, dtype: torch.dtype) -> None:
        self._changing, self._dtype = changing, dtype
        self._shapes = {slot: layout.shape for slot, layout in enumerate(program.inputs)}
        self._n_inputs, self._of_rows = len(program.inputs), set(self._shapes)
        self._steps = [self._translate(*each) for each in zip(program.operations, program.last_uses, strict=True)]
        self._output = program.output.slot
        if program.output.view or self._output not in self._of_rows:
            raise Unsupported
        if any(len(self._shapes[slot]) != 2 for slot in self._of_rows):
            raise Unsupported

    def bind(self, block: Block) -> Callable[[Sequence[Tensor]], Tensor]:
        """A function from the inputs (rows, features) to the block's probabilities (checkpoints or 1, rows, arms)."""

        def stacked(arg: Any) -> Any:
            if type(arg) is not _Weight:
                return arg
            whole = block.stacked[arg.name] if arg.name in block.stacked else block.shared[arg.name][None]
            whole, (shape, strides, offset) = whole.contiguous(), arg.view
            padding = (1,) * (2 - len(shape))
            shape, strides = (len(whole), *padding, *shape), (whole[0].numel(), *padding, *strides)
            return whole.as_strided(shape, strides, whole.storage_offset() + offset).mT

        bound = [(step, [stacked(arg) for arg in step.args]) for step in self._steps]

        def run(inputs: Sequence[Tensor]) -> Tensor:
            slots = {slot: tensor.mT[None] for slot, tensor in enumerate(inputs)}
            for step, args in bound:
                slots[step.slot] = step.function(
                    *[slots[arg.slot] if type(arg) is Variable else arg for arg in args], **step.kwargs
                )
                for slot in step.last_uses:
                    del slots[slot]
            return slots[self._output].mT

        return run

    def _translate(self, operation: Operation, last_uses: list[int]) -> _Step:
        function, args, kwargs = operation.function, operation.args, operation.kwargs
        operands = [arg for arg in args if isinstance(arg, Tensor | Variable)]
        n_operands = sum(isinstance(leaf, Tensor | Variable) for leaf in flatten([args, kwargs]))
        if operation.guards or len(operation.results) > 1 or n_operands != len(operands):
            raise Unsupported
        translated = [self._operand(arg) for arg in args]
        slot, layout = operation.results.get(0) or (args[0].slot, None)
        shape = layout.shape if layout else self._shapes[slot]
        # These must be rows, or be the same for every row.
        broadcast = operands

        if function in (aten.mm.default, aten.addmm.default) and not kwargs and not self._has_rows(args[-1]):
            if not self._has_rows(args[-2]) and any(map(self._has_rows, operands)):
                raise Unsupported
            function, translated, broadcast = _linear, translated[::-1], operands[:-1]
        elif function in _SOFTMAXES and self._has_rows(args[0]) and args[1] in (1, -1):
            translated[1] = 1
        elif function in _REDUCTIONS and self._has_rows(args[0]) and args[1:] in ([[1], True], [[-1], True]):
            translated[1] = [1]
        elif function is aten._to_copy.default and kwargs.get("dtype") == self._dtype and len(kwargs) == 1:
            pass
        elif torch.Tag.pointwise not in function.tags or "out" in kwargs:
            raise Unsupported
        elif layout is None:
            # The operand that was overwritten may be shared among checkpoints, and its result is not.
            packet = getattr(aten, function.overloadpacket.__name__.removesuffix("_"), None)
            function = getattr(packet, function._overloadname, None)
        if function is None or len(shape) > 2:
            raise Unsupported
        if function in _ACTIVATIONS_IN_PLACE and args[0].slot in {slot, *last_uses} - set(range(self._n_inputs)):
            function = _ACTIVATIONS_IN_PLACE[function]

        if any(map(self._has_rows, operands)):
            if not all(self._has_rows(arg) or self._shape(arg)[:-1] in ((), (1,)) for arg in broadcast):
                raise Unsupported
            self._of_rows.add(slot)
        self._shapes[slot] = shape
        return _Step(function, translated, kwargs, slot, last_uses)

    def _operand(self, arg: Any) -> Any:
        if isinstance(arg, Variable) and arg.view:
            raise Unsupported
        if not isinstance(arg, Tensor):
            return arg
        if arg.ndim > 2 or (arg.is_floating_point() and arg.dtype != self._dtype):
            raise Unsupported
        storage = storage_of(arg)
        owners = {name: tensor for name, tensor in self._changing.items() if storage_of(tensor) is storage}
        if not owners:
            return torch.atleast_2d(arg).mT[None] if arg.ndim else arg
        for name, owner in owners.items():
            if owner.is_contiguous() and owner.nbytes == storage.nbytes() and owner.dtype == arg.dtype:
                return _Weight(name, Layout.of(arg))
        raise Unsupported

    def _has_rows(self, arg: Any) -> bool:
        return isinstance(arg, Variable) and arg.slot in self._of_rows

    def _shape(self, arg: Tensor | Variable) -> tuple[int, ...]:
        return self._shapes[arg.slot] if isinstance(arg, Variable) else tuple(arg.shape)


def _linear(weight: Tensor, inputs: Tensor, bias: Tensor | None = None) -> Tensor:
    """(checkpoints or 1, outputs, rows), from weights (.., outputs, features) and inputs (.., features, rows)."""
    if len(inputs) == 1:
        # All checkpoints read the same inputs, so they make one tall product.
        tall, shape = weight.flatten(0, 1), weight.shape[:2]
        if bias is not None and bias.shape == (*shape, 1):
            return torch.addmm(bias.flatten(0, 1), tall, inputs[0]).unflatten(0, shape)
        product = torch.mm(tall, inputs[0]).unflatten(0, shape)
    else:
        product = weight @ inputs
    if bias is None:
        return product
    return product.add_(bias) if bias.ndim == 0 or len(bias) <= len(product) else product + bias
