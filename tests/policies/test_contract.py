"""What every algorithm, network and stabiliser promises."""

import copy
import functools
import json

import pytest
import torch
from torch.func import functional_call

from cramtorch.draws import Draws
from cramtorch.policies.registry import ALGORITHMS, build_policy
from tests.policies.bandit import N_ARMS, Awkward, Recurrent, close, draw_contexts, make, play, snapshot

CASES = {name: functools.partial(make, name) for name in ALGORITHMS} | {
    "cnn": functools.partial(make, "neural_softmax", network={"name": "cnn", "channels": [2], "hidden": [6]}),
    "custom": functools.partial(make, "neural_thompson", module=Awkward),
    "recurrent": functools.partial(make, "neural_ensemble", module=Recurrent),
    "deep": functools.partial(make, "neural_thompson", network={"hidden": [6, 5, 4]}),
    "no_hidden_layer": functools.partial(make, "neural_ucb", network={"hidden": []}),
    "decay": functools.partial(make, "neural_softmax", stabilizer={"name": "decay", "start": 1}),
    "average": functools.partial(make, "neural_linear", module=Awkward, stabilizer={"name": "average", "start": 1}),
    "linear_average": functools.partial(make, "linear_thompson", stabilizer={"name": "average", "start": 1}),
    "mixture": functools.partial(make, "neural_greedy", stabilizer={"name": "mixture", "start": 2}),
    "linear_mixture": functools.partial(make, "linear_ucb", stabilizer={"name": "mixture", "start": 1}),
}
CONTEXTS = draw_contexts(Draws(1), 9)
pytestmark = pytest.mark.parametrize("case", CASES)


@functools.cache
def learned(case, replications=0):
    draws = Draws(0, replications)
    policy = CASES[case](draws)
    return policy, play(policy, draws)


def test_the_first_policy_is_uniform(case):
    close(CASES[case]()(CONTEXTS), torch.full((9, N_ARMS), 1 / 3))


def test_probabilities_sum_to_one_and_respect_the_floor(case):
    policy, _ = learned(case)
    probabilities = policy(CONTEXTS)
    close(probabilities.sum(-1), torch.ones(9), 1e-6)
    assert policy.floor.item() == pytest.approx(0.1 / 3 / 2)
    assert probabilities.min() >= 0.1 / 3 / 2 - 1e-8
    assert probabilities.max() > 0.34


def test_unavailable_arms_get_nothing_and_the_others_keep_the_floor(case):
    policy, _ = learned(case)
    available = torch.tensor([[bool(row % 7 + 1 >> arm & 1) for arm in range(N_ARMS)] for row in range(9)])
    probabilities = policy(CONTEXTS, available)
    assert (probabilities[~available] == 0).all()
    assert probabilities[available].min() >= 0.1 / 3 / 2 - 1e-8
    close(probabilities.sum(-1), torch.ones(9), 1e-6)
    close(probabilities[6], policy(CONTEXTS)[6])


def test_act_gives_the_probabilities_and_the_predictions(case):
    policy, _ = learned(case)
    probabilities, predictions = policy.act(CONTEXTS)
    assert torch.equal(probabilities, policy(CONTEXTS))
    assert torch.equal(predictions, policy.predict_rewards(CONTEXTS))
    assert predictions.shape == (9, N_ARMS)


def test_the_spec_and_a_checkpoint_reproduce_the_policy_in_either_mode(case):
    policy, checkpoints = learned(case)
    twin = build_policy(json.loads(json.dumps(policy.spec)), network=CASES[case].keywords.get("module"))
    twin.load_state_dict(checkpoints[-1])
    assert twin.spec == policy.spec
    for training in (True, False):
        assert all(map(torch.equal, twin.train(training).act(CONTEXTS), policy.act(CONTEXTS)))
    assert all(torch.equal(tensor, checkpoints[-1][name]) for name, tensor in twin.state_dict().items())


def test_the_state_keeps_its_keys_and_shapes_behind_the_leading_dimensions(case):
    single = {name: (2, *tensor.shape) for name, tensor in learned(case)[1][0].items()}
    for checkpoint in learned(case, (3, 0))[1]:
        assert {name: tensor.shape for name, tensor in checkpoint.items()} == single


def test_a_replication_equals_the_single_run_with_its_draws(case):
    block, single = learned(case, (3, 0))[0], learned(case)[0]
    for together, alone in zip(block.act(CONTEXTS), single.act(CONTEXTS), strict=True):
        close(together[1], alone, 1e-4)
    assert not torch.allclose(*block.predict_rewards(CONTEXTS))


@pytest.mark.parametrize(("replications", "own_contexts"), [(0, False), ((3, 0), False), ((3, 0), True)])
def test_stacked_checkpoints_equal_one_at_a_time(case, replications, own_contexts):
    policy, checkpoints = learned(case, replications)
    contexts = draw_contexts(Draws(1, replications), 9) if own_contexts else CONTEXTS
    block = {}
    for name, first in checkpoints[0].items():
        unchanged = all(torch.equal(first, checkpoint[name]) for checkpoint in checkpoints)
        block[name] = first if unchanged else torch.stack([checkpoint[name] for checkpoint in checkpoints])
    expected = torch.stack([functional_call(policy, checkpoint, (contexts,)) for checkpoint in checkpoints])
    close(functional_call(policy, block, (contexts,)), expected)


def test_any_one_tensor_may_be_the_only_stacked_one(case):
    policy, checkpoints = learned(case, (3, 0))
    available = CONTEXTS[:, :N_ARMS] < CONTEXTS.amax(-1, keepdim=True)
    expected = policy(CONTEXTS, available)
    for name, tensor in checkpoints[-1].items():
        actual = functional_call(policy, {name: torch.stack([tensor] * 3)}, (CONTEXTS, available))
        close(actual, expected.expand_as(actual))


def test_it_learns_and_acts_on_the_meta_device(case):
    draws = Draws(0, [0, 1], "meta")
    policy = CASES[case](draws)
    play(policy, draws, steps=1)
    available = torch.ones(9, N_ARMS, dtype=torch.bool, device="meta")
    block = {name: torch.stack([tensor] * 3) for name, tensor in policy.state_dict().items()}
    probabilities = functional_call(policy, block, (CONTEXTS.to("meta"), available))
    assert probabilities.is_meta
    assert probabilities.shape == (3, 2, 9, N_ARMS)


@pytest.mark.cuda
def test_a_gpu_acts_as_the_cpu_does(case):
    policy, checkpoints = learned(case)
    draws = Draws(0, device="cuda")
    twin = CASES[case](draws)
    play(twin, draws, steps=1)
    twin.load_state_dict(checkpoints[-1])
    close(twin(CONTEXTS.cuda()).cpu(), policy(CONTEXTS), 1e-3)


def test_building_and_learning_leave_the_global_random_state_alone(case):
    before, draws = torch.get_rng_state(), Draws(0)
    play(CASES[case](draws), draws, steps=1)
    assert torch.equal(torch.get_rng_state(), before)


def test_a_copy_learns_on_alone(case):
    policy, checkpoints = learned(case)
    twin = copy.deepcopy(policy)
    play(twin, Draws(5), steps=1)
    assert not torch.equal(twin.predict_rewards(CONTEXTS), policy.predict_rewards(CONTEXTS))
    assert all(map(torch.equal, snapshot(policy).values(), checkpoints[-1].values()))
