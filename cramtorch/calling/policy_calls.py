"""Calling any policy module the same way, when it acts and when it is evaluated."""

import inspect
import sys
from contextlib import AbstractContextManager, nullcontext
from functools import lru_cache
from itertools import chain
from typing import Any

import torch
from torch import Tensor, nn

from cramtorch.calling import distributions
from cramtorch.calling.copying import private_copy as private_copy
from cramtorch.calling.default_device import as_the_caller
from cramtorch.calling.modes import evaluating as evaluating
from cramtorch.errors import CramError
from cramtorch.logs.arm_tables import restrict
from cramtorch.structured import trees
from cramtorch.structured.taken_actions import TakenActions
from cramtorch.structured.trees import Tree
from cramtorch.validation.inputs import check_finite, check_probabilities, check_shape

# A sum this near to 1 is left alone, as dividing by it would round about as much.
_EXACT_SUM = 1e-6


def unwrap(policy: Any, name: str = "policy") -> nn.Module:
    """The module inside `torch.compile` or data-parallel wrappers, whose state has the keys that its class gives."""
    if not isinstance(policy, nn.Module):
        raise CramError(
            f"{name}: give a torch.nn.Module whose forward(contexts) returns probabilities, not {policy!r}."
        )
    while True:
        if isinstance(policy, nn.DataParallel | nn.parallel.DistributedDataParallel):
            policy = policy.module
        elif "_orig_mod" in policy._modules:
            policy = policy.get_submodule("_orig_mod")
        else:
            return policy


def plain_name(key: str) -> str:
    """A key of a `state_dict` as it is without `torch.compile`."""
    return key.replace("_orig_mod.", "")


def plain_state(policy: nn.Module, keep_vars: bool = False) -> dict[str, Any]:
    return {plain_name(key): value for key, value in policy.state_dict(keep_vars=keep_vars).items()}


def uncompiled() -> AbstractContextManager[Any]:
    """Within this, compiled code runs as plain Python, and new shapes do not compile it again. Needs torch 2.6."""
    is_possible = "torch._dynamo" in sys.modules and hasattr(torch.compiler, "set_stance")
    return torch.compiler.set_stance("force_eager") if is_possible else nullcontext()


def active_autocast(device: torch.device) -> str | None:
    """The name of the type that operations on `device` are being cast to."""
    if not (torch.amp.is_autocast_available(device.type) and torch.is_autocast_enabled(device.type)):
        return None
    name = str(torch.get_autocast_dtype(device.type)).removeprefix("torch.")
    return name if name in ("float16", "bfloat16") else None


def autocasting(device: torch.device, name: str | None) -> AbstractContextManager[Any]:
    """Autocast to that type, or not at all, whatever the caller has set."""
    if name is None and active_autocast(device) is None:
        return nullcontext()
    # The cache would serve weights from before an update, and would hand training ones that have no gradient.
    return torch.autocast(device.type, getattr(torch, name or "bfloat16"), enabled=bool(name), cache_enabled=False)


def as_contexts(values: Any, policy: nn.Module) -> Tree:
    """Contexts on the policy's device. Floats take the precision of its parameters; integers stay as they are."""
    if isinstance(values, TakenActions):
        contexts = as_contexts(values.contexts, policy)
        return trees.to_device(values._replace(contexts=contexts), trees.first_leaf(contexts).device)
    tree = trees.as_tree(values)
    first = next(chain(policy.parameters(), policy.buffers()), None)
    has_parameters = isinstance(first, nn.Parameter)

    def convert(leaf: Tensor) -> Tensor:
        if first is None or leaf.dtype == first.dtype or not leaf.is_floating_point():
            return leaf
        state = policy.parameters() if has_parameters else policy.buffers()
        precisions = [tensor.dtype for tensor in state if tensor.is_floating_point()]
        is_foreign = precisions and leaf.dtype not in precisions and (has_parameters or not trees.is_tensors(values))
        return leaf.to(precisions[0]) if is_foreign else leaf

    tree = trees.map_tree(convert, tree)
    for name, leaf in trees.leaves(tree).items():
        check_finite(name, leaf, "Fill in missing values before the policy sees them.")
    return tree if first is None else trees.to_device(tree, first.device)


@lru_cache(maxsize=64)
def _takes_mask(kind: type[nn.Module]) -> bool:
    try:
        return "available" in inspect.signature(kind.forward).parameters
    except (AttributeError, TypeError, ValueError):
        return False


def mask_arguments(policy: nn.Module, available: Tensor | None) -> dict[str, Tensor]:
    """The keywords for `forward`: a policy that has an `available` argument is told which arms are."""
    kind: Any = type(policy)
    return {"available": available} if available is not None and _takes_mask(kind) else {}


def call(policy: nn.Module, contexts: Tree, available: Tensor | None, name: str = "policy") -> Any:
    """`forward` on a copy of the contexts, since a module that works in place would change what is logged."""
    with as_the_caller():
        return forward(policy, trees.clone(contexts), available, name)


def forward(policy: nn.Module, contexts: Tree, available: Tensor | None, name: str = "policy") -> Any:
    """The policy's table or its distribution; on `TakenActions`, its (rows, 1) importance ratios."""
    if isinstance(contexts, TakenActions):
        return distributions.ratios(_output(policy, contexts.contexts, contexts.available, name), contexts, name)
    return distributions.as_table_if_listed(_output(policy, contexts, available, name))


def _output(policy: nn.Module, contexts: Tree, available: Tensor | None, name: str) -> Any:
    mask = mask_arguments(policy, available)
    with distributions.explaining_validation(name):
        output = policy(contexts, **mask)
    if available is not None and not mask and distributions.is_distribution(distributions.as_table_if_listed(output)):
        raise CramError(
            f"available: the {name} returns a {type(output).__name__}, which cannot be masked afterwards. Give its "
            "forward an argument named available, and apply the mask there."
        )
    return output


@torch.no_grad()
def probabilities(
    policy: nn.Module,
    contexts: Any,
    available: Tensor | None,
    n_arms: int | None,
    name: str = "policy",
    *,
    dtype: torch.dtype = torch.float32,
) -> Tensor:
    """(rows, arms) the chances with which the policy takes each arm, on its device, checked.

    The caller sets the module's mode and any autocast. The result may be a view of the module's own memory.

    Args:
        contexts: they are cast and moved to suit the module, which is called on a copy. `TakenActions` give the
            (rows, 1) importance ratios of a policy that returns a distribution.
        available: (rows, arms) bool, on any device.
        n_arms: None if it is not known.
        name: of the policy, for errors.
        dtype: the least precision of the result.
    """
    contexts = as_contexts(contexts, policy)
    mask = None if available is None else available.to(trees.first_leaf(contexts).device)
    output = call(policy, contexts, mask, name)
    if isinstance(contexts, TakenActions):
        check_finite(f"{name}'s log-probabilities", output, "If training diverged, lower the learning rate.")
        return output
    return as_probabilities(output, contexts, mask, n_arms, name, dtype=dtype)


def as_probabilities(
    output: Any,
    contexts: Tree,
    available: Tensor | None,
    n_arms: int | None,
    name: str = "policy",
    *,
    dtype: torch.dtype = torch.float32,
) -> Tensor:
    """The second half of `probabilities`, for a policy that has been called already."""
    check_output(name, output, trees.count_rows(contexts), n_arms)
    output = output.detach()
    # What was rounded under autocast may have been widened again since, and sums to 1 only roughly.
    is_rounded = active_autocast(trees.first_leaf(contexts).device) is not None
    check_probabilities(f"{name}'s probabilities", output.bfloat16() if is_rounded else output)
    table = output.to(torch.promote_types(output.dtype, dtype))
    if available is None:
        return normalised(table)
    check_shape("available", available, tuple(output.shape), "rows × arms")
    return restrict(table, available.to(table.device))


def normalised(table: Tensor) -> Tensor:
    """(..., rows, arms) with each row divided by its sum, which gives the chances that a draw from it really has.

    A float32 softmax over 100,000 arms can miss 1 by 1e-3. Rows that sum to 1 already keep every bit.
    """
    sums = table.sum(-1, keepdim=True)
    is_off = (sums - 1).abs_() > _EXACT_SUM
    # On a GPU, asking whether any row is off would make the host wait.
    return table if table.is_cpu and not is_off.any() else table / sums.where(is_off, 1)


def is_half_precision(policy: nn.Module, autocast: str | None) -> bool:
    state = chain(policy.parameters(), policy.buffers())
    return autocast is not None or any(tensor.dtype in (torch.float16, torch.bfloat16) for tensor in state)


def check_output(name: str, output: Any, n_rows: int, n_arms: int | None) -> None:
    if distributions.is_distribution(output):
        distributions.check_batch_shape(output, n_rows, name)
        raise CramError(
            f"{name}: returned a {type(output).__name__}, but the actions here are listed arms. It should return a "
            f"tensor of {n_rows} rows × {n_arms or 'K'} arms, or a Categorical."
        )
    if (
        not isinstance(output, Tensor)
        or output.ndim != 2
        or len(output) != n_rows
        or n_arms not in (None, output.shape[1])
    ):
        found = f"shape {tuple(output.shape)}" if isinstance(output, Tensor) else f"a {type(output).__name__}"
        raise CramError(
            f"{name}: returned {found} for {n_rows} contexts. It should return a tensor of "
            f"{n_rows} rows × {n_arms or 'K'} arms."
        )
