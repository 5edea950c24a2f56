"""The columns of a step that come from calling its policy."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, TypeGuard

import numpy as np
import torch
from torch import Tensor, nn

from cramtorch.calling import distributions, policy_calls
from cramtorch.calling.default_device import as_the_caller
from cramtorch.draws import sample_actions
from cramtorch.errors import CramError
from cramtorch.policies.exploration.wrappers import NetworkPolicy
from cramtorch.store.schema import ITEM_MASK, LOG_PROPENSITIES, UNIFORM_LOGS, Schema
from cramtorch.structured import trees
from cramtorch.structured.taken_actions import TakenActions
from cramtorch.validation import inputs

DISTRIBUTION = "distribution"


def policy_columns(policy: nn.Module, contexts: Any, available: Any, schema: Schema) -> dict[str, Any]:
    """`contexts` (a tree) and `probabilities`; and `available`, `predictions` and `floor` where there are any.

    The policy is in `eval()` mode already. If it returns a distribution, that stands in place of the probabilities,
    until `add_drawn_actions` replaces it.
    """
    contexts = policy_calls.as_contexts(contexts, policy)
    n_rows, device = trees.count_rows(contexts), trees.first_leaf(contexts).device
    mask = None if available is None else inputs.as_available(available, n_rows).to(device)
    predict = getattr(policy, "predict_rewards", None)
    with _running(device):
        predictions: Any
        if decides_at_once(policy):
            output, predictions = policy.decide(trees.clone(contexts), mask)
        else:
            output = policy_calls.call(policy, contexts, mask)
            predictions = predict(trees.clone(contexts)) if predict else None
    if distributions.is_distribution(output):
        batch = {"contexts": contexts, DISTRIBUTION: output} | ({} if mask is None else {ITEM_MASK: mask})
        return batch | _value_predictions(predictions, n_rows)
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


def add_drawn_actions(batch: dict[str, Any], policy: nn.Module, seed: int, given: Any = None) -> None:
    """Replace a batch's distribution by actions and their log-probabilities: the `given` ones, or else a draw."""
    distribution, contexts = batch.pop(DISTRIBUTION), batch["contexts"]
    n_rows, device = trees.count_rows(contexts), trees.first_leaf(contexts).device
    actions = None if given is None else _as_drawn(given, distribution, policy, n_rows).to(device)
    with _running(device), distributions.seeded(seed, device):
        actions = distributions.draw(distribution, n_rows) if actions is None else actions
        batch[LOG_PROPENSITIES] = distributions.log_propensities(distribution, actions)
    batch["actions"] = actions.cpu()
    if (uniform := distributions.uniform_log_probabilities(distribution, n_rows)) is not None:
        batch[UNIFORM_LOGS] = uniform


def as_tables(batch: dict[str, Any]) -> dict[str, Any]:
    """A batch as `evaluate` reads it. Drawn actions become one arm, on which a policy gives its importance ratios."""
    if LOG_PROPENSITIES not in batch:
        return batch
    log_propensities = batch[LOG_PROPENSITIES]
    taken = TakenActions(batch["contexts"], batch["actions"], log_propensities, batch.get(ITEM_MASK))
    return {
        "contexts": trees.to_device(taken, trees.first_leaf(taken).device),
        "actions": torch.zeros_like(log_propensities, dtype=torch.int64),
        "probabilities": torch.ones_like(log_propensities)[:, None],
    }


@contextmanager
def _running(device: torch.device) -> Iterator[None]:
    with torch.no_grad(), policy_calls.autocasting(device, policy_calls.active_autocast(device)), as_the_caller():
        yield


def _value_predictions(predictions: Any, n_rows: int) -> dict[str, Tensor]:
    """The column of a baseline. Predictions for each item are none, since no item is the action."""
    values = None if predictions is None else inputs.as_tensor("predict_rewards", predictions)
    if values is None or values.shape not in ((n_rows,), (n_rows, 1)):
        return {}
    inputs.check_finite("predict_rewards", values, "If training diverged, lower the learning rate.")
    return {"predictions": values.double().reshape(n_rows, 1)}


def _as_drawn(given: Any, distribution: Any, policy: nn.Module, n_rows: int) -> Tensor:
    """(rows, ...) a user's actions. Floats that came without a tensor's type take the policy's precision."""
    actions = inputs.as_tensor("actions", given)
    if getattr(distribution, "event_shape", None) == ():
        actions = inputs.as_column("actions", actions, n_rows)
    inputs.check_shape("actions", actions, (n_rows, *actions.shape[1:]), "one action for each row")
    if isinstance(given, Tensor) or not actions.is_floating_point():
        return actions
    precisions = (each.dtype for each in (*policy.parameters(), *policy.buffers()) if each.is_floating_point())
    return actions.to(torch.promote_types(next(precisions, torch.float32), torch.float32))


def choose_actions(batch: dict[str, Any], policy: nn.Module, generator: np.random.Generator) -> None:
    """Add to the `policy_columns` of a batch the actions, drawn from the very probabilities that are logged."""
    if DISTRIBUTION in batch:
        return add_drawn_actions(batch, policy, int(generator.integers(2**63)))
    uniform = torch.from_numpy(generator.random(len(batch["probabilities"])))
    batch["actions"] = sample_actions(batch["probabilities"], uniform)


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
