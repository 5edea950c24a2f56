"""A large catalogue's steps leave their tables to their checkpoints, and give all that full tables give."""

import warnings
from contextlib import contextmanager
from unittest.mock import patch

import numpy as np
import pytest
import safetensors.torch
import torch
from torch import nn

import cramtorch
from cramtorch import CramError, Recorder
from cramtorch.estimators.confidence_sequence import LiftSequence
from cramtorch.experiments.run import run
from cramtorch.recording.live import Draw
from cramtorch.store.layout import step_name
from cramtorch.store.reader import Store
from tests.bandits import Predicting, Softmax, numbers
from tests.experiments.test_run import experiment
from tests.store.catalogue import N_ARMS, N_ROWS, batch_at, play, policy_at

ALL = slice(0, 4 * N_ROWS + 2)


@contextmanager
def full_tables():
    with patch("cramtorch.store.compaction._MOST_ARMS", 10**9):
        yield


@pytest.fixture(scope="module")
def stores(tmp_path_factory):
    compact, full = tmp_path_factory.mktemp("compact"), tmp_path_factory.mktemp("full")
    play(compact, range(5))
    with full_tables():
        play(full, range(5))
    return compact, full


@pytest.mark.parametrize("memory", [8, 2**30])
def test_a_compact_step_holds_the_chosen_entries_and_the_whole_mask(stores, memory):
    compact, full = Store(stores[0], memory), Store(stores[1])
    assert compact.recomputed_steps.tolist() == [True, True, False, True, True] and not full.recomputed_steps.any()
    assert compact.dtype == full.dtype and torch.equal(compact.table("available", ALL), full.table("available", ALL))
    assert torch.equal(compact.propensities, full.propensities)
    assert torch.equal(compact.chosen_predictions, full.chosen_predictions)
    kept = nn.functional.one_hot(full.actions, N_ARMS).index_fill(0, torch.tensor([32, 33]), 1)
    for name in ("probabilities", "predictions"):
        assert torch.equal(compact.table(name, ALL), full.table(name, ALL) * kept)
    shapes = {name: t.shape for name, t in safetensors.torch.load_file(stores[0] / step_name(1)).items()}
    assert shapes["available_bits"] == (N_ROWS, 33) and (N_ROWS, N_ARMS) not in shapes.values()


@pytest.mark.parametrize("quick", [False, True])
def test_it_gives_the_results_of_full_tables(stores, quick):
    compact, full = (cramtorch.evaluate(each, policy_at(), baseline=policy_at(9), quick=quick) for each in stores)
    assert numbers(compact) == pytest.approx(numbers(full), abs=1e-5)
    assert (compact.checks, compact.warnings) == (full.checks, full.warnings)


def test_its_policies_are_loaded_checked_and_exported(stores, tmp_path):
    contexts = batch_at(0)[0]
    assert torch.equal(cramtorch.load_policy(stores[0], policy_at(), 3)(contexts), policy_at(3)(contexts))
    for function in (cramtorch.load_policy, cramtorch.evaluate):
        with pytest.raises(CramError, match="logged"):
            function(stores[0], cramtorch.Boltzmann(Clamped(2, N_ARMS, bias=False), outputs="rewards"))
    cramtorch.export_policy(stores[0], path := tmp_path / "policy.safetensors")
    assert torch.equal(safetensors.torch.load_file(path)["network.weight"], policy_at(4).network.weight)


class Clamped(nn.Linear):
    def forward(self, contexts):
        return super().forward(contexts).clamp(max=0.5)


class Shifted(cramtorch.EpsilonGreedy):
    """Its predictions move with a number outside its state, which its probabilities do not show."""

    mean_reward = 0

    def _scores(self, contexts):
        return self.network(contexts) + self.mean_reward


class Cooling(Softmax):
    def forward(self, contexts):
        return (self.body(contexts) * (1 + self.mean_reward / 1000)).softmax(-1)


@pytest.mark.filterwarnings("ignore:cramtorch")
@pytest.mark.parametrize(
    ("kind", "options", "expected"),
    [
        (Softmax, {}, [True] * 4),
        (Softmax, {"checkpoint_every": 2}, [True, False, True, False]),
        (Softmax, {"round_trip": False}, [False] * 4),
        (lambda body: Softmax(body).bfloat16(), {}, [False] * 4),
        (Predicting, {}, [False] * 4),
        (cramtorch.EpsilonGreedy, {}, [True] * 4),
        (Shifted, {}, [True, False, False, False]),
        (Cooling, {}, [True, False, False, False]),
    ],
)
def test_a_step_keeps_the_tables_that_its_checkpoint_may_not_give_back(tmp_path, kind, options, expected):
    policy = kind(policy_at().network)
    with Recorder(tmp_path, **options) as recorder:
        for step in range(4):
            policy.mean_reward = step
            recorder.act(policy, batch_at(0)[0])
    assert Store(tmp_path).recomputed_steps.tolist() == expected


@pytest.mark.parametrize("shift", [0, 0.1])
def test_predictions_that_the_checkpoints_do_not_give_back_are_warned_of(tmp_path, shift):
    play(tmp_path, range(5), lambda step: policy_at(step, Shifted))
    policy = policy_at(0, Shifted)
    policy.mean_reward = shift
    found = cramtorch.evaluate(tmp_path, policy, quick=True).warnings
    assert any("predict other rewards than were logged, on 64 of 64 rows" in each for each in found) == bool(shift)


def test_given_probabilities_are_kept_unless_they_are_the_policys_own(tmp_path):
    policy, contexts = policy_at(), batch_at(0)[0]
    with Recorder(tmp_path) as recorder:
        for given in (policy(contexts), policy(contexts).bfloat16()):
            recorder.record(policy, contexts, [0] * N_ROWS, probabilities=given)
    assert Store(tmp_path).recomputed_steps.tolist() == [True, False]


def lift(recorder):
    estimate = recorder.live()["lift_over_baseline"]
    return [estimate.value, estimate.ci_low, estimate.ci_high]


class Always(nn.Module):
    def __init__(self, arm):
        super().__init__()
        self.arm = arm

    def forward(self, contexts):
        return 0.9 * torch.eye(N_ARMS)[[self.arm] * len(contexts)] + 0.1 / N_ARMS


@pytest.mark.parametrize("first_baseline", ["the same", "none", "another without weights"])
def test_a_live_lift_goes_on_after_resuming_as_with_full_tables(tmp_path, first_baseline):
    live = {"reward_range": (0, 1), "baseline": Always(7)}
    with full_tables():
        expected = [lift(play(tmp_path / "full", steps, **live)) for steps in (range(4), [4])]
    first = {"the same": live, "none": {}}.get(first_baseline, live | {"baseline": Softmax(Always(8))})
    play(store := tmp_path / "compact", range(4), **first)
    assert Store(store).recomputed_steps.sum() == 3
    with warnings.catch_warnings(record=True, action="always") as caught:
        resumed = lift(play(store, [], **live))
    if first_baseline == "the same":
        assert resumed == pytest.approx(expected[0], abs=1e-9) and not caught
    else:
        assert resumed[1:] == [-1, 1] and "until the next act" in str(caught[0].message)
    assert lift(play(store, [4], **live)) == pytest.approx(expected[1], abs=1e-6)


def test_pooled_arms_give_the_lift_of_all_arms_at_every_cap():
    generator, found = np.random.default_rng(0), []
    logged, baseline = generator.dirichlet(np.full(60, 0.2), (2, 20_000))
    draw, rewards = Draw(logged.argmax(1), logged, baseline), generator.random(20_000)
    for each in (draw, draw.pooled()):
        (sequence := LiftSequence(0, 1, 0.95)).add(rewards, *each)
        found.append(vars(sequence.estimate()))
    assert found[1] == pytest.approx(found[0], abs=1e-12)


@pytest.mark.parametrize("with_checkpoints", [range(4), [1, 3]])
def test_an_import_leaves_out_the_tables_that_its_checkpoints_give(tmp_path, with_checkpoints):
    contexts, actions = batch_at(0)[0], torch.arange(N_ROWS)
    propensities = torch.cat([policy_at(step)(contexts)[actions, actions] for step in range(4)]).detach()
    log = {"step": np.arange(4).repeat(N_ROWS), "action": actions.repeat(4).numpy(), "propensity": propensities.numpy()}
    log["reward"] = log["action"] % 2
    states = {step: policy_at(step).state_dict() for step in with_checkpoints}

    def imported(name):
        options = {"contexts": contexts.repeat(4, 1), "saved": "before", "first_arm": 0}
        return cramtorch.import_log(log, states, tmp_path / name, policy_at(), **options)

    with full_tables():
        expected = numbers(cramtorch.evaluate(imported("full")))
    assert numbers(cramtorch.evaluate(compact := imported("compact"))) == pytest.approx(expected, abs=1e-5)
    assert np.flatnonzero(Store(compact).recomputed_steps).tolist() == list(with_checkpoints)


def test_a_run_resumes_from_compact_steps(tmp_path):
    with patch("cramtorch.store.compaction._MOST_ARMS", 1), patch("cramtorch.store.compaction._LEAST_ENTRIES", 1):
        expected = run(experiment("linear_thompson"), tmp_path)
        assert Store(tmp_path / "store").recomputed_steps.all()
        assert run(experiment("linear_thompson"), tmp_path, resume=True).estimates == expected.estimates
