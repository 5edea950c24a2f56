import pytest
import torch

from cramtorch.draws import Draws
from cramtorch.errors import CramError
from tests.policies.bandit import N_ARMS, close, draw_contexts, make, play, snapshot

CONTEXTS = draw_contexts(Draws(1), 30)
SCHEDULE = {"start": 2, "delta": 1}
WEIGHTS = [1, 1, 4 / 9, 4 / 16, 4 / 25]


def side_by_side(algorithm, stabilizer, **options):
    """A plain and a stabilised policy after each of the same five batches."""
    options["clipping"] = {"floor": 1e-12}
    policies = make(algorithm, **options), make(algorithm, stabilizer={"name": stabilizer, **SCHEDULE}, **options)
    streams = Draws(2), Draws(2)
    for weight in WEIGHTS:
        for policy, draws in zip(policies, streams, strict=True):
            policy.update(draw_contexts(draws), draws.integers(N_ARMS, 12), draws.normal(12), draws)
        yield weight, *policies


@pytest.mark.parametrize("algorithm", ["linear_greedy", "neural_softmax"])
def test_a_mixture_mixes_probabilities(algorithm):
    expected = 0
    for weight, plain, mixed in side_by_side(algorithm, "mixture"):
        expected = (1 - weight) * expected + weight * plain(CONTEXTS)
        close(mixed(CONTEXTS), expected)
        close(mixed.predict_rewards(CONTEXTS), plain.predict_rewards(CONTEXTS))


def test_a_mixture_is_clipped_after_mixing():
    policy = make("linear_greedy", stabilizer={"name": "mixture", **SCHEDULE}, clipping={"floor": 0.1, "decay": 0})
    blank = torch.zeros(1, 4)
    for arm, reward in [(0, 1.0), (0, 1.0), (1, 9.0)]:
        policy.update(blank, torch.tensor([arm]), torch.tensor([reward]), Draws(0))
    # 5/9 and 4/9 stand 41/90 and 31/90 above the floor, and share the 0.7 that it leaves.
    close(policy(blank), [[0.1 + 0.7 * 41 / 72, 0.1 + 0.7 * 31 / 72, 0.1]])


def test_an_average_follows_the_weights_of_the_plain_policy():
    expected = 0
    for weight, plain, averaged in side_by_side("neural_greedy", "average"):
        expected = (1 - weight) * expected + weight * plain.state_dict()["model.network.layers.1.weight"]
        close(averaged.state_dict()["model.network.layers.1.weight"], expected)


def test_decay_shortens_each_step_by_its_weight():
    # Contexts of 0 and no hidden layer leave one trained number an arm, whose gradient hardly changes at this rate.
    # Adam then moves it by the learning rate.
    settings = {"learning_rate": 1e-4, "weight_decay": 0, "gradient_steps": 1, "replay_size": 20_000}
    policy = make("neural_greedy", settings=settings, network={"hidden": []}, stabilizer={"name": "decay", **SCHEDULE})
    for _ in WEIGHTS:
        policy.update(torch.zeros(2, 4), torch.tensor([0, 1]), torch.tensor([1.0, -1.0]), Draws(0))
    assert policy.predict_rewards(torch.zeros(1, 4))[0, 0].item() == pytest.approx(1e-4 * sum(WEIGHTS), rel=0.02)


def test_a_mixture_writes_one_component_a_step():
    policy = make("neural_greedy", stabilizer={"name": "mixture", "start": 1})
    before = play(policy, Draws(0), steps=3)[-1]
    play(policy, Draws(1), steps=1)
    changed = [name for name, tensor in snapshot(policy).items() if not torch.equal(tensor, before[name])]
    assert {name.split(".")[1] for name in changed if name.startswith("components")} == {"3"}


def test_a_full_mixture_asks_for_more_steps():
    with pytest.raises(CramError, match="steps: this mixture has room for 5 updates"):
        play(make("linear_greedy", stabilizer={"name": "mixture", "start": 2}), Draws(0), steps=6)
