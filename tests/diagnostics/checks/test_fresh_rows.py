import numpy as np
import pytest
import torch

import cramtorch
from cramtorch.diagnostics.checks.fresh_rows import _uneven_spacing, check_fresh_rows
from cramtorch.experiments.run import run
from cramtorch.logs.in_memory import log_of_tensors
from cramtorch.reward_models.encoder import FeatureEncoder
from tests.diagnostics.checks.runs import Fixed, failures, record
from tests.experiments.test_run import experiment


def check(contexts, actions, rewards):
    log = log_of_tensors(
        actions, rewards.double(), torch.full((len(actions), 3), 1 / 3), [len(actions)], contexts=contexts
    )
    return check_fresh_rows(log, FeatureEncoder(log))


def test_thirty_epochs_over_320_rows_are_named_with_the_count_of_repeats(tmp_path):
    torch.manual_seed(0)
    contexts = torch.randn(320, 16)[torch.cat([torch.randperm(320) for _ in range(30)])].view(-1, 160, 16)
    record(tmp_path, policy := Fixed(0.5, 0.5), contexts, lambda step, x, actions: (x[:, 0] > 0) == actions)
    result = cramtorch.evaluate(tmp_path, policy)
    message = result.checks["fresh_rows"].message
    assert message in result.warnings and "9,280 of the 9,600" in message and "epochs" in message


@pytest.mark.parametrize(
    ("fault", "size"),
    [("epochs", 2), ("shuffled epochs", 2), ("replay", 0.3), ("overlapping", 0.1), ("resampled", 500)],
)
def test_each_way_of_using_rows_again_fails(fault, size):
    assert failures("fresh_rows", 2, fault=fault, size=size) == 2


def test_epochs_over_ids_fail_and_independent_draws_of_them_pass():
    torch.manual_seed(0)
    actions, rewards = torch.randint(3, (1000,)), torch.randn(1000)
    assert check(torch.cat([torch.randperm(500), torch.randperm(500)]), actions, rewards).passed is False
    found = check(torch.randint(500, (1000,)), actions, rewards)
    assert found.passed and "for that population" in found.message


def test_a_few_contexts_pass_even_in_a_fixed_rotation():
    assert check(torch.eye(7).repeat(100, 1), torch.zeros(700).long(), torch.arange(700) % 7).passed


@pytest.mark.parametrize("labels_follow_contexts", [True, False])
def test_a_resampled_table_of_labels_fails_only_if_they_can_only_be_learned_by_heart(labels_follow_contexts):
    torch.manual_seed(0)
    table, rows = torch.randn(320, 8), torch.randint(320, (9600,))
    labels = table[:, :3].argmax(1) if labels_follow_contexts else torch.randint(3, (320,))
    actions = torch.where(torch.rand(9600) < 0.3, torch.randint(3, (9600,)), labels[rows])
    assert check(table[rows], actions, actions == labels[rows]).passed is labels_follow_contexts


@pytest.mark.parametrize("skew", [0, 1, 2])
def test_independent_draws_are_seldom_called_unevenly_spaced(skew):
    rng, chances = np.random.default_rng(0), 1 / np.arange(1, 1001) ** skew
    assert sum(_uneven_spacing(rng.choice(1000, 600, p=chances / chances.sum())) != 0 for _ in range(100)) <= 3


def test_a_built_in_table_is_its_own_population(tmp_path):
    found = run(experiment("linear_greedy"), tmp_path).checks["fresh_rows"]
    assert found.passed and "table of 178" in found.message
