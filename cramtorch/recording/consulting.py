"""Asking a policy for a step's probabilities and predictions, and checking what it answers."""

from typing import Any

import torch
from torch import Tensor, nn

from cramtorch import calling, inputs
from cramtorch.errors import CramError


def consult(policy: nn.Module, contexts: Any, available: Any, n_arms: int | None) -> dict[str, Tensor]:
    """The columns of a step that the policy determines. `n_arms` is that of the earlier steps, if any."""
    contexts = calling.as_contexts(contexts, policy)
    n_rows = len(contexts)
    mask = None if available is None else inputs.as_available(available, n_rows).to(contexts.device)
    with calling.evaluating(policy):
        # Copies, since a module that works in place would change what is logged.
        output = policy(contexts.clone(), **calling.mask_arguments(policy, mask))
        predict = getattr(policy, "predict_rewards", None)
        predictions = predict(contexts.clone()) if predict else None
    calling.check_output("policy", output, n_rows, n_arms)
    inputs.check_probabilities("policy's probabilities", output)
    batch = {"contexts": contexts}
    if mask is not None:
        inputs.check_shape("available", mask, tuple(output.shape), "rows × arms")
        batch["available"] = mask
    precision = torch.promote_types(output.dtype, torch.float32)
    probabilities = calling.restrict(output.detach().to(precision), mask).cpu()
    batch["probabilities"] = (
        probabilities / probabilities.sum(-1, keepdim=True) if output.element_size() == 2 else probabilities
    )
    if predict:
        calling.check_output("predict_rewards", predictions, n_rows, output.shape[1])
        batch["predictions"] = inputs.as_tensor("predict_rewards", predictions).to(precision)
        inputs.check_finite("predict_rewards", batch["predictions"], "If training diverged, lower the learning rate.")
    floor = getattr(policy, "floor", None)
    if isinstance(floor, int | float) or (isinstance(floor, Tensor) and floor.numel() == 1):
        batch["floor"] = torch.as_tensor(floor, dtype=torch.float64, device="cpu").reshape(1)
    return batch


def as_sampled(values: Any, from_policy: Tensor) -> Tensor:
    """The probabilities that a user sampled from, which must be the policy's but for rounding."""
    probabilities = inputs.as_tensor("probabilities", values).cpu()
    inputs.check_shape("probabilities", probabilities, tuple(from_policy.shape), "rows × arms")
    inputs.check_probabilities("probabilities", probabilities)
    differs = ((probabilities - from_policy).abs().sum(-1) > 0.05).numpy()
    if differs.sum() > max(1, len(differs) / 50):
        raise CramError(
            f"probabilities: row {inputs.first_row(differs)} is not what the policy gives in eval() mode. Record "
            "before training on the batch, and put all exploration inside the module."
        )
    return probabilities.to(from_policy.dtype)
