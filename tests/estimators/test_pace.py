"""Without contexts and with two arms, the distance between two policies is the gap between their chances of arm 1."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.estimators.test_stable import MEANS, estimate, play
from tests.logs import with_propensities_alone

# With 83 equal steps, the anchors lie k² steps before the end, and the last stretch is 9 steps long.
STEPS = np.arange(83)


def late_change(table, batch_size=2, saved=None):
    return float(estimate(play(table, [batch_size] * len(table)), table, saved).late_change)


@settings(max_examples=10)
@given(st.integers(0, 10**6))
def test_it_is_a_literal_loop_over_the_stretches(seed):
    table = np.random.default_rng(seed).uniform(0.1, 0.9, 83)
    earlier = [
        np.mean([abs(table[start + lag] - table[start]) for lag in range(7, 12) if start + lag <= 73])
        for start in (1, 18, 33, 46, 57)
    ]
    assert late_change(table) == pytest.approx((abs(table[82] - table[73]) + 0.02) / (np.mean(earlier) + 0.02))


@pytest.mark.parametrize("table", [np.full(83, 0.3), 0.1 + 0.01 * STEPS], ids=["at rest", "at an even pace"])
def test_a_steady_policy_has_one(table):
    assert late_change(table) == pytest.approx(1)


def test_a_policy_that_jitters_at_every_step_is_steady_too():
    assert late_change(0.2 + 0.3 * (STEPS % 3) + 0.05 * (STEPS == 82)) < 1


def test_a_few_checkpoints_are_enough_and_the_last_alone_is_not():
    table = 0.2 + 0.5 * (STEPS > 80)
    assert late_change(table, saved=[0, 20, 40, 60, 82]) == pytest.approx(0.52 / 0.02)
    assert np.isnan(late_change(table, saved=[0, 82]))
    assert np.isnan(late_change(table[-3:]))


def test_the_chosen_propensities_are_enough():
    table = 0.1 + 0.01 * STEPS
    log = with_propensities_alone(play(table, [200] * 83), ~np.isin(STEPS, [1, 18, 33, 46, 57, 66, 73, 78, 81, 82]))
    assert float(estimate(log, table).late_change) == pytest.approx(1, abs=0.05)


def test_the_headline_moves_to_cram_weighted_without_a_jump_as_the_last_update_grows():
    """The rows are the same throughout, as the updated policy took arm 1 on them for any size of the update."""
    gaps, widths = [], []
    for update in np.geomspace(0.005, 0.8, 40):
        table = np.append(np.full(29, 0.1), 0.1 + update)
        log = play(np.append(table[:-1], 1.0), [100] * 29 + [20], predicted=0 * MEANS)
        log.source.tables["probabilities"][-20:] = log.tensor(np.array([1 - table[-1], table[-1]]))
        log.propensities[-20:] = table[-1]
        found = estimate(log, table)
        gaps.append(float((found.interval.value - found.weighted.value) / found.weighted.std_error))
        widths.append(float(found.interval.std_error / found.weighted.std_error))
    assert np.abs(np.diff(gaps)).max() < 0.4
    assert np.abs(np.diff(widths)).max() < 0.15
    assert min(widths) < 0.8
    assert (gaps[-1], widths[-1]) == pytest.approx((0, 1.4**0.5), abs=0.03)
