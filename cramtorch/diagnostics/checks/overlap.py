"""Whether the policies that are valued lean on arms which the log could not show."""

from dataclasses import replace

import torch
from torch import Tensor

from cramtorch.calling.policy_calls import uniform_like
from cramtorch.diagnostics.stability import CramWeights
from cramtorch.estimators.cram import without_exploration
from cramtorch.estimators.log import Log
from cramtorch.estimators.protocol import PolicySource, latest_saved
from cramtorch.estimators.recurrence import Recurrence
from cramtorch.results import Check

# The final policy is judged mostly on the last rows: this share of them.
_RECENT = 0.25
_DOUBLINGS = 48
_ENTRIES_AT_ONCE = 2**20


def track_abandoned_arms(recurrence: Recurrence) -> CramWeights | None:
    """For a single run: cram's weights, with the probabilities of undrawable arms read as 0.

    Its `unsupported` is the share of earlier policies that cram cannot subtract again. None if there is no such arm.
    """
    log = recurrence.log
    if log.rewards.is_meta or log.rewards.ndim > 1:
        return None
    too_small = _undrawable(log)
    if not log.total((too_small if log.available is None else too_small & log.available).any().double()):
        return None
    blunted = replace(log, probabilities=log.probabilities.masked_fill(too_small, 0))
    return CramWeights(Recurrence(blunted, recurrence.steps))


def check_overlap(
    log: Log, policies: PolicySource, since: int, abandoned: float, questions: bool, baseline: Tensor | None
) -> Check:
    """For a single run.

    Args:
        since: the first step of the latest conditions.
        abandoned: see `track_abandoned_arms`.
        questions: whether the lifts and the value without exploration are given.
    """
    first = max(policies.first_step, 1)
    recent = max(first, since, int((log.rows_left >= _RECENT * log.rows_left[0]).sum()) - 1)
    final = policies.probabilities(latest_saved(policies.saved_steps, log.n_steps - 1), int(log.starts[recent]))
    # A greedy learner's last changes are too fresh to have been drawn, which the intervals allow for. So of the
    # final policy only that counts which could not be drawn in a run of this length.
    shares = {"the final policy (every estimate)": _out_of_reach(log, final, recent)}
    if questions:
        shares["the likeliest arm (without_exploration)"] = _out_of_reach(log, without_exploration(final), recent)
        first_row = int(log.starts[first])
        uniform = uniform_like(log.probabilities, log.available)[first_row:]
        shares["the uniform policy (lift_over_uniform)"] = _unmeasured(log, uniform, first)
        if policies.first_step == 0:
            initial = policies.probabilities(0, first_row)
            shares["the first policy (lift_over_first)"] = _unmeasured(log, initial, first)
        if baseline is not None:
            shares["the baseline (lift_over_baseline)"] = _unmeasured(log, baseline[first_row:], first)
    if abandoned > _negligible(log):
        shares["the earlier policies (cram and its lifts)"] = abandoned

    if not (faults := [f"{share:.{int(share < 0.1)}%} of {name}" for name, share in shares.items() if share]):
        return Check(True, "The arms that each valued policy takes could be drawn often enough.")
    return Check(
        False,
        f"Too little overlap: arms that could not be drawn, or far too rarely for {int(log.rows_left[0]):,} rows, "
        f"hold {'; '.join(faults)}. Their rewards are guessed, so the numbers in brackets may be biased by more "
        "than their intervals show. Keep every arm's probability above a floor, or compare with a policy that "
        "stays on the arms that were tried.",
    )


def _undrawable(log: Log) -> Tensor:
    """(rows, arms) the probabilities so small that all of them together would not be drawn once."""
    return log.probabilities < 1 / (int(log.rows_left[0]) * log.n_arms)


def _negligible(log: Log) -> float:
    """The share of a policy that, even if its rewards are two deviations off, costs under one standard error."""
    return 0.5 / int(log.rows_left[0]) ** 0.5


def _out_of_reach(log: Log, policy: Tensor, step: int) -> float:
    """The share of `policy` (rows from `step` on, arms) on undrawable arms; 0 if it is too small to matter."""
    on_undrawable = (policy * _undrawable(log)[int(log.starts[step]) :]).sum(-1).double()
    share = float(log.total(on_undrawable.sum())) / int(log.rows_left[step])
    return share * (share > _negligible(log))


def _unmeasured(log: Log, policy: Tensor, step: int) -> float:
    """The same, or else the share with the largest importance weights that is not expected to be drawn once in all.

    That one counts if it is well above the noise of the rest.
    """
    logged, n_rows = log.probabilities[int(log.starts[step]) :], int(log.rows_left[step])
    # By the weight's power of two: the policy's probability, the expected draws, and the expected squared weights.
    sums, stride = log.rewards.new_zeros(3, _DOUBLINGS), max(1, _ENTRIES_AT_ONCE // log.n_arms)
    for wanted, drawn in zip(policy.split(stride), logged.split(stride), strict=True):
        wanted, drawn = wanted.double().flatten(), drawn.double().flatten()
        weights = (wanted / drawn).nan_to_num_(0).clamp_max_(2.0 ** (_DOUBLINGS - 1))
        sums.index_add_(1, weights.clamp_min(1).log2().long(), torch.stack([wanted, drawn, wanted * weights]))
    sums = log.total(sums).cpu().flip(1)
    is_rare = sums[1].cumsum(0) < 1
    rare, noise = float(sums[0, is_rare].sum()) / n_rows, float(sums[2, ~is_rare].sum().sqrt()) / n_rows
    return max(_out_of_reach(log, policy, step), rare * (rare > 2 * noise))
