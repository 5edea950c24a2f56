"""The columns of a step that come from calling its policy."""

from typing import Any, TypeGuard

import torch
from torch import Tensor, nn

from cramtorch.calling import policy_calls
from cramtorch.calling.default_device import as_the_caller
from cramtorch.errors import CramError
from cramtorch.policies.exploration.wrappers import NetworkPolicy
from cramtorch.store.schema import Schema
from cramtorch.structured import trees
from cramtorch.validation import inputs


def policy_columns(policy: nn.Module, contexts: Any, available: Any, schema: Schema) -> dict[str, Any]:
    """`contexts` (a tree) and `probabilities`; and `available`, `predictions` and `floor` where there are any.

    The policy is in `eval()` mode already.
    """
    contexts = policy_calls.as_contexts(contexts, policy)
    n_rows, device = trees.count_rows(contexts), trees.first_leaf(contexts).device
    mask = None if available is None else inputs.as_available(available, n_rows).to(device)
    predict = getattr(policy, "predict_rewards", None)
    with torch.no_grad(), policy_calls.autocasting(device, policy_calls.active_autocast(device)), as_the_caller():
        predictions: Any
        if decides_at_once(policy):
            output, predictions = policy.decide(trees.clone(contexts), mask)
        else:
            output = policy_calls.call(policy, contexts, mask)
            predictions = predict(trees.clone(contexts)) if predict else None
    probabilities = policy_calls.as_probabilities(output, contexts, mask, schema.n_arms(contexts)).cpu()
    batch = {"contexts": contexts, "probabilities": probabilities} | ({} if mask is None else {"available": mask})
    if predict:
        policy_calls.check_output("predict_rewards", predictions, *probabilities.shape)
        batch["predictions"] = inputs.as_tensor("predict_rewards", predictions).to(probabilities.dtype)
        inputs.check_finite("predict_rewards", batch["predictions"], "If training diverged, lower the learning rate.")
    floor = getattr(policy, "floor", None)
    if isinstance(floor, int | float) or (isinstance(floor, Tensor) and floor.numel() == 1):
        batch["floor"] = torch.as_tensor(floor, dtype=torch.float64, device="cpu").reshape(1)
    return batch


def decides_at_once(policy: nn.Module) -> TypeGuard[NetworkPolicy]:
    """Whether its probabilities and its predictions come from one call of its network."""
    return isinstance(policy, NetworkPolicy) and policy.decides_at_once()


def wants_rows(policy: nn.Module, arrays: Any, available: Any) -> bool:
    """Whether a list or tuple of arrays of one shape must be stacked as rows, as the policy cannot take it as it is."""
    try:
        with policy_calls.evaluating(policy):
            policy_columns(policy, arrays, available, Schema())
        return False
    except Exception as refusal:
        try:
            with policy_calls.evaluating(policy):
                policy_columns(policy, inputs.as_tensor("contexts", arrays), available, Schema())
            return True
        except Exception as error:
            # A CramError is about the data or the output, so its reading got further than one that the module broke on.
            likelier, other = (refusal, error) if isinstance(refusal, CramError) else (error, refusal)
            reading = "stacked as rows" if other is error else "left as they are"
            likelier.add_note(f"With the {len(arrays)} arrays of the contexts {reading}, it fails too: {other}")
            raise likelier from None
