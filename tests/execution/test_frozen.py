"""Frozen work is done once for each row, however the module is written, and changes no number."""

import pytest
import torch
from torch import nn

from cramtorch.execution import blocks
from cramtorch.execution.planning import Shortcut
from tests.bandits import Softmax
from tests.execution.comparison import drift, record

N_ROWS = 200
# The trial and the spot checks are plain calls on a few rows.
EXTRA_ROWS = 7 * 8
SEEN = []
pytestmark = pytest.mark.filterwarnings("ignore:The PyTorch API of nested tensors")


class Counted(nn.Module):
    """Frozen, and costly enough to be worth sparing."""

    def __init__(self):
        super().__init__()
        self.embedding = nn.Embedding(9, 8)
        layer = nn.TransformerEncoderLayer(8, 2, 64, batch_first=True)
        self.layers = nn.TransformerEncoder(layer, 1)
        self.requires_grad_(False)

    def forward(self, tokens, mask):
        SEEN.append(len(tokens))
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
        self.register_buffer("items", torch.randint(1, 9, (3, 400)))

    def forward(self, tokens):
        return self.user(tokens / 9) @ self.encoder(self.items, self.items > 0)["states"].mean(1).T


class Validating(Pooling):
    """Lets changing values reach Python, where they lead to the same path for every checkpoint."""

    def forward(self, tokens):
        return torch.distributions.Categorical(logits=super().forward(tokens)).logits


class KeepingItsEncoderInEval(Pooling):
    def train(self, mode=True):
        super().train(mode)
        self.encoder.eval()
        return self


class PoolingOverPadding(Pooling):
    """Torch's fused path gives zeros for padding and its other path does not, so a trace must not leave the first."""

    def pooled(self, tokens):
        return self.encoder(tokens, tokens > 0)["states"].sum(1)


def record_texts(folder, body):
    torch.manual_seed(0)
    tokens = torch.randint(1, 9, (N_ROWS, 5)) * (torch.arange(5) < torch.randint(2, 6, (N_ROWS, 1)))
    run = record(folder, Softmax(body()), tokens, drift, n_steps=8)
    SEEN.clear()
    return run


KINDS = [Pooling, Attending, Indexing, WritingThroughAView, Branching, Validating, KeepingItsEncoderInEval]


@pytest.mark.parametrize("kind", [*KINDS, PoolingOverPadding])
def test_a_frozen_encoder_sees_each_row_once(tmp_path, kind):
    assert record_texts(tmp_path, kind).check() is Shortcut.FROZEN_WORK
    assert N_ROWS <= sum(SEEN) <= N_ROWS + EXTRA_ROWS


@pytest.mark.parametrize("kind", [Attending, Branching])
def test_pieces_of_a_few_rows_are_still_right(tmp_path, monkeypatch, kind):
    monkeypatch.setattr(blocks, "_FEWEST_PIECES", 20)
    monkeypatch.setattr(blocks, "_SHORTEST_PIECE", 1)
    record_texts(tmp_path, kind).check()
    assert SEEN.count(5) == N_ROWS / 5


def test_a_frozen_item_tower_is_not_run_for_each_checkpoint(tmp_path, monkeypatch):
    monkeypatch.setattr(blocks, "_N_SPOT_CHECKS", 0)
    record_texts(tmp_path, TwoTowers).check()
    assert len(SEEN) <= 5


def test_rows_whose_features_do_not_fit_get_plain_calls(tmp_path, monkeypatch):
    monkeypatch.setattr(blocks, "_SHORTEST_PIECE", 50)
    run = record_texts(tmp_path, Pooling)
    # Half of the room is for features, which take 8 floats a row. So 100 rows meet each of ten checkpoints anew.
    run.check(run.runner(room=2 * 100 * 8 * 4), n_chunks=1)
    assert 100 + 10 * 100 <= sum(SEEN) <= 100 + 10 * 100 + EXTRA_ROWS
