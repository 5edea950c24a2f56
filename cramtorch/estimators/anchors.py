"""About ten anchor checkpoints, closer together toward the end, and the periods of rows that they begin."""

import numpy as np
import torch
from torch import Tensor

from cramtorch.logs.log import Log, Periods
from cramtorch.logs.policies import latest_saved

N_ANCHORS = 10
# The last anchors, which span a ninth of the rows and decide the headline.
LATE_ANCHORS = 4
# Variances come from at most this many rows of a period, and from fewer where the arms are very many.
_SAMPLE_ROWS, _SAMPLE_ENTRIES, _LEAST_SAMPLE_ROWS = 2000, 200_000, 100
# Anchors are compared on this many rows or this share of them, whichever is more.
_PROBE_ROWS, _PROBE_SHARE = 500, 0.05


class Anchors:
    """Period j runs from the step of anchor j to that of anchor j + 1. The last anchor is the target policy.

    Step 0 belongs to no period: its logged probabilities may be placeholders. A policy's age is the share of the
    rows that lie between it and the target.

    Args:
        saved_steps: the policies that can be run.
        since: the first step whose rows count.

    Attributes:
        steps: (periods,) the anchors' policy steps.
        is_runnable: (periods,) False where no policy near the period's start was saved, so that it has no anchor.
        acted_alone: (periods,) whether the anchor is the only policy that acted in its period.
        n_policies: (periods,) the steps with rows in each period.
        ages, anchor_ages: (periods,) the mean age of a period's logging policies; and the age of its anchor.
        sample_strides: (periods,) every so many rows of a period give its variances.
        opening_size: the rows of step 0, if they count and their probabilities are real; else 0.
        probe_stop, probe_size, probe_stride: the earliest rows, on which every anchor is compared with the target, end
            before this step. A policy does better on rows that it has learned from, and nearly all anchors have these.
    """

    def __init__(self, log: Log, saved_steps: np.ndarray, since: int = 0) -> None:
        self.since = since
        self.opening_size = int(log.batch_sizes[0]) if since == log.first_logged_step == 0 else 0
        steps = max(since, 1) + np.flatnonzero(log.batch_sizes[max(since, 1) :])
        target = latest_saved(saved_steps, log.n_steps - 1)
        target_place = int(steps.searchsorted(target))
        rows_until_target = (log.rows_left[steps] - log.rows_left[steps[target_place]]).clip(0)
        ages = rows_until_target / max(rows_until_target[0], 1)
        is_saved = np.isin(steps, saved_steps) | (np.arange(len(steps)) == target_place)
        places = _place_anchors(ages[: target_place + 1], is_saved[: target_place + 1])

        self.periods = Periods(log, steps[places])
        self.steps, self.is_runnable = np.append(steps[places[:-1]], target), is_saved[places]
        # A target that never acted has learned from every row, so none can score it.
        self.is_runnable[-1] &= not log.chosen_only_steps[target]
        self.n_policies = np.diff(places, append=len(steps))
        self.acted_alone = self.is_runnable & (self.n_policies == 1) & (self.steps == steps[places])
        self.anchor_ages = log.tensor(ages[places])
        self.ages = log.tensor(np.add.reduceat(ages * log.batch_sizes[steps], places) / self.periods.counts)

        rows_seen = log.rows_left[since] - log.rows_left
        probe_rows = max(min(_PROBE_ROWS, rows_seen[-1] / 2), _PROBE_SHARE * rows_seen[-1])
        self.probe_stop = int(rows_seen.searchsorted(probe_rows))
        self.probe_size = int(rows_seen[self.probe_stop])
        most_sampled = max(_LEAST_SAMPLE_ROWS, min(_SAMPLE_ROWS, _SAMPLE_ENTRIES // log.n_arms))
        # The heavy ratios that a sample would miss are what sets a variance.
        most_sampled = most_sampled if log.space.is_listed else log.n_rows
        self.sample_strides: list[int] = (-(-self.periods.counts // most_sampled)).tolist()
        self.probe_stride = -(-self.probe_size // most_sampled)

    def __len__(self) -> int:
        return len(self.steps)

    @property
    def target(self) -> int:
        return int(self.steps[-1])

    @property
    def steps_to_run(self) -> list[int]:
        """`steps`, with the target in the place of each anchor that cannot be run."""
        return np.where(self.is_runnable, self.steps, self.target).tolist()

    def pool(self, per_period: Tensor) -> Tensor:
        """(..., periods) sums, each joined by the others at a weight that halves with every period between."""
        order = torch.arange(len(self), dtype=per_period.dtype, device=per_period.device)
        return per_period @ 0.5 ** (order[:, None] - order).abs()


def _place_anchors(ages: np.ndarray, is_saved: np.ndarray) -> np.ndarray:
    """Places among steps of falling `ages`, evenly spaced in √age. A saved step within half a space is preferred."""
    offsets = np.abs(np.sqrt(ages)[:, None] * (N_ANCHORS - 1) - np.arange(N_ANCHORS))
    places = (offsets - N_ANCHORS * (is_saved[:, None] & (offsets <= 0.5))).argmin(0)
    return np.unique([0, *places[:-1]])
