"""Frozen work is done once for each row, however the module is written, and changes no number."""

import pytest
import torch
from torch import nn

import cramtorch
from cramtorch.execution import frozen
from tests.bandits import Predicting, numbers, plain_numbers, record

SIZES = [20] * 10


class Counted(nn.Module):
    """Frozen, and costly enough to be worth sparing. Its copies share one count of the rows."""

    def __init__(self):
        super().__init__()
        self.embedding = nn.Embedding(9, 8)
        layer = nn.TransformerEncoderLayer(8, 2, 64, batch_first=True)
        self.layers = nn.TransformerEncoder(layer, 1, enable_nested_tensor=False)
        self.requires_grad_(False)
        seen = self.seen = []
        self.register_forward_hook(lambda module, inputs, output: seen.append(len(output["states"])))

    def forward(self, tokens, mask):
        return {"states": self.layers(self.embedding(tokens), src_key_padding_mask=~mask)}


class Pooling(nn.Module):
    """Pools outside the encoder, with a mask that is used twice."""

    def __init__(self):
        super().__init__()
        self.encoder, self.head = Counted(), nn.Linear(8, 3)

    def pooled(self, tokens):
        mask = tokens > 0
        states = self.encoder(tokens, mask=mask)["states"]
        return (states * mask[..., None]).sum(1) / mask.sum(1, keepdim=True)

    def forward(self, tokens):
        return self.head(self.pooled(tokens))


class Attending(Pooling):
    """Learns how to pool, with the numbers of rows and tokens written into a view."""

    def forward(self, tokens):
        states, (n_rows, length) = self.encoder(tokens, tokens > 0)["states"], tokens.shape
        scores = self.head(states.reshape(n_rows * length, 8)).view(n_rows, length, 3)
        return scores.masked_fill(tokens[..., None] == 0, -9).amax(1)


class Indexing(Pooling):
    """Writes what it learned into tensors that it made."""

    def forward(self, tokens):
        scores = self.head(pooled := self.pooled(tokens))
        bonus = torch.full((len(tokens), 3), 0.1)
        bonus[torch.arange(len(tokens)), scores.argmax(-1)] += scores.amax(-1) - scores.median(-1).values
        shifted = pooled[:, :3].clone()
        shifted += scores
        return shifted + bonus + torch.ones(3) / 3


class WritingThroughAView(Pooling):
    def forward(self, tokens):
        pooled = self.pooled(tokens)
        scores = pooled[:, :3].clone()
        scores[:, 0].copy_(self.head(pooled)[:, 0])
        return 2 * scores


class Scheduled(Pooling):
    """Reads a tensor that changes as a Python number."""

    def forward(self, tokens):
        return super().forward(tokens) * (1 + abs(self.head.bias[0].item()))


class Branching(Pooling):
    """Takes another path for a batch with a long row, which gives the same numbers."""

    def forward(self, tokens):
        if bool((tokens > 0).all(1).any()):
            return self.head(self.pooled(tokens))
        return self.head(2 * self.pooled(tokens)) / 2 + self.head.bias / 2


class TwoTowers(nn.Module):
    """The frozen tower reads no context."""

    def __init__(self):
        super().__init__()
        self.encoder, self.user = Counted(), nn.Linear(5, 8)
        self.register_buffer("items", torch.randint(1, 9, (3, 40)))

    def forward(self, tokens):
        return self.user(tokens / 9) @ self.encoder(self.items, self.items > 0)["states"].mean(1).T


def texts(n_rows, generator):
    tokens = torch.randint(1, 9, (n_rows, 5), generator=generator)
    return tokens * (torch.arange(5) < torch.randint(2, 6, (n_rows, 1), generator=generator))


def evaluate_and_count(folder, body, sizes=SIZES, **settings):
    policy = Predicting(body)
    expected = plain_numbers(record(folder, policy, sizes, texts))
    body.encoder.seen.clear()
    found = numbers(cramtorch.evaluate(folder, policy, **settings))
    assert {name: found[name] for name in expected} == pytest.approx(expected, abs=1e-5)
    return body.encoder.seen


@pytest.mark.parametrize("kind", [Pooling, Attending, Indexing, WritingThroughAView, Scheduled])
def test_a_frozen_encoder_sees_each_row_once(tmp_path, kind):
    torch.manual_seed(0)
    assert 200 <= sum(evaluate_and_count(tmp_path, kind())) < 240


@pytest.mark.parametrize("rows", [1, 3, 8])
@pytest.mark.parametrize("kind", [Attending, Indexing, Branching, Scheduled])
def test_chunks_as_long_as_some_other_dimension_or_on_another_path_are_still_right(tmp_path, monkeypatch, kind, rows):
    torch.manual_seed(0)
    monkeypatch.setattr(frozen, "_CHUNK_BYTES", rows * 5 * 64 * 4)
    assert sum(evaluate_and_count(tmp_path, kind(), [4] * 6)) < 3 * 24 + 40


def test_a_frozen_item_tower_is_not_run_for_each_checkpoint(tmp_path):
    torch.manual_seed(0)
    assert len(evaluate_and_count(tmp_path, TwoTowers())) <= 3


def test_features_beyond_the_memory_allowed_are_paged(tmp_path, monkeypatch):
    torch.manual_seed(0)
    paged, encode, page = [], frozen.Encoder.encode, frozen._paged
    monkeypatch.setattr(frozen.Encoder, "encode", lambda self, groups, room, *rest: encode(self, groups, 2000, *rest))
    monkeypatch.setattr(frozen, "_WINDOW_BYTES", 1500)
    monkeypatch.setattr(frozen, "_paged", lambda tensor: (paged.append(len(tensor)), page(tensor))[1])
    assert sum(evaluate_and_count(tmp_path, Pooling())) < 240
    assert 100 < sum(paged) < 200
