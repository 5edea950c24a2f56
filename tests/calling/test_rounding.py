import pytest
import torch
from torch import nn

from cramtorch import CramError, Recorder
from cramtorch.calling import rounding
from cramtorch.store.reader import Store


def test_distances_are_total_variation_or_its_estimate_from_the_chosen_arm():
    reloaded, logged = torch.tensor([[0.2, 0.8], [0.2, 0.8]]), torch.tensor([[0.5, 0.5], [0.2, 0.8]])
    assert rounding.distances(reloaded, logged).tolist() == pytest.approx([0.3, 0])
    assert rounding.distances(reloaded[0], logged[0]).tolist() == pytest.approx([0.3, 0.3])
    assert rounding.distances(reloaded, logged[:, 0], torch.tensor([0, 0])).tolist() == pytest.approx([0.3, 0])


@pytest.mark.parametrize(("n_rows", "n_moved", "is_exceeded"), [(1, 1, False), (9, 2, True), (200, 4, False)])
def test_one_row_or_a_small_share_may_move_by_any_distance(n_rows, n_moved, is_exceeded):
    distances = torch.where(torch.arange(n_rows) < n_moved, torch.nan, 1e-3)
    assert rounding.allowance(is_half_precision=False).is_exceeded(distances) == is_exceeded


@pytest.mark.parametrize("given", [False, True])
@pytest.mark.parametrize(("n_arms", "total"), [(3, 1.00005), (100_000, 1.003), (100_000, 0.997)])
def test_a_sum_that_rounding_explains_is_accepted_and_the_true_chance_is_logged(tmp_path, n_arms, total, given):
    table = torch.full((2, n_arms), total / n_arms)
    with Recorder(tmp_path) as recorder:
        recorder.record(nn.Identity(), table, [0, 1], probabilities=table if given else None)
    assert (Store(tmp_path).propensities * n_arms).tolist() == pytest.approx([1, 1], abs=2e-6)


@pytest.mark.parametrize(("n_arms", "total"), [(3, 1.003), (100_000, 1.02)])
def test_a_sum_that_it_does_not_explain_is_refused(tmp_path, n_arms, total):
    with Recorder(tmp_path) as recorder, pytest.raises(CramError, match=f"sums to {total}"):
        recorder.act(nn.Identity(), torch.full((2, n_arms), total / n_arms))
