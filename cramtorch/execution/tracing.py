"""Tracing one plain call of a module into a `Program`.

The tracer sees ATen operations, below Python and autocast, and follows *storages* rather than tensors. So a view, an
alias or a write in place needs no rule of its own. An operation is recorded if it reads a storage that varies between
replays; whatever else it reads is copied into the program.

A replay equals a plain call as long as the module's Python code would do the same again. That code can learn about a
varying tensor only through a number that an operation returns or a result's shape, both of which a replay checks, or
by reading its memory directly, which `_DirectReads` detects. In any doubt there is no program.
"""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field
from enum import Flag, auto
from functools import partial
from typing import Any
from weakref import WeakKeyDictionary, WeakSet

import torch
from torch import Tensor, UntypedStorage, nn
from torch.overrides import TorchFunctionMode, _pop_mode_temporarily
from torch.utils._python_dispatch import TorchDispatchMode

from cramtorch.calling.policy_calls import active_autocast
from cramtorch.execution.programs import Layout, Operation, Program, Variable, aten, flatten, tensors_in

# A multiply-add in a matrix product costs about this share of writing one number.
_PRODUCT_COST = 1 / 24
_PRODUCTS = (aten.mm, aten.addmm, aten.bmm, aten.baddbmm)
# Whole layers in one operation, whose intermediate tensors are several times the size of their results.
_RECURRENT_LAYERS = {"gru", "rnn_tanh", "rnn_relu"}
_FUSED_LAYERS = {"_transformer_encoder_layer_fwd", "_native_multi_head_attention", "mkldnn_rnn_layer", "_cudnn_rnn"}
_FUSED_LAYER_MEMORY = 4
# These leave their fused path, and treat padding otherwise, if they find a function mode.
_FUSED_FORWARDS = (nn.TransformerEncoder.forward, nn.TransformerEncoderLayer.forward, nn.MultiheadAttention.forward)
_LAYOUT_QUERIES = {
    *("shape", "size", "dim", "ndim", "ndimension", "__len__", "numel", "nelement", "stride", "layout", "is_nested"),
    *("dtype", "type", "element_size", "is_floating_point", "is_complex", "is_contiguous", "is_sparse", "result_type"),
    *("device", "get_device", "is_cpu", "is_cuda", "is_meta", "requires_grad"),
}
_READ_ONLY_THE_FIRST = {"to", "type_as", "view_as", "reshape_as", "expand_as"}
# Calls that may return no tensor, because their operations show all that they do.
_SEEN_IN_FULL = {"item", "__bool__", "__float__", "__int__", "__index__", "equal", "allclose", "__setitem__"}


class Source(Flag):
    """What a tensor's values depend on."""

    NOTHING = 0
    ROWS = auto()
    CHECKPOINT = auto()


@dataclass
class Costs:
    """Rough costs of a traced call.

    Attributes:
        work: in numbers written, by what the operations depend on.
        row_bytes: the most memory that one operation takes for the rows.
    """

    work: dict[Source, float] = field(default_factory=dict)
    row_bytes: int = 0
    n_operations: int = 0


@dataclass
class _Memory:
    """What is known of one storage.

    Attributes:
        is_new: whether it was made for this call. Only then may the call write to it.
        slot, whole, dtype: if the program computes it: where, and as what tensor.
        copies: those that the program holds of its views, valid until the next write.
    """

    source: Source
    is_new: bool
    slot: int | None = None
    whole: Layout | None = None
    dtype: torch.dtype | None = None
    copies: dict[tuple[Layout, torch.dtype], Tensor] = field(default_factory=dict)


class Tracer(TorchDispatchMode):
    """Traces one call.

    Args:
        rows: the contexts and their mask, as contiguous tensors that the call may overwrite.
        changing: the module's tensors that differ between checkpoints.
        varying: what may differ between replays. If the rows may, they are the program's inputs.
        lasting: storages that are known to outlive a call. Any other that appears from nowhere is added to it, and
            leaves this call in doubt, since code that the tracer cannot see may have computed it.
    """

    def __init__(
        self, rows: list[Tensor], changing: Iterable[Tensor], varying: Source, lasting: WeakSet[UntypedStorage]
    ) -> None:
        super().__init__()
        self.costs, self.is_in_doubt, self.is_busy = Costs(), False, False
        # The storages that operations have read since `_DirectReads` last looked.
        self.seen: set[int] = set()
        self._varying, self._lasting = varying, lasting
        self._operations: list[Operation] = []
        self._n_slots = self._constant_bytes = 0
        self._memory: WeakKeyDictionary[UntypedStorage, _Memory] = WeakKeyDictionary()
        for tensor in changing:
            self._memory[storage_of(tensor)] = _Memory(Source.CHECKPOINT, is_new=False)
        self._inputs = [self._add(tensor, Source.ROWS) for tensor in rows]

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        """Otherwise torch imports its compiler, which takes a second."""
        return False

    @property
    def has_computed(self) -> bool:
        return bool(self.is_in_doubt or self.costs.n_operations or self._operations)

    @contextmanager
    def watching(self, parts: Iterable[nn.Module]) -> Iterator[None]:
        """This sets attributes of some of the `parts` that will be called, which the caller must restore."""
        reads = _DirectReads(self)
        for layer in parts:
            if type(layer).forward in _FUSED_FORWARDS:
                vars(layer)["forward"] = partial(reads.call, False, layer.forward)
                for part in list(layer.modules())[1:]:
                    vars(part).setdefault("_call_impl", partial(reads.call, True, part._call_impl))
        with reads, self:
            yield

    def program(self, output: Tensor) -> Program | None:
        result = self._operand(output)
        if self.is_in_doubt:
            return None
        if not isinstance(result, Variable):
            self._operations.append(Operation(aten.clone.default, [result], {}, {0: (-1, Layout.of(output))}))
            result = Variable(-1)
        inputs = [memory.whole for memory in self._inputs if memory.whole]
        return Program(inputs, self._operations, result, self._constant_bytes)

    def varies(self, tensor: Tensor) -> bool:
        memory = self._memory.get(storage_of(tensor))
        return memory is not None and bool(memory.source & self._varying)

    def __torch_dispatch__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.is_busy = True
        try:
            return self._follow(function, args, kwargs or {})
        finally:
            self.is_busy = False

    def _follow(self, function: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        operands = tensors_in((args, kwargs))
        if function is aten.lift_fresh.default and storage_of(args[0]) not in self._memory:
            # After a direct read, a tensor from Python may hold anything. This matters only to the costs.
            self._add(args[0], Source.ROWS if self.is_in_doubt else Source.NOTHING)
        read = [self._find(tensor) for tensor in operands]
        self.seen.update(map(id, map(storage_of, operands)))
        is_reshaped_in_place = torch.Tag.inplace_view in function.tags
        if function.is_view or is_reshaped_in_place:
            # A view that is read later is described by its own layout.
            self.is_in_doubt |= function.overloadpacket in (aten.set_, aten.resize_, aten.resize_as_)
            return function(*args, **kwargs)

        source = Source.NOTHING
        for memory in read:
            source |= memory.source
        written = _written(function, args, kwargs)
        operation = self._record(function, args, kwargs, written) if source & self._varying else None
        shapes = [tensor.shape for tensor in written]
        returned = function(*args, **kwargs)
        # An `out=` argument of another shape is given a new storage.
        self.is_in_doubt |= operation is not None and shapes != [tensor.shape for tensor in written]
        for memory in map(self._find, written):
            self.is_in_doubt |= not memory.is_new
            memory.source, memory.copies = source, {}

        made = list(written)
        for place, value in enumerate(flatten(returned)):
            if isinstance(value, Tensor) and storage_of(value) not in self._memory:
                made.append(value)
                memory = self._add(value, source)
                if operation and memory.slot is not None and memory.whole:
                    operation.results[place] = memory.slot, memory.whole
            elif operation and not isinstance(value, Tensor | None):
                operation.guards[place] = value
        if operation and (operation.results or operation.guards or written):
            self._operations.append(operation)
        if made:
            self._count(function, operands, made, source)
        return returned

    def _record(self, function: Any, args: Any, kwargs: dict[str, Any], written: list[Tensor]) -> Operation:
        # The module may have seeded a generator, which a replay would not do again.
        self.is_in_doubt |= _may_draw(function, args, kwargs)
        for tensor in written:
            if (memory := self._find(tensor)).slot is None and memory.is_new:
                # From here on its storage varies, so each replay starts from a copy of what it holds now.
                whole = tensor.new_empty(0).set_(storage_of(tensor))
                self._give_slot(memory, whole)
                results = {0: (self._n_slots - 1, Layout.of(whole))}
                self._operations.append(Operation(aten.clone.default, [self._copy(whole)], {}, results))
        return Operation(function, self._operand(args), {name: self._operand(arg) for name, arg in kwargs.items()})

    def _operand(self, arg: Any) -> Any:
        if not isinstance(arg, Tensor):
            return [self._operand(part) for part in arg] if isinstance(arg, list | tuple) else arg
        memory = self._find(arg)
        if not _is_ordinary(arg):
            self.is_in_doubt = True
            return None
        layout = Layout.of(arg)
        if memory.slot is not None:
            self.is_in_doubt |= arg.dtype != memory.dtype
            return Variable(memory.slot, None if layout == memory.whole else layout)
        if not memory.is_new:
            return arg.detach()
        if (layout, arg.dtype) not in memory.copies:
            memory.copies[layout, arg.dtype] = self._copy(arg)
        return memory.copies[layout, arg.dtype]

    def _copy(self, tensor: Tensor) -> Tensor:
        # An expanded dimension is copied once.
        compact = tensor[tuple(slice(None if stride else 1) for stride in tensor.stride())].detach().clone()
        self._constant_bytes += compact.nbytes
        return compact.expand(tensor.shape)

    def _find(self, tensor: Tensor) -> _Memory:
        if (storage := storage_of(tensor)) not in self._memory:
            self.is_in_doubt |= storage not in self._lasting
            self._lasting.add(storage)
            self._memory[storage] = _Memory(Source.NOTHING, is_new=False)
        return self._memory[storage]

    def _add(self, tensor: Tensor, source: Source) -> _Memory:
        memory = self._memory[storage_of(tensor)] = _Memory(source, is_new=True)
        if source & self._varying:
            self._give_slot(memory, tensor)
        return memory

    def _give_slot(self, memory: _Memory, tensor: Tensor) -> None:
        if _is_ordinary(tensor) and not tensor.storage_offset():
            memory.slot, memory.whole, memory.dtype = self._n_slots, Layout.of(tensor), tensor.dtype
            self._n_slots += 1
        else:
            self.is_in_doubt = True

    def _count(self, function: Any, operands: list[Tensor], made: list[Tensor], source: Source) -> None:
        kind, size = function.overloadpacket, made[0].numel()
        is_fused = kind.__name__ in _FUSED_LAYERS | _RECURRENT_LAYERS
        multiply_adds = 0
        if kind in _PRODUCTS:
            multiply_adds = size * operands[-1].size(-2)
        elif kind is aten.convolution:
            multiply_adds = size * operands[1][0].numel()
        elif is_fused:
            weights = [tensor for tensor in operands if tensor.ndim == 2 and not self._find(tensor).is_new]
            multiply_adds = size // max(1, made[0].size(-1)) * sum(map(Tensor.numel, weights))
        costs = self.costs
        costs.work[source] = costs.work.get(source, 0) + size + _PRODUCT_COST * multiply_adds
        costs.n_operations += 1
        of_rows = {id(tensor): tensor for tensor in (*operands, *made) if Source.ROWS in self._find(tensor).source}
        in_use = sum(min(t.numel() * t.element_size(), storage_of(t).nbytes()) for t in of_rows.values())
        costs.row_bytes = max(costs.row_bytes, in_use * (_FUSED_LAYER_MEMORY if is_fused else 1))


class _DirectReads(TorchFunctionMode):
    """Puts a trace in doubt if a varying tensor is read by no operation, as in `tolist()` or a packed sequence."""

    def __init__(self, tracer: Tracer) -> None:
        super().__init__()
        self._tracer, self._is_on = tracer, True

    def __torch_function__(self, function: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None) -> Any:
        tracer, name = self._tracer, getattr(function, "__name__", "")
        is_assignment = name == "__set__"
        if is_assignment or name == "__get__":
            name = getattr(function.__self__, "__name__", "")  # type: ignore[attr-defined]
        if tracer.is_busy or name in _LAYOUT_QUERIES:
            return function(*args, **(kwargs or {}))
        operands = tensors_in((args, kwargs))
        if name in _READ_ONLY_THE_FIRST or name.startswith("new_"):
            operands = operands[1:] if name.startswith("new_") else operands[:1]
        varying = [storage_of(tensor) for tensor in operands if tracer.varies(tensor)]
        tracer.seen.clear()
        # Autograd would take a recurrent layer apart into hundreds of operations, which are slow to replay.
        is_kept_whole = name in _RECURRENT_LAYERS and not (torch.is_grad_enabled() or active_autocast(args[0].device))
        with torch._C._AutoDispatchBelowAutograd() if is_kept_whole else nullcontext():
            result = function(*args, **(kwargs or {}))
        if varying:
            returned = {id(storage_of(tensor)) for tensor in tensors_in(result)}
            is_followed = all(id(storage) in tracer.seen or id(storage) in returned for storage in varying)
            tracer.is_in_doubt |= not (is_followed and (returned or name in _SEEN_IN_FULL))
        # Assigning to `.data` moves a tensor to another storage.
        tracer.is_in_doubt |= is_assignment
        return result

    def call(self, is_on: bool, function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
        """Call a function with this mode on or off."""
        was_on, self._is_on = self._is_on, is_on
        try:
            with nullcontext(self) if is_on == was_on else self if is_on else _pop_mode_temporarily() as mode:
                self._tracer.is_in_doubt |= mode is not self
                return function(*args, **kwargs)
        finally:
            self._is_on = was_on


def storage_of(tensor: Tensor) -> UntypedStorage:
    """Also under `torch.vmap`. Raises RuntimeError for a tensor that has none, such as a sparse one."""
    with torch._C.DisableTorchFunction():
        while torch._C._functorch.is_functorch_wrapped_tensor(tensor):
            tensor = torch._C._functorch.get_unwrapped(tensor)
        return tensor.untyped_storage()


def _is_ordinary(tensor: Tensor) -> bool:
    """Whether its layout and its storage say all about it."""
    is_special = tensor.is_nested or tensor.is_quantized or tensor.is_conj() or tensor.is_neg()
    return type(tensor) in (Tensor, nn.Parameter) and not is_special


def _written(function: Any, args: Any, kwargs: dict[str, Any]) -> list[Tensor]:
    """The operands that an operation overwrites."""
    if not function._schema.is_mutable:
        return []
    given, parameters = _by_name(function, args, kwargs), function._schema.arguments
    return tensors_in([given[each.name] for each in parameters if each.alias_info and each.alias_info.is_write])


def _may_draw(function: Any, args: Any, kwargs: dict[str, Any]) -> bool:
    """Attention and recurrent layers are marked as random, but draw only for their dropout."""
    if torch.Tag.nondeterministic_seeded not in function.tags:
        return False
    given = _by_name(function, args, kwargs)
    return all(given.get(name, True) for name in ("dropout_p", "dropout", "train"))


def _by_name(function: Any, args: Any, kwargs: dict[str, Any]) -> dict[str, Any]:
    defaults = {parameter.name: parameter.default_value for parameter in function._schema.arguments}
    return defaults | dict(zip(defaults, args, strict=False)) | kwargs
