"""Evaluation from probabilities that were worked out beforehand."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from cramtorch.errors import CramError
from cramtorch.estimators.registry import ESTIMATORS
from cramtorch.evaluation.driver import measure
from cramtorch.evaluation.findings import build_findings
from cramtorch.evaluation.settings import EvaluationSettings
from cramtorch.logs.in_memory import PolicyLookup, log_of_tensors
from cramtorch.logs.log import Log
from cramtorch.results import Findings
from cramtorch.validation import inputs
from cramtorch.validation.settings import read_value


def evaluate_table(
    probs: Any, actions: Any, rewards: Any, batch_size: Any, reward_predictions: Any, settings: EvaluationSettings
) -> Findings:
    table = inputs.as_tensor("probs", probs).cpu()
    if table.ndim not in (2, 3) or not table.numel():
        raise CramError(f"probs: has shape {tuple(table.shape)}, but should be rows × steps × arms, or rows × steps.")
    if table.ndim == 3:
        log, policies = _read_arrays(table, actions, rewards, batch_size, reward_predictions)
        return build_findings(measure(log, policies, settings), settings)

    # With the chosen arm's probability alone, only what needs no other arm's can be computed.
    possible = [name for name, entry in ESTIMATORS.items() if not entry.needs_every_arm]
    if reward_predictions is not None or not {*(settings.estimators or ())} <= {*possible}:
        raise CramError(
            "probs: as rows × steps it gives cram without reward_predictions, and no other estimator. "
            "Give every arm's probability, as rows × steps × arms."
        )
    arms = inputs.as_column("actions", actions, len(table))
    log, policies = _read_arrays(_chosen_or_not(table), torch.zeros_like(arms), rewards, batch_size, None)
    estimators = settings.estimators or tuple(possible)
    settings = settings.model_copy(update={"estimators": estimators, "diagnostics": False, "questions": False})
    findings = build_findings(measure(log, policies, settings, has_every_arm=False), settings)
    return replace(findings, n_arms=len(arms.unique()))


def _read_arrays(
    table: Tensor, actions: Any, rewards: Any, batch_size: Any, reward_predictions: Any
) -> tuple[Log, PolicyLookup]:
    n_rows = len(table)
    sizes = _batch_sizes(batch_size, n_rows)
    # π_T never acts, so its column may be left off.
    if table.shape[1] not in (len(sizes), len(sizes) - 1):
        raise CramError(
            f"probs: holds {table.shape[1]} policies along its second dimension, but batch_size divides the {n_rows} "
            f"rows into {len(sizes)} steps. probs[i][t] belongs to row i and the policy learned after batch t + 1."
        )
    rewards = inputs.as_rewards(rewards, n_rows)
    n_arms = table.shape[2]
    actions = inputs.as_actions(actions, n_rows, n_arms)
    inputs.check_probabilities("probs", table)
    table = table.double() if table.element_size() < 4 or not table.is_floating_point() else table

    # The first batch's policy is unknown, and no estimator scores its rows.
    logged = table[np.arange(n_rows), np.repeat(np.arange(len(sizes)) - 1, sizes)]
    logged[: sizes[0]] = 1 / n_arms
    inputs.check_drawable(logged, actions)
    predictions = None
    if reward_predictions is not None:
        predictions = inputs.as_tensor("reward_predictions", reward_predictions).cpu()
        inputs.check_shape("reward_predictions", predictions, (n_rows, n_arms), "rows × arms")
        inputs.check_finite("reward_predictions", predictions)
        predictions = predictions.double()
    log = replace(log_of_tensors(actions, rewards, logged, sizes, predictions=predictions), first_logged_step=1)

    def look_up(steps: np.ndarray, rows: slice) -> Tensor:
        are_adjacent = steps[-1] - steps[0] < len(steps)
        return table[rows, slice(steps[0] - 1, steps[-1]) if are_adjacent else steps - 1].transpose(0, 1)

    return log, PolicyLookup(look_up, np.arange(1, len(sizes)))


def _batch_sizes(batch_size: Any, n_rows: int) -> np.ndarray:
    if np.ndim(batch_size) == 0:
        size = read_value("batch_size", batch_size, int, ge=1)
        if n_rows % size:
            raise CramError(
                f"batch_size: {size} does not divide the {n_rows} rows. For unequal batches, give a list of sizes."
            )
        sizes = np.full(n_rows // size, size)
    else:
        listed = inputs.as_tensor("batch_size", batch_size).tolist()
        sizes = np.array([read_value(f"batch_size[{j}]", size, int, ge=1) for j, size in enumerate(listed)])
        if sizes.sum() != n_rows:
            raise CramError(f"batch_size: the sizes add up to {sizes.sum()}, but there are {n_rows} rows.")
    if len(sizes) < 2:
        raise CramError("batch_size: makes 1 step, but cram needs 2 or more: a policy is judged on later batches.")
    return sizes


def _chosen_or_not(chosen: Tensor) -> Tensor:
    """The rows × steps form, which holds the chosen arm's probability, as two arms: that one, or another."""
    inputs.check_finite("probs", chosen)
    if (row := inputs.first_row(((chosen < 0) | (chosen > 1 + 1e-6)).numpy())) is not None:
        raise CramError(f"probs: row {row} holds a number outside 0 to 1. Give the chosen arm's probabilities.")
    return torch.stack([chosen, (1 - chosen).clamp_min(0)], -1)
