"""The fastest way to run a user's module: for those made of linear layers, activations and a softmax alone.

Their traced calls are replayed on tensors of shape (policies, features, rows). The first layers of a whole block of
checkpoints then make one matrix product, and the softmax runs along rows, which vectorises. A checkpoint that runs
alone has each layer's bias and activation fused into its product.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import torch
import torch.nn.functional as functional
from torch import Tensor

from cramtorch.execution.loading import Block, State
from cramtorch.execution.products import ACTIVATIONS, Products
from cramtorch.execution.ranges import VECTOR_ROWS
from cramtorch.execution.tracing import LAYOUT_QUERIES, Call, tensors_in
from cramtorch.structured.trees import Tree

_ELEMENTWISE = {
    *("relu", "relu6", "leaky_relu", "elu", "selu", "gelu", "silu", "mish", "softplus", "hardtanh", "tanh", "sigmoid"),
    *("add", "sub", "mul", "div", "neg", "exp", "clamp", "clamp_min", "clamp_max"),
    *("__add__", "__radd__", "__sub__", "__rsub__", "__mul__", "__rmul__", "__truediv__", "__rdiv__"),
}


@dataclass(frozen=True)
class _Value:
    """An operand: an earlier operation by number (the contexts' tensors are 0, −1, …), or a state tensor by name."""

    key: int | str


@dataclass
class _Operation:
    name: str
    function: Callable[..., Tensor]
    args: list[Any]
    kwargs: dict[str, Any]
    last_uses: list[int | str] = field(default_factory=list)


class Unsupported(Exception):
    """The module does something else too."""


class DenseProgram:
    """Raises Unsupported unless `calls`, made from `contexts` and `state` to `output`, can be replayed."""

    def __init__(self, state: State, calls: list[Call], contexts: Tree, output: Tensor) -> None:
        inputs = list(tensors_in(contexts))
        kinds = {tensor.dtype for tensor in (*inputs, *filter(Tensor.is_floating_point, state.values()))}
        if len(kinds) > 1 or any(tensor.ndim != 2 for tensor in inputs):
            raise Unsupported
        self._values = {id(tensor): _Value(name) for name, tensor in state.items()}
        self._values |= {id(tensor): _Value(-place) for place, tensor in enumerate(inputs)}
        self._operations: list[_Operation] = []
        for call in calls:
            if not self._operations and call.function is Tensor.clone and id(call.args[0]) in self._values:
                self._values[id(call.result)] = self._values[id(call.args[0])]
                continue
            self._translate(call)
        if not self._operations or self._values.get(id(output)) != _Value(len(self._operations)):
            raise Unsupported
        self._fuse_activations()
        last_readers = {arg.key: each for each in self._operations for arg in each.args if isinstance(arg, _Value)}
        self._state = {name: state[name] for name in last_readers if isinstance(name, str)}
        for key, operation in last_readers.items():
            operation.last_uses.append(key)
        # A product reads its operand in any layout, but elementwise work on a transposed one is slow.
        elementwise = (each for each in self._operations if each.name in _ELEMENTWISE)
        self._read_elementwise = {arg.key for each in elementwise for arg in each.args if isinstance(arg, _Value)}

    def bind(self, block: Block, products: Products) -> Callable[[Tree], Tensor]:
        """A function from contexts (rows, features) to the block's probabilities (policies or 1, rows, arms)."""
        state = {
            name: block.stacked[name] if name in block.stacked else block.shared.get(name, held)[None]
            for name, held in self._state.items()
        }
        # Matrices stay as they are; vectors and numbers become columns.
        state = {name: t if self._state[name].ndim >= 2 else t.reshape(len(t), -1, 1) for name, t in state.items()}
        first = self._operations[0]
        tall = None
        if block.stacked and first.name == "linear" and first.args[0] == _Value(0):
            _, weight, bias = first.args
            tall = _with_bias(state[weight.key], bias and state[bias.key])

        def run(contexts: Tree) -> Tensor:
            inputs = list(tensors_in(contexts))
            if (n_rows := len(inputs[0])) % VECTOR_ROWS:
                inputs = [functional.pad(tensor, (0, 0, 0, -n_rows % VECTOR_ROWS)) for tensor in inputs]
            values: dict[Any, Tensor] = {**state}
            own_products = products.for_chunk(len(inputs[0]))
            for place, tensor in enumerate(inputs):
                values[-place] = (tensor.mT.contiguous() if -place in self._read_elementwise else tensor.mT)[None]
            for number, operation in enumerate(self._operations, start=1):
                args = [values[arg.key] if isinstance(arg, _Value) else arg for arg in operation.args]
                if number == 1 and tall is not None:
                    values[number] = _first_layers(tall, inputs[0], own_products, **operation.kwargs)
                elif operation.name == "linear":
                    values[number] = operation.function(*args, own_products, **operation.kwargs)
                else:
                    values[number] = operation.function(*args, **operation.kwargs)
                # Memory that is let go at once is used again while it is still in the cache.
                for key in operation.last_uses:
                    del values[key]
            return values[len(self._operations)].mT[:, :n_rows]

        return run

    def _translate(self, call: Call) -> None:
        name, function, kwargs = getattr(call.function, "__name__", ""), call.function, dict(call.kwargs)
        if name in LAYOUT_QUERIES and not isinstance(call.result, Tensor):
            return
        if name == "dropout" and call.result is call.args[0]:
            return
        if not isinstance(call.result, Tensor) or not call.args or any(isinstance(v, Tensor) for v in kwargs.values()):
            raise Unsupported
        args = [self._operand(arg, is_weight=name == "linear" and place == 1) for place, arg in enumerate(call.args)]
        if name == "linear" and not kwargs and call.args[0].ndim == 2:
            function, args = _layer, args + [None] * (3 - len(args))
        elif name == "softmax" and call.args[0].ndim == 2 and kwargs.get("dim", args[-1]) in (1, -1):
            function, args, kwargs = torch.softmax, [args[0], 1], {}
        elif name in _ELEMENTWISE:
            # Operands may be shared among policies, so nothing is done in place.
            kwargs.pop("inplace", None)
        else:
            raise Unsupported
        self._operations.append(_Operation(name, function, args, kwargs))
        self._values[id(call.result)] = _Value(len(self._operations))

    def _operand(self, arg: Any, is_weight: bool) -> Any:
        if not isinstance(arg, Tensor):
            return arg
        value = self._values.get(id(arg))
        is_matrix = value is not None and isinstance(value.key, str) and arg.ndim >= 2
        if value is None or is_matrix != is_weight:
            raise Unsupported
        return value

    def _fuse_activations(self) -> None:
        """A layer applies an activation itself, if nothing else reads its output."""
        for number, layer in enumerate(self._operations, start=1):
            readers = [operation for operation in self._operations if _Value(number) in operation.args]
            if layer.name == "linear" and len(readers) == 1 and readers[0].name in ACTIVATIONS:
                layer.kwargs["activation"], readers[0].function = readers[0].name, lambda activated: activated


def _with_bias(weight: Tensor, bias: Tensor | None) -> Tensor:
    """The bias as the weight of a constant feature, which saves a pass over the layer's output."""
    bias = weight.new_zeros(1, weight.shape[1], 1) if bias is None else bias
    n_policies = max(len(weight), len(bias))
    return torch.cat([weight.expand(n_policies, -1, -1), bias.expand(n_policies, -1, -1)], -1)


def _first_layers(weight: Tensor, contexts: Tensor, products: Products, activation: str | None = None) -> Tensor:
    extended = torch.cat([contexts, contexts.new_ones(len(contexts), 1)], 1)
    return products.linear(weight.flatten(0, 1), extended, None, activation).view(*weight.shape[:2], -1)


def _layer(
    inputs: Tensor, weight: Tensor, bias: Tensor | None, products: Products, activation: str | None = None
) -> Tensor:
    is_alone = len(inputs) == len(weight) == 1 and (bias is None or len(bias) == 1)
    if is_alone and weight.shape[1] > VECTOR_ROWS:
        # Features lie innermost in the result, which lets the bias and the activation be fused.
        return products.linear(inputs[0].mT, weight[0], None if bias is None else bias[0, :, 0], activation).mT[None]
    product = products.linear(weight[0], inputs[0].mT)[None] if is_alone else weight @ inputs
    if bias is not None:
        product = product.add_(bias) if len(bias) <= len(product) and bias.dtype == product.dtype else product + bias
    return ACTIVATIONS[activation](product) if activation else product
