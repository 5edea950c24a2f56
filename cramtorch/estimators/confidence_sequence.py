"""Intervals for the recent rows' mean that hold at every step at once. docs/live.md has the proof.

Let x_i have the mean μ_i given the past, and let x_i + a be positive. The product of (x_i + a) / (μ_i + a) is a
martingale, so by Ville's inequality it ever passes 1/δ with probability at most δ. A geometric mean is at most the
arithmetic one, hence for all n at once

    mean(μ) ≥ exp(mean(log(x + a)) − log(1/δ) / n) − a.

The offset a is the bet: the smaller, the bolder. An upper bound is a lower bound for −x. The error is shared out among
the windows, the two ends and a ladder of offsets.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from cramtorch.results import Estimate

# A window opens whenever the rows have doubled. The one in use is the latest that leaves out at most this share.
_LEFT_OUT = 0.45
_FIRST_OPENING = 32
# A window is in use from 1.2 to 3.4 times the rows before it. Its bet suits the short end, where it is widest.
_PLANNED_LENGTH = 1.5

_FORECAST_OFFSETS = 2.0 ** np.arange(-20, 24, 0.25)
_RUNGS = np.arange(-10, 11)
# The forecast offset has 0.6 of a window's error, and each way along the ladder has less than 0.2.
_RUNG_COSTS = -np.log([0.2 / (abs(rung) * (abs(rung) + 1)) if rung else 0.6 for rung in _RUNGS])
# The caps of importance weights are 1, 2, 4, …, and an offset keeps this much room above its cap.
_CAPS, _ROOM = 2.0 ** np.arange(21), 1.2
_ASYMPTOTIC_ROWS = 50


class Moments(NamedTuple):
    """Of several series of scores on the same rows: each array is (series,)."""

    n_rows: int
    total: np.ndarray
    squares: np.ndarray
    least: np.ndarray

    @classmethod
    def of(cls, scores: np.ndarray) -> "Moments":
        """From (series, rows)."""
        return cls(scores.shape[1], scores.sum(1), np.einsum("ij,ij->i", scores, scores), scores.min(1))

    def join(self, other: "Moments") -> "Moments":
        least = np.minimum(self.least, other.least)
        return Moments(self.n_rows + other.n_rows, self.total + other.total, self.squares + other.squares, least)

    def pick(self, series: np.ndarray) -> "Moments":
        return Moments(self.n_rows, self.total[series], self.squares[series], self.least[series])


def lower_bound(moments: Moments, offset: np.ndarray, cost: np.ndarray | float) -> np.ndarray:
    """exp(mean(log(x + offset)) − cost) − offset, for the worst scores that have these moments.

    The logarithm's third derivative is positive, so the worst scores take two values, the least and one other. For
    clicks, those are the scores themselves.

    Args:
        cost: log(1/δ) / n.
    """
    mean = moments.total / moments.n_rows
    variance = np.maximum(moments.squares / moments.n_rows - mean * mean, 0)
    gap = np.maximum(mean - moments.least, 1e-100)
    span, height = gap + variance / gap, moments.least + offset
    return moments.least + height * np.expm1(gap / span * np.log1p(span / height) - cost)


def window_share(index: int) -> float:
    """The share of the error that window 0, 1, … may spend. Sixteen windows last for two million rows or more."""
    return 0.05 if index < 16 else 0.8 / ((index - 12) * (index - 11))


Bets = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
"""From (2, n) wanted offsets, the lower end's and then the upper's: offsets that are safe, and each one's series."""


@dataclass
class RecentRows:
    """The rows from one step on.

    Attributes:
        policy_step, first_row: how many steps and rows came before it.
        planned_rows: the length at which its bets should be best.
        cost: log(1/δ) for each of its two ends.
        before: the rows since the window before it opened, from which its bets are chosen.
        block: its rows up to the opening of the next window.
        ladder: its offsets and their series, once they were needed.
    """

    policy_step: int
    first_row: int
    planned_rows: float
    cost: float
    before: Moments
    block: Moments
    ladder: tuple[np.ndarray, np.ndarray] | None = None


class WindowSchedule:
    """The moments of the window in use, and of those that will follow it. Only the steps' sizes set the schedule.

    Args:
        guess: rows to stand in for the block before the first window. They only choose bets.
    """

    def __init__(self, confidence: float, guess: Moments) -> None:
        self._confidence, self._guess = confidence, guess
        self._normal_quantile = NormalDist().inv_cdf((1 + confidence) / 2)
        self._open: list[RecentRows] = []
        self._n_opened = self._n_steps = self.n_rows = 0

    def add(self, step: Moments) -> None:
        latest = self._open[-1] if self._open else None
        if latest and self.n_rows < max(_FIRST_OPENING, 2 * latest.first_row):
            latest.block = latest.block.join(step)
        else:
            planned = max(_PLANNED_LENGTH * self.n_rows, step.n_rows, _FIRST_OPENING)
            cost = math.log(2 / ((1 - self._confidence) * window_share(self._n_opened)))
            before = latest.block if latest else self._guess
            self._open.append(RecentRows(self._n_steps, self.n_rows, planned, cost, before, step))
            self._n_opened += 1
        self._n_steps, self.n_rows = self._n_steps + 1, self.n_rows + step.n_rows
        while len(self._open) > 1 and self._open[1].first_row <= _LEFT_OUT * self.n_rows:
            del self._open[0]

    def current(self) -> tuple[RecentRows, Moments]:
        moments = self._open[0].block
        for later in self._open[1:]:
            moments = moments.join(later.block)
        return self._open[0], moments

    def bounds(self, bets: Bets) -> tuple[Moments, float, float, np.ndarray]:
        """The window's moments, the best lower and upper bound on its ladder, and the offset of each."""
        window, moments = self.current()
        if window.ladder is None:
            offsets, series = bets(np.stack([_FORECAST_OFFSETS] * 2))
            forecast = lower_bound(window.before.pick(series), offsets, window.cost / window.planned_rows)
            window.ladder = bets(_FORECAST_OFFSETS[forecast.argmax(1), None] * 2.0**_RUNGS)
        offsets, series = window.ladder
        costs = (window.cost + _RUNG_COSTS) / moments.n_rows
        ends = lower_bound(moments.pick(series), offsets, costs)
        rungs = ends.argmax(1)
        return moments, float(ends[0, rungs[0]]), -float(ends[1, rungs[1]]), offsets[(0, 1), rungs]

    def estimate(self, value: float, low: float, high: float, origin: float, scale: float) -> Estimate:
        """In the rewards' units. The standard error is that of a normal interval as wide as this one."""
        policy_step = self._open[0].policy_step if self._open else 0
        std_error = scale * (high - low) / (2 * self._normal_quantile)
        value = value if math.isnan(value) else origin + scale * value
        return Estimate(value, std_error, origin + scale * low, origin + scale * high, policy_step)


def _both_signs(values: np.ndarray) -> Moments:
    total, squares = values.sum(), values @ values
    table = np.array([[total, -total], [squares, squares], [values.min(), -values.max()]])
    return Moments(len(values), table[0], table[1], table[2])


def _to_unit(rewards: np.ndarray, low: float, high: float) -> np.ndarray:
    """Clipped, since a reward may pass an end by float32's rounding."""
    return np.minimum(np.maximum((rewards - low) / (high - low), 0), 1)


class ValueSequence:
    """For the mean value of the window's policies, each weighted by its rows, with rewards from `low` to `high`."""

    def __init__(self, low: float, high: float, confidence: float) -> None:
        self._low, self._high = low, high
        self._windows = WindowSchedule(confidence, _both_signs(np.array([0.0, 1.0])))

    def add(self, rewards: np.ndarray) -> None:
        """The next step's rewards, all of them."""
        self._windows.add(_both_signs(_to_unit(rewards, self._low, self._high)))

    def estimate(self) -> Estimate:
        value, low, high = math.nan, 0.0, 1.0
        if self._windows.n_rows:
            moments, low, high, _ = self._windows.bounds(self._bets)
            value = float(moments.total[0]) / moments.n_rows
        return self._windows.estimate(value, max(low, 0), min(high, 1), self._low, self._high - self._low)

    @staticmethod
    def _bets(wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        # The scores of the upper end are negated rewards, which reach −1.
        return wanted + np.array([[0], [1]]), np.array([[0], [1]])


class AsymptoticSequence:
    """The same for rewards without known bounds: the window's own extremes and variance set the bet.

    As the rows grow, it becomes the boundary of a Brownian motion. It is no guarantee while a rare reward is unseen.
    """

    def __init__(self, confidence: float) -> None:
        self._windows = WindowSchedule(confidence, _both_signs(np.zeros(1)))
        self._origin = 0.0

    def add(self, rewards: np.ndarray) -> None:
        if not self._windows.n_rows:
            # Sums of squares about a far origin would lose the variance.
            self._origin = float(np.median(rewards))
        self._windows.add(_both_signs(rewards - self._origin))

    def estimate(self) -> Estimate | None:
        """None while the window is short, or its rewards are all the same."""
        if not self._windows.n_rows:
            return None
        window, moments = self._windows.current()
        mean = float(moments.total[0]) / moments.n_rows
        variance = float(moments.squares[0]) / moments.n_rows - mean**2
        if moments.n_rows < _ASYMPTOTIC_ROWS or not moments.least.sum() < 0 < variance:
            return None
        offsets = math.sqrt(variance * window.planned_rows / (2 * window.cost)) - moments.least
        low, negated_high = lower_bound(moments, offsets, window.cost / moments.n_rows).tolist()
        return self._windows.estimate(mean, low, -negated_high, self._origin, 1)


class LiftSequence:
    """For the window's policies' mean lift over a fixed baseline, with rewards from `low` to `high`.

    With the baseline's probabilities b, the logged ones p and a cap M, a row has the weight w = min(b/p, M) and the
    excess e = Σ_a max(b − M·p, 0): the part of the baseline that the capped weights do not measure. For rewards r in
    [0, 1] and a centre c from earlier rows, the lift lies between the means of

        (1 − w)(r − c) − e(1 − c)   and   (1 − w)(r − c) + e·c,

    which pay the excess the highest and the lowest reward. Neither passes ±M. Each offset takes the largest cap that
    is safe for it, so the excess falls as the rows grow, down to the arms that cannot be drawn. The point estimate
    pays the excess c.

    Where only the ratio of the drawn action is known, 1 − w stands for e. It has the same mean, and the bounds become
    (1 − w)(r − 1) and (1 − w)·r, which do not pass ±M either.
    """

    def __init__(self, low: float, high: float, confidence: float) -> None:
        self._low, self._high = low, high
        # The series: each cap's lower scores, then the negated upper ones, then the point estimate's.
        self._windows = WindowSchedule(confidence, Moments.of(np.tile([-0.5, 0.5], (3 * len(_CAPS), 1))))
        self._centre = 0.5

    def add(self, rewards: np.ndarray, actions: np.ndarray, logged: np.ndarray, baseline: np.ndarray) -> None:
        """The next step.

        Args:
            logged, baseline: (rows, arms) float64 probabilities; or (rows, 1) ones and importance ratios.
        """
        rewards = _to_unit(rewards, self._low, self._high)
        centre: np.ndarray | float = self._centre
        if not self._windows.n_rows:
            # A first step may be large, and a centre of a half would drown its rare clicks.
            centre = np.append(self._centre, rewards[:-1]).cumsum() / np.arange(1, len(rewards) + 1)
        ratios = baseline / np.maximum(logged, 1e-100)
        # Caps above the largest ratio all give the same scores.
        n_caps = min(int(_CAPS.searchsorted(ratios.max())) + 1, len(_CAPS))
        weights = np.minimum(ratios[np.arange(len(actions)), actions], _CAPS[:n_caps, None])
        scores = (1 - weights) * (rewards - centre)
        excess = 1 - weights if logged.shape[1] == 1 else _excess(logged, baseline, ratios, n_caps)
        table = np.concatenate([scores - (1 - centre) * excess, -centre * excess - scores, scores])
        self._windows.add(Moments.of(table).pick(_SERIES[n_caps]))
        # A mean that forgets about as fast as the windows do.
        surprise = float(rewards.sum()) - len(rewards) * self._centre
        self._centre += surprise / max(len(rewards), self._windows.n_rows / 4)

    def estimate(self) -> Estimate:
        value, low, high = math.nan, -1.0, 1.0
        if self._windows.n_rows:
            moments, low, high, offsets = self._windows.bounds(self._bets)
            # The ends have different caps, and cross only if one of them is wrong.
            low, high = sorted(min(max(end, -1.0), 1.0) for end in (low, high))
            total = moments.total[2 * len(_CAPS) + _largest_cap(offsets.max())]
            value = min(max(float(total) / moments.n_rows, low), high)
        return self._windows.estimate(value, low, high, 0, self._high - self._low)

    @staticmethod
    def _bets(wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        offsets = np.maximum(wanted, _ROOM)
        return offsets, _largest_cap(offsets) + np.array([[0], [len(_CAPS)]])


def _largest_cap(offsets: np.ndarray) -> np.ndarray:
    """The index of the largest cap that is safe for each offset."""
    return (_ROOM * _CAPS).searchsorted(offsets, side="right") - 1


def _all_series(n_caps: int) -> np.ndarray:
    """Where each series is in a table that has only the first caps."""
    caps = np.minimum(np.arange(len(_CAPS)), n_caps - 1)
    return np.concatenate([caps, n_caps + caps, 2 * n_caps + caps])


_SERIES = {n_caps: _all_series(n_caps) for n_caps in range(1, len(_CAPS) + 1)}


def _excess(logged: np.ndarray, baseline: np.ndarray, ratios: np.ndarray, n_caps: int) -> np.ndarray:
    """(caps, rows): Σ_a max(b − M·p, 0). Arms are binned by their ratio, so that no caps × rows × arms array exists."""
    n_rows = len(logged)
    caps_passed = np.minimum(np.maximum(np.frexp(ratios)[1], 0), n_caps)
    bins = (caps_passed * n_rows + np.arange(n_rows)[:, None]).ravel()
    masses = [np.bincount(bins, side.ravel(), (n_caps + 1) * n_rows).reshape(-1, n_rows) for side in (baseline, logged)]
    passes = _PASSES[:n_caps, : n_caps + 1]
    return passes @ masses[0] - _CAPS[:n_caps, None] * (passes @ masses[1])


_PASSES = np.triu(np.ones((len(_CAPS), len(_CAPS) + 1)), 1)
