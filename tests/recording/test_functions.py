"""Learners outside PyTorch, given as functions."""

import numpy as np
import pandas as pd
import pytest
import torch

import cramtorch
from cramtorch import CramError, FunctionPolicy, MonteCarlo, Recorder
from cramtorch.store.reader import Store

ARMS = ["tea", "milk", "cola"]


def greedy(weights, n_arms=3):
    return lambda contexts: 0.3 / n_arms + 0.7 * np.eye(n_arms)[(contexts @ weights).argmax(1)]


def play(recorder, policy_of, weights, n_steps=10, batch_size=50):
    """The best arm is the context's largest entry. `weights` learn in place. Returns each step's mean reward."""
    mean_rewards = []
    for contexts in np.random.default_rng(0).normal(size=(n_steps, batch_size, 3)):
        actions = recorder.act(policy_of(weights), contexts).numpy()
        recorder.observe(rewards := (actions == contexts.argmax(1)) * 1.0)
        weights += contexts.T @ (np.eye(weights.shape[1])[actions] * rewards[:, None])
        mean_rewards.append(rewards.mean())
    return mean_rewards


@pytest.mark.parametrize(("n_arms", "n_steps", "batch_size"), [(3, 10, 50), (3, 60, 1), (300, 5, 50)])
def test_a_learner_that_updates_in_place_gets_the_mixture_and_advice(tmp_path, n_arms, n_steps, batch_size):
    weights = np.zeros((3, n_arms))
    function = greedy(weights, n_arms)
    with Recorder(tmp_path / "store", seed=0, reward_range=(0, 1), round_trip=batch_size > 1) as recorder:
        if batch_size > 1:
            with pytest.warns(UserWarning, match="updated in place.*frozen copy") as caught:
                mean_rewards = play(recorder, lambda _: function, weights, n_steps, batch_size)
            assert len(caught) == 1
        else:
            mean_rewards = play(recorder, lambda _: function, weights, n_steps, batch_size)
        assert 0 < recorder.live()["value"].ci_low < 0.8
    result = cramtorch.evaluate(tmp_path / "store", function, progress=False)
    mixture = result.estimates["mixture"]
    assert list(result.estimates) == ["mixture"]
    assert mixture.ci_low < np.mean(mean_rewards[mixture.policy_step :]) < mixture.ci_high
    assert "For the headline, keep a frozen copy" in result.warnings[0]


def test_a_sampler_that_updates_in_place_gets_the_mixture(tmp_path):
    weights, numbers = np.zeros((3, 3)), np.random.default_rng(1)
    policy = MonteCarlo(lambda rows: (rows @ weights + numbers.normal(size=rows.shape)).argmax(1), 3, samples=32)
    with Recorder(tmp_path / "store", seed=0, round_trip=False) as recorder:
        play(recorder, lambda _: policy, weights)
    result = cramtorch.evaluate(tmp_path / "store", policy, estimators=["mixture"], progress=False)
    assert "updated in place" in result.warnings[0]
    with pytest.raises(CramError, match="keep a frozen copy"):
        cramtorch.evaluate(tmp_path / "store", policy, estimators=["cram_stable"], progress=False)


def test_frozen_copies_give_the_headline(tmp_path):
    functions = []

    def with_a_copy(weights):
        functions.append(greedy(weights.copy()))
        return FunctionPolicy(functions)

    with Recorder(tmp_path / "store", seed=0) as recorder:
        play(recorder, with_a_copy, np.zeros((3, 3)))
    headline = cramtorch.evaluate(tmp_path / "store", functions, quick=True, progress=False).headline
    contexts = np.random.default_rng(1).normal(size=(20_000, 3))
    assert headline.ci_low < functions[-1](contexts)[range(20_000), contexts.argmax(1)].mean() < headline.ci_high


def test_copies_that_are_not_frozen_are_refused(tmp_path):
    functions = []
    with Recorder(tmp_path / "store", seed=0) as recorder, pytest.raises(CramError, match="its own frozen copy"):
        play(recorder, lambda weights: functions.append(greedy(weights)) or functions, np.zeros((3, 3)))


def test_a_function_that_counts_draws_is_told_to_use_monte_carlo(tmp_path):
    numbers, contexts = np.random.default_rng(0), np.zeros((40, 1))

    def chances(contexts):
        return 0.01 + 0.97 * numbers.multinomial(30, [1 / 3] * 3, len(contexts)) / 30

    log = {"x0": contexts[:, 0], "step": np.arange(40) // 20, "action": np.arange(40) % 3, "reward": np.ones(40)}
    with pytest.raises(CramError, match=r"the function is random.*MonteCarlo"):
        cramtorch.import_log(log, [chances] * 2, tmp_path / "imported", saved="before")
    with Recorder(tmp_path / "store") as recorder, pytest.raises(CramError, match=r"function is random.*MonteCarlo"):
        recorder.act(chances, contexts)


@pytest.mark.parametrize(
    "output",
    [
        pd.DataFrame({"cola": [0.0], "Milk": [0.25], "tea": [0.75]}),
        pd.DataFrame({2: [0.0], 1: [0.25], 0: [0.75]}),
        pd.DataFrame([[0.75, 0.25, 0.0]]),
        pd.DataFrame({"p_cola": [0.0], "p_milk": [0.25], "p_tea": [0.75]}),
        {"milk": np.array([0.25]), "tea": np.array([0.75])},
        [{"milk": 0.25, "tea": 0.75}],
    ],
)
def test_named_arms_are_put_in_their_places(output):
    assert FunctionPolicy(lambda _: output, arms=ARMS)(torch.zeros(1, 1)).tolist() == [[0.75, 0.25, 0.0]]


@pytest.mark.parametrize(
    ("output", "message"),
    [
        (pd.DataFrame({"tea": [0.5, 0.5], "beer": [0.5, 0.5]}), "names 'beer', which is not one of the arms"),
        (np.full((2, 2), 0.5), r"shape \(2, 2\) for 2 contexts.*2 rows × 3 arms"),
        (np.full((1, 3), 1 / 3), r"shape \(1, 3\) for 2 contexts"),
        (np.array([0, 2]), "wrap it in cramtorch.MonteCarlo"),
    ],
)
def test_an_output_with_other_names_or_another_shape_is_refused(output, message):
    with pytest.raises(CramError, match=message):
        FunctionPolicy(lambda _: output, arms=ARMS)(torch.zeros(2, 1))


def test_columns_that_name_no_arm_are_read_in_order_with_a_warning():
    output = pd.DataFrame({"first": [0.75], "second": [0.25], "third": [0.0]})
    with pytest.warns(UserWarning, match="not named for the arms"):
        assert FunctionPolicy(lambda _: output, arms=ARMS)(torch.zeros(1, 1)).tolist() == [[0.75, 0.25, 0.0]]


def frame(order):
    return lambda contexts: pd.DataFrame(greedy(np.eye(3))(contexts), columns=ARMS)[order]


def test_live_arms_keep_the_order_of_the_first_step(tmp_path):
    with Recorder(tmp_path / "store", seed=0) as recorder:
        for order in (ARMS, sorted(ARMS)):
            recorder.record(frame(order), np.eye(3), [0, 1, 2], [1, 0, 1])
    assert Store(tmp_path / "store").propensities.tolist() == pytest.approx([0.8] * 6)
    loaded = cramtorch.load_policy(tmp_path / "store", frame(sorted(ARMS)))
    assert loaded(torch.eye(3)).diagonal().tolist() == pytest.approx([0.8] * 3)


@pytest.mark.parametrize("arms", [ARMS, None])
def test_an_import_matches_a_functions_columns_by_name(tmp_path, arms):
    numbers = np.random.default_rng(0)
    contexts = numbers.normal(size=(1000, 3))
    actions = np.where(numbers.random(1000) < 0.7, contexts.argmax(1), numbers.integers(3, size=1000))
    is_best = actions == contexts.argmax(1)
    log = pd.DataFrame(contexts).add_prefix("x").assign(step=np.arange(1000) // 100, action=np.array(ARMS)[actions])
    log = log.assign(reward=is_best * 1.0, propensity=0.1 + 0.7 * is_best)
    imported = cramtorch.import_log(log, frame(sorted(ARMS)), tmp_path / "store", arms=arms, saved="after")
    for policy in (None, frame(ARMS[::-1])):
        assert cramtorch.evaluate(imported, policy, progress=False).headline.value == pytest.approx(0.8, abs=0.02)
