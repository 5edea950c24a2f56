"""How much the policy moves from step to step."""

import numpy as np
import torch
from torch import Tensor

from cramtorch.estimators.recurrence import Recurrence
from cramtorch.logs.arm_tables import without_exploration
from cramtorch.logs.chunks import Accumulator, Chunk, Tile
from cramtorch.logs.count_noise import CountNoise, beyond_noise, chance_spread
from cramtorch.logs.log import Log

# The δ of t^(1+δ)·Q_t, as it is drawn. The theory allows any that is positive.
DELTA = 0.1
# Every policy is compared with the one before it on the last steps that have this many rows.
_PROBE_ROWS = 500
# Between counted policies, a change must pass the noise by this many times its spread.
_NOISE_SPREADS = 3


def changes(policies: Tensor, noise: CountNoise | None = None) -> tuple[Tensor, Tensor]:
    """Between consecutive `policies` (n, ..., rows, arms), summed over rows: |Δπ| by arm, and changes of best arm.

    The first includes the `noise` of counted policies, and the second does not.
    """
    distances = policies.diff(dim=0).abs_().sum(-2)
    if noise:
        return distances, noise.best_arm_changes(policies[:-1], policies[1:]).sum(-1)
    return distances, without_exploration(policies).diff(dim=0).abs_().sum((-2, -1)) / 2


class PolicyChange(Accumulator):
    """Q_t = max_a mean_x |π_t(x, a) − π_{t−1}(x, a)|, and the share of contexts whose best arm changed.

    Where policies are skipped, a change is spread evenly over the steps between. One that the noise of counted
    policies could hide is 0.
    """

    def __init__(self, log: Log, swept_steps: np.ndarray) -> None:
        self._log, self._steps = log, swept_steps
        self._probe_step = max(log.step_before_last(_PROBE_ROWS), 1)
        self._distances = log.zeros(len(swept_steps), *log.leading, log.n_arms)
        self._noise_gaps = torch.zeros_like(self._distances) if log.noise else None
        self._flips = log.zeros(len(swept_steps), *log.leading)
        self._previous: Tensor | None = None

    def first_steps_wanted(self, swept_steps: np.ndarray) -> np.ndarray:
        return np.full_like(swept_steps, self._probe_step)

    def add_tile(self, tile: Tile) -> None:
        if not (tile := tile.from_step(self._probe_step)).chunk:
            return
        policies = tile.probabilities
        previous = policies[:1] if self._previous is None else self._previous
        sequence = torch.cat([previous.mT, policies.mT]).mT
        distances, flips = changes(sequence, self._log.noise)
        if self._log.noise and self._noise_gaps is not None:
            self._noise_gaps[tile.policies] += self._log.noise.gaps(sequence[:-1], sequence[1:]).sum(-2)
        self._distances[tile.policies] += distances
        self._flips[tile.policies] += flips
        self._previous = policies[-1:]

    def end_chunk(self, chunk: Chunk) -> None:
        self._previous = None

    def finish(self) -> tuple[Tensor, Tensor]:
        """Both (..., policies − 1), for each swept policy but the first."""
        log = self._log
        scale = log.tensor(np.diff(self._steps) * log.rows_left[self._probe_step])
        by_arm, flips = (log.total(sums)[1:].movedim(0, -1) for sums in (self._distances, self._flips))
        if self._noise_gaps is not None:
            noise = log.total(self._noise_gaps)[1:].movedim(0, -1)
            by_arm = beyond_noise(by_arm, noise) * (
                by_arm > noise * (1 + _NOISE_SPREADS * chance_spread(by_arm, noise))
            )
        return by_arm.amax(-2) / scale, flips / scale


class RatioChange(Accumulator):
    """In place of `PolicyChange` where actions cannot be listed, for a single run.

    Q_t is the total variation between π_t and the policy before it, on the rows that π_t owns.
    """

    def __init__(self, recurrence: Recurrence) -> None:
        self._recurrence, self._sums = recurrence, recurrence.log.zeros(len(recurrence.steps))
        self._previous: Tile | None = None

    def first_steps_wanted(self, swept_steps: np.ndarray) -> np.ndarray:
        return swept_steps

    def add_tile(self, tile: Tile) -> None:
        previous, self._previous = self._previous or tile, tile
        if (block := tile.shared(self._recurrence.block)) and (own := block.finished):
            policies = block.tile.probabilities[:, : len(own)]
            earlier = torch.cat([previous.probabilities[-1:, own.place_in(previous.chunk)], policies[:-1]])
            distances = self._recurrence.log.space.distances(policies, earlier).gather(0, block.owners[None])[0]
            self._recurrence.periods.add(self._sums, distances, own.rows)

    def end_chunk(self, chunk: Chunk) -> None:
        self._previous = None

    def finish(self) -> tuple[Tensor, Tensor]:
        """As `PolicyChange.finish`. No action is the best arm, so its changes are NaN."""
        log, recurrence = self._recurrence.log, self._recurrence
        distances = log.total(self._sums) / recurrence.periods.sizes.clamp_min(1)
        return distances[1:] / log.tensor(np.diff(recurrence.steps)), torch.full_like(distances[1:], torch.nan)


def decay_exponent(steps: np.ndarray, changes: np.ndarray) -> float | None:
    """γ in Q_t ∝ t^−γ over the last nine tenths of the run, or None if it is too short or has stopped moving.

    Q_t is averaged in bins of equal width in log t first, since a greedy policy's is often exactly 0.
    """
    late = steps >= steps.max(initial=0) / 10
    if late.sum() < 4:
        return None
    logs = np.log(steps[late])
    bins = np.digitize(logs, np.linspace(logs[0], logs[-1], 9)[1:-1])
    points = [(logs[bins == bin_].mean(), changes[late][bins == bin_].mean()) for bin_ in np.unique(bins)]
    log_steps, means = np.array(points).T
    if (means > 0).sum() < 3:
        return None
    return -float(np.polyfit(log_steps[means > 0], np.log(means[means > 0]), 1)[0])
