"""Two arms pay 0 and 1 with a noise of 1, so a policy's value is its chance of arm 1."""

import re

import numpy as np
import pytest

from cramtorch import compare, evaluate_arrays
from cramtorch.evaluation.late_change import find_remedy
from cramtorch.reports.files import read_findings, write_findings
from cramtorch.reports.html import write_report
from cramtorch.reports.tensorboard import dashboard
from tests.estimators.test_stable import estimate, play

BATCH = 100


def evaluated(table, **settings):
    log = play(table, [BATCH] * len(table))
    probs = np.broadcast_to(np.stack([1 - table, table], -1)[1:], (log.n_rows, len(table) - 1, 2))
    return evaluate_arrays(probs, log.actions, log.rewards, BATCH, **{"quick": True} | settings)


def jump(before, after, step=80, n_steps=83):
    return np.where(np.arange(n_steps) < step, before, after)


@pytest.fixture(scope="module")
def flipped():
    return evaluated(jump(0.9, 0.1))


def test_a_steady_learner_has_a_figure_and_no_warning():
    result = evaluated(0.1 + 0.01 * np.arange(83))
    assert (result.warnings, result.late_change_remedy) == ([], None)
    assert "Late change: 1.00 times the earlier pace." in repr(result)


def test_the_warning_says_what_changed_and_when_and_fails_no_check(flipped):
    (warning,) = flipped.warnings
    assert flipped.late_change == pytest.approx(0.82 / 0.02)
    assert "around step 81" in warning
    assert "Since step 74, 80% of its decisions changed, against 0%" in warning
    assert "its best arm changed on 100% of the contexts." in warning
    assert all(check.passed is not False for check in flipped.checks.values())
    assert warning in repr(flipped)


def test_a_change_of_exploration_is_named_as_such():
    (warning,) = evaluated(jump(0.55, 0.95, step=76), questions=False).warnings
    assert "around step 77" in warning
    assert "as long: its exploration fell from 45% to 5.0%." in warning


def test_the_firm_checkpoint_is_a_late_one_from_before_the_change(flipped):
    checkpoint = flipped.late_change_remedy.checkpoint
    assert 66 <= checkpoint.policy_step < 80
    assert checkpoint.ci_low < 0.9 < checkpoint.ci_high
    assert checkpoint.std_error < flipped.headline.std_error
    assert f"which={checkpoint.policy_step})" in flipped.warnings[0]


def test_acting_on_the_rows_that_it_asks_for_ends_the_warning_and_narrows_the_interval_as_it_says(flipped):
    remedy = flipped.late_change_remedy
    # An eighth of the 8,200 rows after the first step, rounded up.
    assert remedy.more_rows == 1100
    later = evaluated(jump(0.9, 0.1, n_steps=83 + remedy.more_rows // BATCH))
    assert later.warnings == []
    assert (later.headline.ci_high - later.headline.ci_low) / 2 == pytest.approx(remedy.half_width, rel=0.15)


def test_the_rows_that_it_asks_for_do_not_depend_on_which_checkpoints_were_saved():
    log = play(table := jump(0.9, 0.1), [BATCH] * 83)
    assert find_remedy(log, estimate(log, table, saved=[46, 57, 66, 73, 82]), 0.95).more_rows == 1100


def test_every_report_has_it(flipped, tmp_path):
    write_findings(flipped, tmp_path)
    found = read_findings(tmp_path)
    assert (found.late_change, found.late_change_remedy) == (flipped.late_change, flipped.late_change_remedy)
    assert re.search(r"late change: .* 41\.00", flipped.details())
    assert re.search(r"late change: [^\n]*41\.00", write_report(tmp_path).read_text().replace("\n", ""))
    assert dashboard._series(found)[dashboard.LATE_CHANGE] == ([0, 82], [flipped.late_change] * 2)


def test_a_comparison_takes_the_wider_interval_and_the_warning(flipped):
    steady = evaluated(np.full(83, 0.1))
    comparison = compare({"flipped": flipped, "steady": steady})
    assert comparison.values["flipped"].std_error > 4 * comparison.values["steady"].std_error
    assert comparison.warnings == ["The headline comes with a warning for flipped. Each run's report has it."]
