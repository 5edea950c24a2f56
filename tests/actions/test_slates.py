import math
from collections import Counter
from itertools import permutations

import pytest
import torch
from torch import nn

from cramtorch import CramError, PlackettLuce
from tests.actions.bandits import seeded

SCORES = torch.tensor([[0.3, -1.2, 2.0, 0.0, 0.7]])
MASK = torch.tensor([[True, False, True, True, True]])


def enumerated(scores, offered, k, temperature):
    chances = {}
    for slate in permutations(offered, k):
        left, chances[slate] = {item: math.exp(scores[item] / temperature) for item in offered}, 1.0
        for item in slate:
            chances[slate] *= left[item] / sum(left.values())
            del left[item]
    return chances


@pytest.mark.parametrize(("k", "mask"), [(1, None), (3, None), (5, None), (2, MASK), (4, MASK)])
def test_log_probabilities_equal_an_enumeration(k, mask):
    expected = enumerated(SCORES[0].tolist(), [0, 2, 3, 4] if mask is not None else range(5), k, 0.5)
    logs = PlackettLuce(nn.Identity(), k, 0.5)(SCORES, mask).log_prob(torch.tensor([*expected])[:, None])
    assert logs[:, 0].exp().tolist() == pytest.approx([*expected.values()], rel=1e-12)


def test_slates_are_drawn_as_often_as_an_enumeration_says():
    expected, n_draws = enumerated(SCORES[0].tolist(), [0, 2, 3, 4], 2, 1.0), 40_000
    drawn = seeded(lambda: PlackettLuce(nn.Identity(), 2)(SCORES, MASK).sample([n_draws]))
    counts = Counter(map(tuple, drawn[:, 0].tolist()))
    assert counts.keys() <= expected.keys()
    assert all(abs(counts[slate] - n_draws * p) < 4.5 * (n_draws * p) ** 0.5 for slate, p in expected.items())


def test_the_places_after_a_dominant_item_keep_their_probabilities():
    slates = PlackettLuce(nn.Identity(), 2)(torch.tensor([[500.0, 0.0, 0.0]]))
    assert float(slates.log_prob(torch.tensor([[0, 1]]))) == pytest.approx(math.log(0.5))


@pytest.mark.parametrize("slate", [[0, 0], [0, 1], [0, 5], [-1, 2]])
def test_a_slate_that_cannot_be_drawn_has_no_probability(slate):
    assert PlackettLuce(nn.Identity(), 2)(SCORES, MASK).log_prob(torch.tensor([slate])) == -math.inf


def test_gradients_are_right_when_a_slate_takes_every_available_item():
    def log_prob(scores):
        return PlackettLuce(nn.Identity(), 4)(scores, MASK).log_prob(torch.tensor([[3, 0, 4, 2]]))

    assert torch.autograd.gradcheck(log_prob, SCORES.double().requires_grad_())


def test_too_few_available_items_are_refused():
    with pytest.raises(CramError, match="row 0 has only 4 available"):
        PlackettLuce(nn.Identity(), 5)(SCORES, MASK)
