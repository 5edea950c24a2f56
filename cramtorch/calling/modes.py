"""Putting a user's module in `eval()` mode for a while, and leaving it exactly as it was found.

A module may override `train()`, as adapters that merge into their weights in `eval()` do. Setting `.training` back
would leave them merged, and `train()` alone would leave a rounding error in the weights at every step.
"""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from cramtorch.calling.operations import OperationWatcher, storage_key, tensors_in

_SWITCHING = threading.Condition()
# For each module whose mode is switched now, by its id, the thread that switched it.
_SWITCHED_BY: dict[int, int] = {}
_ABSENT = object()


@contextmanager
def evaluating(policy: nn.Module) -> Iterator[None]:
    """`eval()` mode without gradients. Each submodule gets its own mode back: a frozen part may have differed.

    Threads take turns with a module that is in training mode.
    """
    modules, thread = list(policy.modules()), threading.get_ident()
    with _SWITCHING:
        while _SWITCHED_BY and any(_SWITCHED_BY.get(id(module), thread) != thread for module in modules):
            _SWITCHING.wait()
        modes = [module.training for module in modules]
        claimed = {id(module): thread for module in modules if id(module) not in _SWITCHED_BY} if any(modes) else {}
        _SWITCHED_BY.update(claimed)
    try:
        with torch.no_grad(), ExitStack() as undo:
            if any(modes):
                undo.callback(_set_flags, modules, modes)
                if any(map(_overrides_mode, modules)):
                    undo.enter_context(_switched_by_its_own_methods(modules, modes))
                else:
                    _set_flags(modules, [False] * len(modules))
            yield
    finally:
        if claimed:
            with _SWITCHING:
                for key in claimed:
                    del _SWITCHED_BY[key]
                _SWITCHING.notify_all()


def _set_flags(modules: list[nn.Module], modes: list[bool]) -> None:
    for module, mode in zip(modules, modes, strict=True):
        if module.training != mode:
            module.training = mode


def _overrides_mode(module: nn.Module) -> bool:
    kind, own = type(module), vars(module)
    return kind.train is not nn.Module.train or kind.eval is not nn.Module.eval or "train" in own or "eval" in own


@contextmanager
def _switched_by_its_own_methods(modules: list[nn.Module], modes: list[bool]) -> Iterator[None]:
    """`train()` puts back whatever the module keeps out of sight, and then both switches are undone to the bit."""
    with ExitStack() as undo:
        with _noting_changes(modules, undo):
            modules[0].eval()
        try:
            yield
        finally:
            with _noting_changes(modules, undo):
                # Parents come before their children, whose modes they set too.
                for module, mode in zip(modules, modes, strict=True):
                    if module.training != mode:
                        module.train(mode)


@contextmanager
def _noting_changes(modules: list[nn.Module], undo: ExitStack) -> Iterator[None]:
    """Add to `undo` the reversal of each change to the modules' attributes and tensors. Only what changes is copied."""
    namespaces = [each for module in modules for each in (vars(module), module._parameters, module._buffers)]
    namespaces = [each for each in namespaces if isinstance(each, dict)]  # A scripted module's are not.
    entries = [(namespace, dict(namespace)) for namespace in namespaces]
    values = [value for namespace in namespaces for value in namespace.values()]
    tensors = [(each, each.data, each.requires_grad) for each in tensors_in(*values) if storage_key(each)]
    storages = {storage_key(data) for _, data, _ in tensors}

    def save_before_writes(operator: Any, arguments: dict[str, Any]) -> None:
        for argument in operator._schema.arguments:
            if argument.alias_info and argument.alias_info.is_write:
                for target in tensors_in(arguments.get(argument.name)):
                    if storage_key(target) in storages:
                        undo.callback(_write_back, target, target.clone())

    try:
        with OperationWatcher(save_before_writes):
            yield
    finally:
        for namespace, before in entries:
            for name in before.keys() | namespace.keys():
                if namespace.get(name, _ABSENT) is not before.get(name, _ABSENT):
                    undo.callback(_put_back, namespace, name, before.get(name, _ABSENT))
        for tensor, data, requires_grad in tensors:
            if tensor.requires_grad != requires_grad:
                undo.callback(tensor.requires_grad_, requires_grad)
            if tensor.data_ptr() != data.data_ptr() or tensor.stride() != data.stride():
                undo.callback(setattr, tensor, "data", data)


def _write_back(target: Tensor, saved: Tensor) -> None:
    target.data.copy_(saved)


def _put_back(namespace: dict[str, Any], name: str, value: Any) -> None:
    if value is _ABSENT:
        namespace.pop(name, None)
    else:
        namespace[name] = value
