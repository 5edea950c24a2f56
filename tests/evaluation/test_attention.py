"""Attention under watched or redirected calls, against torch's own."""

import copy

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn
from torch.nn.functional import scaled_dot_product_attention

import cramtorch
from cramtorch.execution import executor
from cramtorch.execution.attention import attend, keep_padding_blank
from cramtorch.execution.kernels import Kernels
from cramtorch.execution.products import Products
from cramtorch.execution.tracing import Trace
from tests.bandits import Predicting, numbers, plain_numbers, record

pytestmark = pytest.mark.filterwarnings("ignore:The PyTorch API of nested tensors", "ignore:enable_nested_tensor")
N_ROWS = 16


def end_padding(length):
    return torch.arange(length) >= torch.randint(1, length + 1, (N_ROWS, 1))


@given(
    st.tuples(*[st.integers(1, 5)] * 5),
    st.sampled_from(["none", "causal", "boolean", "additive", "padding", "lowest"]),
    st.sampled_from([None, 0.1, 300.0]),
)
def test_attention_to_few_keys_gives_torchs_numbers(sizes, mask, scale):
    torch.manual_seed(0)
    n_heads, length, n_keys, width, value_width = sizes
    shapes = (length, width), (n_keys, width), (n_keys, value_width)
    inputs = [torch.randn(N_ROWS, size, n_heads, last).transpose(1, 2) for size, last in shapes]
    options = {
        "none": {},
        "causal": {"is_causal": True},
        "boolean": {"attn_mask": torch.rand(length, n_keys) < 0.7},
        "additive": {"attn_mask": torch.randn(n_heads, length, n_keys)[None]},
        "padding": {"attn_mask": ~end_padding(n_keys)[:, None, None]},
        "lowest": {"attn_mask": end_padding(n_keys)[:, None, None] * torch.finfo().min},
    }[mask] | {"scale": scale}
    expected = scaled_dot_product_attention(*inputs, **options)
    torch.testing.assert_close(attend(*inputs, **options), expected, atol=1e-5, rtol=1e-4)


@pytest.mark.parametrize(("score", "is_ours"), [(-200, False), (-55, True), (0, True), (55, True), (200, False)])
def test_only_scores_whose_exponentials_are_out_of_range_are_left_to_torch(score, is_ours):
    keys = (score + torch.tensor([0.0, 1.0])).expand(N_ROWS, 1, 2)[..., None]
    with Trace() as trace:
        found = attend(torch.ones(N_ROWS, 1, 1, 1), keys, torch.eye(2).expand(N_ROWS, 1, 2, 2))
    torch.testing.assert_close(found, torch.tensor([0.0, 1.0]).softmax(0).expand_as(found))
    assert (scaled_dot_product_attention not in [call.function for call in trace.calls]) == is_ours


@given(
    st.fixed_dictionaries({"batch_first": st.booleans(), "bias": st.booleans()}),
    st.sampled_from([{}, {}, {}, {"add_bias_kv": True}, {"add_zero_attn": True}]),
    st.fixed_dictionaries({"need_weights": st.booleans(), "average_attn_weights": st.booleans()}),
    st.sampled_from(["none", "shared", "each"]),
    st.booleans(),
    st.booleans(),
)
@torch.no_grad()
def test_multi_head_attention_gives_torchs_numbers(settings, extras, options, mask, is_padded, is_cross):
    torch.manual_seed(0)
    module = nn.MultiheadAttention(8, 2, 0.5, **settings, **extras).eval()
    for parameter in module.parameters():
        parameter.normal_(0, 0.3)
    n_keys = 5 if is_cross else 3
    query, key, value = (torch.randn(size, N_ROWS, 8) for size in (3, n_keys, n_keys))
    query, key, value = (each.transpose(0, int(module.batch_first)) for each in (query, key, value))
    inputs = (query, key, value) if is_cross else (query,) * 3
    hidden = (torch.rand(2 * N_ROWS, 3, n_keys) < 0.3) & (torch.arange(n_keys) > 0)
    options = options | {"attn_mask": {"none": None, "shared": hidden[0], "each": hidden}[mask]}
    options["key_padding_mask"] = end_padding(n_keys) if is_padded else None
    with Kernels(Products()):
        found = module(*inputs, **options)
    torch.testing.assert_close(found, module(*inputs, **options))


@torch.no_grad()
def test_a_query_with_no_key_is_refused():
    module, inputs = nn.MultiheadAttention(8, 2).eval(), torch.randn(3, 2, 8)
    with Kernels(Products()), pytest.raises(RuntimeError, match="no key"):
        module(inputs, inputs, inputs, key_padding_mask=torch.tensor([[False] * 3, [True] * 3]))


@given(
    st.fixed_dictionaries({"batch_first": st.booleans(), "norm_first": st.booleans()}),
    st.sampled_from(["relu", "gelu"]),
    st.sampled_from(["none", "end", "middle", "causal"]),
    st.booleans(),
)
@torch.no_grad()
def test_an_encoder_gives_the_numbers_of_a_plain_call_on_padding_too(settings, activation, mask, has_norm):
    torch.manual_seed(0)
    layer = nn.TransformerEncoderLayer(8, 2, 16, 0.5, activation, **settings)
    encoder = nn.TransformerEncoder(layer, 2, nn.LayerNorm(8) if has_norm else None).eval()
    for parameter in encoder.parameters():
        parameter += torch.randn_like(parameter) / 10
    inputs = torch.randn(5, N_ROWS, 8).transpose(0, int(settings["batch_first"]))
    options = {} if mask == "none" else {"src_key_padding_mask": end_padding(5)}
    if mask == "middle":
        options["src_key_padding_mask"][0] = torch.arange(5) == 2
    if mask == "causal":
        options["mask"] = torch.ones(5, 5, dtype=torch.bool).triu(1)
    expected = encoder(inputs, **options)
    keep_padding_blank(ours := copy.deepcopy(encoder))
    torch.testing.assert_close(ours(inputs, **options), expected)
    for mode in (Kernels(Products()), Trace()):
        with mode:
            found = ours(inputs, **options)
        torch.testing.assert_close(found, expected)


class PoolingOverPadding(nn.Module):
    def __init__(self, is_frozen):
        super().__init__()
        self.embedding = nn.Embedding(9, 8)
        self.encoder = nn.TransformerEncoder(nn.TransformerEncoderLayer(8, 2, 64, batch_first=True), 1)
        self.requires_grad_(not is_frozen)
        self.head = nn.Linear(8, 3)

    def forward(self, tokens):
        return self.head(self.encoder(self.embedding(tokens), src_key_padding_mask=tokens == 0).mean(1))


@pytest.mark.parametrize("is_frozen", [False, True])
@pytest.mark.parametrize("shortest", [0, 1])
def test_a_policy_that_pools_over_padding_gives_what_a_plain_loop_gives(tmp_path, monkeypatch, is_frozen, shortest):
    def texts(n_rows, generator):
        lengths = torch.randint(shortest, 6, (n_rows, 1), generator=generator)
        return torch.randint(1, 9, (n_rows, 5), generator=generator) * (torch.arange(5) < lengths)

    torch.manual_seed(0)
    policy = Predicting(PoolingOverPadding(is_frozen))
    expected = plain_numbers(record(tmp_path, policy, [24] * 5, texts))
    monkeypatch.setattr(executor, "_LEAST_TUNED_BYTES", 0)
    found = numbers(cramtorch.evaluate(tmp_path, policy))
    assert {name: found[name] for name in expected} == pytest.approx(expected, abs=1e-5)
