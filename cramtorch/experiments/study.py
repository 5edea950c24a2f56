"""Many replications of a run, advancing together along a leading dimension, with no store."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from cramtorch.draws import Draws
from cramtorch.errors import CramError
from cramtorch.estimators.log import Log
from cramtorch.evaluation.checkpoints import MemoryCheckpoints
from cramtorch.evaluation.contexts import free_memory
from cramtorch.evaluation.modules import ModuleSource
from cramtorch.evaluation.pipeline import measure
from cramtorch.experiments.experiment import Experiment, Step
from cramtorch.findings import EstimatorSummary

FIELDS = ("value", "std_error", "ci_low", "ci_high", "truth")
EFFECTIVE_SHARE = "effective_share"
_MOST_REPLICATIONS = 250

# One (replications,) column for each "<estimator>.<field>", and EFFECTIVE_SHARE if diagnostics are on.
Outcomes = dict[str, Tensor]


def play_block(experiment: Experiment, replications: Sequence[int]) -> tuple[ModuleSource, dict[int, Tensor]]:
    """The replications' log with its policies, and the true value of each policy that is estimated."""
    draws = Draws(experiment.seed, replications, experiment.device)
    policy, checkpoints = experiment.make_policy(draws), MemoryCheckpoints()
    steps: list[Step] = []
    truths = {}
    for step, played in enumerate(experiment.play(policy, draws)):
        steps.append(played)
        checkpoints.append(policy.state_dict())
        if step in experiment.target_steps:
            truths[step] = experiment.true_value(policy).expand(len(replications))

    contexts, actions, rewards = (
        torch.cat([getattr(step, name) for step in steps], 1) for name in ("contexts", "actions", "rewards")
    )
    # Arms lie outermost in memory, as in the evaluator's tiles.
    probabilities, predictions = (
        torch.cat([getattr(step, name).mT for step in steps], -1).mT for name in ("probabilities", "predictions")
    )
    sizes = np.full(experiment.steps, experiment.batch_size)
    log = Log(actions, rewards, probabilities, predictions.to(probabilities.dtype), None, sizes, sizes)
    return ModuleSource(log, policy.eval(), checkpoints, contexts, experiment.settings.precision), truths


def run_block(experiment: Experiment, replications: Sequence[int]) -> Outcomes:
    source, truths = play_block(experiment, replications)
    source.is_reloaded = False
    found = measure(source, replace(experiment.settings, questions=False))
    if not found.estimates:
        raise CramError("evaluation.estimators: these splits hold out fewer than 2 rows. Raise steps or batch_size.")
    outcomes: Outcomes = {}
    for name, interval in found.estimates.items():
        columns = (*vars(interval).values(), truths[found.policy_steps[name]])
        outcomes |= {f"{name}.{field}": column for field, column in zip(FIELDS, columns, strict=True)}
    if experiment.settings.diagnostics and found.weights:
        outcomes[EFFECTIVE_SHARE] = found.weights.effective_sample_size / int(source.log.rows_left[found.steps[0]])
    return {name: column.to("cpu", copy=True).contiguous() for name, column in outcomes.items()}


def block_size(experiment: Experiment) -> int:
    """How many replications fit in half of `memory_mb`, or in a quarter of a GPU's free memory."""
    policy = experiment.make_policy(Draws(0))
    dataset, n_rows = experiment.dataset, experiment.steps * experiment.batch_size
    checkpoints = experiment.steps * sum(tensor.nbytes for tensor in policy.state_dict().values())
    # Learning takes a few copies of every tensor: gradients, moments, factorisations.
    learning = 6 * sum(tensor.nbytes for tensor in (*policy.parameters(), *policy.buffers()))
    # Contexts are held by the log and the replay; several rows × arms tables and row vectors, by the estimators.
    rows = n_rows * (16 * math.prod(dataset.context_shape) + 64 * dataset.n_arms + 256)
    free = free_memory(experiment.device)
    room = free // 4 if free else experiment.settings.memory_mb * 2**19
    return max(1, min(room // (checkpoints + learning + rows), room if free else _MOST_REPLICATIONS))


def run_blocks(experiment: Experiment, replications: range) -> Iterator[tuple[range, Outcomes]]:
    """Each block's replications and outcomes. A block that runs out of memory is halved."""
    size = block_size(experiment)
    while replications:
        block = replications[: math.ceil(len(replications) / math.ceil(len(replications) / size))]
        try:
            outcomes = run_block(experiment, block)
        except torch.OutOfMemoryError:
            if len(block) == 1:
                raise CramError("device: one replication does not fit in its memory. Use device=cpu.") from None
            size = len(block) // 2
            continue
        yield block, outcomes
        replications = replications[len(block) :]


def join(blocks: Sequence[Outcomes]) -> Outcomes:
    return {name: torch.cat([block[name] for block in blocks]) for name in blocks[0]}


def replicate(experiment: Experiment, n_replications: int) -> Outcomes:
    """A whole study in memory."""
    return join([outcomes for _, outcomes in run_blocks(experiment, range(n_replications))])


def summarise(outcomes: Outcomes) -> list[EstimatorSummary]:
    """Each estimator against the true value of its own target. RMSE's error is by the delta method."""
    summaries = []
    for name in (column.removesuffix(".value") for column in outcomes if column.endswith(".value")):
        value, std_error, low, high, truth = (outcomes[f"{name}.{field}"] for field in FIELDS)
        errors, root_n = value - truth, math.sqrt(len(value))
        rmse = float(errors.square().mean().sqrt())
        coverage = float(((low <= truth) & (truth <= high)).double().mean())
        summaries.append(
            EstimatorSummary(
                estimator=name,
                bias=float(errors.mean()),
                rmse=rmse,
                coverage=coverage,
                mean_std_error=float(std_error.mean()),
                mean_truth=float(truth.mean()),
                replications=len(value),
                bias_mc_error=float(errors.std()) / root_n,
                rmse_mc_error=float(errors.square().std()) / (2 * rmse * root_n) if rmse else 0.0,
                coverage_mc_error=math.sqrt(coverage * (1 - coverage)) / root_n,
            )
        )
    return summaries
