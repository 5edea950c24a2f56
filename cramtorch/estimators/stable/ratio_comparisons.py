"""How the target differs from the earlier policies, where only their importance ratios are known."""

import torch
from torch import Tensor

from cramtorch.estimators.anchors import Anchors
from cramtorch.estimators.stable.comparisons import PolicyDifferences
from cramtorch.estimators.stable.policy_tables import PolicyTables
from cramtorch.logs.log import Log

# The gain only shapes a prior, so its ratios may be capped.
_MOST_RATIO = 4.0
# A gain that was measured counts for this many times as much as one that a learner merely predicts.
_CREDIT = 3.0


class RatioComparisons:
    """In place of `PolicyComparisons`. An anchor is compared with the target on its own period, where it is light.

    A baseline prefers no policy to another. So what a changed decision gains is read from the residuals, as one number
    for the whole run. Its size is summed period by period, so that a rise and a fall do not cancel.
    """

    def __init__(self, log: Log, anchors: Anchors) -> None:
        self._log, self._anchors = log, anchors
        # The target's distance from each period's logging policies, and from its anchor.
        self._distance_sums = log.zeros(2, len(anchors))
        # For each anchor and period: the logging policies' gain over the anchor, and their distance from it.
        self._gain_sums = log.zeros(len(anchors), 2, len(anchors))

    def add(self, tables: PolicyTables, residuals: Tensor) -> None:
        """`residuals` is (rows,): the standardised rewards of `tables.chunk`, less the baseline."""
        chunk, space = tables.chunk, self._log.space
        for period, rows in self._anchors.periods.split(chunk.rows):
            own = chunk.within(rows).place_in(chunk)
            anchor = tables.anchors[period][1][: own.stop - own.start]
            for sums, policy in zip(self._distance_sums, (tables.logging_policy[own], anchor), strict=True):
                sums[period] += space.distances(policy, tables.target[own]).sum()

        for place, (part, anchor) in enumerate(tables.anchors):
            if self._anchors.is_runnable[place]:
                capped, logging_policy = anchor.clamp_max(_MOST_RATIO), tables.logging_policy[part.place_in(chunk)]
                gains = (logging_policy - capped)[:, 0] * residuals[part.place_in(chunk)]
                # Only the part of the anchor that the rows show can gain or lose, so only its distance counts.
                seen_distances = space.distances(capped, logging_policy)
                self._anchors.periods.add(self._gain_sums[place], torch.stack([gains, seen_distances]), part.rows)

    def finish(self) -> PolicyDifferences:
        distances = (self._log.total(self._distance_sums) / self._anchors.periods.sizes).flatten().clamp_max(1)
        gains, seen_distances = self._log.total(self._gain_sums).unbind(1)
        # One more changed decision is imagined, which gained or lost a deviation of the rewards.
        n_changed = seen_distances.sum() + 1
        gain = ((gains.abs().sum() + 1) / n_changed).copysign(gains.sum())
        nothing = torch.zeros_like(distances)
        return PolicyDifferences(distances, modelled_gaps=nothing, consensus=nothing, predicted_gain=_CREDIT * gain)
