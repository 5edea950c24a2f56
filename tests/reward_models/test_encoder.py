import pytest
import torch

from cramtorch.logs.in_memory import log_of_tensors
from cramtorch.reward_models import encoder
from cramtorch.reward_models.encoder import FeatureEncoder


def encoded(contexts):
    zeros = torch.zeros(len(contexts), dtype=torch.float64)
    return FeatureEncoder(log_of_tensors(zeros.long(), zeros, zeros[:, None] + 1, [len(zeros)], contexts=contexts))


def test_equal_contexts_share_an_identity_and_single_ones_have_none():
    identities = encoded(torch.tensor([[1.0, 2], [2, 1], [1, 2], [3, 3], [3, 3], [0, 2]])).identities
    assert identities[[1, 5]].tolist() == [0, 0]
    assert 0 != identities[0] == identities[2] != identities[3] == identities[4] != 0
    assert encoded(torch.eye(5)).identities is None


@pytest.mark.parametrize("width", [3, 60, 300])
def test_features_ignore_a_shift_and_are_few_and_standardised(width):
    contexts = torch.randn(400, width, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    features = encoded(contexts).features(slice(0, 400))
    assert features.shape == (400, min(width, 32))
    assert float(features.square().mean()) == pytest.approx(1, abs=1e-3)
    shifted = encoded(contexts + 1e9).features(slice(0, 400))
    assert (shifted @ shifted.T).numpy() == pytest.approx((features @ features.T).numpy(), abs=0.01)


@pytest.mark.parametrize("contexts", [torch.linspace(0, 9, 900).view(300, 3).sin(), torch.arange(600).view(300, 2) % 7])
def test_features_that_are_too_many_to_keep_are_computed_again_alike(monkeypatch, contexts):
    kept = encoded(contexts).features(slice(40, 200))
    monkeypatch.setattr(encoder, "CACHE_BYTES", 0)
    monkeypatch.setattr(encoder, "_ENTRIES_AT_ONCE", 50)
    torch.testing.assert_close(encoded(contexts).features(slice(40, 200)), kept)
