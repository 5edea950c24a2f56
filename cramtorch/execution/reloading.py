"""The private copy of a policy module that checkpoints are loaded into."""

from collections import OrderedDict, defaultdict
from collections.abc import Collection
from contextlib import suppress
from contextvars import Context
from typing import Any, NamedTuple
from weakref import WeakSet

import torch
from torch import Tensor, UntypedStorage, nn
from torch.nn.modules.lazy import LazyModuleMixin

from cramtorch.calling.policy_calls import call, check_output, forward
from cramtorch.execution.loading import Checkpoints, State
from cramtorch.execution.programs import Program, tensors_in
from cramtorch.execution.tracing import Costs, Source, Tracer, storage_of
from cramtorch.structured import trees
from cramtorch.structured.trees import Tree

_LOADING_METHODS = ("load_state_dict", "_load_from_state_dict", "state_dict", "_save_to_state_dict", "set_extra_state")
_LOADING_HOOKS = ("_load_state_dict_pre_hooks", "_load_state_dict_post_hooks", "_state_dict_hooks")
_REGISTRIES = vars(nn.Module()).keys() - {"_buffers", "_parameters"}
# A longer container is a vocabulary or the like, not a cache.
_LONGEST_CONTAINER = 1000


class Trace(NamedTuple):
    """A plain call's probabilities, and what was learned from it. `program` is None if the call cannot be replayed."""

    output: Tensor
    program: Program | None
    costs: Costs


class ReloadedPolicy:
    """Each checkpoint meets the module's attributes as they were at first, so no cache outlives its weights.

    Args:
        module: in `eval()` mode. It is overwritten.
        constant: the names of the tensors that are the same in all checkpoints, and that `module` already holds.

    Attributes:
        changing: the module's own tensors that differ between checkpoints.
        can_replay: whether loading does nothing but overwrite those, so that a trace holds for other checkpoints.
    """

    def __init__(self, module: nn.Module, checkpoints: Checkpoints, first_step: int, constant: Collection[str]) -> None:
        self.module = module
        state = module.state_dict(keep_vars=True)
        self.changing = {name: tensor for name, tensor in state.items() if name not in constant}
        self._lasting: WeakSet[UntypedStorage] = WeakSet()
        self._computes_in_eval = self._switch_modes_once()
        self._has_own_loading = self._computes_in_eval or any(map(_has_own_loading, module.modules()))
        # The module's own code may write to any tensor while it loads.
        self._constant = checkpoints.checkpoints([first_step], list(constant))[1] if self._has_own_loading else {}
        self._attributes = _snapshot(module)
        self._addresses = [tensor.data_ptr() for tensor in self.changing.values()]
        is_scripted = any(isinstance(part, torch.jit.ScriptModule) for part in module.modules())
        self.can_replay = not (self._has_own_loading or is_scripted)
        with suppress(RuntimeError):
            self._lasting.update(map(storage_of, tensors_in([saved for _, saved in self._attributes])))

    def load(self, state: State) -> None:
        """Take on a checkpoint's changing tensors."""
        _restore(self._attributes)
        # A program reads the storages that it was traced on, and a call may have assigned others.
        self.can_replay &= self._addresses == [tensor.data_ptr() for tensor in self.changing.values()]
        if not self._has_own_loading:
            for name, tensor in state.items():
                self.changing[name].copy_(tensor)
            return
        # This keeps the version numbers that `state_dict` attaches. A hook may write to what it is given.
        whole = self.module.state_dict()
        whole.update({name: tensor.clone() for name, tensor in (self._constant | state).items()})
        self.module.load_state_dict(whole)
        if self._computes_in_eval:
            self._switch_modes()

    def __call__(self, contexts: Tree, available: Tensor | None) -> Tensor:
        """A plain call."""
        # An empty context hides the caller's default device, which need not be the one that this copy is on.
        output = Context().run(call, self.module, contexts, None if available is None else available.clone())
        check_output("policy", output, trees.count_rows(contexts), None)
        return output

    def trace(self, contexts: Tree, available: Tensor | None, varying: Source) -> Trace:
        """A plain call that is recorded, for replays in which `varying` may differ."""
        n_lasting = len(self._lasting)
        trace = self._try_tracing(contexts, available, varying)
        if trace and trace.program is None and len(self._lasting) > n_lasting:
            # A tensor from outside the module is trusted once it has outlived a call.
            trace = self._try_tracing(contexts, available, varying)
        return trace or Trace(self(contexts, available), None, Costs())

    def _try_tracing(self, contexts: Tree, available: Tensor | None, varying: Source) -> Trace | None:
        contexts, mask = trees.map_tree(
            lambda tensor: tensor.clone(memory_format=torch.contiguous_format), (contexts, available)
        )
        if not self._has_own_loading:
            _restore(self._attributes)
        attributes = _snapshot(self.module)
        try:
            tracer = Tracer(tensors_in((contexts, mask)), self.changing.values(), varying, self._lasting)
            with tracer.watching(self.module.modules()):
                output = forward(self.module, contexts, mask)
            return Trace(output, tracer.program(output) if self.can_replay else None, tracer.costs)
        except torch.OutOfMemoryError:
            raise
        except Exception:
            # If the fault is the module's, a plain call will show it.
            return None
        finally:
            _restore(attributes)

    def _switch_modes_once(self) -> bool:
        """Whether `train()` or `eval()` computes with tensors, as an adapter does that merges itself into its layer."""
        if all(_is_torchs(part.train) and _is_torchs(part.eval) for part in self.module.modules()):
            return False
        tracer = Tracer([], self.changing.values(), Source.CHECKPOINT, WeakSet())
        with tracer.watching([]):
            self._switch_modes()
        return tracer.has_computed

    def _switch_modes(self) -> None:
        """Whatever the module derives from its weights on leaving training is derived anew."""
        # A module that is only for inference may refuse to train.
        with suppress(Exception):
            self.module.train()
        self.module.eval()


def _has_own_loading(part: nn.Module) -> bool:
    hooks = [getattr(hook, "hook", hook) for name in _LOADING_HOOKS for hook in getattr(part, name).values()]
    methods = [getattr(part, name, None) for name in _LOADING_METHODS]
    return not all(map(_is_torchs, filter(None, hooks + methods)))


def _is_torchs(function: Any) -> bool:
    return (getattr(function, "__module__", None) or "").startswith(("torch.nn.", "torch.jit."))


def _snapshot(module: nn.Module) -> list[tuple[Any, Any]]:
    """Each submodule's dict of attributes, and the containers in it, each with a shallow copy."""
    containers: list[Any] = []
    for part in module.modules():
        # A lazy layer finishes building itself in its first call.
        if not isinstance(part, LazyModuleMixin):
            containers.append(vars(part))
            containers += [
                value
                for name, value in vars(part).items()
                if type(value) in (dict, OrderedDict, defaultdict, list)
                if name not in _REGISTRIES and len(value) <= _LONGEST_CONTAINER
            ]
    return [(container, container.copy()) for container in containers]


def _restore(snapshot: list[tuple[Any, Any]]) -> None:
    for container, saved in snapshot:
        container.clear()
        (container.extend if type(container) is list else container.update)(saved)
