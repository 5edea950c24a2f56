"""How fast the policy moved at the end of the run, against its earlier pace. It needs probabilities alone."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from torch import Tensor

from cramtorch.estimators.anchors import Anchors
from cramtorch.estimators.stable.policy_tables import PolicyTables
from cramtorch.logs.arm_tables import without_exploration
from cramtorch.logs.chunks import Chunk
from cramtorch.logs.count_noise import CountNoise, beyond_noise
from cramtorch.logs.log import Log

# The last stretch begins at the anchor that is nearest to this age.
LAST_STRETCH = 1 / 9
# An earlier stretch ends on the steps at which its length is within this share of the last one's.
_LENGTH_TOLERANCE = 0.25
# Added to both distances of the ratio, so that a move too small to matter is never a fast one.
_NEGLIGIBLE_DISTANCE = 0.02


@dataclass(frozen=True)
class Pace:
    """Distances are mean total variations: the share of the decisions that differ. Tensors are (...) unless stated.

    Attributes:
        first_step: of the last stretch.
        n_rows: of all the periods, of which that stretch is about a ninth.
        late_distance: between the policies at the two ends of the last stretch.
        earlier_distance: the same, averaged over earlier stretches of its length; NaN if there is none.
        step_distances: (..., steps) between the target and the logging policy of each step from `first_step` on.
        best_arm_changed: the share of contexts whose likeliest arm differs between the two ends of the last stretch.
        exploration: (2, ...) the probability that lies on the other arms, at each of those ends.
        resolution: the distance that the noise of counted policies puts between those ends; 0 for exact ones. It has
            been taken out of the distances above, but what is left cannot be told from 0 if it is smaller.
    """

    first_step: int
    n_rows: int
    late_distance: Tensor
    earlier_distance: Tensor
    step_distances: Tensor
    best_arm_changed: Tensor
    exploration: Tensor
    resolution: Tensor

    @property
    def late_change(self) -> Tensor:
        """Near or below 1 for a steady learner; NaN where it cannot be measured."""
        late, earlier = self.late_distance.maximum(self.resolution), self.earlier_distance.maximum(self.resolution)
        return (late + _NEGLIGIBLE_DISTANCE) / (earlier + _NEGLIGIBLE_DISTANCE)


class _Stretch(NamedTuple):
    """From an anchor to the logging policies of some later steps, which are compared with it on their own rows."""

    anchor: int
    first_step: int
    stop_step: int


class PaceSums:
    """Sums over the rows, from which `finish` makes the `Pace`. No checkpoint is run but the anchors.

    Stretches are of equal length because a greedy network jitters, and so looks fast over any short one.
    """

    def __init__(self, log: Log, anchors: Anchors, noise: CountNoise | None) -> None:
        self._log, self._anchors, self._noise = log, anchors, noise
        # The steps whose logging policies stand in for the stretch's first, where it is not compared on the probe rows.
        self._stand_ins: slice | None
        self._stretches: list[_Stretch] = []
        if (start := _start_of_last_stretch(log, anchors)) is None:
            # Those of twice the stretch have the same mean age as the anchor would.
            n_rows = log.rows_left[anchors.periods.first_steps[0]]
            self._first_step = max(log.step_before_last(2 * LAST_STRETCH * n_rows), int(anchors.periods.first_steps[0]))
            self._stand_ins = slice(self._first_step, log.n_steps)
        else:
            self._first_step, self._stretches = int(anchors.steps[start]), _earlier_stretches(log, anchors, start)
            # On the probe rows, which are the earliest, late policies' ratios are heavy.
            self._stand_ins = None if log.space.is_listed else _steps_around_start(log, anchors, self._first_step)
        # Each has the distances, and then those that the noise alone would give.
        self._stretch_sums = log.zeros(len(self._stretches), 2, *log.leading)
        self._step_sums = log.zeros(2, *log.leading, log.n_steps)
        # Between the ends of the last stretch: those two, the distance of the likeliest arms, and each end's top entry.
        self._probe_sums = log.zeros(5, *log.leading)

    def add(self, tables: PolicyTables) -> None:
        chunk, steps, noise = tables.chunk, self._log.steps, self._noise
        if late := chunk.from_step(self._stand_ins.start if self._stand_ins else self._first_step):
            own = late.place_in(chunk)
            steps.add(self._step_sums[0], tables.target_distances[..., own], late.rows)
            if noise:
                steps.add(
                    self._step_sums[1], tables.noise_from_logging(late, tables.target[..., own, :], noise), late.rows
                )
        for sums, stretch in zip(self._stretch_sums, self._stretches, strict=True):
            if end := chunk.from_step(stretch.first_step, stretch.stop_step):
                anchors_rows, anchor = tables.anchors[stretch.anchor]
                anchor = anchor[..., end.place_in(anchors_rows), :]
                sums[0] += tables.distances_from_logging(end, anchor).sum(-1)
                if noise:
                    sums[1] += tables.noise_from_logging(end, anchor, noise).sum(-1)

    def add_probe(self, probe: Chunk, transform: Callable[[Tensor], Tensor]) -> None:
        if self._stand_ins:
            return
        before, after = (transform(probe.policy(step)) for step in (self._first_step, self._anchors.target))
        self._probe_sums[0] += (after - before).abs_().sum((-2, -1)) / 2
        if self._noise:
            self._probe_sums[1] += self._noise.distances(before, after).sum(-1)
            self._probe_sums[2] += self._noise.best_arm_changes(before, after).sum(-1)
        else:
            self._probe_sums[2] += (without_exploration(after) - without_exploration(before)).abs_().sum((-2, -1)) / 2
        self._probe_sums[3] += before.amax(-1).sum(-1)
        self._probe_sums[4] += after.amax(-1).sum(-1)

    def finish(self) -> Pace:
        log, step_sums = self._log, self._log.total(self._step_sums)
        on_probe = log.total(self._probe_sums) / self._anchors.probe_size
        late = on_probe[:2]
        if self._stand_ins:
            late = step_sums[..., self._stand_ins].sum(-1) / log.batch_sizes[self._stand_ins].sum()
        end_rows = np.array([log.rows_left[end.first_step] - log.rows_left[end.stop_step] for end in self._stretches])
        stretches = log.total(self._stretch_sums).movedim(0, -1) / log.tensor(end_rows)
        return Pace(
            first_step=self._first_step,
            n_rows=int(self._anchors.periods.counts.sum()),
            late_distance=beyond_noise(*late),
            # The mean of no stretches is NaN.
            earlier_distance=beyond_noise(*stretches).mean(-1),
            step_distances=beyond_noise(*step_sums / log.steps.sizes.clamp_min(1)),
            best_arm_changed=on_probe[2],
            exploration=1 - on_probe[3:],
            resolution=late[1],
        )


def _start_of_last_stretch(log: Log, anchors: Anchors) -> int | None:
    """Its place among the anchors. None if too few can be run to have one before it, and the target after it."""
    candidates = np.flatnonzero(anchors.is_runnable[:-1])[1:]
    if not len(candidates):
        return None
    rows_until_target = log.rows_left[anchors.steps] - log.rows_left[anchors.target]
    return int(candidates[np.abs(rows_until_target[candidates] - LAST_STRETCH * rows_until_target[0]).argmin()])


def _steps_around_start(log: Log, anchors: Anchors, first_step: int) -> slice:
    """Those from which the stretch to the target is about as long as from `first_step`."""
    length = log.rows_left[first_step] - log.rows_left[anchors.target]
    steps = np.flatnonzero(np.abs(log.rows_left[:-1] - log.rows_left[first_step]) <= _LENGTH_TOLERANCE * length)
    return slice(max(int(steps[0]), int(anchors.periods.first_steps[0])), int(steps[-1]) + 1)


def _earlier_stretches(log: Log, anchors: Anchors, start: int) -> list[_Stretch]:
    """One from each anchor that is far enough before the last stretch."""
    last_step = int(anchors.steps[start])
    length = log.rows_left[last_step] - log.rows_left[anchors.target]
    steps_with_rows, stretches = np.flatnonzero(log.batch_sizes), []
    for anchor in np.flatnonzero(anchors.is_runnable[:start]).tolist():
        ends = steps_with_rows[steps_with_rows > anchors.steps[anchor]]
        misses = np.abs(log.rows_left[anchors.steps[anchor]] - log.rows_left[ends] - length)
        if ends[misses.argmin()] <= last_step:
            ends = ends[(misses <= max(_LENGTH_TOLERANCE * length, misses.min())) & (ends <= last_step)]
            stretches.append(_Stretch(anchor, int(ends[0]), int(ends[-1]) + 1))
    return stretches
