"""Asking a policy about a batch: the columns of a step that it determines."""

from typing import Any

import torch
from torch import Tensor, nn

from cramtorch.calling import policy_calls
from cramtorch.calling.default_device import as_the_caller
from cramtorch.errors import CramError
from cramtorch.policies.exploration.wrappers import NetworkPolicy
from cramtorch.store.schema import Schema
from cramtorch.structured import trees
from cramtorch.validation import inputs


def consult(policy: nn.Module, contexts: Any, available: Any, schema: Schema) -> dict[str, Any]:
    """`contexts` (a tree) and `probabilities`; and `available`, `predictions` and `floor` where there are any."""
    contexts = policy_calls.as_contexts(contexts, policy)
    n_rows, device = trees.count_rows(contexts), trees.first_leaf(contexts).device
    mask = None if available is None else inputs.as_available(available, n_rows).to(device)
    autocast = policy_calls.active_autocast(device)
    with policy_calls.evaluating(policy), policy_calls.autocasting(device, autocast), as_the_caller():
        predict = getattr(policy, "predict_rewards", None)
        predictions: Any
        if isinstance(policy, NetworkPolicy) and policy.decides_at_once():
            output, predictions = policy.decide(trees.clone(contexts), mask)
        else:
            output = policy_calls.call(policy, contexts, mask)
            predictions = predict(trees.clone(contexts)) if predict else None
    policy_calls.check_output("policy", output, n_rows, schema.n_arms(contexts))
    # What was rounded under autocast may have been widened again since, and sums to 1 only roughly.
    is_rounded = output.element_size() == 2 or autocast is not None
    inputs.check_probabilities("policy's probabilities", output.bfloat16() if autocast else output)
    batch = {"contexts": contexts}
    if mask is not None:
        inputs.check_shape("available", mask, tuple(output.shape), "rows × arms")
        batch["available"] = mask
    precision = torch.promote_types(output.dtype, torch.float32)
    probabilities = policy_calls.restrict(output.detach().to(precision), mask).cpu()
    batch["probabilities"] = probabilities / probabilities.sum(-1, keepdim=True) if is_rounded else probabilities
    if predict:
        policy_calls.check_output("predict_rewards", predictions, n_rows, output.shape[1])
        batch["predictions"] = inputs.as_tensor("predict_rewards", predictions).to(precision)
        inputs.check_finite("predict_rewards", batch["predictions"], "If training diverged, lower the learning rate.")
    floor = getattr(policy, "floor", None)
    if isinstance(floor, int | float) or (isinstance(floor, Tensor) and floor.numel() == 1):
        batch["floor"] = torch.as_tensor(floor, dtype=torch.float64, device="cpu").reshape(1)
    return batch


def wants_rows(policy: nn.Module, arrays: Any, available: Any) -> bool:
    """Whether a list or tuple of arrays of one shape must be stacked as rows, as the policy cannot take it as it is."""
    try:
        consult(policy, arrays, available, Schema())
        return False
    except Exception as refusal:
        try:
            consult(policy, inputs.as_tensor("contexts", arrays), available, Schema())
            return True
        except Exception as error:
            # A CramError is about the data or the output, so its reading got further than one that the module broke on.
            likelier, other = (refusal, error) if isinstance(refusal, CramError) else (error, refusal)
            reading = "stacked as rows" if other is error else "left as they are"
            likelier.add_note(f"With the {len(arrays)} arrays of the contexts {reading}, it fails too: {other}")
            raise likelier from None
