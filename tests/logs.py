"""Logs and policies in memory, for tests of the parts of an evaluation."""

from dataclasses import replace

import numpy as np
import torch

from cramtorch.estimators.inputs import EstimatorInputs
from cramtorch.execution.scan import Scan
from cramtorch.logs.chunks import Chunk
from cramtorch.logs.in_memory import PolicyLookup, log_of_tensors
from cramtorch.logs.policies import NoPolicies


def policies_of(table, saved=None):
    """`table[t]` is π_t as (..., rows, arms). It refuses to run a policy that was not `saved`."""
    saved = np.arange(len(table)) if saved is None else np.array(saved)

    def look_up(steps, rows):
        assert np.isin(steps, saved).all()
        return torch.stack([table[step][..., rows, :] for step in steps])

    return PolicyLookup(look_up, saved)


def inputs_of(log, policies=None, **options):
    return EstimatorInputs(log, policies or NoPolicies(), np.arange(1, log.n_steps), **options)


def scan(inputs, *accumulators, most_rows=None):
    """Shows the log to the accumulators, and returns the last."""
    Scan(inputs.log, inputs.policies, accumulators, inputs.swept_steps, inputs.since, most_rows).run()
    return accumulators[-1]


def whole_chunk(log, policies=None):
    return Chunk(log, policies or NoPolicies(), log.rows_of(0))


def changed(log, **columns):
    """The log with other actions, rewards, contexts or tables."""
    given = {"actions": log.actions, "rewards": log.rewards, "contexts": log.source.all_contexts, **log.source.tables}
    return log_of_tensors(batch_sizes=log.batch_sizes, **given | columns)


def with_propensities_alone(log, steps):
    """A single run that has lost the other arms' probabilities in the steps that are marked."""
    is_marked = torch.from_numpy(np.repeat(steps, log.batch_sizes))[:, None]
    logged = log.source.tables["probabilities"]
    hidden = torch.where(is_marked, logged * torch.eye(log.n_arms)[log.actions], logged)
    return replace(changed(log, probabilities=hidden), chosen_only_steps=np.array(steps))
