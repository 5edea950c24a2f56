"""`MonteCarlo` as a module: its counts, its masks, its errors, and the size of its noise."""

import math

import numpy as np
import pytest
import torch
from torch import nn

from cramtorch import CramError, MonteCarlo
from cramtorch.logs.count_noise import DOUBTFUL_SURPRISE, CountNoise

CHANCES = torch.tensor([0.5, 0.3, 0.2])


class Die(nn.Module):
    def forward(self, contexts):
        return torch.multinomial(CHANCES, len(contexts), replacement=True)


class ToldDie(nn.Module):
    def forward(self, contexts, available=None):
        return torch.multinomial(CHANCES * available, 1)[:, 0]


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


def test_the_counts_are_multinomial_and_mixed_with_epsilon():
    table = MonteCarlo(Die(), 3, samples=16, epsilon=0.3, rows_per_call=4000)(torch.zeros(4000, 1))
    torch.testing.assert_close(table.mean(0), 0.1 + 0.7 * CHANCES, atol=0.005, rtol=0)
    torch.testing.assert_close(table.var(0), 0.7**2 * CHANCES * (1 - CHANCES) / 16, atol=0, rtol=0.1)


@pytest.mark.parametrize(("sampler", "uniform_share"), [(ToldDie(), 0), (Die(), 0.5**4)])
def test_a_mask_conditions_the_draws_and_leaves_them_multinomial(sampler, uniform_share):
    available = torch.tensor([False, True, True]).expand(8000, 3)
    table = MonteCarlo(sampler, 3, samples=16, epsilon=0.1, rows_per_call=8000)(torch.zeros(8000, 1), available)
    chance = (1 - uniform_share) * 0.6 + uniform_share / 2
    assert (table[:, 0] == 0).all()
    assert float(table[:, 1].mean()) == pytest.approx(0.05 + 0.9 * chance, abs=0.004)
    assert float(table[:, 1].var()) == pytest.approx(0.9**2 * chance * (1 - chance) / 16, rel=0.06)


def test_rows_beyond_one_call_do_not_share_their_draws():
    table = MonteCarlo(lambda rows: torch.randint(3, ()).expand(len(rows)), 3, samples=20)(torch.zeros(400, 1))
    by_call = table.view(10, 40, 3)
    assert (by_call == by_call[:, :1]).all()
    assert len(by_call[:, 0].unique(dim=0)) > 5


def test_dropout_draws_in_eval_mode_and_the_module_is_left_as_it_was():
    class Noisy(nn.Module):
        def __init__(self):
            super().__init__()
            self.norm, self.dropout = nn.BatchNorm1d(2), nn.Dropout(0.25)
            self.register_buffer("calls", torch.tensor(0))

        def forward(self, contexts):
            self.calls += 1
            return (self.dropout(self.norm(contexts))[:, 0] == 0).long()

    policy = MonteCarlo(Noisy(), 2, samples=8, epsilon=1e-6, rows_per_call=1000).eval()
    before = {name: tensor.clone() for name, tensor in policy.state_dict().items()}
    assert float(policy(torch.ones(1000, 2))[:, 1].mean()) == pytest.approx(0.25, abs=0.02)
    assert not any(part.training for part in policy.modules())
    torch.testing.assert_close(policy.state_dict(), before)


@pytest.mark.parametrize("draw", [lambda rows: np.argmax(rows.astype(float), 1), lambda rows: torch.argmax(rows, 1)])
def test_a_function_may_be_written_for_numpy_or_for_torch(draw):
    torch.testing.assert_close(MonteCarlo(draw, 2, 2, 0.2)(torch.eye(2)), torch.tensor([[0.9, 0.1], [0.1, 0.9]]))


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda rows: np.full((len(rows), 3), 1 / 3), r"shape \(4, 3\) for 4 contexts.*needs no MonteCarlo"),
        (lambda rows: 1, r"shape \(\) for 4 contexts"),
        (lambda rows: rows[:, 0], "type torch.float32, not integers"),
        (lambda rows: ["tea"] * len(rows), "a list that holds no numbers"),
        (lambda rows: [3] * len(rows), "drew arm 3, but there are 3 arms"),
        (lambda rows: [-1] * len(rows), "drew arm -1"),
        (lambda rows, available: [0] * len(rows), "drew arm 0 where that is not available"),
    ],
)
def test_a_bad_draw_is_refused(draw, message):
    with pytest.raises(CramError, match=f"sampler: .*{message}"):
        MonteCarlo(draw, 3)(torch.zeros(4, 1), torch.tensor([False, True, True]).expand(4, 3))


@pytest.mark.parametrize("setting", [{"epsilon": 0}, {"samples": 1}, {"n_arms": 1}, {"sampler": 3}])
def test_a_bad_setting_is_refused(setting):
    with pytest.raises(CramError, match=f"^{next(iter(setting))}"):
        MonteCarlo(**{"sampler": Die(), "n_arms": 3} | setting)


@pytest.mark.parametrize("chance", [0.02, 0.3, 0.9])
def test_the_noise_of_two_counts_has_the_mean_that_enumeration_gives(chance):
    samples, noise = 6, CountNoise(6, 0.2, 12)
    counts = torch.arange(samples + 1.0, dtype=torch.float64)
    binomial = torch.tensor([math.comb(samples, k) * chance**k * (1 - chance) ** (samples - k) for k in range(7)])
    tables = 0.1 + 0.8 * torch.stack([counts, samples - counts], 1) / samples
    one, other = tables.repeat_interleave(7, 0), tables.repeat(7, 1)
    weights = binomial.outer(binomial).flatten().double()
    assert float(weights @ noise.distances(one, other)) == pytest.approx(float(weights @ (one - other)[:, 0].abs()))
    squares, expected, _ = (noise.comparison_terms(one, other) @ weights).tolist()
    assert expected == pytest.approx(squares, abs=1e-5)
    assert float(binomial.double() @ noise.variances(tables)[:, 0]) == pytest.approx(0.64 * chance * (1 - chance) / 6)


def test_counts_that_a_whole_step_shares_are_seldom_doubted():
    noise, random = CountNoise(64, 0.1, 128), np.random.default_rng(0)
    one, other = torch.from_numpy(0.05 + 0.9 * random.multinomial(64, [0.7, 0.3], (2, 3000)) / 64)
    runs = (128 * noise.comparison_terms(one, other)).view(3, 300, 10).unbind(1)
    assert max(map(noise.surprise, runs)) < DOUBTFUL_SURPRISE
