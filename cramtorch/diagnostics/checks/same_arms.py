"""Whether the arms on offer stayed the same. Masks may vary, so long as their distribution does not."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from cramtorch.diagnostics.checks.change_points import (
    Change,
    Series,
    Timeline,
    describe_moment,
    describe_window,
    latest_change,
)
from cramtorch.logs.chunks import Accumulator, Chunk
from cramtorch.results import Check

_LEVEL = 0.003
_SHARED_DISPERSION = 2.0


@dataclass(frozen=True)
class ArmChange:
    """Attributes:
    masks_are_shared: (...) whether a step's rows share their masks, which moves its rewards too.
    """

    change: Change
    masks_are_shared: Tensor


class OfferedArms(Accumulator):
    """Follows the share of rows on which each arm was offered."""

    def __init__(self, timeline: Timeline) -> None:
        self._timeline, log = timeline, timeline.log
        # Arrays hold no masks, but masks show as zeros in one policy's probabilities.
        can_tell = log.has_mask or log.first_logged_step > 0
        self._counts = log.zeros(*log.leading, log.n_arms, len(timeline)) if can_tell else None

    def add_chunk(self, chunk: Chunk) -> None:
        first_step = chunk.log.first_logged_step
        if self._counts is not None and (chunk := chunk.from_step(first_step)):
            offered = chunk.policy(first_step) > 0 if chunk.available is None else chunk.available
            self._timeline.add(self._counts, offered.mT, chunk.rows)

    def finish(self) -> ArmChange | None:
        """None for a log without masks."""
        timeline, log = self._timeline, self._timeline.log
        if self._counts is None:
            return None
        sizes = timeline.sizes * log.tensor(timeline.first_steps >= log.first_logged_step)
        return _find_arm_change(timeline, log.total(self._counts) / timeline.sizes, sizes)


def _find_arm_change(timeline: Timeline, shares: Tensor, sizes: Tensor) -> ArmChange:
    """`shares` is (..., arms, periods), and `sizes` the rows of each period whose masks are known."""
    overall = (shares * sizes).sum(-1, keepdim=True) / sizes.sum()
    series = Series(shares, shares, (overall * (1 - overall)).clamp_min(1e-12) / sizes, is_share=True)
    # A mask that is drawn once a step counts once, not once a row. Arms that vary vouch for each other.
    jitter, varies = series.jitter(), (overall > 1e-9) & (overall < 1 - 1e-9)
    usual = (jitter * varies).sum(-2, keepdim=True) / varies.sum(-2, keepdim=True).clamp_min(1)
    is_shared, jitter = usual > _SHARED_DISPERSION, jitter.maximum(usual).clamp_min(1)
    # Masks that happen to come in long runs both look like a change and show little jitter, so it is doubled.
    dispersion = torch.where(is_shared, (2 * jitter).minimum(timeline.sizes.max()), jitter)
    return ArmChange(latest_change(timeline, replace(series, dispersion=dispersion), _LEVEL), is_shared[..., 0, 0])


def check_same_arms(timeline: Timeline, arms: ArmChange | None, start: int, arm_names: list[str] | None) -> Check:
    """For a single run, whose latest arms and conditions hold from period `start` on."""
    if arms is None:
        return Check(True, "Every arm was available on every row.")
    change = arms.change
    if not change.could_tell:
        return Check(None, "There are too few steps to compare the available arms over time.")
    if not change.found:
        return Check(True, "Each arm was available about as often throughout the run.")
    arm = arm_names[int(change.quantity)] if arm_names else int(change.quantity)
    return Check(
        False,
        f"The available arms changed {describe_moment(timeline, change)}: arm {arm} was on offer in "
        f"{abs(float(change.before)):.0%} of the rows before, and in {abs(float(change.after)):.0%} after. "
        f"{describe_window(timeline, start, 'arms')} For a narrower interval, keep the arms as they are for longer.",
    )
